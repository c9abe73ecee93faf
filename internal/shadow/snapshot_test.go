package shadow

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/aofproxy/aofproxy/internal/command"
	"github.com/aofproxy/aofproxy/internal/redistest"
	"github.com/aofproxy/aofproxy/internal/traffic"
)

// A churn changes two keyspaces alike. Only the twin is looked at, since that
// freezes values, which would hide a snapshot that forgot to.
type churn struct {
	k, twin *Keyspace
	rng     *rand.Rand
	traffic *traffic.Generator
	// spares has the starts of the names of commands that the test picks its own moment for.
	spares []string
}

const bulkKeys = 6000

func (c *churn) do(db int, words ...string) {
	for _, k := range []*Keyspace{c.k, c.twin} {
		// Some of the traffic is refused, by both alike.
		_ = (&Replayer{k, db}).Replay(toArgs(words...), 1000)
	}
}

func (c *churn) step() {
	db, key := c.rng.IntN(databases), "bulk:"+strconv.Itoa(c.rng.IntN(2*bulkKeys))
	switch c.rng.IntN(4) {
	case 0:
		c.do(db, "SET", key, strings.Repeat("v", c.rng.IntN(700)))
	case 1:
		c.do(db, "DEL", key)
	default:
		words := c.traffic.Next()
		name := command.Lookup(toArgs(words...)).Name
		if !slices.ContainsFunc(c.spares, func(start string) bool { return strings.HasPrefix(name, start) }) {
			c.do(db, words...)
		}
	}
}

func TestSnapshotIsTheStateOfItsInstant(t *testing.T) {
	c := &churn{k: New(), twin: New(), rng: rand.New(rand.NewPCG(5, 6)), traffic: traffic.New(5, traffic.Options{Keys: 4, Databases: databases, FieldTTLs: true})}
	c.spares = []string{"flush"}
	for round := range 5 {
		for i := range bulkKeys {
			c.do(i%databases, "SET", "bulk:"+strconv.Itoa(i), strings.Repeat("w", 100), "PXAT", strconv.Itoa(2000+i%20*1000))
		}
		for range 2000 {
			c.step()
		}
		const horizon = 3000
		want := contents(c.twin)
		for _, it := range allItems(c.twin) {
			if name, _ := describe(it); exactly(it.Deadline).endedBefore(horizon) || (*timed)(&it.Value).last().endedBefore(horizon) {
				delete(want, name)
			}
		}

		s := c.k.Snapshot(horizon)
		full, empty, result := make(chan *Slice, 1), make(chan *Slice, 1), make(chan redistest.Contents)
		empty <- new(Slice)
		go func() {
			got := redistest.Contents{}
			for slice := range full {
				for it := range slice.Items() {
					name, e := describe(it)
					if _, twice := got[name]; twice {
						t.Errorf("%q came twice", name)
					}
					got[name] = e
				}
				empty <- slice
			}
			result <- got
		}()
		abandon := round == 1 // its marks must not mislead the next
		for n, more := 0, true; more && (!abandon || n < 3); n++ {
			for range 300 {
				c.step()
			}
			switch {
			case n == 1:
				c.do(0, "SWAPDB", "0", "2")
			case n == 2 && round == 3:
				c.do(0, "FLUSHALL")
			case n == 2 && round == 4:
				for _, k := range []*Keyspace{c.k, c.twin} {
					for k.Expire(1 << 40) {
					}
				}
			}
			slice := <-empty
			more = s.Next(slice)
			full <- slice
		}
		s.Close()
		close(full)
		if got := <-result; !abandon {
			requireSame(t, fmt.Sprint("round ", round), want, got)
			if s.Keys() < len(got) {
				t.Errorf("Keys is %d, and %d came", s.Keys(), len(got))
			}
		}
	}
	requireSame(t, "the keyspace after its snapshots", contents(c.twin), contents(c.k))
}

func TestSnapshotKeepsItsLibraries(t *testing.T) {
	const code = "#!lua name=lib\nreturn"
	k := New()
	if err := k.PutLibrary([]byte(code)); err != nil {
		t.Fatal(err)
	}
	if k.PutLibrary([]byte("return 1\n")) == nil {
		t.Error("a library without a name was accepted")
	}
	s := k.Snapshot(0)
	defer s.Close()
	mustReplay(t, k.Replayer(), "function", "flush")
	if got := s.Libraries(); len(got) != 1 || string(got[0]) != code || k.Stats().Libraries != 0 {
		t.Errorf("the snapshot has %q, and the keyspace %d", got, k.Stats().Libraries)
	}
}

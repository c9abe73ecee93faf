package shadow

import (
	"math/rand/v2"
	"strconv"
	"strings"
	"testing"

	"github.com/aofproxy/aofproxy/internal/redistest"
	"github.com/aofproxy/aofproxy/internal/traffic"
)

// receiver is the server of a handover.
type receiver struct {
	redistest.Contents
	t     *testing.T
	given int
}

func (r *receiver) take(stale []Key, slice *Slice) {
	for _, key := range stale {
		delete(r.Contents, strconv.Itoa(key.DB)+" "+key.Name)
	}
	for it := range slice.Items() {
		name, e := describe(it)
		if _, held := r.Contents[name]; held && it.Value.Type() != String {
			r.t.Fatalf("the %s %q came without a deletion", it.Value.Type(), name)
		}
		r.Contents[name] = e
		r.given++
	}
}

func TestAHandoverEndsInTheKeyspace(t *testing.T) {
	t.Parallel()
	for seed := range uint64(4) {
		c := &churn{k: New(), twin: New(), rng: rand.New(rand.NewPCG(seed, 1)), traffic: traffic.New(seed, traffic.Options{Keys: 8, Databases: databases})}
		c.spares = []string{"flush", "swapdb"}
		const horizon = 3000
		var slice Slice
		server := receiver{Contents: redistest.Contents{}, t: t}
		c.k.StartHandover()
		for range 40 {
			for range 150 {
				c.step()
			}
			// Deadlines on both sides of the horizon, on keys that have been given.
			for range 20 {
				c.do(c.rng.IntN(databases), "PEXPIREAT", "bulk:"+strconv.Itoa(c.rng.IntN(2*bulkKeys)), strconv.Itoa(2000+c.rng.IntN(2000)))
			}
			stale, _ := c.k.HandOver(&slice, horizon)
			server.take(stale, &slice)
		}
		early, tight := server.given, seed%2 == 1
		rest, stale := c.k.Remainder(horizon, tight)
		server.take(stale, new(Slice))

		want := contents(c.twin)
		for _, it := range allItems(c.twin) {
			if name, _ := describe(it); exactly(it.Deadline).endedBefore(horizon) {
				delete(want, name)
			}
		}
		for name, e := range server.Contents {
			if tight && want[name] != e {
				t.Fatalf("%q is out of date, and takes memory", name)
			}
		}
		for more := true; more; {
			more = rest.Next(&slice)
			server.take(nil, &slice)
		}
		rest.Close()
		requireSame(t, "the server", want, server.Contents)
		if late := server.given - early; late > early/4 || late > rest.Keys() {
			t.Errorf("%d keys came early and %d late, of %d announced", early, late, rest.Keys())
		}

		// The marks must not mislead a snapshot.
		server.Contents = redistest.Contents{}
		s := c.k.Snapshot(horizon)
		for more := true; more; {
			more = s.Next(&slice)
			server.take(nil, &slice)
		}
		requireSame(t, "a later snapshot", want, server.Contents)
	}
}

func TestAKeyThatLosesItsMarkInAJoinIsDeletedBeforeItComesAgain(t *testing.T) {
	k, server := New(), receiver{Contents: redistest.Contents{}, t: t}
	r := k.Replayer()
	mustReplay(t, r, "RPUSH", "list", "a")
	k.StartHandover()
	var slice Slice
	stale, _ := k.HandOver(&slice, 0)
	server.take(stale, &slice)
	// These split the segment and join it again, and are never handed over.
	for _, command := range [][]string{{"SET", "", "v"}, {"DEL", ""}} {
		for i := range 2 * segmentRecords {
			command[1] = strconv.Itoa(i)
			mustReplay(t, r, command...)
		}
	}
	rest, stale := k.Remainder(0, false)
	for more := true; more; stale = nil {
		more = rest.Next(&slice)
		server.take(stale, &slice)
	}
	requireSame(t, "the server", contents(k), server.Contents)
}

func TestAHandoverEndsWhereItCannotFollow(t *testing.T) {
	for _, change := range []string{"FLUSHALL", "FLUSHDB", "SWAPDB 0 1", ""} {
		k := New()
		mustReplay(t, k.Replayer(), "SET", "k", "v")
		if k.StartHandover(); !k.HandsOver() {
			t.Fatal("it has not begun")
		}
		if change == "" {
			k.Snapshot(0).Close()
		} else {
			mustReplay(t, k.Replayer(), strings.Fields(change)...)
		}
		if k.HandsOver() {
			t.Errorf("it goes on after %q", change)
		}
	}
}

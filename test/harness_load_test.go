package test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/aofproxy/aofproxy/internal/redistest"
	"github.com/aofproxy/aofproxy/internal/resp"
	"github.com/aofproxy/aofproxy/internal/traffic"
)

const (
	trafficClients   = 8
	trafficKeys      = 3 // of each type
	trafficDatabases = 3
	// tallyDatabase is out of the random traffic's reach.
	tallyDatabase = "9"
)

// errWrong marks a reply that no crash can explain.
var errWrong = errors.New("wrong reply")

// load is a crowd of clients, each repeating one step on its own connection.
type load struct {
	p        *proxy
	clients  sync.WaitGroup
	stopping atomic.Bool
	crashing atomic.Bool
	commands atomic.Int64 // answered, of the random traffic
}

func newLoad(p *proxy) *load {
	l := &load{p: p}
	p.t.Cleanup(func() {
		l.expectCrash()
		l.stop()
	})
	return l
}

func (l *load) add(c *redistest.Client, step func() error) {
	l.clients.Go(func() {
		defer c.Close()
		for !l.stopping.Load() {
			err := step()
			if err == nil {
				continue
			}
			if !l.crashing.Load() || errors.Is(err, errWrong) || os.IsTimeout(err) {
				l.p.t.Errorf("a client failed: %v", err)
			}
			return
		}
	})
}

// expectCrash lets clients end quietly at a lost connection or -LOADING.
func (l *load) expectCrash() { l.crashing.Store(true) }

func (l *load) stop() {
	l.stopping.Store(true)
	l.clients.Wait()
}

// await waits until that many more commands are answered and rewrites are done.
func (l *load) await(commands int64, rewrites float64) {
	l.p.t.Helper()
	commands += l.commands.Load()
	rewrites += l.p.metric("rewrites_total")
	l.p.await("the load has run", func() bool {
		if l.p.t.Failed() {
			l.p.t.FailNow()
		}
		return l.commands.Load() >= commands && l.p.metric("rewrites_total") >= rewrites
	})
}

// exchange sends commands as one pipeline. A marker behind them proves that
// each got exactly one reply.
func exchange(c *redistest.Client, commands ...[]string) ([]resp.Reply, error) {
	var pipeline []byte
	for _, args := range commands {
		pipeline = resp.AppendCommand(pipeline, args...)
	}
	marker := c.Conn.LocalAddr().String()
	if _, err := c.Conn.Write(resp.AppendCommand(pipeline, "ECHO", marker)); err != nil {
		return nil, err
	}
	var replies []resp.Reply
	for range len(commands) + 1 {
		reply, err := c.TryReceive()
		switch {
		case err != nil:
			return nil, err
		case reply.HasCode("LOADING"):
			return nil, errors.New(reply.Text())
		case reply.HasCode("MISCONF"), reply.IsError() && strings.Contains(reply.Text(), "aofproxy"):
			return nil, fmt.Errorf("%w: %s", errWrong, reply.Text())
		}
		replies = append(replies, reply)
	}
	if last := replies[len(commands)]; last.Text() != marker {
		return nil, fmt.Errorf("%w: %q in place of the marker, after %q", errWrong, last, commands)
	}
	return replies[:len(commands)], nil
}

// addTraffic adds clients that send seeded random commands: alone, in
// pipelines, and in transactions that may change the database.
func (l *load) addTraffic(seed uint64, shortTTLs bool) {
	for i := range uint64(trafficClients) {
		c, dice := l.p.client(), rand.New(rand.NewPCG(seed, i))
		source := traffic.New(seed*trafficClients+i, traffic.Options{Keys: trafficKeys, Databases: trafficDatabases, ShortTTLs: shortTTLs})
		next := func() []string {
			if dice.IntN(20) == 0 {
				return []string{"SELECT", strconv.Itoa(dice.IntN(trafficDatabases))}
			}
			for {
				// It would take the tallies with it.
				if args := source.Next(); !strings.EqualFold(args[0], "FLUSHALL") {
					return args
				}
			}
		}
		l.add(c, func() error {
			batch := make([][]string, []int{1, 1, 4, 16}[dice.IntN(4)])
			for j := range batch {
				batch[j] = next()
			}
			if dice.IntN(4) == 0 {
				end := []string{"EXEC", "EXEC", "EXEC", "DISCARD"}[dice.IntN(4)]
				batch = append(slices.Insert(batch, dice.IntN(len(batch)), []string{"MULTI"}), []string{end}, next())
			}
			_, err := exchange(c, batch...)
			l.commands.Add(int64(len(batch)))
			return err
		})
	}
}

// addRewrites adds a client that asks for one rewrite after another.
func (l *load) addRewrites() {
	c := l.p.client()
	l.add(c, func() error {
		time.Sleep(40 * time.Millisecond)
		replies, err := exchange(c, []string{"BGREWRITEAOF"})
		if err == nil && replies[0].IsError() && !strings.Contains(replies[0].Text(), "already in progress") {
			return fmt.Errorf("%w: %s", errWrong, replies[0].Text())
		}
		return err
	})
}

// tally is the oracle for acknowledged writes. Its writer counts up a key and,
// in the same transaction, appends the new number to a list.
type tally struct {
	name string
	// After any crash, shown ≤ the count ≤ sent.
	shown atomic.Int64 // the highest number in a reply to any client
	sent  atomic.Int64
}

func (y *tally) saw(n int64) {
	for old := y.shown.Load(); n > old && !y.shown.CompareAndSwap(old, n); {
		old = y.shown.Load()
	}
}

func newTallies() []*tally { return []*tally{{name: "a"}, {name: "b"}} }

// addTallies adds a writer and a reader for each tally, and waits until all have begun.
func (l *load) addTallies(tallies []*tally) {
	l.p.t.Helper()
	for _, y := range tallies {
		writer, reader := l.p.client(), l.p.client()
		writer.Must("SELECT", tallyDatabase)
		reader.Must("SELECT", tallyDatabase)
		count, _ := resp.ParseInt(writer.Must("GET", "count:"+y.name).Bytes())
		y.sent.Store(count)
		y.shown.Store(count)
		l.add(writer, func() error {
			n := y.sent.Add(1)
			replies, err := exchange(writer, []string{"MULTI"}, []string{"INCR", "count:" + y.name},
				[]string{"RPUSH", "list:" + y.name, strconv.FormatInt(n, 10)}, []string{"EXEC"})
			if err != nil {
				return err
			}
			if got, _ := replies[3].At(0).Int(); got != n {
				return fmt.Errorf("%w: write %d of tally %s got %q", errWrong, n, y.name, replies[3])
			}
			y.saw(n)
			return nil
		})
		l.add(reader, func() error {
			floor := y.shown.Load()
			replies, err := exchange(reader, []string{"GET", "count:" + y.name})
			if err != nil {
				return err
			}
			n, _ := resp.ParseInt(replies[0].Bytes())
			if n < floor {
				return fmt.Errorf("%w: tally %s went back from %d to %q", errWrong, y.name, floor, replies[0])
			}
			y.saw(n)
			return nil
		})
		l.p.await("the tally has begun", func() bool { return y.shown.Load() > count })
	}
}

// expectTallies checks that the server at addr has every write that a client
// was shown, once, in order and with the rest of its transaction.
func expectTallies(t *testing.T, where, addr string, tallies []*tally) {
	t.Helper()
	c := redistest.Dial(t, addr)
	defer c.Close()
	c.Must("SELECT", tallyDatabase)
	for _, y := range tallies {
		count, _ := resp.ParseInt(c.Must("GET", "count:"+y.name).Bytes())
		if count < y.shown.Load() || count > y.sent.Load() {
			t.Fatalf("%s: tally %s is at %d, but clients saw %d and sent %d", where, y.name, count, y.shown.Load(), y.sent.Load())
		}
		list := c.Must("LRANGE", "list:"+y.name, "0", "-1").Slice()
		if int64(len(list)) != count {
			t.Fatalf("%s: tally %s is at %d, but its list has %d items", where, y.name, count, len(list))
		}
		for i, item := range list {
			if item.Text() != strconv.Itoa(i+1) {
				t.Fatalf("%s: item %d of tally %s is %s", where, i+1, y.name, item.Text())
			}
		}
	}
}

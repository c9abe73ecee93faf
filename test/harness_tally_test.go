package test

import (
	"fmt"
	"strconv"
	"sync/atomic"
	"testing"

	"github.com/aofproxy/aofproxy/internal/redistest"
	"github.com/aofproxy/aofproxy/internal/resp"
)

// tally is the oracle for acknowledged writes. Its writer counts up a key and, in
// the same transaction, script or function, appends the new number to an inbox
// and a stream. One reader watches the count, and two consumers wait: one moves
// the inbox to a list, and one reads the stream in a group.
type tally struct {
	name     string // how it is written
	protocol string
	// After any crash, shown ≤ the count ≤ sent.
	shown atomic.Int64 // the highest number in a reply to any client
	sent  atomic.Int64
	// The last numbers that the consumers were given.
	moved, delivered atomic.Int64
}

const tallyBody = `local n = redis.call('INCR', 'count:' .. ARGV[1])
redis.call('RPUSH', 'inbox:' .. ARGV[1], n)
redis.call('XADD', 'stream:' .. ARGV[1], n .. '-0', 'n', n)
return n`

func newTallies() []*tally {
	return []*tally{{name: "transaction", protocol: "2"}, {name: "script", protocol: "3"}, {name: "function", protocol: "2"}}
}

func (y *tally) saw(n int64) {
	for old := y.shown.Load(); n > old && !y.shown.CompareAndSwap(old, n); {
		old = y.shown.Load()
	}
}

func (y *tally) write(c *redistest.Client) error {
	n := y.sent.Add(1)
	commands := [][]string{{"EVAL", tallyBody, "0", y.name}}
	switch number := strconv.FormatInt(n, 10); y.name {
	case "function":
		commands = [][]string{{"FCALL", "tally", "0", y.name}}
	case "transaction":
		commands = [][]string{
			{"MULTI"}, {"INCR", "count:" + y.name}, {"RPUSH", "inbox:" + y.name, number},
			{"XADD", "stream:" + y.name, number + "-0", "n", number}, {"EXEC"},
		}
	}
	replies, err := exchange(c, commands...)
	if err != nil {
		return err
	}
	reply := replies[len(replies)-1]
	if reply.Kind() == resp.Array {
		reply = reply.At(0)
	}
	if got, _ := reply.Int(); got != n {
		return fmt.Errorf("%w: write %d of tally %s got %q", errWrong, n, y.name, replies)
	}
	y.saw(n)
	return nil
}

func (y *tally) watch(c *redistest.Client) error {
	floor := y.shown.Load()
	replies, err := exchange(c, []string{"GET", "count:" + y.name})
	if err != nil {
		return err
	}
	n, _ := resp.ParseInt(replies[0].Bytes())
	if n < floor {
		return fmt.Errorf("%w: tally %s went back from %d to %q", errWrong, y.name, floor, replies[0])
	}
	y.saw(n)
	return nil
}

// consume runs a blocking command, whose reply must end in the number after last.
func (y *tally) consume(c *redistest.Client, last *atomic.Int64, args ...string) error {
	replies, err := exchange(c, args)
	if err != nil || replies[0].IsNull() {
		return err
	}
	leaf := replies[0]
	for leaf.Len() > 0 {
		leaf = leaf.At(leaf.Len() - 1)
	}
	n, _ := resp.ParseInt(leaf.Bytes())
	if n != last.Load()+1 {
		return fmt.Errorf("%w: %q got %q after %d", errWrong, args, replies[0], last.Load())
	}
	last.Store(n)
	y.saw(n)
	return nil
}

// addTallies adds the clients of each tally, and waits until all have begun.
func (l *load) addTallies(tallies []*tally) {
	l.p.t.Helper()
	for _, y := range tallies {
		client := func() *redistest.Client {
			c := l.p.client()
			run(l.p.t, c, "HELLO "+y.protocol, "SELECT "+tallyDatabase)
			return c
		}
		writer, watcher, mover, reader := client(), client(), client(), client()
		stream := "stream:" + y.name
		if y.sent.Load() == 0 {
			writer.Must("XGROUP", "CREATE", stream, "g", "0", "MKSTREAM")
			writer.Must("FUNCTION", "LOAD", "REPLACE", "#!lua name=tally\nredis.register_function('tally', function(KEYS, ARGV) "+tallyBody+" end)")
		}
		count, _ := resp.ParseInt(writer.Must("GET", "count:"+y.name).Bytes())
		moved, _ := writer.Must("LLEN", "list:"+y.name).Int()
		delivered, _ := writer.Must("XPENDING", stream, "g").At(0).Int()
		y.sent.Store(count)
		y.shown.Store(count)
		y.moved.Store(moved)
		y.delivered.Store(delivered)
		l.add(writer, func() error { return y.write(writer) })
		l.add(watcher, func() error { return y.watch(watcher) })
		l.add(mover, func() error {
			return y.consume(mover, &y.moved, "BLMOVE", "inbox:"+y.name, "list:"+y.name, "LEFT", "RIGHT", "0.05")
		})
		l.add(reader, func() error {
			return y.consume(reader, &y.delivered, "XREADGROUP", "GROUP", "g", "c", "COUNT", "1", "BLOCK", "50", "STREAMS", stream, ">")
		})
		l.p.await("the tally has begun", func() bool {
			return l.p.t.Failed() || (y.shown.Load() > count && y.moved.Load() > moved && y.delivered.Load() > delivered)
		})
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
		pending, _ := c.Must("XPENDING", "stream:"+y.name, "g").At(0).Int()
		for what, n := range map[string]struct{ held, given int64 }{
			"moved": {int64(len(list)), y.moved.Load()}, "pending": {pending, y.delivered.Load()},
		} {
			// A consumer has one command in flight.
			if n.held != n.given && n.held != n.given+1 {
				t.Fatalf("%s: tally %s has %d items %s, but its consumer was given %d", where, y.name, n.held, what, n.given)
			}
		}
		list = append(list, c.Must("LRANGE", "inbox:"+y.name, "0", "-1").Slice()...)
		entries, _ := c.Must("XLEN", "stream:"+y.name).Int()
		if int64(len(list)) != count || entries != count {
			t.Fatalf("%s: tally %s is at %d, but its lists have %d items and its stream %d", where, y.name, count, len(list), entries)
		}
		for i, item := range list {
			if item.Text() != strconv.Itoa(i+1) {
				t.Fatalf("%s: item %d of tally %s is %s", where, i+1, y.name, item.Text())
			}
		}
	}
}

package test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/aofproxy/aofproxy/internal/redistest"
	"github.com/aofproxy/aofproxy/internal/resp"
)

const (
	crowdClients = 6
	// maxUnanswered is how many writes of one client may stay unanswered in a round
	// before it only reads. The search is exponential in their number.
	maxUnanswered = 2

	pairScript  = `return {redis.call('INCR', KEYS[1]), redis.call('APPEND', KEYS[2], ARGV[1])}`
	pairLibrary = "#!lua name=pair\nredis.register_function('pair', function(KEYS, ARGV) " + pairScript + " end)"
)

// errRefused marks an operation that the proxy says it did not run. It stays out
// of the history, so the check fails if it ran after all.
var errRefused = errors.New("refused while loading")

// cell names two keys, and says which of them its writes change.
type cell struct {
	countKey, textKey string
	counts, appends   bool
}

func newCells(round int) (cells []cell) {
	for i, c := range []cell{{counts: true}, {appends: true}, {counts: true, appends: true}, {counts: true, appends: true}} {
		c.countKey, c.textKey = fmt.Sprintf("count:%d:%d", round, i), fmt.Sprintf("text:%d:%d", round, i)
		cells = append(cells, c)
	}
	return cells
}

// commands returns one of the ways to say op. The last command's reply is the result.
func (c cell) commands(op cellOp, dice *rand.Rand) [][]string {
	incr, add := []string{"INCR", c.countKey}, []string{"APPEND", c.textKey, op.token}
	getCount, getText := []string{"GET", c.countKey}, []string{"GET", c.textKey}
	switch {
	case op.incr && op.token != "":
		return pick(dice,
			[][]string{{"MULTI"}, incr, add, {"EXEC"}}, [][]string{{"MULTI"}, incr, add, {"EXEC"}},
			[][]string{{"EVAL", pairScript, "2", c.countKey, c.textKey, op.token}},
			[][]string{{"FCALL", "pair", "2", c.countKey, c.textKey, op.token}})
	case op.incr:
		return [][]string{incr}
	case op.writes():
		return [][]string{add}
	case !c.appends:
		return [][]string{getCount}
	case !c.counts:
		return [][]string{getText}
	}
	return pick(dice, [][]string{{"MGET", c.countKey, c.textKey}}, [][]string{{"MULTI"}, getCount, getText, {"EXEC"}})
}

func (c cell) decode(op cellOp, reply resp.Reply) (r cellReply) {
	count, text := reply, reply
	if c.counts && c.appends {
		count, text = reply.At(0), reply.At(1)
	}
	if c.counts && !count.IsNull() {
		r.count, _ = resp.ParseInt([]byte(count.Text()))
	}
	if op.token != "" {
		r.length, _ = text.Int()
	} else if c.appends && !text.IsNull() {
		r.text = text.Text()
	}
	return r
}

// attempt sends commands as one pipeline, and returns the last reply.
func attempt(c *redistest.Client, commands ...[]string) (reply resp.Reply, err error) {
	var pipeline []byte
	for _, args := range commands {
		pipeline = resp.AppendCommand(pipeline, args...)
	}
	if _, err := c.Conn.Write(pipeline); err != nil {
		return nil, err
	}
	loading := false
	for range commands {
		if reply, err = c.TryReceive(); err != nil {
			return nil, err
		}
		loading = loading || reply.HasCode("LOADING") || reply.HasCode("EXECABORT")
		if reply.IsError() && !loading {
			return nil, fmt.Errorf("%w: %q got %s", errWrong, commands, reply.Text())
		}
	}
	switch {
	case loading && reply.IsError():
		return nil, errRefused
	case loading:
		return nil, fmt.Errorf("%w: part of %q was refused, and the rest gave %q", errWrong, commands, reply)
	}
	return reply, nil
}

// crowd is the clients of one round. They reconnect until stopped, and record all they do.
type crowd struct {
	t     *testing.T
	addr  string
	cells []cell
	began time.Time

	running    sync.WaitGroup
	stopping   atomic.Bool
	answered   atomic.Int64
	unanswered atomic.Int64 // writes

	mu        sync.Mutex
	histories [][]event // by cell
}

func startCrowd(p *proxy, cells []cell, seed uint64) *crowd {
	w := &crowd{t: p.t, addr: p.addr, cells: cells, began: time.Now(), histories: make([][]event, len(cells))}
	for id := range uint64(crowdClients) {
		w.running.Go(func() { w.work(id, rand.New(rand.NewPCG(seed, id))) })
	}
	return w
}

func (w *crowd) stop() {
	w.stopping.Store(true)
	w.running.Wait()
}

// perform runs one operation and records it.
func (w *crowd) perform(c *redistest.Client, at int, op cellOp, dice *rand.Rand) error {
	commands := w.cells[at].commands(op, dice)
	e := event{op: op, reply: cellReply{unanswered: true}, call: int64(time.Since(w.began))}
	reply, err := attempt(c, commands...)
	e.ret = int64(time.Since(w.began))
	switch {
	case errors.Is(err, errRefused):
		return err
	case err == nil:
		e.reply = w.cells[at].decode(op, reply)
		w.answered.Add(1)
	case op.writes():
		w.unanswered.Add(1)
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.histories[at] = append(w.histories[at], e)
	return err
}

func (w *crowd) work(id uint64, dice *rand.Rand) {
	serial, unanswered := 0, 0
	converse := func(c *redistest.Client) error {
		if id%3 == 2 {
			if _, err := attempt(c, []string{"HELLO", "3"}); err != nil {
				return err
			}
		}
		// A new connection reads until it is served, so that the allowance of
		// unanswered writes is not spent on a proxy that is still loading.
		for served := false; !w.stopping.Load(); {
			at, op := dice.IntN(len(w.cells)), cellOp{}
			if served && unanswered < maxUnanswered && dice.IntN(4) > 0 {
				op.incr = w.cells[at].counts
				if serial++; w.cells[at].appends {
					op.token = fmt.Sprintf("%c%d;", 'a'+rune(id), serial)
				}
			}
			switch err := w.perform(c, at, op, dice); {
			case err == nil:
				served = true
			case errors.Is(err, errRefused):
				time.Sleep(5 * time.Millisecond)
			default:
				if op.writes() {
					unanswered++
				}
				return err
			}
		}
		return nil
	}
	for ; !w.stopping.Load(); time.Sleep(5 * time.Millisecond) {
		c, err := redistest.Connect(w.t, w.addr)
		if err != nil {
			continue
		}
		err = converse(c)
		c.Close()
		if errors.Is(err, errWrong) || os.IsTimeout(err) {
			w.t.Errorf("client %d failed: %v", id, err)
			return
		}
	}
}

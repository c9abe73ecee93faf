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

// addTraffic adds clients of both protocols that send seeded random commands:
// alone, in pipelines, and in transactions that may change the database.
func (l *load) addTraffic(seed uint64, shortTTLs bool) {
	for i := range uint64(trafficClients) {
		c, dice := l.p.client(), rand.New(rand.NewPCG(seed, i))
		if i == 0 {
			loadScripts(c)
		}
		if i%3 == 2 {
			c.Must("HELLO", "3")
		}
		source := traffic.New(seed*trafficClients+i, traffic.Options{Keys: trafficKeys, Databases: trafficDatabases, ShortTTLs: shortTTLs})
		data := func() []string {
			for {
				// It would take the tallies with it.
				if args := source.Next(); !strings.EqualFold(args[0], "FLUSHALL") {
					return args
				}
			}
		}
		// Lua rounds integers beyond 2^53, and the proxy then has to doubt. Without
		// shortTTLs, nothing may give it a reason to.
		inScript := func() []string {
			for {
				if args := data(); shortTTLs || !givesHugeIntegers(args[0]) {
					return args
				}
			}
		}
		next := func() []string {
			switch n := dice.IntN(200); {
			case n < 10:
				return []string{"SELECT", strconv.Itoa(dice.IntN(trafficDatabases))}
			case n < 30:
				return scripted(dice, inScript)
			case n < 33:
				return split(pick(dice, unrepeatableScripts...))
			case n < 35:
				return split(pick(dice, libraryChanges...))
			case n < 41:
				return blockingCommand(dice)
			case n < 47:
				return split(pick(dice, wakingCommands...))
			}
			return data()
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

// addBystanders adds two clients on a lane, who notice a reply that is not theirs.
func (l *load) addBystanders() {
	for range 2 {
		c := l.p.client()
		c.Must("SELECT", tallyDatabase)
		l.add(c, func() error {
			time.Sleep(4 * time.Millisecond)
			n := strconv.FormatInt(l.commands.Add(2), 10)
			replies, err := exchange(c, []string{"SET", "bystander", n}, []string{"ECHO", n})
			if err == nil && (replies[0].Text() != "OK" || replies[1].Text() != n) {
				return fmt.Errorf("%w: a bystander got %q for SET and ECHO %s", errWrong, replies, n)
			}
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

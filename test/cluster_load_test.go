package test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/logging"

	"github.com/aofproxy/aofproxy/internal/redistest"
)

const (
	clusterWriters = 4
	clusterScript  = `redis.call('RPUSH', KEYS[1], ARGV[1]) return redis.call('HSET', KEYS[2], ARGV[1], redis.call('TIME')[2])`
	clusterLibrary = "#!lua name=notes\nredis.register_function('note', function(KEYS, ARGV) " + clusterScript + " end)"
)

// go-redis would print a line for each attempt to reach a dead node.
func init() { logging.Disable() }

// clusterWrite puts its unique id in some keys of one slot. It is still found
// there if the client, which retries after a lost connection, has sent it twice.
type clusterWrite struct {
	slot int
	id   string
	keys []string
	// timed: its key has a deadline. deletes: it removes its key again.
	timed, deletes bool

	acknowledged bool
	confirmed    bool // by WAIT
	excused      bool // a forced failover may have dropped it
}

// clusterLoad writes through go-redis's cluster client, and remembers what it was told.
type clusterLoad struct {
	t       *testing.T
	client  *redis.ClusterClient
	slots   []int
	script  *redis.Script
	writers sync.WaitGroup
	stop    func()
	// rough: nodes fail or change roles, so a write may meet more than redirections.
	rough atomic.Bool

	mu     sync.Mutex
	writes []*clusterWrite // in the order in which they began
}

func newClusterLoad(t *testing.T, c cluster, slots []int) *clusterLoad {
	t.Helper()
	options := &redis.ClusterOptions{
		ReadTimeout: redistest.Patience, DialerRetries: 1, MaxRetryBackoff: 20 * time.Millisecond,
		ClusterStateReloadInterval: 250 * time.Millisecond,
	}
	for _, n := range c {
		options.Addrs = append(options.Addrs, n.addr)
	}
	l := &clusterLoad{t: t, client: redis.NewClusterClient(options), slots: slots, script: redis.NewScript(clusterScript), stop: func() {}}
	t.Cleanup(func() {
		l.rough.Store(true)
		_ = l.client.Close()
		l.stop()
	})
	check(t, l.client.ForEachMaster(patient(t), func(ctx context.Context, master *redis.Client) error {
		return master.FunctionLoad(ctx, clusterLibrary).Err()
	}))
	return l
}

// start sets the writers going, until stop.
func (l *clusterLoad) start(seed uint64) {
	var stopping atomic.Bool
	l.stop = func() {
		stopping.Store(true)
		l.writers.Wait()
	}
	for i := range uint64(clusterWriters) {
		dice := rand.New(rand.NewPCG(seed, i))
		l.writers.Go(func() {
			for !stopping.Load() {
				if err := l.step(dice); err != nil && !l.explains(err) {
					l.t.Errorf("a write failed: %v", err)
					return
				}
				time.Sleep(20 * time.Millisecond)
			}
		})
	}
}

func (l *clusterLoad) explains(err error) bool {
	codes := []string{"MOVED", "ASK", "TRYAGAIN"}
	if l.rough.Load() {
		if reply := redis.Error(nil); !errors.As(err, &reply) {
			return true
		}
		codes = append(codes, "CLUSTERDOWN", "LOADING", "UNBLOCKED", "EXECABORT", "ERR WAIT cannot be used with replica")
	}
	return slices.ContainsFunc(codes, func(code string) bool { return strings.HasPrefix(err.Error(), code) })
}

func (l *clusterLoad) step(dice *rand.Rand) error {
	w := &clusterWrite{slot: pick(dice, l.slots...)}
	l.mu.Lock()
	w.id = "w" + strconv.Itoa(len(l.writes))
	l.writes = append(l.writes, w)
	l.mu.Unlock()
	// Kind 0 adds a key that each comparison has to read, so it is rare.
	acknowledged, confirmed, err := l.send(w, (dice.IntN(53)+3)/4)
	l.mu.Lock()
	defer l.mu.Unlock()
	w.acknowledged, w.confirmed = acknowledged, confirmed
	return err
}

func (l *clusterLoad) send(w *clusterWrite, kind int) (acknowledged, confirmed bool, err error) {
	ctx, c := context.Background(), l.client
	key := func(name string) string {
		w.keys = append(w.keys, slotTag(w.slot)+name)
		return slotTag(w.slot) + name
	}
	switch kind {
	case 0:
		w.timed = true
		err = c.Set(ctx, key(w.id), w.id, time.Hour).Err()
	case 1:
		w.deletes = true
		if err = c.Set(ctx, key(w.id), w.id, 0).Err(); err == nil {
			err = c.Del(ctx, w.keys[0]).Err()
		}
	case 2:
		err = c.Set(ctx, slotTag(w.slot)+"fleeting", w.id, 50*time.Millisecond).Err()
	case 3:
		err = c.HSet(ctx, key("hash"), w.id, 1).Err()
	case 4:
		err = c.SAdd(ctx, key("set"), w.id).Err()
	case 5:
		err = c.ZIncrBy(ctx, key("zset"), 0.1, w.id).Err()
	case 6:
		err = c.RPush(ctx, key("list"), w.id).Err()
	case 7:
		err = c.XAdd(ctx, &redis.XAddArgs{Stream: key("stream"), MaxLen: 1e6, Approx: true, Values: []string{"id", w.id}}).Err()
	case 8:
		err = l.script.Run(ctx, c, []string{key("script:list"), key("script:hash")}, w.id).Err()
	case 9:
		err = c.FCall(ctx, "note", []string{key("function:list"), key("function:hash")}, w.id).Err()
	case 10:
		_, err = c.TxPipelined(ctx, func(pipe redis.Pipeliner) error {
			pipe.LPush(ctx, key("multi:list"), w.id)
			pipe.SAdd(ctx, key("multi:set"), w.id)
			return nil
		})
	default:
		return l.sendAndWait(ctx, key("confirmed"), w.id)
	}
	return err == nil, false, err
}

// sendAndWait uses one connection to the master, since WAIT speaks of that connection's writes.
func (l *clusterLoad) sendAndWait(ctx context.Context, key, id string) (acknowledged, confirmed bool, err error) {
	master, err := l.client.MasterForKey(ctx, key)
	if err != nil {
		return false, false, err
	}
	pipe := master.Pipeline()
	write, wait := pipe.SAdd(ctx, key, id), pipe.Do(ctx, "WAIT", 1, 100)
	if _, err = pipe.Exec(ctx); err != nil {
		l.client.ReloadState(ctx)
	}
	acknowledged = write.Err() == nil && write.Val() == 1
	copies, _ := wait.Int()
	return acknowledged, acknowledged && copies > 0, err
}

// begun counts the writes so far.
func (l *clusterLoad) begun() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(l.writes)
}

// answered returns the writes that have been acknowledged so far.
func (l *clusterLoad) answered() map[*clusterWrite]bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	answered := map[*clusterWrite]bool{}
	for _, w := range l.writes {
		answered[w] = w.acknowledged
	}
	return answered
}

// excuse allows the loss of the writes so far to slots, unless they are safe or get confirmed.
func (l *clusterLoad) excuse(slots []int, safe map[*clusterWrite]bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, w := range l.writes {
		w.excused = w.excused || (slices.Contains(slots, w.slot) && !safe[w])
	}
}

// await waits until each slot has had a new write acknowledged, and WAIT has confirmed as many.
func (l *clusterLoad) await() {
	l.t.Helper()
	from := l.begun()
	redistest.Eventually(l.t, "each slot has taken a write", func() bool {
		if l.t.Failed() {
			l.t.FailNow()
		}
		time.Sleep(clusterPoll)
		l.mu.Lock()
		defer l.mu.Unlock()
		served, confirmed := map[int]bool{}, 0
		for _, w := range l.writes[from:] {
			if w.acknowledged {
				served[w.slot] = true
			}
			if w.confirmed {
				confirmed++
			}
		}
		return len(served) == len(l.slots) && confirmed >= len(l.slots)
	})
}

// expectKept checks, after stop, that each acknowledged write is in held, and that no write is there in part.
func (l *clusterLoad) expectKept(held redistest.Contents) {
	l.t.Helper()
	var faults []string
	var acknowledged, confirmed, dropped int
	for _, w := range l.writes {
		if len(w.keys) == 0 {
			continue
		}
		found := 0
		for _, key := range w.keys {
			if strings.Contains(held["0 "+key].Value, strconv.Quote(w.id)) {
				found++
			}
		}
		if w.acknowledged {
			acknowledged++
		}
		if w.confirmed {
			confirmed++
		}
		switch kept := (found > 0) != w.deletes; {
		case found > 0 && found < len(w.keys):
			faults = append(faults, fmt.Sprintf("only a part is there of %+v", *w))
		case found > 0 && w.timed && held["0 "+w.keys[0]].Deadline < 0:
			faults = append(faults, fmt.Sprintf("the deadline is lost of %+v", *w))
		case kept || !w.acknowledged:
		case w.excused && !w.confirmed:
			dropped++
		default:
			faults = append(faults, fmt.Sprintf("lost: %+v", *w))
		}
	}
	if len(faults) > 0 {
		l.t.Fatalf("%d faults in %d writes:\n%s", len(faults), len(l.writes), strings.Join(faults[:min(len(faults), 10)], "\n"))
	}
	equal(l.t, "the library", held["library notes"].Value, clusterLibrary)
	l.t.Logf("%d writes acknowledged, %d of them confirmed; the forced failover dropped %d", acknowledged, confirmed, dropped)
}

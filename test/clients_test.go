package test

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/rueidis"

	"github.com/aofproxy/aofproxy/internal/redistest"
)

func patient(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), 2*redistest.Patience)
	t.Cleanup(cancel)
	return ctx
}

// together runs work on several goroutines, and fails the test at any error.
func together(t *testing.T, goroutines, times int, work func() error) {
	t.Helper()
	var all sync.WaitGroup
	for range goroutines {
		all.Go(func() {
			for range times {
				if err := work(); err != nil {
					t.Error(err)
					return
				}
			}
		})
	}
	all.Wait()
}

// yields checks the result of one of go-redis's commands.
func yields[T any](t *testing.T, cmd interface {
	Result() (T, error)
	Name() string
}, want string,
) {
	t.Helper()
	got, err := cmd.Result()
	check(t, err)
	equal(t, cmd.Name(), fmt.Sprint(got), want)
}

func TestGoRedis(t *testing.T) {
	t.Parallel()
	p, backend := startPair(t)
	ctx, c := patient(t), redis.NewClient(&redis.Options{Addr: p.addr})
	defer func() { _ = c.Close() }()

	yields(t, c.Set(ctx, "k", "v", time.Hour), "OK")
	yields(t, c.HSet(ctx, "h", "f", 1, "g", 2), "2")
	yields(t, c.HGetAll(ctx, "h"), "map[f:1 g:2]")
	yields(t, c.ZIncrBy(ctx, "z", 1.5, "m"), "1.5")
	// The first run is an EVALSHA that must fail with NOSCRIPT.
	script := redis.NewScript(`return redis.call('INCRBY', KEYS[1], ARGV[1])`)
	together(t, 6, 20, func() error {
		_, err := c.Pipelined(ctx, func(pipe redis.Pipeliner) error {
			return errors.Join(pipe.Incr(ctx, "n").Err(), pipe.Get(ctx, "k").Err())
		})
		return errors.Join(err, script.Run(ctx, c, []string{"n"}, 2).Err())
	})
	together(t, 3, 10, func() error {
		for {
			err := c.Watch(ctx, func(tx *redis.Tx) error {
				n, err := tx.Get(ctx, "n").Int()
				if err == nil {
					_, err = tx.TxPipelined(ctx, func(pipe redis.Pipeliner) error { return pipe.Set(ctx, "n", n+1, 0).Err() })
				}
				return err
			}, "n")
			if !errors.Is(err, redis.TxFailedErr) {
				return err
			}
		}
	})
	yields(t, c.Get(ctx, "n"), "390")

	subscriber := c.Subscribe(ctx, "news")
	_, err := subscriber.Receive(ctx)
	check(t, err)
	yields(t, c.Publish(ctx, "news", "hello"), "1")
	message, err := subscriber.ReceiveMessage(ctx)
	check(t, err)
	equal(t, "the message", message.Payload, "hello")
	check(t, subscriber.Close())

	yields(t, c.XGroupCreateMkStream(ctx, "stream", "g", "$"), "OK")
	popped, read := make(chan *redis.StringSliceCmd, 1), make(chan *redis.XStreamSliceCmd, 1)
	go func() { popped <- c.BLPop(ctx, 0, "queue") }()
	go func() {
		read <- c.XReadGroup(ctx, &redis.XReadGroupArgs{Group: "g", Consumer: "c", Streams: []string{"stream", ">"}})
	}()
	observer := p.client()
	p.await("both wait", func() bool { return observer.Info("blocked_clients") == "2" })
	yields(t, c.RPush(ctx, "queue", "a", "b"), "2")
	yields(t, <-popped, "[queue a]")
	id := c.XAdd(ctx, &redis.XAddArgs{Stream: "stream", Values: []string{"f", "v"}}).Val()
	streams, err := (<-read).Result()
	check(t, err)
	equal(t, "the entry", streams[0].Messages[0].ID, id)
	p.expectLogIsBackend(backend)

	// The same pool goes on after a crash.
	both := victims{true, true}
	both.kill(p, backend)
	both.revive(p, backend)
	yields(t, script.Run(ctx, c, []string{"n"}, 10), "400")
	yields(t, c.XAck(ctx, "stream", "g", id), "1")
	yields(t, c.LRange(ctx, "queue", 0, -1), "[b]")
}

func TestRueidis(t *testing.T) {
	t.Parallel()
	p, backend := startPair(t)
	ctx := patient(t)
	c, err := rueidis.NewClient(rueidis.ClientOption{InitAddress: []string{p.addr}})
	check(t, err)
	defer c.Close()

	script := rueidis.NewLuaScript(`return redis.call('INCR', KEYS[1])`)
	together(t, 8, 25, func() error {
		return errors.Join(c.Do(ctx, c.B().Incr().Key("n").Build()).Error(), script.Exec(ctx, c, []string{"n"}, nil).Error())
	})
	// cached waits until the cache itself gives want. Only an invalidation can bring that about.
	cached := func(want int) {
		t.Helper()
		p.await(fmt.Sprint("the cache holds ", want), func() bool {
			result := c.DoCache(ctx, c.B().Get().Key("n").Cache(), time.Hour)
			value, _ := result.ToString()
			return result.IsCacheHit() && value == strconv.Itoa(want)
		})
	}
	cached(400)
	other := p.client()
	run(t, other, "INCR n")
	cached(401)
	other.Must("EVAL", "redis.call('INCR', 'n')", "0")
	cached(402)
	check(t, c.Do(ctx, c.B().Incr().Key("n").Build()).Error())
	cached(403)
	together(t, 4, 50, func() error {
		return errors.Join(c.DoCache(ctx, c.B().Get().Key("n").Cache(), time.Hour).Error(), c.Do(ctx, c.B().Incr().Key("n").Build()).Error())
	})
	cached(603)

	popped := make(chan rueidis.RedisResult, 1)
	go func() { popped <- c.Do(ctx, c.B().Blpop().Key("queue").Timeout(0).Build()) }()
	p.await("the client waits", func() bool { return other.Info("blocked_clients") == "1" })
	check(t, c.Do(ctx, c.B().Rpush().Key("queue").Element("a", "b").Build()).Error())
	element, err := (<-popped).AsStrSlice()
	check(t, err)
	equal(t, "BLPOP", fmt.Sprint(element), "[queue a]")

	// The new backend knows nothing of what was cached from the old one.
	p.restartBackend(backend)
	run(t, p.client(), "INCR n")
	cached(604)
	p.expectLogIsBackend(backend)
}

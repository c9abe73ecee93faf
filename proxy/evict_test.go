package proxy

import (
	"fmt"
	"math/rand/v2"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/aofproxy/aofproxy/internal/config"
	"github.com/aofproxy/aofproxy/internal/redistest"
	"github.com/aofproxy/aofproxy/internal/resp"
	"github.com/aofproxy/aofproxy/internal/shadow"
)

var (
	lru      = []string{"--maxmemory", "4mb", "--maxmemory-policy", "allkeys-lru"}
	kilobyte = strings.Repeat("v", 1000)
)

// pipelined sends n commands in batches, and drops the replies.
func pipelined(c *redistest.Client, n int, command func(i int) []string) error {
	const batch = 20
	for at := 0; at < n; at += batch {
		var frames []byte
		for i := at; i < min(at+batch, n); i++ {
			frames = resp.AppendCommand(frames, command(i)...)
		}
		if _, err := c.Conn.Write(frames); err != nil {
			return err
		}
		for range min(batch, n-at) {
			if _, err := c.TryReceive(); err != nil {
				return err
			}
		}
	}
	return nil
}

func (r *rig) fill(prefix string, n int) {
	r.t.Helper()
	if err := pipelined(r.client(), n, func(i int) []string { return []string{"SET", prefix + strconv.Itoa(i), kilobyte} }); err != nil {
		r.t.Fatal(err)
	}
}

// storm has three clients send n commands each.
func (r *rig) storm(n int, source func(seed uint64) func(i int) []string) {
	var clients sync.WaitGroup
	for seed, c := range r.clients(3) {
		clients.Go(func() {
			if err := pipelined(c, n, source(uint64(seed))); err != nil {
				r.t.Error(err)
			}
		})
	}
	clients.Wait()
}

// caughtUp waits until the shadow holds as many keys as the backend, and knows of nothing to look into.
func (r *rig) caughtUp() {
	r.t.Helper()
	direct := r.backend.Client(r.t)
	defer direct.Close()
	redistest.Eventually(r.t, "the shadow has followed the backend", func() (done bool) {
		keys := 0
		for _, rest := range strings.Split(direct.Must("INFO", "keyspace").Text(), ":keys=")[1:] {
			digits, _, _ := strings.Cut(rest, ",")
			n, _ := strconv.Atoi(digits)
			keys += n
		}
		r.server.onLoop(func() {
			s := r.server
			done = s.shadow != nil && s.shadow.Stats().Keys == keys && !s.shadow.Open() &&
				len(s.session.cache.suspects) == 0 && !s.session.cache.behind
		})
		return done
	})
}

// stopEvicting lifts the limit, which reading the backend would otherwise run into.
func (r *rig) stopEvicting() { r.backend.Client(r.t).Must("CONFIG", "SET", "maxmemory", "0") }

// confined has the proxy log in as a user with all permissions but as rules say.
func confined(rules ...string) (adjust func(*config.Settings), backendArgs []string) {
	return func(s *config.Settings) { s.Backend.User, s.Backend.Password = "proxy", "sesame" },
		append([]string{"--user", "proxy", "on", ">sesame", "~*", "&*", "+@all"}, rules...)
}

func TestEvictedKeysLeaveWithinASecondAndPauseNobody(t *testing.T) {
	r := newRig(t, nil, lru...)
	r.fill("key:", 8000)
	filled := time.Now()
	r.caughtUp()
	if took := time.Since(filled); took > time.Second {
		t.Errorf("the shadow followed after %v", took)
	}
	if got := r.server.Report(); got.Evicted < 4000 || got.Shadow.Doubts[shadow.Eviction] > 0 {
		t.Errorf("%d keys were logged as evicted, with the doubts %v", got.Evicted, got.Shadow.Doubts)
	}
	r.stopEvicting()
	r.caughtUp()
	r.noFindings()
	r.logEqualsBackend()
}

// churn changes keys in place and derives them from each other, among so much
// else that they are evicted all the time.
func churn(seed uint64) func(int) []string {
	rng := rand.New(rand.NewPCG(seed, 1))
	key := func(kind string) string { return kind + strconv.Itoa(rng.IntN(40)) }
	return func(i int) []string {
		unique := fmt.Sprint(seed, "-", i)
		if rng.IntN(3) == 0 {
			return []string{"SET", "filler" + unique, strings.Repeat(kilobyte, 12)}
		}
		commands := [][]string{
			{"SADD", key("set"), unique}, {"SADD", key("set"), unique}, {"HSET", key("hash"), unique, "v"},
			{"ZADD", key("zset"), "1", unique}, {"RPUSH", key("list"), unique}, {"APPEND", key("text"), unique},
			{"RENAME", key("set"), key("set")}, {"RENAME", key("hash"), key("hash")}, {"COPY", key("zset"), key("zset"), "REPLACE"},
			{"MOVE", key("hash"), "1"}, {"COPY", key("set"), key("set"), "DB", "1", "REPLACE"},
			{"LMOVE", key("list"), key("list"), "LEFT", "RIGHT"}, {"SUNIONSTORE", key("set"), key("set"), key("set")},
			{"ZUNIONSTORE", key("zset"), "1", key("zset")},
			{"EVAL", "redis.call('SADD', KEYS[1], ARGV[1]) return redis.call('RENAME', KEYS[1], KEYS[2])", "2", key("set"), key("set"), unique},
		}
		if rng.IntN(150) == 0 {
			return []string{"SWAPDB", "0", "1"}
		}
		return commands[rng.IntN(len(commands))]
	}
}

func TestHeavyEvictionLeavesTheLogExact(t *testing.T) {
	for name, rules := range map[string][]string{"announced": nil, "CONFIG denied": {"-config"}, "PSUBSCRIBE denied": {"-psubscribe"}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			adjust, args := confined(rules...)
			r := newRig(t, adjust, append(args, "--maxmemory", "3mb", "--maxmemory-policy", "allkeys-random")...)
			r.storm(1500, churn)
			r.stopEvicting()
			if rules != nil {
				r.audited(1)
			}
			r.caughtUp()
			got := r.server.Report()
			if got.Evicted < 500 || (got.EvictionNotices > 0) != (rules == nil) {
				t.Errorf("%d keys were logged as evicted, after %d notices", got.Evicted, got.EvictionNotices)
			}
			if n := r.warnings.count("the audit will find evicted keys"); n != len(rules) {
				t.Errorf("%d warnings of a missing permission", n)
			}
			r.noFindings()
			r.logEqualsBackend()
		})
	}
}

// The backend evicts the one volatile key between two writes that reach it
// together, and no reply shows that.
func TestAKeyDerivedFromAnEvictedOneIsReadBack(t *testing.T) {
	r := newRig(t, nil, "--maxmemory", "3mb", "--maxmemory-policy", "volatile-random")
	c := r.client()
	for i, derive := range [][]string{{"RENAME", "a", "b"}, {"COPY", "a", "b", "REPLACE"}, {"MOVE", "a", "1"}, {"SWAPDB", "0", "2"}} {
		doubts := r.server.Report().Shadow.Doubts[shadow.Eviction]
		c.Must("HSET", "a", "old", strings.Repeat(kilobyte, 700))
		c.Must("EXPIRE", "a", "10000")
		used, _ := strconv.Atoi(c.Info("used_memory"))
		c.Must("CONFIG", "SET", "maxmemory", strconv.Itoa(used+200_000))
		frames := resp.AppendCommand(nil, "SETRANGE", "filler", "400000", "x")
		frames = resp.AppendCommand(frames, "HSET", "a", "new", strconv.Itoa(i))
		c.SendRaw(string(resp.AppendCommand(frames, derive...)))
		expect(t, c, ":400001", ":1")
		if reply := c.Receive(); reply.IsError() || c.Info("evicted_keys") != strconv.Itoa(i+1) {
			t.Fatalf("%s gave %q, after %s evictions", derive[0], reply, c.Info("evicted_keys"))
		}
		c.Must("CONFIG", "SET", "maxmemory", "0")
		c.Must("FLUSHDB")
		r.caughtUp()
		if derive[0] != "SWAPDB" && r.server.Report().Shadow.Doubts[shadow.Eviction] == doubts {
			t.Errorf("%s raised no doubt", derive[0])
		}
	}
	r.noFindings()
	r.logEqualsBackend()
}

func TestEvictionThatStartsUnheard(t *testing.T) {
	r := newRig(t, nil)
	r.fill("key:", 3000)
	direct := r.backend.Client(t)
	evictsAgain := func(prefix string) {
		t.Helper()
		r.caughtUp()
		redistest.Eventually(t, "notices come", func() bool {
			before := r.server.Report().EvictionNotices
			r.fill(prefix+strconv.FormatInt(time.Now().UnixNano(), 36), 200)
			return r.server.Report().EvictionNotices > before
		})
		r.caughtUp()
	}
	direct.Must("CONFIG", "SET", "maxmemory-policy", "allkeys-lfu", "maxmemory", "3mb")
	evictsAgain("policy")
	direct.Must("CLIENT", "KILL", "TYPE", "pubsub")
	r.fill("lost:", 500)
	evictsAgain("listener")
	direct.Must("CONFIG", "SET", "notify-keyspace-events", "K$")
	r.fill("off:", 500)
	evictsAgain("flags")
	if got := r.client().Must("CONFIG", "GET", "notify-keyspace-events").At(1).Text(); got != "$K" {
		t.Errorf("the user's flags show as %q", got)
	}
	r.stopEvicting()
	r.caughtUp()
	r.noFindings()
	r.logEqualsBackend()
}

func TestTheListenerDoesNotShow(t *testing.T) {
	r := newRig(t, nil, "--notify-keyspace-events", "Kg")
	c, direct, bare := r.client(), r.backend.Client(t), redistest.Start(t, "--notify-keyspace-events", "Kg").Client(t)
	same := func(args ...string) {
		t.Helper()
		if got, want := c.Do(args...).String(), bare.Do(args...).String(); got != want {
			t.Errorf("%q gave %q, want %q", args, got, want)
		}
	}
	flags := func() string { return direct.Must("CONFIG", "GET", "notify-keyspace-events").At(1).Text() }
	same("CONFIG", "SET", "maxmemory-policy", "allkeys-lru")
	same("CONFIG", "GET", "notify-keyspace-events")
	for _, own := range []string{"", "KEA", "Ex", "g$lshzxtdK", "e", "?", "Kg"} {
		same("CONFIG", "SET", "notify-keyspace-events", own)
		same("CONFIG", "GET", "notify-keyspace-*")
		if got := flags(); !strings.Contains(got, "E") || !strings.ContainsAny(got, "eA") {
			t.Errorf("after %q the backend has the flags %q", own, got)
		}
	}
	same("PUBSUB", "CHANNELS")
	same("PUBSUB", "NUMPAT")
	same("PUBSUB", "NUMSUB", "__keyevent@0__:evicted")

	subscriber := r.client()
	subscriber.Must("PSUBSCRIBE", "__key*")
	for _, key := range []string{"a", "b"} {
		c.Must("SET", key, "1")
		c.Must("DEL", key)
		if got := subscriber.Receive().At(2).Text(); got != "__keyspace@0__:"+key {
			t.Errorf("a message came on %q", got)
		}
	}
	subscriber.Close()

	same("CONFIG", "SET", "maxmemory-policy", "noeviction")
	redistest.Eventually(t, "the listener is gone", func() bool { return flags() == "gK" && direct.Info("pubsub_patterns") == "0" })
	same("CONFIG", "SET", "maxmemory-policy", "volatile-ttl")
	same("PING")
	if err := r.stop(); err != nil || flags() != "gK" {
		t.Errorf("the proxy stopped with %v, and left the flags %q", err, flags())
	}
}

func TestAFullCacheComesBackAfterACrash(t *testing.T) {
	t.Parallel()
	r := newRig(t, nil, "--maxmemory", "8mb", "--maxmemory-policy", "allkeys-random")
	// The backend will come back with its old limit, a little short of this one.
	r.backend.Client(t).Must("CONFIG", "SET", "maxmemory", "8500kb")
	r.fill("key:", 9000)
	r.caughtUp()
	r.backend.Restart()
	redistest.Eventually(t, "the restore has warned", func() bool { return r.warnings.count("too small") == 1 && r.server.Ready() })
	r.stopEvicting()
	r.caughtUp()
	if keys := r.server.Report().Shadow.Keys; keys < 4000 {
		t.Errorf("%d keys came back", keys)
	}
	r.noFindings()
	r.logEqualsBackend()
}

func TestShortLivesLeaveTheLogExact(t *testing.T) {
	t.Parallel()
	r := newRig(t, nil)
	r.storm(3000, func(seed uint64) func(int) []string {
		rng := rand.New(rand.NewPCG(seed, 2))
		return func(i int) []string {
			// The keys move on, so that a mistake is not overwritten later.
			key := func() string { return strconv.Itoa(i/30 + rng.IntN(6)) }
			commands := [][]string{
				{"SADD", key(), fmt.Sprint(seed, "-", i)}, {"SADD", key(), "m"}, {"PERSIST", key()}, {"RENAME", key(), key()},
				{"PEXPIRE", key(), strconv.Itoa(1 + rng.IntN(5))}, {"PEXPIRE", key(), strconv.Itoa(1 + rng.IntN(5))},
			}
			return commands[rng.IntN(len(commands))]
		}
	})
	r.audited(1)
	if got := r.server.Report().Shadow; got.Expired == 0 || got.Keys == 0 {
		t.Errorf("%d keys expired and %d stayed, which shows nothing", got.Expired, got.Keys)
	}
	r.noFindings()
	r.logEqualsBackend()
}

func TestTheBackendsBulkLimitApplies(t *testing.T) {
	c := newRig(t, nil, "--proto-max-bulk-len", "1mb").client()
	c.SendRaw("*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$2000000\r\n")
	expect(t, c, "-ERR Protocol error: invalid bulk length")
}

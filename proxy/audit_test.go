package proxy

import (
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/aofproxy/aofproxy/internal/redistest"
	"github.com/aofproxy/aofproxy/internal/report"
	"github.com/aofproxy/aofproxy/internal/traffic"
)

// transcript collects what the proxy logs.
type transcript struct {
	mu   sync.Mutex
	text strings.Builder
}

func (w *transcript) Write(p []byte) (int, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.text.Write(p)
}

func (w *transcript) count(part string) int {
	w.mu.Lock()
	defer w.mu.Unlock()
	return strings.Count(w.text.String(), part)
}

// audited waits for n whole passes that begin from now on.
func (r *rig) audited(n int64) {
	r.t.Helper()
	want := r.server.Report().AuditPasses + n + 1
	redistest.Eventually(r.t, "the audit has been round", func() bool { return r.server.Report().AuditPasses >= want })
}

func (r *rig) noFindings() {
	r.t.Helper()
	if got := r.server.Report(); got.Findings != (report.Counts{}).Findings || got.BypassSigns > 0 {
		r.t.Errorf("nothing bypassed the proxy, but the audit has the findings %v and %d signs", got.Findings, got.BypassSigns)
	}
}

func (r *rig) finds(kind report.Finding, n int64) {
	r.t.Helper()
	redistest.Eventually(r.t, "the audit has found a difference of kind "+kind.String(), func() bool { return r.server.Report().Findings[kind] >= n })
}

func TestWritesPastTheProxyAreRepaired(t *testing.T) {
	for _, policy := range []string{"noeviction", "allkeys-lfu"} {
		t.Run(policy, func(t *testing.T) {
			t.Parallel()
			r := newRig(t, nil, "--maxmemory-policy", policy)
			c, direct := r.client(), r.backend.Client(t)
			for _, key := range []string{"missing", "type", "deadline", "value", "number", "same"} {
				c.Must("SET", key, "secret")
			}
			c.Must("SET", "lasting", "secret", "EX", "10000")
			c.Must("HSET", "large", "a", strings.Repeat(kilobyte, 100), "b", "secret")
			direct.Must("MULTI")
			for _, write := range []string{
				"DEL missing type", "SADD type secret", "EXPIRE deadline 10000", "PERSIST lasting", "SET value secre7", "SET number 7",
				"HSET large b secre7", "SELECT 5", "RPUSH extra secret",
			} {
				direct.Must(strings.Fields(write)...)
			}
			direct.Must("EXEC")
			want := report.Counts{}.Findings
			want[report.MissingKey], want[report.ExtraKey], want[report.OtherType], want[report.OtherDeadline], want[report.OtherValue] = 1, 1, 1, 2, 3
			for kind, n := range want {
				r.finds(report.Finding(kind), n)
			}
			r.audited(0)
			if got := r.server.Report().Findings; got != want {
				t.Errorf("the findings are %v, want %v", got, want)
			}
			if r.warnings.count("bypassed the proxy") == 0 || r.warnings.count("secre") > 0 {
				t.Error("the warnings are missing, or show a value")
			}
			r.logEqualsBackend()
		})
	}
}

func TestAWritePastTheProxyIsFoundUnderTraffic(t *testing.T) {
	t.Parallel()
	r := newRig(t, nil)
	c := r.client()
	c.Must("SET", "cold", "1a")
	c.Must("HSET", "hot", "a", "1")
	direct := r.backend.Client(t)
	direct.Must("SET", "cold", "2a")
	direct.Must("HSET", "hot", "b", "1")
	n := 0
	redistest.Eventually(t, "the audit has found it", func() bool {
		if err := pipelined(c, 40, func(i int) []string {
			n++
			return [][]string{{"SET", "other", strconv.Itoa(n)}, {"HSET", "hot", "a", strconv.Itoa(n)}}[i%2]
		}); err != nil {
			t.Fatal(err)
		}
		return r.server.Report().BypassSigns > 0
	})
	r.finds(report.OtherValue, 1)
	r.audited(0)
	r.logEqualsBackend()
}

func TestOnlyALivingBackendIsFollowedIntoEmptiness(t *testing.T) {
	t.Parallel()
	r := newRig(t, nil)
	const keys = 1500
	r.fill("key:", keys)
	for i := range 3 {
		// The write hurries the audit, so that the restart tends to fall into a pass.
		r.backend.Client(t).Must("SET", "key:0", kilobyte)
		redistest.Eventually(t, "the audit hurries", func() bool { return r.server.Report().BypassSigns > int64(i) })
		r.backend.Restart()
		direct := r.backend.Client(t)
		redistest.Eventually(t, "the data is back", func() bool {
			n, _ := direct.Must("DBSIZE").Int()
			return n == keys && r.server.Ready()
		})
	}
	if got := r.server.Report().Findings; got != (report.Counts{}).Findings {
		t.Errorf("restarts gave the findings %v", got)
	}
	r.backend.Client(t).Must("FLUSHALL")
	r.finds(report.MissingKey, keys)
	r.logEqualsBackend()
}

func TestLibrariesPastTheProxyAreFound(t *testing.T) {
	t.Parallel()
	r := newRig(t, nil)
	direct := r.backend.Client(t)
	direct.Must("FUNCTION", "LOAD", "#!lua name=lib\nredis.register_function('f', function() return 1 end)")
	r.finds(report.OtherLibrary, 1)
	redistest.Eventually(t, "the library is adopted", func() bool { return r.server.Ready() && r.server.Report().Shadow.Libraries == 1 })
	r.audited(0)
	if n := r.server.Report().Findings[report.OtherLibrary]; n != 1 {
		t.Errorf("the library was found %d times", n)
	}
	direct.Must("FUNCTION", "FLUSH")
	r.finds(report.OtherLibrary, 2)
	r.logEqualsBackend()
}

func TestTrafficGivesNoFinding(t *testing.T) {
	t.Parallel()
	r := newRig(t, nil)
	t.Cleanup(func() {
		if t.Failed() {
			t.Logf("the backend printed:\n%.6000s", r.backend.Log())
		}
	})
	fieldTTLs := !r.client().Do("HPERSIST", "none", "FIELDS", "1", "f").IsError()
	for round := uint64(0); r.server.Report().AuditPasses < 2; round++ {
		r.storm(300, func(seed uint64) func(int) []string {
			g := traffic.New(3*round+seed, traffic.Options{Keys: 12, Databases: 2, ShortTTLs: true, FieldTTLs: fieldTTLs})
			return func(i int) []string {
				if i%10 == 0 {
					return append([]string{"EVAL", "return redis.pcall(unpack(ARGV))", "0"}, g.Next()...)
				}
				return g.Next()
			}
		})
	}
	r.audited(0)
	r.noFindings()
	r.logEqualsBackend()
}

func TestTheAuditLeavesNoTrace(t *testing.T) {
	t.Parallel()
	r, lfu := newRig(t, nil), newRig(t, nil, "--maxmemory-policy", "allkeys-lfu", "--lfu-log-factor", "0", "--lfu-decay-time", "0")
	c, counted := r.client(), lfu.client()
	for _, c := range []*redistest.Client{c, counted} {
		c.Must("SET", "text", "abc", "EX", "10000")
		c.Must("HSET", "large", "a", strings.Repeat(kilobyte, 100))
	}
	written := time.Now()
	uses := func() string {
		return counted.Must("OBJECT", "FREQ", "text").Text() + counted.Must("OBJECT", "FREQ", "large").Text()
	}
	before := uses()
	r.audited(2)
	// A look-up may be counted by the backend and not yet by the proxy.
	redistest.Eventually(t, "INFO shows no look-up", func() bool { return c.Info("keyspace_hits") == "0" })
	for _, key := range []string{"text", "large"} {
		least := int64(time.Since(written)/time.Second) - 1
		if idle, _ := c.Must("OBJECT", "IDLETIME", key).Int(); idle < max(least, 1) {
			t.Errorf("%s has been idle for %d s, after %v", key, idle, time.Since(written))
		}
	}
	if after := uses(); after != before {
		t.Errorf("the frequencies went from %s to %s", before, after)
	}

	monitor := r.client()
	monitor.Must("MONITOR")
	// What was under way ends first.
	time.Sleep(pollPeriod)
	c.Must("ECHO", "mark")
	for !strings.Contains(monitor.Receive().Text(), "mark") {
		continue
	}
	time.Sleep(passPause + pollPeriod)
	silent(t, "from the audit", monitor)
	monitor.Close()
	r.audited(0)
}

func TestAMissingPermissionOnlyTurnsTheAuditOff(t *testing.T) {
	t.Parallel()
	adjust, args := confined("-type")
	r := newRig(t, adjust, append(args, lru...)...)
	r.client().Must("SET", "k", "v")
	redistest.Eventually(t, "the audit is off", func() bool { return r.warnings.count("the audit is off") > 0 })
	r.fill("key:", 5000)
	r.stopEvicting()
	r.caughtUp()
	time.Sleep(2 * passPause)
	if n := r.warnings.count("+type"); n != 1 {
		t.Errorf("%d warnings name the permission", n)
	}
	r.logEqualsBackend()
}

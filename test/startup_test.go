package test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/aofproxy/aofproxy/internal/redistest"
)

// reunion is a proxy and a backend that part and meet again, which is when the
// start-up table applies.
type reunion struct {
	*proxy
	backend *redistest.Server
	gate    *gate
	// proxyLives: they part by losing their connections, not by the proxy's death.
	proxyLives bool
}

func newReunion(t *testing.T, proxyLives bool, args ...string) *reunion {
	t.Helper()
	backend := redistest.Start(t)
	g := newGate(t, backend.Addr)
	return &reunion{startProxy(t, g.addr, args...), backend, g, proxyLives}
}

func (r *reunion) part() {
	if !r.proxyLives {
		r.kill()
	}
	r.gate.cut()
	if r.proxyLives {
		r.await("the proxy misses its backend", func() bool { return r.metric("backend_up") == 0 })
	}
}

func (r *reunion) meet() {
	r.gate.mend()
	if !r.proxyLives {
		r.launch()
	}
}

func (r *reunion) direct() *redistest.Client { return r.backend.Client(r.t) }

// expectServing checks that backend and log hold want, and that new writes reach both.
func (r *reunion) expectServing(want redistest.Contents) {
	r.t.Helper()
	r.awaitReady()
	sameData(r.t, "the backend", want, r.direct().Dump())
	run(r.t, r.client(), "RPUSH list later", "APPEND string later")
	r.expectLogIsBackend(r.backend)
}

func atStartAndWhileRunning(t *testing.T, test func(t *testing.T, proxyLives bool)) {
	for name, proxyLives := range map[string]bool{"at start": false, "while running": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, proxyLives)
		})
	}
}

func TestFirstStartAdoptsTheBackend(t *testing.T) {
	t.Parallel()
	backend := redistest.Start(t)
	c := backend.Client(t)
	writeSample(t, c)
	fill(t, c, 1500)
	run(t, c, "XADD stream 1-1 f v", "XGROUP CREATE stream g 0", "PFADD hll a b", "GEOADD geo 13 38 p")
	c.Must("FUNCTION", "LOAD", "#!lua name=lib\nredis.register_function('f', function() return 1 end)")
	want := c.Dump()

	p := startProxy(t, backend.Addr)
	sameData(t, "the backend", want, c.Dump())
	p.kill()
	p.expectLogHolds(want)
	backend.Restart()
	p.start()
	sameData(t, "the restored backend", want, redistest.Dump(t, backend.Addr))
}

func TestNewEmptyBackendIsRestored(t *testing.T) {
	t.Parallel()
	atStartAndWhileRunning(t, func(t *testing.T, proxyLives bool) {
		r := newReunion(t, proxyLives)
		writeSample(t, r.client())
		want := r.direct().Dump()
		r.part()
		r.backend.Restart()
		r.meet()
		r.expectServing(want)
	})
}

func TestNewBackendIsAdoptedByAnEmptyLog(t *testing.T) {
	t.Parallel()
	atStartAndWhileRunning(t, func(t *testing.T, proxyLives bool) {
		r := newReunion(t, proxyLives)
		run(t, r.client(), "SET gone 1", "DEL gone")
		r.part()
		r.backend.Restart()
		writeSample(t, r.direct())
		want := r.direct().Dump()
		r.meet()
		r.expectServing(want)
	})
}

func TestRecordedBackendIsAdopted(t *testing.T) {
	t.Parallel()
	atStartAndWhileRunning(t, func(t *testing.T, proxyLives bool) {
		r := newReunion(t, proxyLives)
		writeSample(t, r.client())
		r.part()
		run(t, r.direct(), "SET string never-logged", "DEL set")
		want := r.direct().Dump()
		r.meet()
		r.expectServing(want)
		r.expectInHistory("logged-value")
	})
}

const bulkKeys = 2000

// stallRestore brings a new backend, and returns with a part of the log in it.
func (r *reunion) stallRestore() (want redistest.Contents) {
	r.t.Helper()
	writeSample(r.t, r.client())
	fill(r.t, r.client(), bulkKeys)
	want = r.direct().Dump()
	r.part()
	r.backend.Restart()
	r.gate.stallAfter(200 << 10)
	r.meet()
	direct := r.direct()
	r.await("the restore stalls halfway", func() bool { return r.gate.stalling() && direct.Info("db0") != "" })
	return want
}

func TestUnfinishedRestoreIsDoneAgain(t *testing.T) {
	t.Parallel()
	atStartAndWhileRunning(t, func(t *testing.T, proxyLives bool) {
		r := newReunion(t, proxyLives)
		want := r.stallRestore()
		r.part()
		run(t, r.direct(), "RPUSH list stray", "SET stray 1")
		r.gate.stallAfter(0)
		r.meet()
		r.expectServing(want)
	})
}

func TestClientsGetLoadingDuringARestore(t *testing.T) {
	t.Parallel()
	atStartAndWhileRunning(t, func(t *testing.T, proxyLives bool) {
		r := newReunion(t, proxyLives)
		want := r.stallRestore()
		c := r.client()
		for _, command := range []string{"GET fill:0", "DBSIZE", "SCAN 0", "SET early 1", "FLUSHALL", "BGREWRITEAOF", "PING"} {
			expect(t, c, command, "-LOADING")
		}
		equal(t, "loading", c.Info("loading"), "1")
		equal(t, "/healthz", r.status("/healthz"), http.StatusOK)
		equal(t, "/readyz", r.status("/readyz"), http.StatusServiceUnavailable)
		time.Sleep(1100 * time.Millisecond) // which makes it a long one
		r.gate.stallAfter(bulkKeys << 10 * 9 / 10)
		r.await("progress shows", func() bool { return r.metric("loading_progress_ratio") > 0 && c.Info("loading_loaded_perc") != "" })

		r.gate.stallAfter(0)
		r.expectServing(want)
		contains(t, r.output(), `"phase":"restore"`, `"percent":`)
		equal(t, "loading", c.Info("loading"), "0")
		expect(t, c, "EXISTS fill:0", ":1")
	})
}

func TestWritesWaitForAdoption(t *testing.T) {
	t.Parallel()
	backend := redistest.Start(t)
	fill(t, backend.Client(t), bulkKeys)
	run(t, backend.Client(t), "DEBUG POPULATE 20000")
	g := newGate(t, backend.Addr)
	g.stallAfter(50 << 10)
	p := newProxy(t, "--backend", g.addr)
	p.launch()
	p.await("the adoption stalls", g.stalling)
	expect(t, p.client(), "SET early 1", "-LOADING")

	// Half an adoption must not count as a log, or the next start would trust it.
	p.kill()
	g.stallAfter(0)
	p.start()
	equal(t, "keys in the shadow", p.metric("shadow_keys"), bulkKeys+20000)
	expect(t, p.client(), "DBSIZE", fmt.Sprintf(":%d\r", bulkKeys+20000))
}

// The backend comes back as fast as it can, with nothing to warn the proxy.
func TestNoClientSeesAHalfRestoredBackend(t *testing.T) {
	t.Parallel()
	p, backend := startPair(t)
	fill(t, p.client(), bulkKeys)
	l := newLoad(p)
	for range 3 {
		c := p.client()
		t.Cleanup(func() { c.Close() })
		l.add(c, func() error {
			reply, err := c.Try("DBSIZE")
			if err != nil {
				c.Close()
				next, err := redistest.Connect(t, p.addr)
				if err == nil {
					c = next
				}
				return err
			}
			if n, _ := reply.Int(); n == bulkKeys {
				l.commands.Add(1)
			} else if !reply.HasCode("LOADING") {
				return fmt.Errorf("%w: DBSIZE gave %q", errWrong, reply)
			}
			return nil
		})
	}
	for range 3 {
		backend.Restart()
		l.await(50, 0)
	}
	l.stop()
}

// conflicts are the ways into the table's last row. Each runs while the two are apart.
var conflicts = []struct {
	name        string
	cause       func(r *reunion)
	backendKeys int
	onlyAtStart bool
}{
	{name: "new backend with data", backendKeys: 2, cause: func(r *reunion) {
		r.backend.Restart()
		run(r.t, r.direct(), "MSET string backend-value other 1")
	}},
	{name: "new backend with only a library", cause: func(r *reunion) {
		r.backend.Restart()
		r.direct().Must("FUNCTION", "LOAD", "#!lua name=lib\nredis.register_function('f', function() return 1 end)")
	}},
	{name: "recorded backend emptied", cause: func(r *reunion) { run(r.t, r.direct(), "FLUSHALL") }},
	{name: "log written by stock Redis", backendKeys: sampleKeys + 1, onlyAtStart: true, cause: func(r *reunion) {
		stock := stockRedis(r.t, r.dir, "--appendfsync", "always")
		run(r.t, stock.Client(r.t), "RPUSH list from-stock")
		stock.Kill()
		run(r.t, r.direct(), "SET other backend-value")
	}},
}

func TestConflict(t *testing.T) {
	t.Parallel()
	for _, conflict := range conflicts {
		for _, winner := range []string{"refuse", "log", "backend"} {
			for _, proxyLives := range []bool{false, true} {
				if proxyLives && conflict.onlyAtStart {
					continue
				}
				t.Run(fmt.Sprintf("%s/%s/running=%v", conflict.name, winner, proxyLives), func(t *testing.T) {
					t.Parallel()
					r := newReunion(t, proxyLives, "--on-conflict", winner)
					writeSample(t, r.client())
					r.part()
					conflict.cause(r)
					inBackend, inLog := r.direct().Dump(), redistest.Dump(t, stockRedis(t, r.copyLog()).Addr)
					r.meet()
					switch winner {
					case "refuse":
						r.expectExit(1, "--on-conflict", fmt.Sprintf(" %d keys", sampleKeys), fmt.Sprintf(" %d keys", conflict.backendKeys))
						sameData(t, "the backend", inBackend, r.direct().Dump())
						r.expectLogHolds(inLog)
					case "log":
						r.expectServing(inLog)
						if conflict.backendKeys > 0 {
							r.expectInHistory("backend-value")
						}
					case "backend":
						r.expectServing(inBackend)
						// No number of later rewrites may push the loser out.
						r.rewrite(r.client())
						r.rewrite(r.client())
						r.expectInHistory("logged-value")
					}
				})
			}
		}
	}
}

func TestRejectedRestoreIsFatalAndNamed(t *testing.T) {
	t.Parallel()
	p, backend := startPair(t)
	writeSample(t, p.client())
	fill(t, p.client(), bulkKeys)
	want := redistest.Dump(t, backend.Addr)
	p.stop()
	for named, args := range map[string][]string{
		"RPUSH":     {"--rename-command", "RPUSH", ""},
		"SELECT":    {"--databases", "2"},
		"maxmemory": {"--maxmemory", "2mb"},
	} {
		p.args = []string{"--backend", redistest.Start(t, args...).Addr}
		p.launch()
		p.expectExit(1, named)
	}
	p.args = []string{"--backend", redistest.Start(t).Addr}
	p.start()
	sameData(t, "the next backend", want, redistest.Dump(t, p.addr))
}

func TestProxyWaitsForALateBackend(t *testing.T) {
	t.Parallel()
	backend := redistest.Start(t)
	backend.Kill()
	p := newProxy(t, "--backend", backend.Addr)
	p.launch()
	p.awaitUnready()
	p.await("the proxy listens", func() bool { return strings.Contains(p.output(), "listening") })
	c := p.client()
	expect(t, c, "SET k v", "-LOADING")
	equal(t, "loading", c.Info("loading"), "1")
	backend.Restart()
	p.awaitReady()
	expect(t, c, "SET k v NX", "+OK")
}

func TestBackendNeedsOnlyOrdinaryCommands(t *testing.T) {
	t.Parallel()
	var args []string
	for _, name := range []string{"CONFIG", "MONITOR", "PSYNC", "SYNC", "DEBUG"} {
		args = append(args, "--rename-command", name, "")
	}
	backend := redistest.Start(t, args...)
	p := startProxy(t, backend.Addr)
	writeSample(t, p.client())
	want := redistest.Dump(t, backend.Addr)
	for _, v := range []victims{{proxy: true}, {backend: true}} {
		v.kill(p, backend)
		v.revive(p, backend)
		sameData(t, "after a restart", want, redistest.Dump(t, backend.Addr))
	}
}

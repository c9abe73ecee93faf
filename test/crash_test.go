package test

import (
	"syscall"
	"testing"

	"github.com/aofproxy/aofproxy/internal/redistest"
)

// victims names what kill -9 hits.
type victims struct{ proxy, backend bool }

func (v victims) kill(p *proxy, backend *redistest.Server) {
	if v.backend {
		backend.Signal(syscall.SIGKILL)
	}
	if v.proxy {
		p.kill()
	} else {
		p.awaitUnready()
	}
}

func (v victims) revive(p *proxy, backend *redistest.Server) {
	if v.backend {
		backend.Restart()
	}
	if v.proxy {
		p.launch()
	}
	p.awaitReady()
}

func TestKill(t *testing.T) {
	t.Parallel()
	for name, v := range map[string]victims{"proxy": {proxy: true}, "backend": {backend: true}, "both": {true, true}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			underEachPolicy(t, func(t *testing.T, policy string, seed uint64) { testKill(t, v, policy, seed) })
		})
	}
}

func testKill(t *testing.T, v victims, policy string, seed uint64) {
	p, backend := startPair(t, "--appendfsync", policy)
	tallies := newTallies()
	busy := func(seed uint64) *load {
		l := newLoad(p)
		l.addTraffic(seed, true)
		l.addRewrites()
		l.addTallies(tallies)
		l.await(1500, 1)
		return l
	}

	// In full flight, the tallies say what must survive.
	l := busy(100 + seed)
	l.expectCrash()
	v.kill(p, backend)
	l.stop()
	stock := stockRedis(t, p.copyLog())
	expectTallies(t, "stock Redis on the log as the crash left it", stock.Addr, tallies)
	stock.Kill()
	v.revive(p, backend)
	expectTallies(t, "after the restart", p.addr, tallies)
	p.expectLogIsBackend(backend)

	// With all writes acknowledged, all of the data must.
	busy(200 + seed).stop()
	want := redistest.Dump(t, backend.Addr)
	v.kill(p, backend)
	v.revive(p, backend)
	sameData(t, "after the second restart", want, redistest.Dump(t, backend.Addr))
	p.expectLogIsBackend(backend)
}

func TestBackendDeathClosesOnlyClientsThatWaitForIt(t *testing.T) {
	t.Parallel()
	p, backend := startPair(t)
	idle, waiting, direct := p.client(), p.client(), backend.Client(t)
	run(t, idle, "SELECT 2", "SET k kept")
	run(t, direct, "CLIENT PAUSE 30000 WRITE")
	waiting.Send("SET", "lost", "1")
	p.await("the write is in the backend", func() bool { return direct.Info("blocked_clients") == "1" })

	p.restartBackend(backend)
	expectClosed(t, waiting)
	expect(t, idle, "GET k", "$4\r\nkept")
	expect(t, p.client(), "EXISTS lost", ":0")
}

// Replayed over the wire, the INCR would meet an expired key and give 1.
func TestRestoreDoesNotExpireWhatWasLaterPersisted(t *testing.T) {
	t.Parallel()
	p, backend := startPair(t)
	c := p.client()
	run(t, c, "MULTI", "SET n 10", "PEXPIRE n 200", "INCR n", "PERSIST n", "SET clock 1 PX 400", "EXEC")
	p.await("the deadline is past", func() bool { return c.Must("GET", "clock").IsNull() })
	both := victims{true, true}
	both.kill(p, backend)
	both.revive(p, backend)
	expect(t, p.client(), "GET n", "$2\r\n11")
	expect(t, p.client(), "DBSIZE", ":1\r")
}

package test

import (
	"strings"
	"testing"

	"github.com/aofproxy/aofproxy/internal/redistest"
)

// runTraffic compares log and backend several times, since on so few keys a
// later write soon covers up a wrong record. The last round has no rewrite, so
// that all of its records are replayed.
func runTraffic(t *testing.T, p *proxy, backend *redistest.Server, seed uint64, shortTTLs bool) {
	t.Helper()
	for round, rewrites := range []float64{2, 2, 0} {
		l := newLoad(p)
		l.addTraffic(seed*10+uint64(round), shortTTLs)
		if rewrites > 0 {
			l.addRewrites()
		}
		l.await(4000, rewrites)
		l.stop()
		p.expectLogIsBackend(backend)
	}
	if dirty := p.metric(`commands_total{outcome="dirty"}`); dirty < 1000 {
		t.Errorf("only %v writes changed anything", dirty)
	}
}

func TestLogIsTheBackendUnderRandomTraffic(t *testing.T) {
	t.Parallel()
	underEachPolicy(t, func(t *testing.T, policy string, seed uint64) {
		p, backend := startPair(t, "--appendfsync", policy)
		runTraffic(t, p, backend, seed, true)
	})
}

// Re-reading makes the log right whatever the mirror does, so it must not be
// what makes this traffic pass.
func TestTrafficWithoutShortTTLsCausesNoDoubt(t *testing.T) {
	t.Parallel()
	p, backend := startPair(t)
	runTraffic(t, p, backend, 4, false)

	const late, spread = `doubts_total{cause="late_reply"}`, `doubts_total{cause="spread"}`
	// A busy machine can delay any reply, and that doubt passes to derived keys.
	delayed := p.metric(late) > 0
	for series, n := range p.metrics() {
		if strings.HasPrefix(series, "doubts_total") && n > 0 && series != late && (series != spread || !delayed) {
			t.Errorf("%s is %v", series, n)
		}
	}
}

func TestScriptedCountersCauseNoDoubt(t *testing.T) {
	t.Parallel()
	p, backend := startPair(t)
	for _, protocol := range []string{"2", "3"} {
		// The last step overflows and gives a null, which in RESP3 is a hole in Lua's table.
		p.client().Must("EVAL", `redis.setresp(tonumber(ARGV[1])) redis.call('INCRBY', 'n', 2^40) redis.call('HINCRBY', 'h', 'f', -3)
			redis.call('BITFIELD', 'bits', 'INCRBY', 'u8', 0, 1, 'OVERFLOW', 'FAIL', 'INCRBY', 'u8', 0, 300)`, "0", protocol)
		equal(t, "doubted commands in RESP"+protocol, p.metric(`commands_total{outcome="doubted"}`), 0)
	}
	p.expectLogIsBackend(backend)
}

func TestBackendOnAUnixSocket(t *testing.T) {
	t.Parallel()
	backend := redistest.Start(t)
	p := startProxy(t, "unix://"+backend.Socket)
	runTraffic(t, p, backend, 5, true)
	want := redistest.Dump(t, backend.Addr)
	p.restartBackend(backend)
	sameData(t, "after the restore", want, redistest.Dump(t, backend.Addr))
}

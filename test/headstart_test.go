package test

import (
	"fmt"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/aofproxy/aofproxy/internal/redistest"
)

// So much data is restored while the log is still loading, if that takes long enough.
const headStartKeys = 4500

var headStarted = regexp.MustCompile(`"while_loading":[1-9]`)

func (p *proxy) coldStart(backend *redistest.Server) {
	p.t.Helper()
	p.kill()
	backend.Restart()
	p.start()
}

func TestARestoreBeginsWhileTheLogLoads(t *testing.T) {
	t.Parallel()
	p, backend := startPair(t)
	// The random traffic would flush it.
	c := p.client()
	run(t, c, "SELECT "+tallyDatabase)
	fill(t, c, headStartKeys)
	l := newLoad(p)
	l.addTraffic(1, true)
	l.await(800, 0)
	l.stop()
	c = p.client()
	writeSample(t, c)
	run(t, c, "SET ends v EX 1000", "SET lasts v PX 1500", "SET retyped v", "RPUSH flattened a", "SET moved v")
	p.rewrite(c)
	// These take a while to load.
	c.Must("EVAL", "for i = 1, 20000 do redis.call('INCR', 'slow') end", "0")
	run(t, c, "PEXPIRE ends 300", "PERSIST lasts", "DEL retyped", "SADD retyped a", "SET flattened v", "MOVE moved 7", "RENAME hash renamed",
		"LPOP list", "SET timed v", "SET new v", "SELECT 5", "ZREM zset a", "SELECT "+tallyDatabase, "DEL fill:1", "APPEND fill:2 more")
	c.Must("FUNCTION", "LOAD", "#!lua name=late\nredis.register_function('late', function() return 1 end)")
	p.kill()
	direct := backend.Client(t)
	redistest.Eventually(t, "a key has ended", func() bool { return direct.Do("GET", "ends").IsNull() })
	want := redistest.Dump(t, backend.Addr)

	redistest.Eventually(t, "the backend has had a head start", func() bool {
		p.coldStart(backend)
		sameData(t, "the restored backend", want, redistest.Dump(t, backend.Addr))
		return headStarted.MatchString(p.output())
	})

	// Whole databases have changed, so a head start is taken back.
	run(t, p.client(), "SWAPDB 0 "+tallyDatabase, "SELECT 5", "FLUSHDB")
	want = redistest.Dump(t, backend.Addr)
	p.coldStart(backend)
	sameData(t, "the backend after SWAPDB", want, redistest.Dump(t, backend.Addr))
}

func TestAHeadStartOutlastsACrash(t *testing.T) {
	t.Parallel()
	backend := redistest.Start(t)
	g := newGate(t, backend.Addr)
	p := startProxy(t, g.addr)
	c := p.client()
	fill(t, c, headStartKeys)
	p.rewrite(c)
	run(t, c, "DEL fill:1")
	want := redistest.Dump(t, backend.Addr)
	p.kill()
	backend.Restart()
	g.stallAfter(1 << 20)
	p.launch()
	p.await("the base is half given", g.stalling)
	p.kill()
	g.cut()
	g.stallAfter(0)
	g.mend()
	p.start()
	sameData(t, "the restored backend", want, redistest.Dump(t, backend.Addr))
}

func TestADamagedBaseLeavesTheBackendEmpty(t *testing.T) {
	t.Parallel()
	p, backend := startPair(t)
	c := p.client()
	fill(t, c, headStartKeys)
	p.rewrite(c)
	p.stop()
	path := p.parts("b")[0]
	base, err := os.ReadFile(path)
	check(t, err)
	check(t, os.WriteFile(path, []byte(strings.Replace(string(base), "0000000", "0000001", 1)), 0o600))
	backend.Restart()
	p.launch()
	p.expectExit(1, "checksum")
	direct := backend.Client(t)
	expect(t, direct, "DBSIZE", ":0")

	// What the backend gets meanwhile is not half a restore.
	run(t, direct, "SET meanwhile v")
	check(t, os.WriteFile(path, base, 0o600))
	p.launch()
	p.expectExit(1, "conflict", "--on-conflict=backend to keep")
	expect(t, direct, "DBSIZE", ":1\r")
}

func TestABaseThatNoLongerFitsCostsNoKey(t *testing.T) {
	t.Parallel()
	for _, policy := range []string{"allkeys-random", "noeviction"} {
		t.Run(policy, func(t *testing.T) {
			t.Parallel()
			p, _ := startPair(t)
			c := p.client()
			// Members of a large sorted set take many times their size in a base.
			const members = "for i = 1, 5000 do redis.call('ZADD', KEYS[1], i, 'm' .. i) end"
			fill(t, c, headStartKeys/2)
			sets := []string{"DEL"}
			for i := range 30 {
				sets = append(sets, fmt.Sprint("set:", i))
				c.Must("EVAL", members, "1", sets[i+1])
			}
			p.rewrite(c)
			c.Must(sets...)
			c.Must("FUNCTION", "LOAD", "#!lua name=late\nredis.register_function('late', function() return 1 end)")
			p.stop()
			base, err := os.Stat(p.parts("b")[0])
			check(t, err)

			small := redistest.Start(t, "--maxmemory", fmt.Sprint(3*base.Size()), "--maxmemory-policy", policy)
			p.args = []string{"--backend", small.Addr}
			p.start()
			direct := small.Client(t)
			expect(t, direct, "DBSIZE", fmt.Sprintf(":%d\r", headStartKeys/2))
			expect(t, p.client(), "FCALL late 0", ":1")
		})
	}
}

func TestALargeBackendIsAdoptedWhole(t *testing.T) {
	t.Parallel()
	p, backend := startPair(t)
	c := p.client()
	fill(t, c, 4*headStartKeys)
	writeSample(t, c)
	p.kill()
	run(t, backend.Client(t), "SET unlogged v EX 1000", "SET empty ''", "DEL fill:7")
	p.start()
	equal(t, "keys", p.metric("shadow_keys"), 4*headStartKeys+sampleKeys+1)
	p.stop()
	tool(t, 0, "verify", "--dir", p.dir, "--backend", backend.Addr)
}

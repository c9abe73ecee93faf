package test

import (
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/aofproxy/aofproxy/internal/redistest"
)

// cronRounds is long enough for the 100 ms cron to have acted, if it is going to.
const cronRounds = 500 * time.Millisecond

// expectOnlyListedFiles checks that no temporary or retired part stays beside the log.
func (p *proxy) expectOnlyListedFiles() {
	p.t.Helper()
	listed := append(p.parts("b"), p.parts("i")...)
	p.await("the log's folder is tidy", func() bool {
		return !slices.ContainsFunc(slices.Collect(maps.Keys(p.logFiles())), func(name string) bool {
			isPart := strings.Contains(name, ".base.") || strings.Contains(name, ".incr.") || strings.Contains(name, "temp")
			return isPart && !slices.Contains(listed, filepath.Join(p.logDir(), name))
		})
	})
}

func TestRewriteWritesTheShadowInBoundedCommands(t *testing.T) {
	t.Parallel()
	p, backend := startPair(t, "--aof-use-rdb-preamble", "no")
	c := p.client()
	var items, pairs []string
	for i := range 200 {
		items = append(items, strconv.Itoa(i))
		pairs = append(pairs, strconv.Itoa(i), strconv.Itoa(i))
	}
	run(t, c, "RPUSH list "+strings.Join(items, " "), "SADD set "+strings.Join(items, " "),
		"HSET hash "+strings.Join(pairs, " "), "ZADD zset "+strings.Join(pairs, " "),
		"SET timed 1 EX 1000", "SET expired 1 PX 10", "SET deleted 1", "DEL deleted", "SET clock 1 PX 300")
	p.await("the short deadline is long past", func() bool { return c.Must("GET", "clock").IsNull() })
	p.rewrite(c)

	commands := map[string]int{}
	for _, record := range p.records("b") {
		words := strings.Fields(record)
		commands[words[1]]++
		width := map[string]int{"RPUSH": 1, "SADD": 1, "HSET": 2, "HMSET": 2, "ZADD": 2}[words[0]]
		if width > 0 && len(words)-2 > 64*width {
			t.Errorf("%s has %d items", words[0], (len(words)-2)/width)
		}
	}
	for key, want := range map[string]int{"list": 4, "set": 4, "hash": 4, "zset": 4, "expired": 0, "deleted": 0} {
		equal(t, "commands for "+key, commands[key], want)
	}
	equal(t, "incr files", len(p.parts("i")), 1)
	p.expectOnlyListedFiles()
	p.expectInHistory("deleted")
	p.expectLogIsBackend(backend)
}

func TestGrowthStartsRewrites(t *testing.T) {
	t.Parallel()
	p, backend := startPair(t, "--auto-aof-rewrite-min-size", "100kb")
	c := p.client()
	written := 0
	grow := func(kilobytes int) {
		written++
		c.Must("SET", "big", fmt.Sprintf("%0*d", kilobytes<<10, written))
	}
	expectRewrites := func(why string, n float64) {
		t.Helper()
		p.await(why, func() bool { return p.metric("rewrites_total") >= n })
		time.Sleep(cronRounds)
		equal(t, why, p.metric("rewrites_total"), n)
	}
	run(t, c, "CONFIG SET aof-use-rdb-preamble no") // which would compress the zeros
	start := p.metric("rewrites_total")

	grow(80)
	expectRewrites("under the minimum size", start)
	grow(200)
	expectRewrites("past the minimum size", start+1)
	grow(150)
	expectRewrites("grown by three quarters", start+1)
	grow(100)
	expectRewrites("more than doubled", start+2)
	run(t, c, "CONFIG SET auto-aof-rewrite-percentage 0")
	grow(500)
	expectRewrites("turned off", start+2)
	run(t, c, "CONFIG SET auto-aof-rewrite-percentage 100")
	expectRewrites("turned on again", start+3)
	p.expectLogIsBackend(backend)
}

func TestFailedRewriteLeavesTheLogWholeAndBacksOff(t *testing.T) {
	t.Parallel()
	backend := redistest.Start(t)
	p := newProxy(t, "--backend", backend.Addr, "--aof-use-rdb-preamble", "no")
	// No file may pass a megabyte (half of one in some shells), and only a base will try to.
	p.wrapper = []string{"/bin/sh", "-c", `ulimit -f 1024 && exec "$0" "$@"`}
	p.start()
	c := p.client()
	writeSample(t, c)
	run(t, c, "SETRANGE wide 2000000 x", "CONFIG SET auto-aof-rewrite-min-size 1 auto-aof-rewrite-percentage 1")
	p.await("a rewrite fails", func() bool { return c.Info("aof_last_bgrewrite_status") == "err" })

	began := time.Now()
	time.Sleep(3 * cronRounds)
	if failures, rounds := p.metric("rewrite_failures_total"), time.Since(began).Seconds()*10; failures > rounds/2 {
		t.Errorf("%v failures in %.0f rounds of the cron", failures, rounds)
	}
	run(t, c, "CONFIG SET auto-aof-rewrite-percentage 0", "RPUSH list after-the-failure")
	p.await("no rewrite runs", func() bool { return c.Info("aof_rewrite_in_progress") == "0" })
	p.expectOnlyListedFiles()
	p.expectLogIsBackend(backend)

	run(t, c, "DEL wide")
	p.rewrite(c)
	equal(t, "aof_last_bgrewrite_status", c.Info("aof_last_bgrewrite_status"), "ok")
	p.expectLogIsBackend(backend)
}

package test

import (
	"bytes"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/aofproxy/aofproxy/internal/redistest"
)

// moment returns a millisecond that lies after all earlier writes and before all later ones.
func moment() string {
	time.Sleep(2 * time.Millisecond)
	defer time.Sleep(2 * time.Millisecond)
	return time.Now().Format("2006-01-02T15:04:05.000Z07:00")
}

func TestAFlushIsUndoneAfterARewrite(t *testing.T) {
	t.Parallel()
	tooEarly := moment()
	p, backend := startPair(t)
	c := p.client()
	runScripts(t, c, "base.txt")
	early, earlyData := moment(), redistest.Dump(t, backend.Addr)
	runScripts(t, c, "tail.txt")
	want := redistest.Dump(t, backend.Addr)
	moment()
	c.Must("FLUSHALL")
	p.rewrite(c)
	c.Must("SET", "after", "flush")

	checked := tool(t, 0, "check", p.dir)
	if len(checked.Flushes) != 1 || checked.Flushes[0].Command != "FLUSHALL" || checked.Keys != 1 || len(checked.History) != 1 {
		t.Fatalf("check found %+v", checked)
	}
	flushed, err := time.Parse(time.RFC3339, checked.Flushes[0].At)
	check(t, err)
	until := flushed.Add(-time.Millisecond).Format("2006-01-02T15:04:05.000Z")
	text, _ := toolText(t, 0, "check", p.logDir())
	contains(t, text, "--until "+until)

	out := t.TempDir()
	restore := func(status int, until, to string) toolResult {
		return tool(t, status, "restore", "--dir", p.dir, "--until", until, "--to", to)
	}
	equal(t, "keys", restore(0, until, out+"/folder").Keys, len(want))
	sameContents(t, "the folder in stock Redis", want, redistest.Dump(t, stockRedis(t, copyOf(t, out+"/folder")).Addr))
	_, restored := serveFolder(t, out+"/folder")
	sameContents(t, "the folder behind a proxy", want, redistest.Dump(t, restored.Addr))

	restore(0, early, out+"/early.rdb")
	sameContents(t, "the snapshot", earlyData, loadRDB(t, out+"/early.rdb"))

	server := redistest.Start(t)
	restore(0, until, "redis://"+server.Addr)
	sameContents(t, "the server", want, redistest.Dump(t, server.Addr))
	contains(t, restore(2, "0s", "redis://"+server.Addr).Error, "not empty")

	equal(t, "keys at the flush", restore(0, checked.Flushes[0].At, out+"/empty.rdb").Keys, 0)
	equal(t, "keys now", restore(0, "0s", out+"/now.rdb").Keys, 1)
	for _, outside := range []string{tooEarly, "2d", "2999-01-01T00:00:00Z"} {
		contains(t, restore(2, outside, out+"/none").Error, "outside the history", checked.History[0].From)
	}
	contains(t, restore(2, "yesterday", out+"/none").Error, "RFC 3339")

	p.stop()
	before := fingerprints(t, p.dir)
	contains(t, restore(2, until, out+"/early.rdb").Error, "exists")
	contains(t, restore(2, until, out+"/folder").Error, "exists")
	contains(t, restore(2, until, p.dir+"/copy.rdb").Error, "never changes")
	restore(0, until, out+"/again")
	if !maps.Equal(before, fingerprints(t, p.dir)) {
		t.Error("restore changed the folder")
	}
}

func TestTheSingleAOFHasOnlyWhatRedis62Knows(t *testing.T) {
	t.Parallel()
	p, backend := startPair(t)
	c := p.client()
	runScripts(t, c, "base.txt", "tail.txt")
	path := filepath.Join(t.TempDir(), "out.aof")
	tool(t, 0, "restore", "--dir", p.dir, "--to", path)
	data, err := os.ReadFile(path)
	check(t, err)
	for _, newer := range []string{"\n#", "ENTRIESADDED", "ENTRIESREAD", "MAXDELETEDID"} {
		if data[0] != '*' || bytes.Contains(data, []byte(newer)) {
			t.Errorf("the file has %q", newer)
		}
	}
	stock := redistest.StartIn(t, folderWith(t, path, "appendonly.aof"), "--appendonly", "yes")
	// Redis 6.2 has no counters for streams.
	same := func(line ...string) {
		equal(t, fmt.Sprint(line), stock.Client(t).Must(line...).String(), c.Must(line...).String())
	}
	same("XRANGE", "stream", "-", "+")
	same("XPENDING", "stream", "workers")
	want, got := redistest.Dump(t, backend.Addr), redistest.Dump(t, stock.Addr)
	equal(t, "keys", len(got), len(want))
	for _, contents := range []redistest.Contents{want, got} {
		maps.DeleteFunc(contents, func(_ string, e redistest.Entry) bool { return e.Type == "stream" })
	}
	sameContents(t, "the file", want, got)

	runScripts(t, c, "functions.txt")
	dir := t.TempDir()
	contains(t, tool(t, 2, "restore", "--dir", p.dir, "--to", dir+"/out.aof").Error, "function libraries")
	equal(t, "files left", len(fingerprints(t, dir)), 0)
}

func TestToolsWorkUnderWritesAndRewrites(t *testing.T) {
	t.Parallel()
	p, backend := startPair(t)
	l := newLoad(p)
	tallies := newTallies()
	l.addTraffic(1, true)
	l.addTallies(tallies)
	l.addRewrites()
	l.await(200, 1)
	for i := range 3 {
		tool(t, 0, "check", p.dir)
		tool(t, 0, "restore", "--dir", p.dir, "--to", fmt.Sprint(p.home, "/copy", i, ".rdb"))
	}
	tool(t, 0, "verify", "--dir", p.dir, "--backend", backend.Addr)
	contains(t, tool(t, 2, "check", "--fix", p.dir).Error, "is using")
	l.stop()
}

func TestCheckFindsDamageAndFixCutsIt(t *testing.T) {
	t.Parallel()
	p, backend := startPair(t)
	c := p.client()
	for _, key := range []string{"first", "second", "third"} {
		c.Must("SET", key, key+"-value")
		moment()
	}
	p.stop()
	incr := p.parts("i")[0]
	sound, err := os.ReadFile(incr)
	check(t, err)
	damaged := bytes.Replace(sound, []byte("second-value"), []byte("second-valuE"), 1)
	check(t, os.WriteFile(incr, damaged, 0o600))

	found := tool(t, 1, "check", p.dir).Damage
	if found.Kind != "corrupt" || found.File != incr || found.Cut.Batches != 2 || int(found.Offset)+found.Cut.Bytes != len(sound) ||
		bytes.Contains(sound[found.Offset:], []byte("first")) || bytes.Contains(sound[:found.Offset], []byte("second")) {
		t.Fatalf("check found %+v", found)
	}
	contains(t, tool(t, 2, "restore", "--dir", p.dir, "--to", t.TempDir()).Error, incr, "check --fix")
	backend.Restart()
	p.launch()
	p.expectExit(1, incr, fmt.Sprint("offset ", found.Offset), "aofproxy check --fix")

	fixed := tool(t, 0, "check", "--fix", p.dir)
	if kept, _ := os.ReadFile(fixed.Damage.Cut.Copies[0]); !fixed.Fixed || !bytes.Equal(kept, damaged) {
		t.Fatalf("--fix did %+v", fixed)
	}
	tool(t, 0, "check", p.dir)
	p.start()
	equal(t, "keys", p.client().Must("KEYS", "*").String(), "*1\r\n$5\r\nfirst\r\n")
}

func TestCheckReadsRedissFiles(t *testing.T) {
	t.Parallel()
	dir := copyOf(t, filepath.Join(samples, "redis-7.0"))
	incr := filepath.Join(dir, logFolder, "appendonly.aof.2.incr.aof")
	for _, path := range []string{
		dir, filepath.Join(dir, logFolder), filepath.Join(dir, logFolder, manifestName), filepath.Join(dir, "dump.rdb"),
		filepath.Join(samples, "redis-6.2", "appendonly.aof"),
	} {
		equal(t, "keys in "+path, tool(t, 0, "check", path).Keys, 24)
	}
	tool(t, 0, "check", incr)
	tool(t, 2, "check", filepath.Join(dir, "nothing"))

	end := appendTo(t, incr, "MULTI")
	appendTo(t, incr, "DEL plain")
	found := tool(t, 1, "check", dir).Damage
	equal(t, "the finding", fmt.Sprint(found.Kind, found.File, found.Offset), fmt.Sprint("torn", incr, end))
	tool(t, 0, "check", "--fix", dir)
	equal(t, "keys after the repair", len(redistest.Dump(t, stockRedis(t, dir, "--aof-load-truncated", "no").Addr)), 24+1)

	dump, err := os.ReadFile(filepath.Join(dir, "dump.rdb"))
	check(t, err)
	for problem, data := range map[string][]byte{
		"checksum":       bytes.Replace(dump, []byte("again"), []byte("agaiN"), 1),
		"ends too soon":  dump[:len(dump)/2],
		"RDB version 13": slices.Concat([]byte("REDIS0013"), dump[9:]),
		"value type 99":  []byte("REDIS0010\xfe\x00\x63\x01k"),
		"empty":          nil,
	} {
		path := filepath.Join(t.TempDir(), "dump.rdb")
		check(t, os.WriteFile(path, data, 0o600))
		contains(t, tool(t, 1, "check", "--fix", path).Damage.Problem, problem)
	}
}

func TestVerifyListsWhatDiffers(t *testing.T) {
	t.Parallel()
	p, backend := startPair(t)
	writeSample(t, p.client())
	runScripts(t, p.client(), "base.txt", "functions.txt", "tail.txt")
	tool(t, 0, "verify", "--dir", p.dir, "--backend", backend.Addr)
	tool(t, 0, "verify", "--dir", p.dir, "--backend", p.addr)
	p.stop()

	run(t, backend.Client(t), "SET extra 1", "HSET hash f other", "DEL list", "SET set x", "EXPIRE timed 5000", "FUNCTION FLUSH")
	var got []string
	for _, d := range tool(t, 1, "verify", "--dir", p.dir, "--backend", backend.Addr).Differences {
		got = append(got, d.Key+" "+d.Kind)
	}
	equal(t, "differences", fmt.Sprint(got), "[extra only-in-backend hash value list only-in-log set type timed deadline lib only-in-log]")
}

func TestRestoreDoesNotGuessWhenRedisWrote(t *testing.T) {
	t.Parallel()
	p, _ := startPair(t)
	p.client().Must("SET", "ours", "1")
	p.stop()
	lastOfOurs, incr := tool(t, 0, "check", p.dir).To, p.parts("i")[0]
	restore := func(status int, dir, until string) toolResult {
		return tool(t, status, "restore", "--dir", dir, "--until", until, "--to", t.TempDir())
	}
	appendTo(t, incr, "SELECT 0", "FLUSHALL")
	equal(t, "the time of the flush", tool(t, 0, "check", p.dir).Flushes[0].At, "")
	equal(t, "keys", restore(0, p.dir, lastOfOurs).Keys, 1)
	contains(t, restore(2, p.dir, moment()).Error, "did not date")
	contains(t, tool(t, 2, "restore", "--dir", incr, "--to", t.TempDir()).Error, "only a part")

	stamped := filepath.Join(t.TempDir(), "appendonly.aof")
	for _, second := range []string{"1700000000 SET k v", "1700000005 FLUSHALL"} {
		data, _ := os.ReadFile(stamped)
		check(t, os.WriteFile(stamped, append(data, "#TS:"+second[:10]+"\r\n"...), 0o600))
		appendTo(t, stamped, second[11:])
	}
	equal(t, "keys before that second", restore(0, stamped, "2023-11-14T22:13:24.999Z").Keys, 1)
	contains(t, restore(2, stamped, "2023-11-14T22:13:25.400Z").Error, "2023-11-14T22:13:24.999Z")
	equal(t, "keys after it", restore(0, stamped, "2023-11-14T22:13:26Z").Keys, 0)
}

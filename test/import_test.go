package test

import (
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/aofproxy/aofproxy/internal/redistest"
	"github.com/aofproxy/aofproxy/internal/resp"
)

const samples = "testdata/samples"

func runScripts(t *testing.T, c *redistest.Client, names ...string) {
	t.Helper()
	for _, name := range names {
		script, err := os.ReadFile(filepath.Join(samples, name))
		check(t, err)
		c.SendRaw(string(script))
		for range strings.Count(string(script), "\n") {
			if reply := c.Receive(); reply.IsError() {
				t.Fatalf("%s: %s", name, reply.Text())
			}
		}
	}
}

// expectImport serves a folder of Redis's, whose files must all stay, somewhere in it.
func expectImport(t *testing.T, dir string, want redistest.Contents) {
	t.Helper()
	originals := fingerprints(t, dir)
	p, backend := serveFolder(t, dir, "--keep-generations", "0")
	sameContents(t, "the backend", want, redistest.Dump(t, backend.Addr))
	c := p.client()
	run(t, c, "SET later write", "SAVE")
	p.rewrite(c)
	p.expectLogIsBackend(backend)
	p.stop()
	kept := slices.Collect(maps.Values(fingerprints(t, dir)))
	for path, sum := range originals {
		if !slices.Contains(kept, sum) {
			t.Errorf("%s was not kept", path)
		}
	}
	backend.Restart()
	p.start()
	equal(t, "a write after the import", p.client().Must("GET", "later").Text(), "write")
}

func TestEverySampleMovesIn(t *testing.T) {
	t.Parallel()
	for _, version := range []string{"redis-6.2", "redis-7.0", "redis-7.4", "valkey-8.0"} {
		for _, form := range []string{"log", "dump"} {
			t.Run(version+" "+form, func(t *testing.T) {
				t.Parallel()
				dump := filepath.Join(samples, version, "dump.rdb")
				dir := copyOf(t, filepath.Join(samples, version))
				if form == "dump" {
					dir = folderWith(t, dump, "dump.rdb")
				}
				oracle := redistest.Start(t).Client(t)
				hasFieldTTLs := !oracle.Must("COMMAND", "INFO", "hpexpireat").At(0).IsNull()
				switch {
				case version == "redis-6.2":
					// It kept fewer counters of a stream than the scripts would leave.
					equal(t, "keys", tool(t, 0, "check", dir).Keys, 24)
					expectImport(t, dir, loadRDB(t, dump))
				case version == "redis-7.0" && form == "log":
					// That version's log loses how many entries a group has read.
					expectImport(t, dir, redistest.Dump(t, stockRedis(t, copyOf(t, dir)).Addr))
				case version != "redis-7.4":
					runScripts(t, oracle, "base.txt", "functions.txt", "tail.txt")
					expectImport(t, dir, oracle.Dump())
				case hasFieldTTLs:
					runScripts(t, oracle, "base.txt", "functions.txt", "field-ttls.txt", "tail.txt")
					expectImport(t, dir, oracle.Dump())
				default:
					equal(t, "keys", tool(t, 0, "check", dir).Keys, 26)
					p, _ := newProxyOn(t, dir)
					p.launch()
					p.expectExit(1, "hash field TTLs", "hash:ttl")
				}
			})
		}
	}
}

func TestRedis74sDataGoesIntoAnyServerThatHasItsFeatures(t *testing.T) {
	t.Parallel()
	dir := copyOf(t, filepath.Join(samples, "redis-7.4"))
	appendTo(t, filepath.Join(dir, logFolder, "appendonly.aof.2.incr.aof"), "SELECT 0", "DEL hash:ttl hash:ttl:large")
	oracle := redistest.Start(t).Client(t)
	runScripts(t, oracle, "base.txt", "functions.txt", "tail.txt")
	expectImport(t, dir, oracle.Dump())
}

func TestOldEncodingsLoadAsInRedis(t *testing.T) {
	t.Parallel()
	paths, _ := filepath.Glob("../../shared/samples/public/*")
	if len(paths) == 0 {
		t.Skip("Redis's files of old encodings are not beside the project")
	}
	for _, path := range paths {
		t.Run(filepath.Base(path), func(t *testing.T) {
			t.Parallel()
			name, appendOnly := "dump.rdb", "no"
			if filepath.Ext(path) == ".aof" {
				name, appendOnly = "appendonly.aof", "yes"
			}
			oracle := redistest.StartIn(t, folderWith(t, path, name), "--appendonly", appendOnly)
			_, backend := serveFolder(t, folderWith(t, path, name))
			sameContents(t, "the backend", redistest.Dump(t, oracle.Addr), redistest.Dump(t, backend.Addr))
		})
	}
}

// appendTo adds commands to a file, and returns the offset of the last.
func appendTo(t *testing.T, path string, lines ...string) (offset int) {
	t.Helper()
	data, _ := os.ReadFile(path)
	for _, line := range lines {
		words, _ := resp.Words([]byte(line))
		offset, data = len(data), resp.AppendCommand(data, words...)
	}
	check(t, os.WriteFile(path, data, 0o600))
	return offset
}

func TestAnOldSingleFileLoadsOrNamesWhatDoesNot(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	path := filepath.Join(dir, "appendonly.aof")
	appendTo(t, path, "select 2", "setex a 1000 v", "multi", "hmset h f v", "expire h 1000", "exec", "publish news x",
		`script load "return 1"`, "rpush l 3 1 2", "sort l store sorted", "incrbyfloat f 1.5")
	p, _ := serveFolder(t, copyOf(t, dir))
	c := p.client()
	c.Must("SELECT", "2")
	equal(t, "keys", c.Must("DBSIZE").Text(), "5")
	equal(t, "the sorted list", c.Must("LINDEX", "sorted", "0").Text(), "1")
	if ttl, _ := c.Must("TTL", "h").Int(); ttl < 900 || ttl > 1000 {
		t.Errorf("a relative TTL of 1000 became %d", ttl)
	}

	offset := appendTo(t, path, `eval "redis.call('incr', 'n')" 0`)
	p, _ = newProxyOn(t, dir)
	p.launch()
	p.expectExit(1, path+", offset "+strconv.Itoa(offset), "eval cannot be loaded", "start Redis on these files")
	equal(t, "the finding", tool(t, 1, "check", "--fix", path).Damage.Kind, "unloadable")
}

func TestAFolderGoesToStockRedisAndComesBack(t *testing.T) {
	t.Parallel()
	for _, theirs := range []string{"PING", "BGREWRITEAOF"} {
		t.Run(theirs, func(t *testing.T) {
			t.Parallel()
			p, backend := startPair(t)
			runScripts(t, p.client(), "base.txt", "functions.txt")
			p.rewrite(p.client())
			p.stop()

			stock := stockRedis(t, p.dir, "--appendfsync", "always")
			c := stock.Client(t)
			c.Must(theirs)
			redistest.Eventually(t, "its rewrite is done", func() bool { return c.Info("aof_rewrite_in_progress") == "0" })
			runScripts(t, c, "tail.txt")
			run(t, c, "SETEX timed 1000 v", "SPOP set:large 3", "XADD stream MAXLEN ~ 10 * a b", "PFADD hll d")
			c.Must("EVAL", "redis.call('incr', 'n')", "0")
			c.Must("SAVE")
			stock.Kill()
			want := redistest.Dump(t, stockRedis(t, copyOf(t, p.dir)).Addr)
			equal(t, "what the script wrote", want["0 n"].Value, `"1"`)

			backend.Restart()
			p.start()
			sameContents(t, "the backend", want, redistest.Dump(t, backend.Addr))
			p.client().Must("INCR", "n")
			p.expectLogIsBackend(backend)
		})
	}
}

func TestASnapshotThatMayBeNewerThanTheLogIsNotIgnored(t *testing.T) {
	t.Parallel()
	t.Run("Redis ran with appendonly off", func(t *testing.T) {
		t.Parallel()
		p, backend := startPair(t)
		run(t, p.client(), "SET k old", "SAVE")
		p.stop()
		stock := redistest.StartIn(t, p.dir)
		run(t, stock.Client(t), "SET k new", "SAVE")
		stock.Kill()

		backend.Restart()
		p.launch()
		p.expectExit(1, "dump.rdb", "may be the newer", p.logDir())
		check(t, os.Rename(p.logDir(), filepath.Join(t.TempDir(), "away")))
		p.start()
		equal(t, "k", p.client().Must("GET", "k").Text(), "new")
	})
	t.Run("Redis came up empty beside it", func(t *testing.T) {
		t.Parallel()
		dir := folderWith(t, filepath.Join(samples, "redis-7.0", "dump.rdb"), "dump.rdb")
		redistest.StartIn(t, dir, "--appendonly", "yes").Kill()
		p, _ := newProxyOn(t, dir)
		p.launch()
		p.expectExit(1, "dump.rdb", "may be the newer")
		equal(t, "the finding", tool(t, 1, "check", dir).Damage.Kind, "conflict")
		tool(t, 2, "restore", "--dir", dir, "--to", t.TempDir())
	})
	t.Run("an old Redis wrote on in its own file", func(t *testing.T) {
		t.Parallel()
		dir := t.TempDir()
		appendTo(t, filepath.Join(dir, "old.aof"), "SET a 1")
		equal(t, "keys", tool(t, 0, "restore", "--dir", dir, "--appendfilename", "old.aof", "--to", t.TempDir()).Keys, 1)
		p, _ := serveFolder(t, dir, "--appendfilename", "old.aof")
		p.stop()
		appendTo(t, filepath.Join(dir, "old.aof"), "SET b 2")
		p.launch()
		p.expectExit(1, "old.aof", "an older Redis has written")
	})
}

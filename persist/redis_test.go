package persist

import (
	"bytes"
	"fmt"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/aofproxy/aofproxy/internal/config"
	"github.com/aofproxy/aofproxy/internal/redistest"
	"github.com/aofproxy/aofproxy/internal/resp"
	"github.com/aofproxy/aofproxy/persist/vfs"
)

func checkAOF(t *testing.T, args ...string) {
	t.Helper()
	if out, err := exec.Command(redistest.Tool(t, "check-aof"), args...).CombinedOutput(); err != nil {
		t.Fatalf("check-aof: %v\n%s", err, out)
	}
}

func stockRedis(t *testing.T, dir string, args ...string) *redistest.Server {
	t.Helper()
	return redistest.StartIn(t, dir, append([]string{"--appendonly", "yes", "--appendfsync", "always"}, args...)...)
}

// contents has stock Redis say what our loader made of a log.
func (r *rig) contents(t *testing.T) redistest.Contents {
	t.Helper()
	path, err := r.SetAside(t.Context(), r.ks)
	must(t, err)
	server := stockRedis(t, path)
	defer server.Kill()
	return redistest.Dump(t, server.Addr)
}

func wantContents(t *testing.T, want, got redistest.Contents) {
	t.Helper()
	if diff := redistest.Diff(want, got); diff != "" || len(want) == 0 {
		t.Fatalf("%d keys wanted: %s", len(want), diff)
	}
}

func TestStockRedisLoadsOurLog(t *testing.T) { inBothForms(t, stockRedisLoadsOurLog) }

func stockRedisLoadsOurLog(t *testing.T, asRDB bool) {
	s := settings(t.TempDir(), config.FsyncEverysec)
	s.AppendFileName, s.RDBPreamble = "my lög.aof", asRDB
	r := open(t, vfs.OS(), s)
	r.clock = time.Now().UnixMilli()
	backend := redistest.Start(t)
	c := backend.Client(t)
	do := func(db int, words ...string) {
		c.Must("SELECT", fmt.Sprint(db))
		reply := c.Must(words...)
		r.owner.Lock()
		defer r.owner.Unlock()
		r.apply(db, reply.String(), words...)
		r.Append(r.ks.Records(), r.clock)
	}

	const library = "#!lua name=lib\nredis.register_function('f', function() return 1 end)"
	c.Must("FUNCTION", "LOAD", library)
	must(t, r.ks.PutLibrary([]byte(library)))
	for i := range 200 {
		n := fmt.Sprint(i)
		do(0, "RPUSH", "list", n)
		do(1, "HSET", "hash", n, "*2\r\n$6\r\nSELECT\r\n$1\r\n5\r\n")
		do(2, "ZADD", "zset", n+".5", n)
		do(i%16, "SADD", "set", n)
		if i == 150 {
			do(3, "SET", "lasting", "v", "PXAT", "4102444800000")
			r.startRewrite()
		}
	}
	r.awaitRewrite()
	do(0, "SET", "last", "")
	must(t, r.Close())

	checkAOF(t, r.folder.manifestPath())
	want := redistest.Dump(t, backend.Addr)
	wantContents(t, want, redistest.Dump(t, stockRedis(t, s.Dir, "--appendfilename", s.AppendFileName).Addr))

	base := readFile(t, vfs.OS(), r.folder.path(r.manifest.parts[0].name))
	if asRDB {
		if name := r.manifest.parts[0].name; !bytes.HasPrefix(base, []byte("REDIS0010")) || filepath.Ext(name) != ".rdb" {
			t.Fatalf("%s begins with %.20q", name, base)
		}
	} else if !bytes.HasPrefix(base[bytes.IndexByte(base, '*'):], resp.AppendCommand(nil, "FUNCTION", "LOAD", library)) ||
		bytes.Count(base, []byte("*66\r\n$5\r\nRPUSH")) != 2 {
		t.Fatalf("want the library first, and 64 items in a command:\n%.600q", base)
	}
	old := filepath.Join(r.folder.historyDir(), list(t, vfs.OS(), r.folder.historyDir())[0])
	checkAOF(t, r.folder.in(old).manifestPath())
	if n, _ := stockRedis(t, old, "--appendfilename", s.AppendFileName).Client(t).Must("LLEN", "list").Int(); n < 151 {
		t.Fatalf("the generation has %d elements", n)
	}
}

func TestRedisTruncatesToATimeBetweenBatches(t *testing.T) {
	s := settings(t.TempDir(), config.FsyncNo)
	s.LoadTruncated = false
	r := open(t, vfs.OS(), s)
	for range 6 {
		r.step()
	}
	must(t, r.Close())
	checkAOF(t, "--truncate-to-timestamp", "1700000001", r.folder.manifestPath())
	if n := steps(t, open(t, vfs.OS(), s).ks); n != 4 {
		t.Fatalf("%d steps", n)
	}
}

func TestRoundTripThroughStockRedis(t *testing.T) {
	dir := copyFixture(t)
	s := settings(dir, config.FsyncAlways)
	for round := range 3 {
		server := stockRedis(t, dir, "--aof-use-rdb-preamble", "no", "--aof-timestamp-enabled", []string{"yes", "no"}[round%2])
		c := server.Client(t)
		c.Must("INCR", "rounds")
		if round > 0 {
			c.Must("BGREWRITEAOF")
			redistest.Eventually(t, "Redis has rewritten the log", func() bool { return c.Info("aof_rewrite_in_progress") == "0" })
		}
		want := c.Dump()
		server.Kill()

		r := open(t, vfs.OS(), s)
		if !r.Foreign() || value(r.ks, 0, "rounds") != fmt.Sprint(round+1) || steps(t, r.ks) != round {
			t.Fatalf("round %d: foreign %v, %+v", round, r.Foreign(), r.ks.Stats())
		}
		wantContents(t, want, r.contents(t))
		must(t, r.Bind("next", false))
		r.step()
		must(t, r.Close())
		checkAOF(t, r.folder.manifestPath())
	}
	r := open(t, vfs.OS(), s)
	r.rewrite()
	r.checkTidy()
}

// TestRedisRepairsThenAppends tears our last batch, lets the real Redis repair
// it and write on, and wants back exactly what Redis then held.
func TestRedisRepairsThenAppends(t *testing.T) {
	for name, after := range map[string]string{
		"in the stamp":        "#TS:17",
		"in the line":         "#B 1",
		"after the line":      "\r\n*",
		"between commands":    "$1\r\na\r\n$1\r\n1\r\n",
		"in a command":        "$1\r\nb",
		"in the signature":    "$1\r\n7\r\n#",
		"after MULTI":         "MULTI\r\n*3",
		"in a transaction":    "$1\r\nd",
		"before EXEC":         "$1\r\nd\r\n$1\r\n4\r\n",
		"in EXEC":             "EX",
		"after a transaction": "EXEC\r\n*",
	} {
		for _, writes := range [][]string{{"SET r 1"}, {"MULTI", "SET r " + strings.Repeat("x", 500), "SET s 2", "EXEC", "SET t 3"}} {
			t.Run(name, func(t *testing.T) {
				t.Parallel()
				s := settings(t.TempDir(), config.FsyncNo)
				r := open(t, vfs.OS(), s)
				r.awaitRelease(r.step())
				path := r.incrPath()
				start := len(readFile(t, vfs.OS(), path))
				r.awaitRelease(r.Append(commands("SET a 1", "SET b 2", "SELECT 7", "MULTI", "SET c 3", "SET d 4", "EXEC", "SET e 5"), r.clock+5000))
				data := readFile(t, vfs.OS(), path)
				must(t, r.Close())
				cut := start + bytes.Index(data[start:], []byte(after)) + len(after)
				if name == "after the line" {
					cut--
				}
				writeFile(t, vfs.OS(), path, data[:cut])

				server := stockRedis(t, s.Dir)
				c := server.Client(t)
				for _, line := range writes {
					c.Must(strings.Fields(line)...)
				}
				want := c.Dump()
				server.Kill()

				r = open(t, vfs.OS(), s)
				if !r.Foreign() || slices.Contains(list(t, vfs.OS(), s.Dir), "torn") {
					t.Fatalf("foreign %v, or cut:\n%q", r.Foreign(), readFile(t, vfs.OS(), path)[start:])
				}
				// Our own note of a sync must not turn the scar into corruption.
				must(t, r.Bind("next", false))
				r.Append(commands("SELECT 0", "DEL nothing"), r.clock+6000)
				must(t, r.Close())
				r = open(t, vfs.OS(), s)
				wantContents(t, want, r.contents(t))

				if r.RewriteDue(time.Now()) {
					r.rewrite()
				}
				must(t, r.Close())
				wantContents(t, want, redistest.Dump(t, stockRedis(t, s.Dir).Addr))
			})
		}
	}
}

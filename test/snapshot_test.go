package test

import (
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/aofproxy/aofproxy/internal/redistest"
)

func (p *proxy) dump() string { return filepath.Join(p.dir, "dump.rdb") }

func headOf(t *testing.T, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	check(t, err)
	return string(data[:min(len(data), len("REDIS0009"))])
}

func TestSaveWritesTheOldestVersionThatHoldsTheData(t *testing.T) {
	t.Parallel()
	p, backend := startPair(t)
	c := p.client()
	writeSample(t, c)
	equal(t, "changes", c.Info("rdb_changes_since_last_save"), strconv.Itoa(sampleKeys))
	before := time.Now().Unix()
	equal(t, "SAVE", c.Must("SAVE").Text(), "OK")
	equal(t, "changes", c.Info("rdb_changes_since_last_save"), "0")
	if last, _ := c.Must("LASTSAVE").Int(); last < before || last > time.Now().Unix() || c.Info("rdb_last_save_time") != strconv.FormatInt(last, 10) {
		t.Errorf("LASTSAVE is %d at %d", last, before)
	}
	equal(t, "the version", headOf(t, p.dump()), "REDIS0009")
	sameContents(t, "the snapshot", redistest.Dump(t, backend.Addr), loadRDB(t, p.dump()))

	runScripts(t, c, "base.txt", "functions.txt", "tail.txt")
	equal(t, "BGSAVE", c.Must("BGSAVE").Text(), "Background saving started")
	p.await("the save is done", func() bool { return c.Info("rdb_saves") == "2" })
	equal(t, "the version", headOf(t, p.dump()), "REDIS0010")
	sameContents(t, "the snapshot", redistest.Dump(t, backend.Addr), loadRDB(t, p.dump()))
	equal(t, "saves by the backend", backend.Client(t).Info("rdb_saves"), "0")
}

func TestTheBaseTakesTheFormThatIsSet(t *testing.T) {
	t.Parallel()
	p, backend := startPair(t)
	c := p.client()
	runScripts(t, c, "base.txt", "functions.txt", "tail.txt")
	for _, form := range []struct{ setting, suffix, head string }{{"yes", ".rdb", "REDIS0010"}, {"no", ".aof", "#AOFPROXY"}} {
		c.Must("CONFIG", "SET", "aof-use-rdb-preamble", form.setting)
		p.rewrite(c)
		bases, _ := filepath.Glob(filepath.Join(p.logDir(), "*.base.*"))
		if len(bases) != 1 || filepath.Ext(bases[0]) != form.suffix || headOf(t, bases[0]) != form.head {
			t.Fatalf("with %s the base is %q", form.setting, bases)
		}
		want := redistest.Dump(t, backend.Addr)
		p.expectLogHolds(want)
		_, restored := serveFolder(t, p.copyLog())
		sameContents(t, "a restored backend", want, redistest.Dump(t, restored.Addr))
	}
}

func TestSaveRulesCountChanges(t *testing.T) {
	t.Parallel()
	p, _ := startPair(t, "--save", "3600 1 1 3")
	c := p.client()
	run(t, c, "SET a 1", "SET a 1", "SET a 1", "SET b 1")
	time.Sleep(1300 * time.Millisecond)
	equal(t, "saves after two changes", c.Info("rdb_saves"), "0")
	c.Must("SET", "c", "1")
	p.await("the rule has fired", func() bool { return c.Info("rdb_saves") == "1" })

	c.Must("SET", "d", "1")
	p.stop()
	equal(t, "keys in the final snapshot", len(loadRDB(t, p.dump())), 4)
}

func TestAFailedSaveIsReportedAndHarmsNothing(t *testing.T) {
	t.Parallel()
	p, backend := startPair(t)
	c := p.client()
	check(t, os.MkdirAll(filepath.Join(p.dump(), "in the way"), 0o700))
	c.Must("SET", "k", "v")
	contains(t, c.Do("SAVE").String(), "-ERR", "dump.rdb")
	contains(t, c.Do("SHUTDOWN", "SAVE").String(), "-ERR Errors trying to SHUTDOWN")
	equal(t, "the status", c.Info("rdb_last_bgsave_status"), "err")
	equal(t, "changes", c.Info("rdb_changes_since_last_save"), "1")
	c.Must("SET", "k", "w")
	p.expectLogIsBackend(backend)
	if left, _ := filepath.Glob(filepath.Join(p.dir, "temp-*")); len(left) > 0 {
		t.Errorf("%q are left", left)
	}
}

func TestShutdown(t *testing.T) {
	t.Parallel()
	for command, saves := range map[string]bool{"SHUTDOWN": true, "SHUTDOWN NOSAVE": false, "shutdown save now": true} {
		t.Run(command, func(t *testing.T) {
			t.Parallel()
			p, backend := startPair(t, "--save", "3600 1")
			c := p.client()
			run(t, c, "SET k v", "ACL SETUSER app on nopass ~* +@all -@admin")
			app := p.client()
			app.Must("AUTH", "app", "x")
			for _, denied := range []string{"SHUTDOWN", "SAVE", "BGSAVE", "LASTSAVE"} {
				contains(t, app.Do(denied).String(), "-NOPERM")
			}
			contains(t, c.Do("SHUTDOWN", "SAVE", "NOSAVE").String(), "syntax error")

			if reply, err := c.Try(strings.Fields(command)...); err == nil {
				t.Errorf("the reply is %q", reply)
			}
			p.expectExit(0)
			_, err := os.Stat(p.dump())
			equal(t, "a snapshot exists", err == nil, saves)
			p.expectLogIsBackend(backend)
		})
	}
}

package test

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/aofproxy/aofproxy/internal/redistest"
)

// threeWrites leaves a stopped proxy's log with three batches, before a new backend.
func threeWrites(t *testing.T) (p *proxy, backend *redistest.Server, incr string, sound []byte) {
	t.Helper()
	p, backend = startPair(t)
	for _, write := range [][]string{{"SET a 111"}, {"SET b 222"}, {"MULTI", "SET c 333", "SET d 444", "EXEC"}} {
		run(t, p.client(), write...)
		moment()
	}
	p.stop()
	backend.Restart()
	incr = p.parts("i")[0]
	sound, err := os.ReadFile(incr)
	check(t, err)
	return p, backend, incr, sound
}

func TestATornTailIsRepairedLoggedAndCounted(t *testing.T) {
	t.Parallel()
	for name, keys := range map[string]int{"zeros after the last record": 4, "a cut inside EXEC": 2} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p, backend, incr, sound := threeWrites(t)
			torn := append(bytes.Clone(sound), make([]byte, 4096)...)
			if keys == 2 {
				torn = sound[:bytes.LastIndex(sound, []byte("EXEC"))+2]
			}
			check(t, os.WriteFile(incr, torn, 0o600))
			p.start()
			contains(t, p.output(), "torn tail", incr)
			equal(t, "repairs", p.metric("log_repairs_total"), 1)
			equal(t, "keys", p.client().Must("DBSIZE").Text(), fmt.Sprint(keys))

			p.client().Must("SET", "later", "1")
			both := victims{true, true}
			both.kill(p, backend)
			both.revive(p, backend)
			equal(t, "keys after the next restart", p.client().Must("DBSIZE").Text(), fmt.Sprint(keys+1))
			equal(t, "repairs", p.metric("log_repairs_total"), 0)
		})
	}
}

func TestADigitChangedInTheLastBatchOfAnIdleLogIsRefused(t *testing.T) {
	t.Parallel()
	p, backend := startPair(t)
	p.client().Must("SET", "balance", "1234567")
	incr := p.parts("i")[0]
	var data []byte
	p.await("the log has noted its sync", func() bool {
		data, _ = os.ReadFile(incr)
		return bytes.Contains(data[max(0, bytes.Index(data, []byte("balance"))):], []byte("#B 0 "))
	})
	victims{true, true}.kill(p, backend)
	check(t, os.WriteFile(incr, bytes.Replace(data, []byte("1234567"), []byte("1234568"), 1), 0o600))
	backend.Restart()
	p.launch()
	p.expectExit(1, incr+", offset ", "checksum", "aofproxy check --fix")
}

func TestAMissingOrEmptyFileIsNoFreshStart(t *testing.T) {
	t.Parallel()
	p, _, incr, _ := threeWrites(t)
	for _, path := range []string{filepath.Join(p.logDir(), manifestName), p.parts("b")[0], incr} {
		sound, err := os.ReadFile(path)
		check(t, err)
		for _, spoil := range []func() error{func() error { return os.Truncate(path, 0) }, func() error { return os.Remove(path) }} {
			check(t, spoil())
			p.launch()
			p.expectExit(1, path)
			tool(t, 1, "check", "--fix", p.dir)
		}
		check(t, os.WriteFile(path, sound, 0o600))
	}
	p.start()
	equal(t, "keys", p.client().Must("DBSIZE").Text(), "4")
}

func TestAnUnwritableFolderIsNamedWithTheUser(t *testing.T) {
	t.Parallel()
	dir, err := os.MkdirTemp("", "closed")
	check(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	program, err := os.ReadFile(binary)
	check(t, err)
	check(t, os.WriteFile(filepath.Join(dir, "aofproxy"), program, 0o755))
	check(t, os.Mkdir(filepath.Join(dir, "data"), 0o555))
	check(t, os.Chmod(dir, 0o755))

	uid, as := os.Geteuid(), &syscall.SysProcAttr{}
	if uid == 0 {
		uid = 65534
		as.Credential = &syscall.Credential{Uid: uint32(uid), Gid: uint32(uid)}
	}
	var out []byte
	// Another test's fork may still hold the copy open for writing.
	redistest.Eventually(t, "the copy runs", func() bool {
		try := exec.Command(filepath.Join(dir, "aofproxy"), "serve", "--dir", filepath.Join(dir, "data"),
			"--listen", redistest.FreeAddr(t), "--metrics-listen", "")
		try.SysProcAttr = as
		out, _ = try.CombinedOutput()
		return try.ProcessState != nil
	})
	contains(t, string(out), filepath.Join(dir, "data"), fmt.Sprint("uid ", uid))
}

func TestAFullDisk(t *testing.T) {
	t.Parallel()
	underEachPolicy(t, func(t *testing.T, policy string, _ uint64) {
		disk := t.TempDir()
		if out, err := exec.Command("mount", "-t", "tmpfs", "-o", "size=2m", "none", disk).CombinedOutput(); err != nil {
			t.Skipf("no small tmpfs can be mounted: %s", out)
		}
		t.Cleanup(func() { _ = exec.Command("umount", "-l", disk).Run() })
		p, backend := serveFolder(t, filepath.Join(disk, "data"), "--appendfsync", policy)
		writer, other := p.client(), p.client()
		fill(t, writer, 200)
		p.rewrite(writer)
		history := func() int {
			entries, _ := os.ReadDir(filepath.Join(p.dir, "history"))
			return len(entries)
		}
		equal(t, "generations", history(), 1)
		filler := filepath.Join(disk, "filler")
		if os.WriteFile(filler, make([]byte, 4<<20), 0o600) == nil {
			t.Fatal("the disk does not fill")
		}

		// The writer goes on until a write gets no answer.
		piece, acknowledged := strings.Repeat("v", 10_000), 0
		answers := make(chan string, 1)
		for stuck := false; !stuck; {
			go func() {
				reply, err := writer.Try("APPEND", "grows", piece)
				answers <- fmt.Sprintf("%s %v", reply.Text(), err)
			}()
			p.await("the write is answered, or the disk is full", func() bool {
				stuck = other.Info("aof_last_write_status") == "err"
				return stuck || len(answers) > 0
			})
			if !stuck {
				acknowledged++
				equal(t, "APPEND", <-answers, fmt.Sprint(acknowledged*len(piece), nil))
			}
		}
		if acknowledged < 15 || history() != 0 {
			t.Errorf("writes failed after %d, with %d generations left", acknowledged, history())
		}
		contains(t, other.Do("INCR", "refused").String(), "-MISCONF", "no space left")
		equal(t, "a settled key", len(other.Must("GET", "fill:7").Bytes()), 1024)
		equal(t, "the probes", p.status("/healthz")+p.status("/readyz"), 400)
		equal(t, "log_failing", p.metric("log_failing"), 1)
		equal(t, "answers to the write that was not stored", len(answers), 0)

		check(t, os.Remove(filler))
		freed := time.Now()
		equal(t, "APPEND", <-answers, fmt.Sprint((acknowledged+1)*len(piece), nil))
		p.await("writes are taken again", func() bool { return !other.Do("INCR", "refused").IsError() })
		if took := time.Since(freed); took > 10*time.Second {
			t.Errorf("service resumed after %v", took)
		}
		equal(t, "the counter", other.Must("GET", "refused").Text(), "1")
		p.expectLogIsBackend(backend)
		p.stop()
	})
}

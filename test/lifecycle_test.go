package test

import (
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/aofproxy/aofproxy/internal/redistest"
)

func TestSigtermAnswersWhatIsInFlight(t *testing.T) {
	t.Parallel()
	p, backend := startPair(t, "--appendfsync", "no")
	c, direct := p.client(), backend.Client(t)
	run(t, c, "PING")
	run(t, direct, "CLIENT PAUSE 30000 WRITE")
	c.Send("SET", "last", "word")
	p.await("the write is in the backend", func() bool { return direct.Info("blocked_clients") == "1" })
	check(t, p.cmd.Process.Signal(syscall.SIGTERM))
	p.awaitUnready()
	run(t, direct, "CLIENT UNPAUSE")
	equal(t, "the reply", c.Receive().Text(), "OK")
	p.expectExit(0)
	p.expectLogIsBackend(backend)
}

func TestSigtermUnderLoadLeavesNothingUnlogged(t *testing.T) {
	t.Parallel()
	p, backend := startPair(t)
	l, tallies := newLoad(p), newTallies()
	l.addTraffic(6, true)
	l.addRewrites()
	l.addTallies(tallies)
	l.await(2000, 1)
	l.expectCrash()
	p.stop()
	l.stop()
	expectTallies(t, "the backend", backend.Addr, tallies)
	p.expectLogIsBackend(backend)
}

func TestSigtermEndsAWaitForTheBackend(t *testing.T) {
	t.Parallel()
	r := newReunion(t, false)
	want := r.stallRestore()
	r.stop()

	r.gate.cut()
	r.launch()
	r.awaitUnready()
	r.stop()

	r.gate.stallAfter(0)
	r.meet()
	r.expectServing(want)
}

func TestSecondProxyOnTheFolderIsRefused(t *testing.T) {
	t.Parallel()
	p, backend := startPair(t)
	writeSample(t, p.client())
	other := redistest.Start(t)
	second := newProxy(t, "--dir", p.dir, "--backend", other.Addr)
	second.launch()
	second.expectExit(1, p.dir, "another")
	equal(t, "keys in the second backend", len(redistest.Dump(t, other.Addr)), 0)
	run(t, p.client(), "SET after 1")
	p.expectLogIsBackend(backend)
}

func TestTakenPortIsNamed(t *testing.T) {
	t.Parallel()
	backend, squatter := redistest.Start(t), redistest.Start(t)
	for _, flag := range []string{"--listen", "--metrics-listen"} {
		p := newProxy(t, "--backend", backend.Addr, flag, squatter.Addr)
		p.launch()
		p.expectExit(1, flag, squatter.Addr)
	}
}

// newSupervising prepares a proxy with no settings but its ports, and with the
// server under test as the only program on its PATH.
func newSupervising(t *testing.T) (p *proxy, tmp string) {
	t.Helper()
	tmp, err := os.MkdirTemp("", "tmp") // t.TempDir can be too long for a socket
	check(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(tmp) })
	server, err := filepath.Abs(redistest.Binary(t))
	check(t, err)
	bin := t.TempDir()
	check(t, os.Symlink(server, filepath.Join(bin, "redis-server")))
	p = newProxy(t)
	p.env = append(p.env, "PATH="+bin, "TMPDIR="+tmp)
	return p, tmp
}

// supervised connects straight to the proxy's private backend.
func (p *proxy) supervised() *redistest.Client {
	p.t.Helper()
	c := redistest.Dial(p.t, p.client().Must("CONFIG", "GET", "unixsocket").At(1).Text())
	c.Must("PING")
	return c
}

func countEntries(t *testing.T, dir string) int {
	t.Helper()
	entries, err := os.ReadDir(dir)
	check(t, err)
	return len(entries)
}

// This is a new user's first hour, with the installed binary in an empty folder.
func TestSupervisedBackendDiesWithTheProxyAndComesBackFull(t *testing.T) {
	t.Parallel()
	p, tmp := newSupervising(t)
	p.start()
	writeSample(t, p.client())
	for range 2 {
		run(t, p.client(), "INCR starts")
		backend := p.supervised()
		want := backend.Dump()
		p.kill()
		expectClosed(t, backend)
		p.expectLogHolds(want)
		p.start()
		sameData(t, "after kill -9", want, redistest.Dump(t, p.addr))
	}
	equal(t, "temporary folders", countEntries(t, tmp), 1)

	// A terminal sends Ctrl-C to the whole foreground group.
	backend := p.supervised()
	check(t, syscall.Kill(-p.cmd.Process.Pid, syscall.SIGINT))
	p.expectExit(0)
	expectClosed(t, backend)
	if output := p.output(); strings.Contains(output, "SIGINT") {
		t.Errorf("Ctrl-C reached the backend:\n%s", output)
	}
	equal(t, "temporary folders", countEntries(t, tmp), 0)
}

func TestSupervisedBackendIsRestarted(t *testing.T) {
	t.Parallel()
	p, _ := newSupervising(t)
	p.start()
	writeSample(t, p.client())
	for range 2 {
		backend := p.supervised()
		run(t, backend, "SAVE") // a dump that the next server must not load
		run(t, p.client(), "INCR kills")
		want, id := backend.Dump(), backend.Info("process_id")
		pid, err := strconv.Atoi(id)
		check(t, err)
		check(t, syscall.Kill(pid, syscall.SIGKILL))
		expectClosed(t, backend)
		p.await("another backend serves", func() bool {
			c := p.client()
			defer c.Close()
			reply, err := c.Try("EXISTS", "kills")
			return err == nil && !reply.IsError()
		})
		sameData(t, "after the restart", want, p.supervised().Dump())
	}
}

func TestNoServerToSupervise(t *testing.T) {
	t.Parallel()
	p, _ := newSupervising(t)
	bin := t.TempDir()
	p.env = append(p.env, "PATH="+bin)
	p.launch()
	p.expectExit(1, "redis-server", "PATH", "--backend")

	check(t, os.Symlink("/bin/sh", filepath.Join(bin, "redis-server"))) // which refuses a server's options
	p.launch()
	p.expectExit(1, "at start", "--backend")
}

func TestVersionAndHelp(t *testing.T) {
	t.Parallel()
	for args, want := range map[string]string{"version": stampedVersion, "--help": "serve", "serve --help": "--appendfsync"} {
		cmd := exec.Command(binary, strings.Fields(args)...)
		cmd.Dir = t.TempDir()
		out, err := cmd.Output()
		check(t, err)
		contains(t, string(out), want)
		equal(t, "files made by "+args, countEntries(t, cmd.Dir), 0)
	}
}

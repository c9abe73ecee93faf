package test

import (
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/aofproxy/aofproxy/internal/redistest"
)

// python is Debian's, which finds Debian's packages whatever else is on PATH.
const python = "/usr/bin/python3"

// program is a Python process that ends with the test, along with its children.
type program struct {
	t      *testing.T
	cmd    *exec.Cmd
	output string
	exited chan struct{}
}

func startPython(t *testing.T, args ...string) *program {
	t.Helper()
	g := &program{t, exec.Command(python, append([]string{"-B", "-u"}, args...)...), filepath.Join(t.TempDir(), "output"), make(chan struct{})}
	output, err := os.Create(g.output)
	check(t, err)
	defer func() { _ = output.Close() }()
	g.cmd.Dir, g.cmd.Stdout, g.cmd.Stderr = "testdata", output, output
	g.cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	check(t, g.cmd.Start())
	go func() {
		_ = g.cmd.Wait()
		close(g.exited)
	}()
	t.Cleanup(func() {
		g.kill()
		if text := g.printed(); t.Failed() {
			t.Logf("%q printed:\n%s", args, text[max(0, len(text)-3000):])
		}
	})
	return g
}

func (g *program) kill() {
	select {
	case <-g.exited:
	default:
		_ = syscall.Kill(-g.cmd.Process.Pid, syscall.SIGKILL)
		<-g.exited
	}
}

func (g *program) printed() string {
	text, _ := os.ReadFile(g.output)
	return string(text)
}

// succeed waits for a clean exit, and returns what was printed.
func (g *program) succeed() string {
	g.t.Helper()
	select {
	case <-g.exited:
	case <-time.After(2 * redistest.Patience):
		g.t.Fatalf("%q did not end", g.cmd.Args)
	}
	if !g.cmd.ProcessState.Success() {
		g.t.Fatalf("%q: %v", g.cmd.Args, g.cmd.ProcessState)
	}
	return g.printed()
}

func TestPythonRedis(t *testing.T) {
	t.Parallel()
	needs(t, "python3-redis", python, "-c", "import redis")
	w := startTwins(t)
	want := startPython(t, "tour.py", "redis://"+w.bare.Addr).succeed()
	contains(t, want, "the end")
	equal(t, "what the program saw", startPython(t, "tour.py", "redis://"+w.addr).succeed(), want)
	w.expectSameData()
}

// RQ pops a job without noting that it did, so a crash in that instant loses one
// with any server. The crashes here come while the worker is inside a job, with
// the producer in full flight, and while the worker waits for a job.
func TestRQRunsEveryJobAcrossKills(t *testing.T) {
	t.Parallel()
	needs(t, "python3-rq", python, "-c", "import rq")
	p, backend := startPair(t)
	url, folder := "redis://"+p.addr, t.TempDir()
	exists := func(name string) bool {
		_, err := os.Stat(filepath.Join(folder, name))
		return err == nil
	}
	worker := startPython(t, "-c", "from rq.cli import main; main()", "worker", "--url", url)
	both := victims{true, true}

	producer := startPython(t, "jobs.py", url, folder, "0", "100000")
	p.await("jobs queue up behind a slow one", func() bool { return exists("slow-job-began") && strings.Count(producer.printed(), "\n") >= 20 })
	both.kill(p, backend)
	enqueued := strings.Fields(producer.succeed())
	both.revive(p, backend)
	check(t, os.WriteFile(filepath.Join(folder, "slow-job-may-end"), nil, 0o600))

	expectAllDone := func() {
		t.Helper()
		c := p.client()
		for _, n := range enqueued {
			p.await("job "+n+" is done", func() bool { return c.Must("HGET", "rq:job:job-"+n, "status").Text() == "finished" })
			equal(t, "runs of job "+n, c.Must("HGET", "runs", n).Text(), "1")
		}
		p.await("the worker waits", func() bool { return c.Info("blocked_clients") == "1" })
	}
	expectAllDone()

	both.kill(p, backend)
	both.revive(p, backend)
	const more = 5
	first := len(enqueued) + 1 // one may have been stored, and not acknowledged
	later := strings.Fields(startPython(t, "jobs.py", url, folder, strconv.Itoa(first), strconv.Itoa(first+more)).succeed())
	equal(t, "jobs enqueued after the second crash", len(later), more)
	enqueued = append(enqueued, later...)
	expectAllDone()
	worker.kill()
	p.expectLogIsBackend(backend)
}

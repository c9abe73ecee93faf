package test

import (
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/aofproxy/aofproxy/internal/redistest"
)

// proxy is one deployment of the binary: its folder and addresses outlast its
// processes. It ends with the test, which fails if any of those processes
// panicked or raced.
type proxy struct {
	t           *testing.T
	addr        string
	metricsAddr string
	home        string // the working folder
	dir         string // the data folder

	// These may be changed between starts.
	args    []string
	env     []string
	wrapper []string // a command that runs the rest of its arguments

	cmd     *exec.Cmd
	exited  chan struct{}
	outputs []string // a file for each start
}

// newProxy prepares a proxy without starting it.
func newProxy(t *testing.T, args ...string) *proxy {
	t.Helper()
	p := &proxy{t: t, addr: redistest.FreeAddr(t), metricsAddr: redistest.FreeAddr(t), home: t.TempDir(), args: args}
	p.dir = filepath.Join(p.home, "data")
	p.env = slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "AOFPROXY_") })
	p.env = append(p.env, "GORACE=halt_on_error=1 atexit_sleep_ms=0")
	t.Cleanup(p.finish)
	return p
}

// startPair starts a backend, and a proxy in front of it.
func startPair(t *testing.T, args ...string) (*proxy, *redistest.Server) {
	t.Helper()
	backend := redistest.Start(t)
	return startProxy(t, backend.Addr, args...), backend
}

func startProxy(t *testing.T, backend string, args ...string) *proxy {
	t.Helper()
	p := newProxy(t, append([]string{"--backend", backend}, args...)...)
	p.start()
	return p
}

// start launches a process and waits until it serves.
func (p *proxy) start() {
	p.t.Helper()
	p.launch()
	p.awaitReady()
}

func (p *proxy) launch() {
	p.t.Helper()
	output, err := os.CreateTemp(p.home, "output")
	check(p.t, err)
	defer func() { _ = output.Close() }()
	p.outputs = append(p.outputs, output.Name())

	argv := slices.Concat(p.wrapper, []string{binary, "serve", "--listen", p.addr, "--metrics-listen", p.metricsAddr}, p.args)
	cmd := exec.Command(argv[0], argv[1:]...)
	cmd.Dir, cmd.Env, cmd.Stdout, cmd.Stderr = p.home, p.env, output, output
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true} // as a shell starts a job
	check(p.t, cmd.Start())
	exited := make(chan struct{})
	p.cmd, p.exited = cmd, exited
	go func() {
		_ = cmd.Wait()
		close(exited)
	}()
}

func (p *proxy) running() bool {
	select {
	case <-p.exited:
		return false
	default:
		return p.cmd != nil
	}
}

// await is Eventually for a condition that needs the process alive.
func (p *proxy) await(what string, holds func() bool) {
	p.t.Helper()
	redistest.Eventually(p.t, what, func() bool {
		if !p.running() {
			p.t.Fatalf("the proxy ended (%v) while we waited until %s", p.cmd.ProcessState, what)
		}
		return holds()
	})
}

func (p *proxy) awaitReady() {
	p.t.Helper()
	p.await("the proxy is ready", func() bool { return p.status("/readyz") == http.StatusOK })
}

func (p *proxy) awaitUnready() {
	p.t.Helper()
	p.await("the proxy says that it is not ready", func() bool { return p.status("/readyz") == http.StatusServiceUnavailable })
}

// kill is kill -9.
func (p *proxy) kill() {
	if p.cmd != nil {
		_ = p.cmd.Process.Kill()
		<-p.exited
	}
}

// stop sends SIGTERM, which must lead to a clean exit.
func (p *proxy) stop() {
	p.t.Helper()
	check(p.t, p.cmd.Process.Signal(syscall.SIGTERM))
	p.expectExit(0)
}

// expectExit waits for the process to end with code, having printed all of parts.
func (p *proxy) expectExit(code int, parts ...string) {
	p.t.Helper()
	select {
	case <-p.exited:
	case <-time.After(redistest.Patience):
		p.t.Fatal("the proxy did not exit")
	}
	equal(p.t, "exit code", p.cmd.ProcessState.ExitCode(), code)
	contains(p.t, p.output(), parts...)
}

// output returns what the latest process has printed.
func (p *proxy) output() string {
	p.t.Helper()
	text, err := os.ReadFile(p.outputs[len(p.outputs)-1])
	check(p.t, err)
	return string(text)
}

var crashReport = regexp.MustCompile(`(?m)WARNING: DATA RACE|^panic: |^fatal error: |panic serving|^goroutine \d+ \[`)

func (p *proxy) finish() {
	p.kill()
	for _, path := range p.outputs {
		if text, _ := os.ReadFile(path); crashReport.Match(text) {
			p.t.Errorf("the proxy raced or panicked:\n%s", text)
		} else if p.t.Failed() {
			const shown = 3000
			p.t.Logf("the proxy printed:\n%s", text[max(0, len(text)-shown):])
		}
	}
}

func (p *proxy) client() *redistest.Client {
	p.t.Helper()
	return redistest.Dial(p.t, p.addr)
}

// get fetches a page from the metrics port. The status is 0 if nothing answers.
func (p *proxy) get(path string) (status int, body string) {
	web := http.Client{Timeout: redistest.Patience, Transport: &http.Transport{DisableKeepAlives: true}}
	response, err := web.Get("http://" + p.metricsAddr + path)
	if err != nil {
		return 0, ""
	}
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	if err != nil {
		return 0, ""
	}
	return response.StatusCode, string(text)
}

func (p *proxy) status(path string) int {
	status, _ := p.get(path)
	return status
}

// metrics maps each series, with its labels and without the prefix, to its value.
func (p *proxy) metrics() map[string]float64 {
	p.t.Helper()
	status, body := p.get("/metrics")
	if status != http.StatusOK {
		p.t.Fatalf("/metrics: status %d", status)
	}
	series := map[string]float64{}
	for line := range strings.Lines(body) {
		if line, ours := strings.CutPrefix(strings.TrimSpace(line), "aofproxy_"); ours {
			gap := strings.LastIndexByte(line, ' ')
			value, err := strconv.ParseFloat(line[gap+1:], 64)
			check(p.t, err)
			series[line[:gap]] = value
		}
	}
	return series
}

func (p *proxy) metric(name string) float64 {
	p.t.Helper()
	value, ok := p.metrics()[name]
	if !ok {
		p.t.Fatalf("there is no series aofproxy_%s", name)
	}
	return value
}

// rewrite runs one rewrite to its successful end.
func (p *proxy) rewrite(c *redistest.Client) {
	p.t.Helper()
	before := p.metric("rewrites_total")
	c.Must("BGREWRITEAOF")
	p.await("the rewrite is done", func() bool {
		m := p.metrics()
		return m["rewrites_total"] > before && m["rewrite_in_progress"] == 0
	})
}

// restartBackend kills the backend, and returns once the proxy serves from its successor.
func (p *proxy) restartBackend(backend *redistest.Server) {
	p.t.Helper()
	backend.Kill()
	p.awaitUnready()
	backend.Restart()
	p.awaitReady()
}

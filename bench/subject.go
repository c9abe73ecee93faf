package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"math"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
)

// subject is what clients talk to.
type subject struct {
	// front takes the clients, and keeper has the log. backend is nil without a proxy.
	front, keeper, backend *process
	metrics                string
}

// setup is how a subject keeps its log.
type setup struct {
	policy string
	// manual turns automatic rewrites off.
	manual bool
	// unix connects the proxy to its backend by a unix socket, not TCP.
	unix bool
	// wrapper runs the process that has the log.
	wrapper []string
}

func (s setup) args() []string {
	args := []string{"--appendfsync", cmp.Or(s.policy, "everysec")}
	if s.manual {
		args = append(args, "--auto-aof-rewrite-percentage", "0")
	}
	return args
}

func (p *process) socket() string { return filepath.Join(p.dir, "socket") }

func (l *lab) startRedis(wrapper []string, args ...string) (*process, error) {
	p, err := l.newProcess()
	if err != nil {
		return nil, err
	}
	p.argv = slices.Concat(wrapper, []string{l.redis, "--bind", "127.0.0.1", "--port", port(p.addr), "--unixsocket", p.socket(), "--dir", p.dir, "--save", ""}, args)
	return p, p.serve()
}

func (p *process) serve() error {
	if err := p.start(); err != nil {
		return err
	}
	return p.awaitService()
}

func (l *lab) unpersisted() (*subject, error) {
	p, err := l.startRedis(nil)
	return &subject{front: p, keeper: p}, err
}

func (l *lab) ownAOF(s setup) (*subject, error) {
	p, err := l.startRedis(s.wrapper, append(s.args(), "--appendonly", "yes")...)
	return &subject{front: p, keeper: p}, err
}

// beforeUnpersisted starts a backend, and returns the process that is to stand before it.
func (l *lab) beforeUnpersisted() (front, backend *process, err error) {
	if backend, err = l.startRedis(nil); err == nil {
		front, err = l.newProcess()
	}
	return front, backend, err
}

func (l *lab) aofproxy(s setup) (*subject, error) {
	p, backend, err := l.beforeUnpersisted()
	if err != nil {
		return nil, err
	}
	metrics, err := l.freeAddr()
	if err != nil {
		return nil, err
	}
	target := backend.addr
	if s.unix {
		target = "unix://" + backend.socket()
	}
	p.argv = slices.Concat(s.wrapper, []string{l.proxy, "serve", "--listen", p.addr, "--backend", target,
		"--dir", filepath.Join(p.dir, "data"), "--metrics-listen", metrics}, s.args())
	return &subject{front: p, keeper: p, backend: backend, metrics: metrics}, p.serve()
}

var errNoTwemproxy = errors.New("twemproxy is left out: install Debian's nutcracker")

func (l *lab) twemproxy(s setup) (*subject, error) {
	binary, err := exec.LookPath("nutcracker")
	if err != nil {
		if binary, err = exec.LookPath("/usr/sbin/nutcracker"); err != nil {
			return nil, errNoTwemproxy
		}
	}
	redis, err := l.ownAOF(s)
	if err != nil {
		return nil, err
	}
	p, err := l.newProcess()
	if err != nil {
		return nil, err
	}
	stats, err := l.freeAddr()
	if err != nil {
		return nil, err
	}
	path := filepath.Join(p.dir, "pool.yml")
	if err := os.WriteFile(path, fmt.Appendf(nil, "pool:\n  listen: %s\n  redis: true\n  servers:\n   - %s:1\n", p.addr, redis.front.addr), 0o600); err != nil {
		return nil, err
	}
	p.argv = []string{binary, "-c", path, "-a", "127.0.0.1", "-s", port(stats)}
	return &subject{front: p, keeper: redis.front, backend: redis.front}, p.serve()
}

// allocations counts what the proxy's Go runtime has allocated, in objects, or is NaN.
func (s *subject) allocations() float64 {
	request, err := http.NewRequestWithContext(s.front.lab.ctx, http.MethodGet, "http://"+s.metrics+"/metrics", nil)
	if err != nil {
		return math.NaN()
	}
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return math.NaN()
	}
	defer response.Body.Close()
	text, _ := io.ReadAll(response.Body)
	return numberAfter(string(text), "\ngo_memstats_mallocs_total ")
}

// settle waits until the log is at rest, so that one subject's work does not fall into another's run.
func (s *subject) settle() error {
	c, err := s.keeper.dial()
	if err != nil {
		return err
	}
	defer c.close()
	return s.keeper.await("its log is at rest", func() bool {
		return c.persistence("aof_rewrite_in_progress") == 0 && c.persistence("aof_rewrite_scheduled") == 0 &&
			c.persistence("aof_pending_bio_fsync") <= 0
	})
}

// rewriteLog runs one rewrite to its end.
func (s *subject) rewriteLog() error {
	if _, err := s.keeper.do("BGREWRITEAOF"); err != nil {
		return err
	}
	return s.settle()
}

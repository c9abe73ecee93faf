package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/aofproxy/aofproxy/internal/resp"
)

const patience = 10 * time.Minute

// lab owns the processes and folders of one part.
type lab struct {
	options
	ctx       context.Context
	processes []*process
	dirs      []string
	costRows  [][]string
}

// clear ends all processes, and removes their folders.
func (l *lab) clear() {
	for _, p := range l.processes {
		p.kill()
	}
	for _, dir := range l.dirs {
		_ = os.RemoveAll(dir)
	}
	l.processes, l.dirs = nil, nil
}

func (l *lab) wants(row string) bool { return strings.Contains(row, l.only) }

// process is a server that can be started again.
type process struct {
	lab       *lab
	addr, dir string
	argv      []string
	cmd       *exec.Cmd
	exited    chan struct{}
}

func (l *lab) newProcess() (*process, error) {
	dir, err := os.MkdirTemp("", "aofproxy-bench")
	if err != nil {
		return nil, err
	}
	p := &process{lab: l, dir: dir}
	l.dirs, l.processes = append(l.dirs, dir), append(l.processes, p)
	p.addr, err = l.freeAddr()
	return p, err
}

func (l *lab) freeAddr() (string, error) {
	listener, err := new(net.ListenConfig).Listen(l.ctx, "tcp", "127.0.0.1:0")
	if err != nil {
		return "", err
	}
	return listener.Addr().String(), listener.Close()
}

func port(addr string) string { return addr[strings.LastIndexByte(addr, ':')+1:] }

func (p *process) outputPath() string { return filepath.Join(p.dir, "output") }

func (p *process) start() error {
	output, err := os.Create(p.outputPath())
	if err != nil {
		return err
	}
	defer func() { _ = output.Close() }()
	cmd := exec.CommandContext(p.lab.ctx, p.argv[0], p.argv[1:]...)
	cmd.Stdout, cmd.Stderr, cmd.SysProcAttr = output, output, &syscall.SysProcAttr{Setpgid: true}
	// The group holds a server's forks, and a server under strace.
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
	if err := cmd.Start(); err != nil {
		return err
	}
	exited := make(chan struct{})
	p.cmd, p.exited = cmd, exited
	go func() {
		_ = cmd.Wait()
		close(exited)
	}()
	return nil
}

func (p *process) running() bool {
	select {
	case <-p.exited:
		return false
	default:
		return p.cmd != nil
	}
}

func (p *process) kill() {
	if p.running() {
		_ = p.cmd.Cancel()
		<-p.exited
	}
}

// terminate stops the process as an operator would.
func (p *process) terminate() {
	_ = p.cmd.Process.Signal(syscall.SIGTERM)
	<-p.exited
}

// await polls until holds does, and fails if the process ends.
func (p *process) await(what string, holds func() bool) error {
	for deadline := time.Now().Add(patience); !holds(); time.Sleep(5 * time.Millisecond) {
		if !p.running() || time.Now().After(deadline) {
			output, _ := os.ReadFile(p.outputPath())
			return fmt.Errorf("%s: gave up waiting until %s:\n%s", p.argv[0], what, output[max(0, len(output)-2000):])
		}
	}
	return nil
}

// awaitService returns once a read is answered. It keeps its connection, so as to cost the server little.
func (p *process) awaitService() error {
	var c *conn
	defer func() { c.close() }()
	return p.await("it serves", func() bool {
		if c == nil {
			c, _ = p.dial()
			return false
		}
		_, err := c.do("GET", "probe")
		if err != nil && !errors.Is(err, errRefused) {
			c.close()
			c = nil
		}
		return err == nil
	})
}

// resident returns the process's resident size in bytes.
func (p *process) resident() float64 {
	pid := strconv.Itoa(p.cmd.Process.Pid)
	if statm, err := os.ReadFile("/proc/" + pid + "/statm"); err == nil {
		pages, _ := strconv.ParseFloat(strings.Fields(string(statm))[1], 64)
		return pages * float64(os.Getpagesize())
	}
	out, _ := exec.CommandContext(p.lab.ctx, "ps", "-o", "rss=", "-p", pid).Output()
	kilobytes, _ := strconv.ParseFloat(strings.TrimSpace(string(out)), 64)
	return kilobytes * 1024
}

// peak returns the largest resident size so far, or 0 where the system does not say.
func (p *process) peak() float64 {
	status, _ := os.ReadFile("/proc/" + strconv.Itoa(p.cmd.Process.Pid) + "/status")
	return 1024 * max(numberAfter(strings.ReplaceAll(string(status), " kB", ""), "VmHWM:"), 0)
}

var errRefused = errors.New("an error reply")

// conn is a plain connection, for all but the load.
type conn struct {
	net.Conn
	replies *resp.Reader
}

func (p *process) dial() (*conn, error) {
	sock, err := new(net.Dialer).DialContext(p.lab.ctx, "tcp", p.addr)
	if err != nil {
		return nil, err
	}
	return &conn{sock, resp.NewReader(sock)}, nil
}

func (c *conn) close() {
	if c != nil {
		_ = c.Close()
	}
}

func (c *conn) do(args ...string) (resp.Reply, error) {
	if _, err := c.Write(resp.AppendCommand(nil, args...)); err != nil {
		return nil, err
	}
	reply, err := c.replies.Read()
	if err == nil && reply.IsError() {
		err = fmt.Errorf("%w to %s: %s", errRefused, args[0], reply.Text())
	}
	return bytes.Clone(reply), err
}

// do runs one command on a connection of its own.
func (p *process) do(args ...string) (resp.Reply, error) {
	c, err := p.dial()
	if err != nil {
		return nil, err
	}
	defer c.close()
	return c.do(args...)
}

// persistence returns a number from that section of INFO, or -1.
func (c *conn) persistence(name string) float64 {
	info, _ := c.do("INFO", "persistence")
	return numberAfter(info.Text(), "\n"+name+":")
}

func numberAfter(text, label string) float64 {
	_, rest, _ := strings.Cut(text, label)
	line, _, _ := strings.Cut(rest, "\n")
	n, err := strconv.ParseFloat(strings.TrimSpace(line), 64)
	if err != nil {
		return -1
	}
	return n
}

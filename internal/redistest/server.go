// Package redistest runs real servers for tests, and compares their contents.
// The variable REDIS_SERVER picks the binary.
package redistest

import (
	"cmp"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"
)

// Patience bounds every wait. It is generous, since only a failing test waits it out.
const Patience = 30 * time.Second

// Server is a redis-server process with persistence off, unless its arguments
// say otherwise. It ends with the test.
type Server struct {
	Addr   string
	Socket string
	Dir    string
	// Env is added to the environment at the next Restart.
	Env []string

	t       testing.TB
	args    []string
	logPath string
	process *os.Process
	exited  chan struct{}
}

// Binary returns the path of the server under test.
func Binary(t testing.TB) string {
	t.Helper()
	path, err := exec.LookPath(cmp.Or(os.Getenv("REDIS_SERVER"), "redis-server"))
	if err != nil {
		t.Fatalf("the tests need a real server: install redis-server or set REDIS_SERVER: %v", err)
	}
	return path
}

// Tool returns the path of a companion of the server, such as "check-aof".
func Tool(t testing.TB, name string) string {
	t.Helper()
	dir, server := filepath.Split(Binary(t))
	path, err := exec.LookPath(filepath.Join(dir, strings.Replace(server, "server", name, 1)))
	if err != nil {
		t.Fatalf("no %s beside the server: %v", name, err)
	}
	return path
}

// Start runs a server in an empty folder and waits until it answers.
func Start(t testing.TB, args ...string) *Server {
	t.Helper()
	return StartIn(t, t.TempDir(), args...)
}

// StartIn runs a server in dir and waits until it has loaded what is there.
func StartIn(t testing.TB, dir string, args ...string) *Server {
	t.Helper()
	// The test's own folder can be too long for a socket.
	private, err := os.MkdirTemp("", "redis")
	if err != nil {
		t.Fatal(err)
	}
	s := &Server{
		Addr: FreeAddr(t), Socket: filepath.Join(private, "s"), Dir: dir,
		t: t, args: args, logPath: filepath.Join(private, "log"),
	}
	t.Cleanup(func() {
		s.Kill()
		_ = os.RemoveAll(private)
	})
	s.run()
	return s
}

func (s *Server) run() {
	s.t.Helper()
	log, err := os.Create(s.logPath)
	if err != nil {
		s.t.Fatal(err)
	}
	defer func() { _ = log.Close() }()
	_, port, _ := net.SplitHostPort(s.Addr)
	cmd := exec.Command(Binary(s.t), append([]string{
		"--bind", "127.0.0.1", "--port", port, "--unixsocket", s.Socket, "--dir", s.Dir,
		"--save", "", "--appendonly", "no", "--enable-debug-command", "yes",
	}, s.args...)...)
	cmd.Env, cmd.Stdout, cmd.Stderr = append(os.Environ(), s.Env...), log, log
	if err := cmd.Start(); err != nil {
		s.t.Fatal(err)
	}
	exited := make(chan struct{})
	s.process, s.exited = cmd.Process, exited
	go func() {
		_ = cmd.Wait()
		close(exited)
	}()
	Eventually(s.t, "the server accepts connections", func() bool {
		select {
		case <-exited:
			s.t.Fatalf("the server exited at start:\n%s", s.Log())
		default:
		}
		return strings.Contains(strings.ToLower(s.Log()), "ready to accept connections")
	})
}

// Log returns what the server has printed since its last start.
func (s *Server) Log() string {
	text, _ := os.ReadFile(s.logPath)
	return string(text)
}

// Signal sends sig to the process.
func (s *Server) Signal(sig os.Signal) {
	s.t.Helper()
	if err := s.process.Signal(sig); err != nil {
		s.t.Fatal(err)
	}
}

// Kill ends the process with SIGKILL and waits for it.
func (s *Server) Kill() {
	if s.process != nil {
		_ = s.process.Kill()
		<-s.exited
	}
}

// Restart kills the process if it runs, and starts another at the same address.
func (s *Server) Restart() {
	s.t.Helper()
	s.Kill()
	s.run()
}

// Client connects to the server.
func (s *Server) Client(t testing.TB) *Client {
	t.Helper()
	return Dial(t, s.Addr)
}

// FreeAddr returns a loopback address that stays free for this test, also while
// its server is down. The port lies below the range that the kernel gives to
// outgoing connections, and a UDP socket on it warns other tests off.
func FreeAddr(t testing.TB) string {
	t.Helper()
	const first, count = 12000, 18000
	start := int(time.Now().UnixNano() / 1000 % count)
	for i := range count {
		addr := "127.0.0.1:" + strconv.Itoa(first+(start+i)%count)
		claim, err := net.ListenPacket("udp", addr)
		if err != nil {
			continue
		}
		listener, err := net.Listen("tcp", addr)
		if err != nil {
			_ = claim.Close()
			continue
		}
		_ = listener.Close()
		t.Cleanup(func() { _ = claim.Close() })
		return addr
	}
	t.Fatal("no free port")
	return ""
}

// Eventually waits until holds returns true, and fails the test if it never does.
func Eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(Patience); !holds(); time.Sleep(3 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("timed out waiting until %s", what)
		}
	}
}

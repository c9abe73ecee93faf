package backend

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"github.com/aofproxy/aofproxy/internal/config"
	"github.com/aofproxy/aofproxy/internal/redistest"
)

var tethersUnderTest = map[string]tether{"system": systemTether, "shell": shellTether}

// supervisorSandbox makes the server under test the only program on PATH, under
// the given name, and returns a temporary folder of the test's own.
func supervisorSandbox(t *testing.T, name string) (tmp string) {
	t.Helper()
	tmp, err := os.MkdirTemp("", "sup") // t.TempDir can be too long for a socket
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = os.RemoveAll(tmp) })
	bin := t.TempDir()
	binary, err := filepath.Abs(redistest.Binary(t))
	if err == nil {
		err = os.Symlink(binary, filepath.Join(bin, name))
	}
	if err != nil {
		t.Fatal(err)
	}
	t.Setenv("PATH", bin)
	t.Setenv("TMPDIR", tmp)
	return tmp
}

func mustSupervise(t *testing.T, tie tether, dir string, log zerolog.Logger) *Supervisor {
	t.Helper()
	s, err := superviseWith(tie, dir, log)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(s.Stop)
	return s
}

// supervisedClient waits for a server other than the process old.
func supervisedClient(t *testing.T, socket string, old int) (c *redistest.Client, pid int) {
	t.Helper()
	redistest.Eventually(t, "a new server answers", func() bool {
		var err error
		if c, err = redistest.Connect(t, socket); err != nil {
			return false
		}
		if _, err = c.Try("PING"); err == nil {
			pid, _ = strconv.Atoi(c.Info("process_id"))
		}
		if err != nil || pid == old {
			c.Close()
			return false
		}
		return true
	})
	t.Cleanup(c.Close)
	return c, pid
}

func serverHomesIn(t *testing.T, parent string) []string {
	t.Helper()
	homes, err := filepath.Glob(filepath.Join(parent, serverHomePrefix+"*"))
	if err != nil {
		t.Fatal(err)
	}
	return homes
}

func TestSupervisedServerIsPrivateAndUnpersisted(t *testing.T) {
	for name, tie := range tethersUnderTest {
		t.Run(name, func(t *testing.T) {
			tmp := supervisorSandbox(t, "redis-server")
			var logged strings.Builder
			s := mustSupervise(t, tie, filepath.Join(t.TempDir(), strings.Repeat("long", 50)), zerolog.New(zerolog.SyncWriter(&logged)))
			c, pid := supervisedClient(t, s.Endpoint().Address, 0)

			for name, want := range map[string]string{"port": "0", "save": "", "appendonly": "no", "rdb-del-sync-files": "yes"} {
				if got := c.Must("CONFIG", "GET", name); got.Len() != 2 || got.At(1).Text() != want {
					t.Errorf("%s is %q, want %q", name, got, want)
				}
			}
			maxClients, _ := strconv.Atoi(c.Must("CONFIG", "GET", "maxclients").At(1).Text())
			if info, err := os.Stat(filepath.Dir(s.Endpoint().Address)); err != nil || info.Mode().Perm() != 0o700 {
				t.Errorf("the socket's folder: %v, %v; want mode 0700", info, err)
			}
			if group, err := syscall.Getpgid(pid); err != nil || group == syscall.Getpgrp() {
				t.Errorf("the server is in our process group (%v)", err)
			}

			s.Stop()
			if err := syscall.Kill(pid, 0); err == nil {
				t.Error("the server outlived Stop")
			}
			if left := serverHomesIn(t, tmp); len(left) > 0 {
				t.Errorf("Stop left %v", left)
			}
			if !strings.Contains(logged.String(), `"from":"backend","message":"Server initialized"`) {
				t.Errorf("the server's output is not in our log:\n%s", &logged)
			}
			// The server lowers the number, and says so, where descriptors are few.
			if maxClients <= config.Default().MaxClients && !strings.Contains(logged.String(), "maxclients has been reduced") {
				t.Errorf("the server takes only %d clients", maxClients)
			}
		})
	}
}

func TestSupervisorRestartsWithAnEmptyServer(t *testing.T) {
	supervisorSandbox(t, "valkey-server")
	s := mustSupervise(t, systemTether, t.TempDir(), zerolog.Nop())
	socket := s.Endpoint().Address
	c, pid := supervisedClient(t, socket, 0)
	for round := range maxFailedStarts + 1 {
		c.Must("SET", "stale", "1")
		c.Must("SAVE")
		if round == 1 {
			if err := os.RemoveAll(filepath.Dir(socket)); err != nil {
				t.Fatal(err)
			}
		}
		if err := syscall.Kill(pid, syscall.SIGKILL); err != nil {
			t.Fatal(err)
		}
		c, pid = supervisedClient(t, socket, pid)
		if n, _ := c.Must("DBSIZE").Int(); n != 0 {
			t.Fatal("the new server loaded the old one's dump")
		}
	}
	select {
	case err := <-s.Failed():
		t.Fatalf("gave up on a server that does start: %v", err)
	default:
	}
}

func TestSupervisorGivesUpOnAServerThatCannotStart(t *testing.T) {
	bin := t.TempDir()
	if err := os.WriteFile(filepath.Join(bin, "redis-server"), []byte("#!/bin/sh\nprintf 'no such locale' >&2\nexit 3\n"), 0o700); err != nil {
		t.Fatal(err)
	}
	t.Setenv("PATH", bin)
	began := time.Now()
	s := mustSupervise(t, systemTether, t.TempDir(), zerolog.Nop())
	select {
	case err := <-s.Failed():
		for _, want := range []string{"exit status 3", "no such locale", "--backend"} {
			if !strings.Contains(err.Error(), want) {
				t.Errorf("%q lacks %q", err, want)
			}
		}
	case <-time.After(redistest.Patience):
		t.Fatal("no failure was reported")
	}
	if took := time.Since(began); took < (1+2+4+8)*minRestartPause {
		t.Errorf("%d starts in %v: the pause does not grow", maxFailedStarts, took)
	}
}

func TestSuperviseWithoutAServerSaysWhatToDo(t *testing.T) {
	t.Setenv("PATH", t.TempDir())
	_, err := Supervise(t.TempDir(), zerolog.Nop())
	if err == nil || !strings.Contains(err.Error(), "valkey-server is on PATH") || !strings.Contains(err.Error(), "--backend") {
		t.Fatalf("got %v", err)
	}
}

func TestSupervisorAvoidsALongTemporaryFolder(t *testing.T) {
	long := filepath.Join(supervisorSandbox(t, "redis-server"), strings.Repeat("x", maxSocketPath))
	if err := os.Mkdir(long, 0o700); err != nil {
		t.Fatal(err)
	}
	t.Setenv("TMPDIR", long)
	supervisedClient(t, mustSupervise(t, systemTether, long, zerolog.Nop()).Endpoint().Address, 0)
	if left := serverHomesIn(t, long); len(left) > 0 {
		t.Errorf("left %v", left)
	}
}

// The test runs itself as the proxy that is to be killed.
func TestSupervisedServerDiesWithItsParent(t *testing.T) {
	const role = "SUPERVISE_WITH_TETHER"
	if name := os.Getenv(role); name != "" {
		fmt.Println(mustSupervise(t, tethersUnderTest[name], os.TempDir(), zerolog.Nop()).Endpoint().Address)
		_, _ = io.Copy(io.Discard, os.Stdin)
		return
	}
	self, err := os.Executable()
	if err != nil {
		t.Fatal(err)
	}
	for name := range tethersUnderTest {
		t.Run(name, func(t *testing.T) {
			tmp := supervisorSandbox(t, "redis-server")
			neighbour := mustSupervise(t, systemTether, tmp, zerolog.Nop())

			parent := exec.Command(self, "-test.run=^TestSupervisedServerDiesWithItsParent$")
			parent.Env = append(os.Environ(), role+"="+name)
			_, err1 := parent.StdinPipe()
			stdout, err2 := parent.StdoutPipe()
			if err := parent.Start(); err != nil || err1 != nil || err2 != nil {
				t.Fatal(err, err1, err2)
			}
			kill := func() {
				_ = parent.Process.Kill()
				_ = parent.Wait()
			}
			defer kill()
			socket, err := bufio.NewReader(stdout).ReadString('\n')
			if err != nil {
				t.Fatal(err)
			}
			socket = strings.TrimSpace(socket)
			c, pid := supervisedClient(t, socket, 0)

			kill()
			if _, err := c.TryReceive(); err == nil || os.IsTimeout(err) {
				_ = syscall.Kill(pid, syscall.SIGKILL)
				t.Fatalf("the server outlived its parent: %v", err)
			}

			mustSupervise(t, systemTether, tmp, zerolog.Nop()).Stop()
			if left := serverHomesIn(t, tmp); len(left) != 1 || left[0] != neighbour.home.path {
				t.Errorf("the next start left %v, want only the live %s", left, neighbour.home.path)
			}
		})
	}
}

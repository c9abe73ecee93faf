package backend

import (
	"context"
	"errors"
	"fmt"
	"os/exec"
	"runtime"
	"strconv"
	"syscall"
	"time"

	"github.com/rs/zerolog"

	"github.com/aofproxy/aofproxy/internal/config"
)

const (
	// A server that lived this long is restarted at once. Shorter lives double
	// the pause, so that a crash loop does not take a core.
	steadyLife      = time.Second
	minRestartPause = 25 * time.Millisecond
	maxRestartPause = time.Second

	// A server that never gets as far as listening will not be cured by waiting.
	maxFailedStarts = 5

	// Every client has a backend connection; lanes and our own come on top.
	spareBackendClients = 1000
)

// Supervisor runs a private server that holds nothing on disk, and starts
// another whenever it dies. Restoring its data is the business of whoever
// connects, as with any backend.
type Supervisor struct {
	binary string
	home   *serverHome
	tether tether
	log    zerolog.Logger

	stop   context.CancelFunc
	done   chan struct{}
	failed chan error
}

// Supervise starts redis-server, or else valkey-server, from PATH. It does not
// wait for the server to listen. The data folder dir gets the socket only if no
// temporary folder can take it.
func Supervise(dir string, log zerolog.Logger) (*Supervisor, error) {
	return superviseWith(systemTether, dir, log)
}

func superviseWith(tie tether, dir string, log zerolog.Logger) (*Supervisor, error) {
	binary, err := findServerBinary()
	if err != nil {
		return nil, err
	}
	home, err := newServerHome(dir)
	if err != nil {
		return nil, err
	}
	ctx, stop := context.WithCancel(context.Background())
	s := &Supervisor{
		binary: binary, home: home, tether: tie, log: log,
		stop: stop, done: make(chan struct{}), failed: make(chan error, 1),
	}
	go s.keepAlive(ctx)
	return s, nil
}

func findServerBinary() (string, error) {
	for _, name := range []string{"redis-server", "valkey-server"} {
		if path, err := exec.LookPath(name); err == nil {
			return path, nil
		}
	}
	return "", errors.New("neither redis-server nor valkey-server is on PATH: " +
		"install one (apt-get install redis-server, or brew install redis), or name a running one with --backend")
}

// Endpoint is the server's address. It stays the same across restarts.
func (s *Supervisor) Endpoint() config.Endpoint {
	return config.Endpoint{Network: "unix", Address: s.home.socket()}
}

// Failed delivers an error if the server keeps dying before it listens. No
// further one is started then.
func (s *Supervisor) Failed() <-chan error { return s.failed }

// Stop ends the server, waits for it and removes its folder. It may be called
// more than once.
func (s *Supervisor) Stop() {
	s.stop()
	<-s.done
}

func (s *Supervisor) keepAlive(ctx context.Context) {
	// Linux sends the parent-death signal when the thread that forked ends, not
	// the process. This one must therefore last as long as its children.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	defer close(s.done)
	defer s.home.remove()

	var pause time.Duration
	for failedStarts := 0; ; {
		began := time.Now()
		output := &serverOutput{log: s.log}
		err := s.runServer(ctx, output)
		if ctx.Err() != nil {
			return
		}
		if output.listened {
			failedStarts = 0
		} else if failedStarts++; failedStarts == maxFailedStarts {
			s.failed <- fmt.Errorf("%s died %d times at start (%w)%s; repair it, or name another backend with --backend",
				s.binary, failedStarts, err, output.lastWords())
			return
		}
		if pause = min(max(2*pause, minRestartPause), maxRestartPause); time.Since(began) >= steadyLife {
			pause = 0
		}
		s.log.Warn().Err(err).Dur("pause", pause).Msg("the supervised backend died; starting another")
		select {
		case <-ctx.Done():
			return
		case <-time.After(pause):
		}
	}
}

// runServer runs one server to its end, and returns what ended it.
func (s *Supervisor) runServer(ctx context.Context, output *serverOutput) error {
	if err := s.home.empty(); err != nil {
		return err
	}
	cmd := exec.CommandContext(ctx, s.binary,
		"--port", "0",
		"--unixsocket", s.home.socket(),
		"--unixsocketperm", "700",
		"--dir", s.home.path,
		"--save", "",
		"--appendonly", "no",
		"--rdb-del-sync-files", "yes",
		"--maxclients", strconv.Itoa(config.Default().MaxClients+spareBackendClients),
		// A crash report quotes the running command, and would bring it into our log.
		"--crash-log-enabled", "no",
	)
	cmd.Stdout, cmd.Stderr = output, output
	// A child that the server forked may keep the output open after its death.
	cmd.WaitDelay = 100 * time.Millisecond
	// In our process group, Ctrl-C would end the server while we still drain into it.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	// The server has nothing to save, so there is nothing to be gentle for.
	cmd.Cancel = func() error {
		group := cmd.SysProcAttr.Pgid
		if group == 0 {
			group = cmd.Process.Pid
		}
		return syscall.Kill(-group, syscall.SIGKILL)
	}
	release, err := s.tether(cmd.SysProcAttr)
	if err != nil {
		return err
	}
	defer release()
	if err := cmd.Start(); err != nil {
		return err
	}
	s.log.Info().Str("binary", s.binary).Int("pid", cmd.Process.Pid).Str("socket", s.home.socket()).Msg("started a supervised backend")
	err = cmd.Wait()
	output.flush()
	if err == nil {
		return errors.New("exit status 0")
	}
	return err
}

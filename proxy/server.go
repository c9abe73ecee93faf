package proxy

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/panjf2000/gnet/v2"
	"github.com/rs/zerolog"

	"github.com/aofproxy/aofproxy/internal/backend"
	"github.com/aofproxy/aofproxy/internal/config"
	"github.com/aofproxy/aofproxy/internal/report"
	"github.com/aofproxy/aofproxy/internal/shadow"
	"github.com/aofproxy/aofproxy/persist"
	"github.com/aofproxy/aofproxy/persist/vfs"
)

// drainTimeout bounds the wait for commands in flight at shutdown. Those that
// outlast it are never acknowledged.
const drainTimeout = 5 * time.Second

// Server is one proxy with its log.
type Server struct {
	logger   zerolog.Logger
	dir      string
	closeLog func() error
	log      *persist.Log

	// Shared between goroutines.
	engine     *gnet.Client
	loop       atomic.Pointer[loopHandle]
	workers    sync.WaitGroup
	life       context.Context // ends after the drain
	fail       context.CancelCauseFunc
	askToStop  context.CancelFunc
	roundAsked atomic.Bool
	connected  atomic.Int64 // clients, counted from accept
	maxClients atomic.Int64
	rejected   atomic.Int64
	serving    atomic.Bool
	progress   progress
	lastReport atomic.Pointer[report.Report]

	// The rest belongs to the loop.
	settings config.Settings
	// Both are milliseconds, read when the current event began. now counts from
	// origin and never jumps; wall is Unix time.
	now, wall int64
	origin    time.Time
	session   *session
	shadow    *shadow.Keyspace // nil while another goroutine loads, restores or adopts
	ledger    *ledger
	turn      turn
	waitlist  waitlist
	scripts   scripting
	appended  persist.Position
	clients   map[*client]struct{}
	lanes     map[backend.Login]*lane

	unflushed   []*link        // have commands to send
	unsentCalls int            // in them
	resumable   queue[*client] // may go on with their input
	fresh       queue[*client] // have new output
	held        []*client      // have output that waits for the log

	logErr        error // why writes get MISCONF
	diskTrouble   bool  // at the last tick, which also notices a stall
	backlogged    bool  // the disk is too far behind to admit writes
	rereading     bool
	syncNext      bool // the next records must reach the disk before any reply
	jobs          jobs
	saveAtExit    *bool         // as SHUTDOWN decided
	loginRequired bool          // a new connection needed a password when last seen
	drained       chan struct{} // non-nil from the start of the drain
	counts        report.Counts
	port          int
	ticks         int64
	tally         tally

	// Scratch space.
	args, keys [][]byte
}

// Open locks the data folder and returns a server, which must then be Run or closed.
func Open(settings config.Settings, logger zerolog.Logger) (*Server, error) {
	return open(settings, logger, nil)
}

func open(settings config.Settings, logger zerolog.Logger, fs vfs.FS) (*Server, error) {
	s := &Server{
		settings: settings,
		dir:      settings.Persistence.Dir,
		origin:   time.Now(),
		logger:   logger,
		ledger:   newLedger(),
		waitlist: newWaitlist(),
		clients:  map[*client]struct{}{},
		lanes:    map[backend.Login]*lane{},
	}
	var err error
	s.log, err = persist.Open(persist.Options{Settings: settings.Persistence, FS: fs, Logger: logger, Notify: s.askRound})
	if err != nil {
		return nil, err
	}
	s.closeLog = sync.OnceValue(s.log.Close)
	return s, nil
}

// Close releases the folder of a server that is not running.
func (s *Server) Close() error { return s.closeLog() }

// Run serves until ctx ends or a client sends SHUTDOWN, then drains the commands in flight and syncs the
// log. It returns early, with the cause, when it cannot go on safely.
func (s *Server) Run(ctx context.Context) (err error) {
	settings := s.settings
	defer func() { err = errors.Join(err, s.Close()) }()

	listener, err := s.listen(ctx)
	if err != nil {
		return err
	}
	defer listener.Close()

	var backendFailed <-chan error
	if settings.Backend.Network == "" {
		supervisor, err := backend.Supervise(settings.Persistence.Dir, s.logger)
		if err != nil {
			return err
		}
		defer supervisor.Stop()
		settings.Backend, backendFailed = supervisor.Endpoint(), supervisor.Failed()
	}

	ctx, s.askToStop = context.WithCancel(ctx)
	defer s.askToStop()
	s.life, s.fail = context.WithCancelCause(context.WithoutCancel(ctx))
	defer s.fail(nil)
	if err := s.startLoop(); err != nil {
		return fmt.Errorf("starting the event loop: %w", err)
	}
	s.logger.Info().Stringer("listen", listener.Addr()).Stringer("backend", settings.Backend).
		Str("dir", settings.Persistence.Dir).Stringer("appendfsync", settings.Persistence.Fsync).Msg("listening")
	s.workers.Go(func() { s.accept(listener) })
	s.workers.Go(func() { s.fail(s.keepBackend(settings)) })
	s.workers.Go(s.tick)

	select {
	case <-ctx.Done():
		s.drain(listener)
		err = s.finalSave()
	case <-s.life.Done():
		err = context.Cause(s.life)
	case err = <-backendFailed:
	}
	s.stop(listener)
	return err
}

// drain stops taking commands, and waits until those taken are answered.
func (s *Server) drain(listener net.Listener) {
	s.logger.Info().Msg("shutting down")
	_ = listener.Close()
	drained := make(chan struct{}, 1)
	s.post(func() {
		s.drained = drained
		s.serving.Store(false)
	})
	select {
	case <-drained:
	case <-s.life.Done():
	case <-time.After(drainTimeout):
		s.logger.Warn().Msg("giving up on replies that are still due")
	}
}

func (s *Server) stop(listener net.Listener) {
	_ = listener.Close()
	s.fail(nil)
	s.onLoop(func() {
		s.dropSession(nil)
		for c := range s.clients {
			s.kill(c)
		}
	})
	s.workers.Wait()
	// The log needs the loop to end a rewrite. Run reports the error.
	_ = s.Close()
	s.loop.Swap(nil).close()
	_ = s.engine.Stop()
}

package backend

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"github.com/aofproxy/aofproxy/internal/config"
	"github.com/aofproxy/aofproxy/internal/resp"
	"github.com/aofproxy/aofproxy/internal/script"
)

// namePrefix starts the names of our connections, and marks our own commands.
const namePrefix = "aofproxy-"

// IsOwnCommand reports whether a line of MONITOR shows the upkeep of our connections.
func IsOwnCommand(line []byte) bool {
	return bytes.Contains(line, []byte(`"SETNAME" "`+namePrefix)) || bytes.Contains(line, []byte(`] "PING" "`+namePrefix)) ||
		bytes.Contains(line, []byte(`] "INFO" "server" "`+namePrefix))
}

// greetTimeout bounds one attempt of Connect, so that a peer that accepts and
// says nothing shows up in the log.
const greetTimeout = 10 * time.Second

// Session is the proxy's tie to one backend process. It is safe for concurrent use.
type Session struct {
	endpoint config.Endpoint
	log      zerolog.Logger
	waiting  zerolog.Logger // log, thinned out for retry loops

	runID, version string
	cluster        bool
	// headStart is set from HeadStart until Reconcile takes it over.
	headStart *headStart
	clock     clock
	dialect   script.Dialect
	// folderPrefix starts the names of all connections that serve this folder,
	// and ownPrefix those of this session.
	folderPrefix, ownPrefix string

	// Three connections, so that neither Verify nor Do waits behind bulk work.
	watch, control, data *link

	password atomic.Pointer[string] // set at run time
	noDryRun atomic.Bool            // ACL DRYRUN is not to be had
	noHello  atomic.Bool            // HELLO is renamed away
	setAside atomic.Int64           // keys of lost slots
	hushed   atomic.Bool            // no heartbeats, while the backend's input is being watched

	mu        sync.Mutex
	nextProbe *probe // asked for, and not yet sent
	probes    chan *probe

	life    context.Context
	end     context.CancelFunc
	workers sync.WaitGroup
}

// Connect waits until the backend answers, and checks that it can be served.
// dir is the data folder, which goes into the names of the connections.
func Connect(ctx context.Context, ep config.Endpoint, dir string, log zerolog.Logger) (*Session, error) {
	waiting := log.Sample(&zerolog.BurstSampler{Burst: 1, Period: 5 * time.Second})
	start := time.Now()
	for {
		s := newSession(ep, dir, log, waiting)
		err := s.start(ctx)
		if err == nil {
			return s, nil
		}
		s.Close()
		switch {
		case ctx.Err() != nil:
			return nil, ctx.Err()
		case errors.Is(err, fs.ErrPermission) && ep.Network == "unix" && time.Since(start) > time.Second:
			// Redis sets the mode of its socket just after making it, hence the grace.
			return nil, fmt.Errorf("backend %s: permission denied: check the backend's unixsocketperm and the socket's owner", ep)
		case !errors.Is(err, ErrGone) && !errors.Is(err, errNotNow) && !errors.Is(err, context.DeadlineExceeded):
			return nil, fmt.Errorf("backend %s: %w", ep, err)
		}
		// A backend that starts beside the proxy needs a moment, which is no news.
		if time.Since(start) > time.Second {
			waiting.Warn().Err(err).Stringer("backend", ep).Msg("waiting for the backend")
		}
		if err := sleep(ctx, retryPause); err != nil {
			return nil, err
		}
	}
}

func newSession(ep config.Endpoint, dir string, log, waiting zerolog.Logger) *Session {
	folder := sha256.Sum256([]byte(dir))
	s := &Session{
		endpoint:     ep,
		log:          log,
		waiting:      waiting,
		folderPrefix: fmt.Sprintf("%s%x-", namePrefix, folder[:6]),
		probes:       make(chan *probe, 1),
	}
	s.ownPrefix = s.folderPrefix + strings.ToLower(rand.Text()[:10]) + "-"
	s.watch, s.control, s.data = newLink(s, "watch"), newLink(s, "control"), newLink(s, "data")
	s.life, s.end = context.WithCancel(context.Background())
	return s
}

func (s *Session) start(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, greetTimeout)
	defer cancel()
	c, err := dial(ctx, s.endpoint)
	if err != nil {
		return err
	}
	if err := c.during(ctx, func() error { return s.identify(c) }); err != nil {
		c.Close()
		return err
	}
	<-s.watch.slot
	s.watch.slot <- c
	s.workers.Go(s.answerProbes)
	for _, l := range []*link{s.watch, s.control, s.data} {
		if err := l.try(ctx, ping); err != nil {
			return err
		}
		s.workers.Go(func() { l.maintain(s.life) })
	}
	return nil
}

// identify learns which process this session is tied to.
func (s *Session) identify(c *Conn) error {
	if err := s.login(c, s.watch.role); err != nil {
		return err
	}
	in, err := c.info()
	if err != nil {
		return err
	}
	if err := in.usable(); err != nil {
		return err
	}
	s.runID, s.version = in["run_id"], cmp.Or(in["valkey_version"], in["redis_version"])
	s.cluster = in.mode() == "cluster"
	s.dialect = script.DialectOf(s.version, in["valkey_version"] != "")
	if err := s.clock.set(c); err != nil {
		return err
	}
	return s.warnOfPersistence(c, in)
}

func (s *Session) warnOfPersistence(c *Conn, in info) error {
	// Only CONFIG shows the save rules. Without it, what they did has to do.
	snapshots := in.number("rdb_saves") > 0 || in.number("rdb_last_load_keys_loaded") > 0
	r, err := c.do("CONFIG", "GET", "save")
	if err != nil {
		return err
	}
	if r.Len() == 2 {
		snapshots = len(r.At(1).Bytes()) > 0
	}
	if aof := in["aof_enabled"] == "1"; aof || snapshots {
		s.log.Warn().Bool("appendonly", aof).Bool("snapshots", snapshots).
			Msg("the backend has its own persistence on, so after a restart it will hold data that conflicts with the log: " +
				`run it with save "" and appendonly no`)
	}
	return nil
}

// OwnLogin returns the login for the proxy's own connections.
func (s *Session) OwnLogin() Login {
	user, password := s.endpoint.User, s.endpoint.Password
	if changed := s.password.Load(); changed != nil {
		user, password = "", *changed
	}
	return Login{User: user, Password: password, Explicit: user != "" || password != "", Protocol: 2}
}

// FollowPassword notes that a client has set requirepass, so that the session
// can still dial. The next session starts from the settings again.
func (s *Session) FollowPassword(password string) {
	if user := s.endpoint.User; user == "" || user == "default" {
		s.password.Store(&password)
		s.log.Warn().Msg("a client changed the password that the proxy uses; if the backend keeps it, change backend-password too")
	}
}

// login makes c one of the proxy's own connections.
func (s *Session) login(c *Conn, role string) error {
	g, err := s.greet(c, role, s.OwnLogin())
	if err == nil && g.Refusal != nil {
		return refusal("AUTH", g.Refusal)
	}
	// If a password is wanted and none was given, the next command says so.
	return err
}

// RunID returns the run_id of the backend's process.
func (s *Session) RunID() string { return s.runID }

// InCluster reports whether the backend is a node of a cluster.
func (s *Session) InCluster() bool { return s.cluster }

// Version returns the backend's version: Valkey's own, if it is Valkey.
func (s *Session) Version() string { return s.version }

// Name returns the name for a connection in the given role. It is how a later
// session finds what this one left behind.
func (s *Session) Name(role string) string { return s.ownPrefix + role }

// Close ends all calls with ErrGone and closes the session's own connections,
// but not those that Open returned.
func (s *Session) Close() {
	s.end()
	s.workers.Wait()
	for _, l := range []*link{s.watch, s.control, s.data} {
		l.close()
	}
}

// call runs f under a context that Close ends too.
func (s *Session) call(ctx context.Context, f func(context.Context) error) error {
	if s.life.Err() != nil {
		return errClosed
	}
	inner, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(s.life, cancel)()
	err := f(inner)
	switch {
	case !errors.Is(err, context.Canceled) && !errors.Is(err, ErrGone):
		return err
	case ctx.Err() != nil:
		return ctx.Err()
	case s.life.Err() != nil:
		return errClosed
	}
	return err
}

// Do runs one command as the proxy's own user, in RESP2 and database 0. It must
// leave no state on the connection. An error reply is a reply. The command is
// never sent twice, so after ErrGone it may or may not have run.
func (s *Session) Do(ctx context.Context, args ...[]byte) (resp.Reply, error) {
	var reply resp.Reply
	err := s.call(ctx, func(ctx context.Context) error {
		return s.control.once(ctx, func(c *Conn) error {
			r, err := c.exchange(resp.AppendCommand(nil, args...))
			reply = bytes.Clone(r)
			return err
		})
	})
	if err != nil {
		return nil, err
	}
	return reply, nil
}

// probe is one round trip, shared by all who asked before it was sent.
type probe struct {
	done chan struct{}
	err  error
}

// Verify returns nil only if the session's process was alive after the call
// began. It waits for a backend that is silent.
func (s *Session) Verify(ctx context.Context) error {
	s.mu.Lock()
	if s.nextProbe == nil {
		s.nextProbe = &probe{done: make(chan struct{})}
		s.probes <- s.nextProbe
	}
	p := s.nextProbe
	s.mu.Unlock()
	select {
	case <-p.done:
		return p.err
	case <-ctx.Done():
		return ctx.Err()
	case <-s.life.Done():
		return errClosed
	}
}

func (s *Session) answerProbes() {
	for {
		select {
		case <-s.life.Done():
			return
		case p := <-s.probes:
			// Who asks from here on needs a later PING than this one.
			s.mu.Lock()
			s.nextProbe = nil
			s.mu.Unlock()
			if p.err = s.watch.run(s.life, ping); s.life.Err() != nil {
				return
			}
			close(p.done)
		}
	}
}

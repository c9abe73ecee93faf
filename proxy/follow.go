package proxy

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/aofproxy/aofproxy/internal/backend"
	"github.com/aofproxy/aofproxy/internal/command"
	"github.com/aofproxy/aofproxy/internal/resp"
	"github.com/aofproxy/aofproxy/internal/script"
	"github.com/aofproxy/aofproxy/internal/shadow"
	"github.com/aofproxy/aofproxy/persist/rdb"
)

const (
	// Each full sync forks the backend, so the pause after a failed one doubles.
	firstSyncPause = time.Second
	maxSyncPause   = 10 * time.Minute
)

// follower keeps the shadow and the log at a replica's data, as a replica of it.
// Its fields belong to its goroutine, and to the loop while that waits for it.
type follower struct {
	server  *Server
	session *session
	ctx     context.Context
	cancel  context.CancelFunc
	done    chan struct{}

	// place is zero while the log is stale.
	place    backend.Place
	replayer *shadow.Replayer
	args     [][]byte

	// promoted belongs to the loop: writes are waiting for the stream.
	promoted bool
}

func (s *Server) follow(b *session) *follower {
	f := &follower{server: s, session: b, done: make(chan struct{})}
	f.ctx, f.cancel = context.WithCancel(b.ctx)
	go func() {
		defer close(f.done)
		f.run()
	}()
	return f
}

func (f *follower) stop() {
	if f != nil {
		f.cancel()
		<-f.done
	}
}

func (f *follower) run() {
	s, b := f.server, f.session
	var hidden bool
	if s.within(b, func() { hidden = b.facts.hidden }) == nil && !hidden {
		const setting = "rdb-del-sync-files"
		if r, _ := b.Query(f.ctx, "CONFIG", "GET", setting); r.Field(setting).Text() == "no" {
			s.logger.Warn().Msg("the backend is a replica, and would load the dump.rdb of its last sync at its next start: set " + setting + " yes")
		}
	}
	for syncPause := firstSyncPause; f.ctx.Err() == nil; {
		began, pause := time.Now(), rolePeriod
		switch err := f.followOnce(); {
		case f.ctx.Err() != nil:
		case err == nil:
			pause = 0
		case errors.Is(err, backend.ErrGone):
			b.cancel(err)
		case !errors.Is(err, backend.ErrLater):
			if time.Since(began) > maxSyncPause {
				syncPause = firstSyncPause
			}
			if pause, syncPause = syncPause, min(2*syncPause, maxSyncPause); errors.Is(err, backend.ErrNoStream) {
				pause = maxSyncPause
			}
			s.logger.Warn().Err(err).Dur("retry", pause).
				Msg("cannot follow the backend, which is a replica: the log is stale, and the backend is adopted if it is promoted")
			if err := f.giveUpPlace(); err != nil {
				b.cancel(err)
			}
			_ = s.within(b, s.beReady)
		}
		b.lookAtRole()
		select {
		case <-f.ctx.Done():
		case <-time.After(pause):
		}
	}
}

// followOnce returns nil when a stream ends, and ErrLater if none is to be had now.
func (f *follower) followOnce() error {
	s, b := f.server, f.session
	if f.place == (backend.Place{}) {
		now, err := b.Standing(f.ctx)
		if err != nil {
			return err
		}
		if !now.Linked {
			return cmp.Or(s.within(b, s.beReady), backend.ErrLater)
		}
	}
	stream, resumed, err := b.Follow(f.ctx, f.place)
	if err != nil {
		return err
	}
	defer stream.Close()
	if !resumed {
		if err := f.sync(stream); err != nil {
			return err
		}
	}
	var commands []byte
	for broken := error(nil); ; commands, broken = stream.Next() {
		var failure error
		if err := s.when(b, func() bool { return f.ctx.Err() != nil || s.log.Backlog() <= maxBacklog }, func() {
			if failure = f.apply(commands); failure != nil {
				// Half a transaction must not reach the log, and nothing is to follow it.
				b.role.stale, b.heldData = true, hasData(s.shadow)
				return
			}
			f.place, b.role.place, b.role.advanced = stream.Place, stream.Place, s.now
		}); err != nil {
			return err
		}
		if failure == nil && errors.Is(broken, backend.ErrLater) {
			return nil
		}
		if err := cmp.Or(failure, broken); err != nil {
			return err
		}
	}
}

// giveUpPlace makes the log stale.
func (f *follower) giveUpPlace() error {
	s, b := f.server, f.session
	f.place, f.replayer = backend.Place{}, nil
	if err := s.when(b, func() bool { return s.turn.holder == nil && !s.shadow.Open() }, s.letShadowGo); err != nil {
		return err
	}
	s.log.StopRewrite()
	if !s.log.Exists() || s.log.Stale() {
		return nil
	}
	return s.log.MarkStale(b.RunID())
}

// sync replaces the log with the backend's snapshot.
func (f *follower) sync(stream *backend.Stream) error {
	s, b := f.server, f.session
	if err := f.giveUpPlace(); err != nil {
		return err
	}
	began := time.Now()
	snapshot, err := stream.Snapshot()
	if err != nil {
		return err
	}
	ks, db, err := s.log.ReadSnapshot(f.ctx, snapshot)
	if err != nil {
		return err
	}
	// A replica that was promoted empty has a snapshot too, and is to be restored.
	if now, err := b.Standing(f.ctx); err != nil || !now.Replica {
		return cmp.Or(err, backend.ErrLater)
	}
	_, libraries := ks.LibrarySources()
	for _, code := range libraries {
		if err := ks.PutLibrary(script.Unwrap(code)); err != nil {
			return err
		}
	}
	// An empty master may be one that has just lost its data, so what it wipes is kept for good.
	var heldData bool
	if err := s.within(b, func() { heldData = b.heldData }); err != nil {
		return err
	}
	if err := s.log.Replace(f.ctx, ks, b.RunID(), heldData && !hasData(ks)); err != nil {
		return err
	}
	f.replayer = ks.ReplayerIn(db)
	return s.when(b, func() bool { return s.turn.holder == nil && !s.shadow.Open() }, func() {
		s.useShadow(ks)
		b.role.stale, b.role.place = false, stream.Place
		s.counts.ReplicaSyncs++
		s.logger.Info().Int("keys", ks.Stats().Keys).Dur("took", time.Since(began)).Msg("following the backend, which is a replica")
		s.beReady()
	})
}

func hasData(ks *shadow.Keyspace) bool {
	stats := ks.Stats()
	return stats.Keys+stats.Libraries > 0
}

// apply runs on the loop. After an error the shadow is of no more use.
func (f *follower) apply(commands []byte) error {
	ks, inTransaction := f.server.shadow, false
	defer func() { clear(f.args) }()
	for len(commands) > 0 {
		n, _ := new(resp.Scanner).Scan(commands)
		f.args, commands = resp.Split(commands[:n], f.args[:0]), commands[n:]
		var err error
		switch name := f.args[0]; {
		case resp.Is(name, "multi") && !inTransaction, resp.Is(name, "exec") && inTransaction:
			if inTransaction = !inTransaction; inTransaction {
				ks.Begin()
			} else {
				ks.End()
			}
		case resp.Is(name, "replconf"), resp.Is(name, "cluster"):
		case resp.Is(name, "function"):
			err = f.applyFunction(f.args)
		default:
			err = f.replayer.Follow(f.args, f.server.wall)
		}
		if err != nil {
			if inTransaction {
				ks.End()
			}
			return fmt.Errorf("in the replication stream: %w", err)
		}
	}
	return nil
}

// applyFunction logs libraries as their clients wrote them. The master holds them wrapped.
func (f *follower) applyFunction(args [][]byte) error {
	switch spec, last := command.Lookup(args), len(args)-1; {
	case spec == nil || !spec.Accepts(len(args)):
	case spec.Name == "function|load":
		args = append(slices.Clone(args[:last]), script.Unwrap(args[last]))
	case spec.Name == "function|restore":
		var sources [][]byte
		_, err := rdb.RewriteLibraries(args[2], func(code []byte) []byte {
			sources = append(sources, script.Unwrap(code))
			return nil
		})
		if err == nil {
			_, err = f.server.shadow.RestoreLibraries(f.replayer.DB(), sources, resp.Is(args[last], "flush"))
		}
		return err
	}
	return f.replayer.Follow(args, f.server.wall)
}

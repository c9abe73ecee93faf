package backend

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"runtime"
	"strings"
	"time"

	"github.com/aofproxy/aofproxy/internal/config"
	"github.com/aofproxy/aofproxy/internal/shadow"
)

// Store is the log, as far as Reconcile needs it.
type Store interface {
	Exists() bool
	Foreign() bool
	Binding() (runID string, restoring bool)
	Bind(runID string, restoring bool) error
	Replace(ctx context.Context, ks *shadow.Keyspace, runID string, keep bool) error
	SetAside(ctx context.Context, ks *shadow.Keyspace) (path string, err error)
	Stale() bool
	Migrations() map[int]string
	NoteMigrations(targets map[int]string) error
	SetAsideSlots(ctx context.Context, ks *shadow.Keyspace) (path string, err error)
}

// Progress hears how many keys a phase, "restore" or "adopt", has dealt with.
// It is called often, on Reconcile's goroutine, and may start again from zero.
type Progress func(phase string, done, total int64)

const (
	phaseRestore = "restore"
	phaseAdopt   = "adopt"
)

// size is an amount of data.
type size struct{ keys, libraries int }

func (z size) hasData() bool { return z != size{} }

func (z size) String() string {
	return fmt.Sprintf("%d keys and %d function libraries", z.keys, z.libraries)
}

func liveSize(ks *shadow.Keyspace, at time.Time) size {
	keys, libraries := ks.Live(at.UnixMilli())
	return size{keys, libraries}
}

// Reconcile makes the backend and the log agree, and returns the keyspace to
// serve with: ks, which holds the log, or one read from the backend. The caller
// owns ks, and lets no client at the backend meanwhile. ks may be left with records
// to log, and after an error is of no more use. A backend that is a replica, or becomes one, gives ErrReplica.
func (s *Session) Reconcile(ctx context.Context, store Store, ks *shadow.Keyspace, onConflict config.Conflict, p Progress) (*shadow.Keyspace, error) {
	if p == nil {
		p = func(string, int64, int64) {}
	}
	r := reconciler{Session: s, store: store, ks: ks, choice: onConflict, progress: p}
	r.begun, s.headStart = s.headStart, nil
	defer ks.EndHandover()
	err := s.call(ctx, r.run)
	if err == nil {
		return r.ks, nil
	}
	if !errors.Is(err, ErrGone) && ctx.Err() == nil {
		// Whatever was refused, a demotion explains it.
		err = cmp.Or(s.Leads(ctx), err)
	}
	return nil, err
}

type reconciler struct {
	*Session
	store    Store
	ks       *shadow.Keyspace
	choice   config.Conflict
	progress Progress
	begun    *headStart // if the restore can go on from it
}

func (r *reconciler) run(ctx context.Context) error {
	boundTo, restoring := r.store.Binding()
	now := situation{
		logExists: r.store.Exists(),
		foreign:   r.store.Foreign(),
		recorded:  boundTo == r.runID,
		restoring: restoring,
		stale:     r.store.Stale(),
	}
	standing, err := r.Standing(ctx)
	if err != nil {
		return err
	}
	now.inherited = standing.inherited()
	if err := r.data.run(ctx, checkReadable); err != nil {
		return err
	}
	if r.begun != nil {
		if holds, err := r.begun.holds(ctx, r.Session); err != nil {
			return err
		} else if !holds || !r.ks.HandsOver() {
			r.begun = nil
		}
	}
	// Loading the log may have taken long.
	if err := r.data.run(ctx, r.clock.set); err != nil {
		return err
	}
	if now.recorded && r.begun == nil {
		if err := r.fence(ctx); err != nil {
			return err
		}
	}
	held, err := r.measure(ctx, false)
	if err != nil {
		return err
	}
	next := r.decideWith(&now, held)
	if next == adopt && held.hasData() && r.choice != config.ConflictLog && r.ks.Stats().Bytes > largeLog {
		return r.adoptInPlace(ctx, now)
	}
	var copied *shadow.Keyspace
	if next == adopt || next == backendWins || next == logWins {
		if copied, err = r.copyBackend(ctx, r.progress); err != nil {
			return err
		}
		// The backend may have lost its data since it was measured, and what
		// replaces the log is the copy. So the copy is what must be judged.
		held = liveSize(copied, r.Now())
		next = r.decideWith(&now, held)
	}
	if next == logWins || next == backendWins {
		r.log.Warn().Stringer("on-conflict", r.choice).Stringer("log", liveSize(r.ks, r.Now())).Stringer("backend", held).
			Msg("CONFLICT settled by --on-conflict=" + r.choice.String() + ": " + now.conflict() +
				". The losing data is kept in history/. Remove the setting now, or it will settle the next conflict unasked")
	}
	if next == bind && len(r.store.Migrations()) > 0 {
		next = restore // which takes them up again
	}
	switch next {
	case bind:
		return r.store.Bind(r.runID, false)
	case adopt, backendWins:
		// An empty master may be one that had just lost its data.
		return r.adopt(ctx, copied, next == backendWins || (now.stale && now.logHasData && !held.hasData()))
	case logWins:
		if held.hasData() {
			path, err := r.store.SetAside(ctx, copied)
			if err != nil {
				return fmt.Errorf("saving the backend's data before emptying it: %w", err)
			}
			r.log.Warn().Str("path", path).Msg("saved the backend's data before emptying it")
		}
		return r.restore(ctx, held)
	case restore:
		return r.restore(ctx, held)
	default:
		return r.refuse(ctx, now, liveSize(r.ks, r.Now()))
	}
}

// decideWith completes the situation with the data on both sides.
func (r *reconciler) decideWith(now *situation, held size) action {
	at := r.Now()
	if now.mirrored() {
		// This backend is right to have expired keys that the log still gives a moment.
		at = at.Add(shadow.MaxSlack * time.Millisecond)
	}
	now.logHasData, now.backendHasData = liveSize(r.ks, at).hasData(), held.hasData()
	return decide(*now, r.choice)
}

// largeLog is the size of data from which the log's is let go before an adoption.
const largeLog = 16 << 20

// adoptInPlace needs no memory for two keyspaces. It serves where the log's data
// cannot win, even if the backend loses its own meanwhile.
func (r *reconciler) adoptInPlace(ctx context.Context, now situation) error {
	logged := liveSize(r.ks, r.Now())
	r.ks.Release()
	runtime.GC()
	copied, err := r.copyBackend(ctx, r.progress)
	if err != nil {
		return err
	}
	now.backendHasData = liveSize(copied, r.Now()).hasData()
	if decide(now, r.choice) == refuse {
		return r.refuse(ctx, now, logged)
	}
	return r.adopt(ctx, copied, now.logHasData && !now.backendHasData)
}

func (r *reconciler) adopt(ctx context.Context, copied *shadow.Keyspace, keep bool) error {
	if err := r.store.Replace(ctx, copied, r.runID, keep); err != nil {
		return fmt.Errorf("writing the backend's data to the log: %w", err)
	}
	r.ks = copied
	z := liveSize(copied, r.Now())
	r.log.Info().Int("keys", z.keys).Int("libraries", z.libraries).Msg("adopted the backend's data")
	return r.WrapLibraries(ctx)
}

func (r *reconciler) restore(ctx context.Context, held size) error {
	if r.store.Stale() {
		r.log.Warn().Msg("restoring the log of a replica that was not following its master; it lacks what the master wrote since")
	}
	var slots *slotMap
	if r.cluster {
		var err error
		if slots, err = r.awaitCluster(ctx); err != nil {
			return err
		}
	}
	start := time.Now()
	// From the first change to the last, the backend holds neither its own data
	// nor the log's. Only this record tells the next start so.
	if err := r.store.Bind(r.runID, true); err != nil {
		return err
	}
	if held.hasData() && r.begun == nil {
		if err := r.data.run(ctx, empty); err != nil {
			return fmt.Errorf("emptying the backend: %w", err)
		}
	}
	if r.cluster {
		if err := r.readySlots(ctx, slots); err != nil {
			return err
		}
	}
	z, err := r.push(ctx, r.ks, served, slots, r.begun, r.progress)
	if err != nil {
		return fmt.Errorf("restoring the log into the backend: %w", err)
	}
	if err := r.resumeMigrations(ctx); err != nil {
		return err
	}
	// By a clock that has stepped since, the wrong keys were left out as expired.
	if err := cmp.Or(r.data.run(ctx, r.checkClock), r.clock.stepped()); err != nil {
		return err
	}
	if err := r.store.Bind(r.runID, false); err != nil {
		return err
	}
	var early int
	if r.begun != nil {
		early = r.begun.given
	}
	r.log.Info().Int("keys", z.keys).Int("libraries", z.libraries).Int("while_loading", early).Dur("took", time.Since(start)).
		Msg("restored the log into the backend")
	return nil
}

func (r *reconciler) refuse(ctx context.Context, now situation, logged size) error {
	held, err := r.measure(ctx, true)
	if err != nil {
		return err
	}
	remedy := "Start once with --on-conflict=log to restore the log into the backend, " +
		"or with --on-conflict=backend to keep what the backend holds; the losing data is saved in history/"
	if now.restoring {
		remedy = "The last restore did not finish, and the backend may have reloaded that half, so --on-conflict=backend does not apply. " +
			"Start once with --on-conflict=log, which saves the backend's data in history/, or give the backend a new --dir to keep what it holds"
	}
	return fmt.Errorf("conflict: %s. The log holds %s; the backend at %s holds %s. Nothing was changed. %s",
		now.conflict(), logged, r.endpoint, held, remedy)
}

// measure sizes the backend's data. Unless exact, the count of keys is only
// good for telling none from some.
func (s *Session) measure(ctx context.Context, exact bool) (z size, err error) {
	err = s.data.run(ctx, func(c *Conn) error {
		in, err := c.info()
		if err != nil {
			return err
		}
		if err := in.leads(); err != nil {
			return err
		}
		databases, err := in.databases()
		if err != nil {
			return err
		}
		libraries, err := c.libraries()
		if err != nil {
			return err
		}
		z = size{libraries: len(libraries)}
		for _, db := range databases {
			if db.expiring == 0 {
				z.keys += int(db.keys)
				continue
			}
			err := c.scan(db.index, func(keys [][]byte) (bool, error) {
				z.keys += len(keys)
				return exact, nil
			})
			if err != nil {
				return err
			}
		}
		return nil
	})
	return z, err
}

// checkReadable finds out at the start, and not at the first doubt under
// traffic, whether keys may be read back.
func checkReadable(c *Conn) error {
	for _, name := range []string{"DUMP", "PEXPIRETIME"} {
		r, err := c.do(name, "aofproxy-permission-check")
		if err != nil {
			return err
		}
		// A user who is confined to some keys may still be allowed all that exist.
		if r.IsError() && !Redirected(r) && (!r.HasCode("NOPERM") || !strings.Contains(r.Text(), " key")) {
			return refusal(name, r)
		}
	}
	return nil
}

package persist

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
)

const bindingVersion = 1

// binding ties a log to the backend process that it mirrors.
type binding struct {
	Version   int    `json:"version"`
	RunID     string `json:"run_id"`
	Restoring bool   `json:"restoring"`
	// Stale says that the process was seen as a replica, with data that the log may lack.
	Stale bool `json:"stale,omitempty"`
	// Migrations maps each slot that a restore made stable to the node that it was moving to.
	Migrations map[int]string `json:"migrations,omitempty"`
	// Accepted is how far the log had got when another program's writes in it
	// were taken over. Kept here, it changes in one step with the run id.
	Accepted place `json:"accepted,omitzero"`
	// LoneSize is the size that a single AOF beside the log had when the folder was taken over.
	LoneSize int64 `json:"lone_aof_size,omitempty"`
	// Base is the sequence number of the base that a staged binding waits for.
	Base int64 `json:"base,omitempty"`
}

// place is an offset in an incr file.
type place struct {
	Seq    int64 `json:"seq"`
	Offset int64 `json:"offset"`
}

func (b binding) encode() []byte {
	b.Version = bindingVersion
	data, _ := json.Marshal(b) // Strings and numbers cannot fail.
	return append(data, '\n')
}

func (f folder) bindingPath() string { return f.path(f.stem + ".binding") }

// stagedBindingPath holds the binding of a log that is about to replace this
// one. It counts from the moment that the manifest names its base, so a crash
// cannot pair one log with the other's backend.
func (f folder) stagedBindingPath() string { return f.bindingPath() + ".next" }

// readBinding returns the zero binding if there is none.
func (f folder) readBinding(path string) (binding, error) {
	var b binding
	data, err := f.readSmall(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return b, nil
	case err != nil:
		return b, err
	case json.Unmarshal(data, &b) != nil || b.Version <= 0:
		return b, refuse(path, "the binding is damaged", remedyUnbind)
	case b.Version != bindingVersion:
		return b, refuse(path, fmt.Sprintf("the binding has the unknown version %d", b.Version), remedyUpgrade)
	}
	return b, nil
}

// settleBinding promotes or drops a staged binding. The manifest is durable.
func (f folder) settleBinding(live manifest) error {
	staged, err := f.readBinding(f.stagedBindingPath())
	var torn *refusalError
	if err != nil && !errors.As(err, &torn) {
		return err
	}
	if err != nil || len(live.parts) == 0 || staged.Base != live.parts[0].seq {
		return f.fs.RemoveAll(f.stagedBindingPath())
	}
	if err := f.fs.Rename(f.stagedBindingPath(), f.bindingPath()); err != nil {
		return err
	}
	return f.fs.SyncDir(f.logDir())
}

// Binding returns the run id of the backend that the log was last bound to, or
// "", and whether a restore into it was under way.
func (l *Log) Binding() (runID string, restoring bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.binding.RunID, l.binding.Restoring
}

// Foreign reports whether Load found that another program wrote the log after
// our last batch. Bind and Replace clear it, durably.
func (l *Log) Foreign() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.foreign != place{}
}

// Bind records the backend of a log that exists, in one synced write.
// The end of a restore also ends the note of migrations.
func (l *Log) Bind(runID string, restoring bool) error {
	return l.rebind(func(b *binding) {
		if b.RunID, b.Restoring, b.Stale = runID, restoring, false; !restoring {
			b.Migrations = nil
		}
	})
}

// MarkStale is Bind for a replica whose data the log does not mirror. It holds
// until the next Bind or Replace.
func (l *Log) MarkStale(runID string) error {
	return l.rebind(func(b *binding) { b.RunID, b.Restoring, b.Stale, b.Migrations = runID, false, true, nil })
}

// Stale reports whether MarkStale holds.
func (l *Log) Stale() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.binding.Stale
}

// NoteMigrations records the cluster slots that a restore is about to make
// stable, each with the node that it was moving to.
func (l *Log) NoteMigrations(targets map[int]string) error {
	return l.rebind(func(b *binding) { b.Migrations = maps.Clone(targets) })
}

// Migrations returns what NoteMigrations recorded.
func (l *Log) Migrations() map[int]string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return maps.Clone(l.binding.Migrations)
}

func (l *Log) rebind(change func(*binding)) error {
	l.mu.Lock()
	b := l.binding
	b.Version, b.Base = bindingVersion, 0
	change(&b)
	if l.foreign != (place{}) {
		b.Accepted = l.foreign
	}
	exists, closed := len(l.manifest.parts) > 0, l.closed
	l.mu.Unlock()
	if closed {
		return errClosed
	}
	if !exists {
		return errNoLog
	}

	if err := l.withSpace(func() error { return l.folder.replaceFile(l.folder.bindingPath(), b.encode()) }); err != nil {
		return fmt.Errorf("record the backend beside the log: %w", err)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	// Load may have found more meanwhile.
	if l.binding = b; l.foreign == b.Accepted {
		l.foreign = place{}
	}
	return nil
}

// BindAhead is Bind for a restore that begins before Load has ended. revert takes it back.
func (l *Log) BindAhead(runID string) (revert func() error, err error) {
	l.mu.Lock()
	old := l.binding
	l.mu.Unlock()
	return func() error { return l.rebind(func(b *binding) { *b = old }) }, l.Bind(runID, true)
}

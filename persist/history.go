package persist

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/aofproxy/aofproxy/internal/shadow"
)

// Why a log is in history/. Only the first two are ever pruned.
const (
	reasonRewrite     = "rewrite"
	reasonReplaced    = "replaced"
	reasonImported    = "imported"
	reasonLostLog     = "conflict-log"
	reasonLostBackend = "conflict-backend"
	reasonLostSlots   = "lost-slots"
)

const (
	timeLayout = "20060102T150405.000Z"
	// movingSuffix marks a generation whose files have not all arrived.
	movingSuffix = ".moving"
)

func (f folder) historyDir() string { return filepath.Join(f.dir, "history") }

type generation struct {
	name   string
	at     time.Time
	reason string // with movingSuffix, if it has that
}

// generations returns the newest first. Other names are the operator's.
func (f folder) generations() ([]generation, error) {
	names, err := f.list(f.historyDir())
	var all []generation
	for _, name := range slices.Backward(names) {
		stamp, reason, _ := strings.Cut(name, "-")
		if at, err := time.Parse(timeLayout, stamp); err == nil {
			all = append(all, generation{name, at, reason})
		}
	}
	return all, err
}

// newGeneration returns a path that sorts last, even if the clock was set back.
func (f folder) newGeneration(reason string) (string, error) {
	all, err := f.generations()
	at := time.Now().UTC().Truncate(time.Millisecond)
	if len(all) > 0 && !at.After(all[0].at) {
		at = all[0].at.Add(time.Millisecond)
	}
	return filepath.Join(f.historyDir(), at.Format(timeLayout)+"-"+reason), err
}

// expectGeneration records, before the manifest changes, where the old files are
// to go. Whoever finds the record after a crash can finish the move.
func (f folder) expectGeneration(old manifest, reason string) (string, error) {
	dir, err := f.newGeneration(reason + movingSuffix)
	if err != nil {
		return "", err
	}
	to := f.in(dir)
	if err = f.makeDir(to.logDir()); err == nil {
		err = to.replaceFile(to.manifestPath(), old.encode())
	}
	if err != nil {
		_ = f.fs.RemoveAll(dir)
		return "", err
	}
	return dir, nil
}

// fillGeneration moves the files that dir expects into it, or removes dir if the
// log that it expects was not replaced after all.
func (f folder) fillGeneration(dir string, live manifest) error {
	to := f.in(dir)
	old, err := to.readManifest()
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if slices.ContainsFunc(old.parts, func(e entry) bool { return live.lists(e.name) }) {
		return f.fs.RemoveAll(dir)
	}
	arrived := false
	for _, e := range old.parts {
		if err := f.moveTo(to, e.name); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		if _, err := f.fs.Size(to.path(e.name)); err == nil {
			arrived = true
		} else if !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	if !arrived {
		return f.fs.RemoveAll(dir)
	}
	if err := f.fs.SyncDir(to.logDir()); err != nil {
		return err
	}
	if err := f.fs.Rename(dir, strings.TrimSuffix(dir, movingSuffix)); err != nil {
		return err
	}
	return f.fs.SyncDir(f.historyDir())
}

// moveTo copies if history/ is on another file system, and then leaves the
// original to be swept.
func (f folder) moveTo(to folder, name string) error {
	err := f.fs.Rename(f.path(name), to.path(name))
	if !errors.Is(err, syscall.EXDEV) {
		return err
	}
	if err := f.copySynced(f.path(name), 0, to.temp("file")); err != nil {
		return err
	}
	return f.fs.Rename(to.temp("file"), to.path(name))
}

// tidy runs on the cleaner, once the live manifest is durable. It moves replaced
// logs to history/, removes what is left of them, and prunes.
func (l *Log) tidy(live, old manifest) error {
	f := l.folder
	all, err := f.generations()
	if err != nil {
		return err
	}
	for _, g := range all {
		if strings.HasSuffix(g.reason, movingSuffix) {
			if err := f.fillGeneration(filepath.Join(f.historyDir(), g.name), live); err != nil {
				return err
			}
		}
	}
	for _, e := range slices.Concat(old.parts, old.obsolete) {
		if !live.lists(e.name) {
			err = errors.Join(err, f.fs.RemoveAll(f.path(e.name)))
		}
	}
	l.mu.Lock()
	keep := l.settings.KeepGenerations
	l.mu.Unlock()
	return errors.Join(err, l.sweep(live), f.prune(keep))
}

// prunable returns the generations that may be removed, the newest first, and
// the index of the newest that Replace put there, or -1. That one is special: a
// rewritten log says nothing that its successor does not, but a replaced one may
// be the only copy of its data.
func (f folder) prunable() (all []generation, replaced int, err error) {
	all, err = f.generations()
	all = slices.DeleteFunc(all, func(g generation) bool { return g.reason != reasonRewrite && g.reason != reasonReplaced })
	return all, slices.IndexFunc(all, func(g generation) bool { return g.reason == reasonReplaced }), err
}

func (f folder) prune(keep int) error {
	all, replaced, err := f.prunable()
	for i, g := range all {
		if i >= keep && i != replaced {
			err = errors.Join(err, f.removeGeneration(g))
		}
	}
	return err
}

// removeGeneration renames first, so that no crash leaves half a log under a
// name that promises a whole one.
func (f folder) removeGeneration(g generation) error {
	path, doomed := filepath.Join(f.historyDir(), g.name), filepath.Join(f.historyDir(), tempPrefix+g.name)
	if err := f.fs.Rename(path, doomed); outOfSpace(err) {
		return f.fs.RemoveAll(path)
	} else if err != nil {
		return err
	}
	if err := f.fs.SyncDir(f.historyDir()); err != nil && !outOfSpace(err) {
		return err
	}
	return f.fs.RemoveAll(doomed)
}

// dropGeneration runs on the cleaner. It gives up the least valuable generation.
func (l *Log) dropGeneration() error {
	all, replaced, err := l.folder.prunable()
	if len(all) == 0 {
		return errors.Join(err, fs.ErrNotExist)
	}
	i := len(all) - 1
	if i == replaced && i > 0 {
		i--
	}
	l.logger.Warn().Str("generation", all[i].name).Msg("the disk is full; dropping a replaced log from history")
	return l.folder.removeGeneration(all[i])
}

// withSpace repeats a step for as long as the disk is full and history can give
// way. The step must start over each time, and must not run on the cleaner.
func (l *Log) withSpace(step func() error) error {
	for {
		err := step()
		if err == nil || !outOfSpace(err) || l.cleaner.run(l.dropGeneration) != nil {
			return err
		}
	}
}

// each runs steps, with space, up to the first that fails.
func (l *Log) each(steps ...func() error) error {
	for _, step := range steps {
		if err := l.withSpace(step); err != nil {
			return err
		}
	}
	return nil
}

// SetAside saves ks, which the calling goroutine owns, as a data folder under
// history/ that is never pruned, and returns its path.
func (l *Log) SetAside(ctx context.Context, ks *shadow.Keyspace) (path string, err error) {
	return l.setAside(ctx, ks, reasonLostBackend)
}

// SetAsideSlots is SetAside for the keys of cluster slots that the backend has lost.
func (l *Log) SetAsideSlots(ctx context.Context, ks *shadow.Keyspace) (path string, err error) {
	return l.setAside(ctx, ks, reasonLostSlots)
}

func (l *Log) setAside(ctx context.Context, ks *shadow.Keyspace, reason string) (path string, err error) {
	l.mu.Lock()
	closed := l.closed
	l.mu.Unlock()
	if closed {
		return "", errClosed
	}

	f := l.folder
	to := f.in(filepath.Join(f.historyDir(), tempPrefix+"aside"))
	// As commands, which can carry any value.
	m := newManifest(f.stem, 1, false)
	at, id := time.Now().UnixMilli(), newID()
	err = l.each(
		func() error { return f.makeDir(to.logDir()) },
		func() error {
			_, err := l.writeSnapshot(ctx, to.path(m.parts[0].name), header{kindBase, at, id}, false, ownedSource(ks))
			return err
		},
		func() error { return f.writeSynced(to.path(m.parts[1].name), header{kindIncr, at, id}.append(nil)) },
		func() error { return to.replaceFile(to.manifestPath(), m.encode()) },
		func() (err error) {
			if path, err = f.newGeneration(reason); err != nil {
				return err
			}
			return f.fs.Rename(to.dir, path)
		},
		func() error { return f.fs.SyncDir(f.historyDir()) },
	)
	if err != nil {
		l.cleanUp(func() error { return f.fs.RemoveAll(to.dir) })
		return "", fmt.Errorf("set data aside in %s: %w", f.historyDir(), err)
	}
	return path, nil
}

package persist

import (
	"context"
	"errors"
	"io/fs"
	"path/filepath"
	"slices"
	"time"

	"github.com/aofproxy/aofproxy/internal/config"
	"github.com/aofproxy/aofproxy/internal/shadow"
)

// saveRetryDelay is Redis's pause before a save rule tries again after a failure.
const saveRetryDelay = 5 * time.Second

// SaveStatus describes the snapshots of a log's folder.
type SaveStatus struct {
	Running bool
	// Succeeded and Failed count them. One that was abandoned counts as neither.
	Succeeded, Failed int64
	// LastErr is why the last one failed, or nil.
	LastErr error
	// LastSuccess is the time of Open until there has been one, as in Redis.
	Started, LastSuccess time.Time
	LastTook             time.Duration
}

// SaveDue reports whether a save rule asks for a snapshot, given the number of
// changes since the last.
func (l *Log) SaveDue(now time.Time, changes int64) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	s := &l.status.Save
	if l.job != nil || l.closed || (s.LastErr != nil && now.Sub(s.Started) < saveRetryDelay) {
		return false
	}
	return slices.ContainsFunc(l.settings.Save, func(rule config.SaveRule) bool {
		return changes >= rule.Changes && int64(now.Sub(s.LastSuccess)/time.Second) >= rule.Seconds
	})
}

// StartSave writes snap to the folder's RDB file, in the background. It takes
// its arguments as StartRewrite does, and only one of the two runs at a time.
func (l *Log) StartSave(snap *shadow.Snapshot, onOwner func(fn func()) bool) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	job, err := l.newJob(context.Background())
	if err != nil {
		snap.Close()
		return err
	}
	snap.InParts()
	now := time.Now()
	l.status.Save.Running, l.status.Save.Started = true, now
	path := filepath.Join(l.folder.dir, l.settings.DBFileName)
	go func() {
		l.endSave(job, l.save(job.ctx, path, header{kindDump, now.UnixMilli(), newID()}, source{snap, onOwner}))
	}()
	return nil
}

func (l *Log) save(ctx context.Context, path string, h header, src source) error {
	f := l.folder
	temp := filepath.Join(f.dir, tempPrefix+"dump")
	_, err := l.writeSnapshot(ctx, temp, h, true, src)
	if err == nil {
		err = l.each(
			func() error { return l.keepForeignDump(path) },
			func() error { return f.fs.Rename(temp, path) },
			func() error { return f.fs.SyncDir(f.dir) },
		)
	}
	if err != nil {
		l.cleanUp(func() error { return f.fs.RemoveAll(temp) })
	}
	return err
}

// keepForeignDump copies to history/ a snapshot that another program wrote,
// before ours takes its place.
func (l *Log) keepForeignDump(path string) error {
	f := l.folder
	if _, err := f.fs.Size(path); errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil || f.originOf(path).ours {
		return err
	}
	temp := filepath.Join(f.historyDir(), tempPrefix+"dump")
	dir, err := f.newGeneration(reasonImported)
	if err == nil {
		err = f.makeDir(temp)
	}
	if err == nil {
		err = f.copySynced(path, 0, filepath.Join(temp, filepath.Base(path)))
	}
	if err == nil {
		err = f.fs.SyncDir(temp)
	}
	if err == nil {
		err = f.fs.Rename(temp, dir)
	}
	if err != nil {
		return errors.Join(err, f.fs.RemoveAll(temp))
	}
	l.logger.Info().Str("path", dir).Msg("kept a copy of the snapshot that another program wrote")
	return f.fs.SyncDir(f.historyDir())
}

func (l *Log) endSave(job *job, err error) {
	job.cancel(nil)
	now := time.Now()
	l.mu.Lock()
	s := &l.status.Save
	switch took := now.Sub(s.Started); {
	case errors.Is(err, errAbandoned):
	case err == nil:
		s.Succeeded++
		s.LastErr, s.LastTook, s.LastSuccess = nil, took, now
		defer l.logger.Info().Dur("took", took).Msg("saved a snapshot")
	default:
		s.Failed++
		s.LastErr, s.LastTook = err, took
		defer l.logger.Error().Err(err).Msg("saving a snapshot failed")
	}
	l.job, s.Running = nil, false
	l.mu.Unlock()
	l.notify()
	close(job.done)
}

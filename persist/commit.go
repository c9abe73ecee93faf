package persist

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"time"
)

// commit is the change of a folder from one log to the next.
type commit struct {
	old, live  manifest // old has no parts before a folder's first log
	baseSize   int64
	synced     Position // how far the new log is durable
	waiting    string   // where the new manifest is written
	generation string   // the folder in history/ that expects the old files
}

// carryOut makes the new log and switches to it. If it fails, the old log is
// whole, and nothing of the new one is left; only if the disk leaves it open
// which of the two it holds, both stay and the incr file is distrusted.
func (l *Log) carryOut(job *rewrite, src source) (err error) {
	f := l.folder
	var c commit
	h := job.next.header
	h.kind = kindBase
	if c.baseSize, err = l.writeSnapshot(job.ctx, f.temp("base"), h, job.asRDB, src); err == nil {
		err = l.bindSuccessor(job, &c)
	}
	if err == nil {
		err = l.stage(job, &c)
	}
	if err == nil {
		err = context.Cause(job.ctx)
	}
	if err != nil {
		l.discard(job, &c)
		if outOfSpace(err) {
			// Some file systems say so only at a sync, which cannot be repeated. This
			// makes room for the next try.
			_ = l.cleaner.run(l.dropGeneration)
		}
		return err
	}

	if err = f.fs.Rename(c.waiting, f.manifestPath()); err == nil {
		err = f.fs.SyncDir(f.logDir())
	} else if m, readErr := l.manifestOnDisk(); readErr == nil && slices.Equal(m.parts, c.old.parts) {
		l.discard(job, &c)
		return err
	}
	if err != nil {
		// Each log has all that was released, but neither can take more.
		l.detach(job, &fault{fmt.Errorf("replacing the manifest failed: %w", err)})
		return err
	}

	retired := l.promote(job, &c)
	l.syncer.drain()
	if job.bind != nil {
		err = f.settleBinding(c.live)
	}
	l.cleanUp(func() error {
		if retired != nil {
			l.closeRetired(retired, c.generation != "")
		}
		return l.tidy(c.live, c.old)
	})
	return err
}

// manifestOnDisk does not go by memory, which a failed switch leaves in doubt.
func (l *Log) manifestOnDisk() (manifest, error) {
	m, err := l.folder.readManifest()
	if errors.Is(err, fs.ErrNotExist) {
		l.mu.Lock()
		defer l.mu.Unlock()
		return l.manifest, nil
	}
	return m, err
}

// bindSuccessor makes the new incr file as durable as the current one, and has
// the writer and the syncer keep it so. Neither of them pauses for this.
func (l *Log) bindSuccessor(job *rewrite, c *commit) error {
	next := job.next
	l.io.Lock()
	err := l.openSuccessor(next)
	l.io.Unlock()
	// The bulk is synced here, where it delays no sync that a reply waits for.
	if err == nil {
		err = l.syncPart(next.part)
	}
	if err != nil {
		return err
	}

	l.io.Lock()
	l.mu.Lock()
	err = next.err
	next.binds = err == nil
	c.synced = max(l.written, next.cut)
	behind := next.part.synced < next.part.size
	l.mu.Unlock()
	l.io.Unlock()
	if err != nil || !behind {
		return err
	}
	return l.syncer.run(func() error { return l.syncPart(next.part) })
}

// stage makes all that the new manifest needs durable under its final name.
func (l *Log) stage(job *rewrite, c *commit) (err error) {
	f := l.folder
	if c.old, err = l.manifestOnDisk(); err != nil {
		return err
	}
	seq, err := f.nextSeq(c.old)
	if err != nil {
		return err
	}
	c.live = newManifest(f.stem, seq, job.asRDB)

	first := len(c.old.parts) == 0
	if c.waiting = f.temp("manifest"); first {
		c.waiting = f.firstManifestPath()
	}
	l.mu.Lock()
	keepsOld := !first && (job.reason != reasonRewrite || l.settings.KeepGenerations > 0)
	l.mu.Unlock()

	return l.each(
		func() error { return f.writeSynced(c.waiting, c.live.encode()) },
		func() error {
			if first {
				return f.fs.SyncDir(f.logDir())
			}
			return nil
		},
		func() error {
			if job.bind == nil {
				return f.fs.RemoveAll(f.stagedBindingPath())
			}
			staged := *job.bind
			staged.Base = seq
			return f.writeSynced(f.stagedBindingPath(), staged.encode())
		},
		func() (err error) {
			if keepsOld {
				c.generation, err = f.expectGeneration(c.old, job.reason)
			}
			return err
		},
		func() error { return f.fs.Rename(f.temp("base"), f.path(c.live.parts[0].name)) },
		func() error { return f.fs.Rename(f.temp("incr"), f.path(c.live.parts[1].name)) },
		func() error { return f.fs.SyncDir(f.logDir()) },
	)
}

// promote makes the successor the incr file, and returns the one before.
func (l *Log) promote(job *rewrite, c *commit) (retired *part) {
	l.io.Lock()
	l.mu.Lock()
	retired, l.incr, l.next = l.incr, job.next.part, nil
	l.manifest, l.sealedSize, l.untidy, l.foreign = c.live, c.baseSize, false, place{}
	l.status.BaseSize = l.size()
	if began := time.UnixMilli(job.next.header.at); began.After(l.unsyncedSince) {
		l.unsyncedSince = began
	}
	if job.bind != nil {
		l.binding = *job.bind
	}
	// The base holds what came before the cut, also if the old file never took it.
	l.written, l.synced = max(l.written, job.next.cut), max(l.synced, c.synced)
	if l.written == l.appended {
		l.taken.reset()
		l.pending.reset()
		l.writeFault = nil
	}
	l.wakeWriter()
	l.io.Unlock()
	l.unlockAndPublish()
	return retired
}

// detach goes on with the current file alone, distrusting it if there is a cause.
func (l *Log) detach(job *rewrite, distrust *fault) {
	l.io.Lock()
	l.mu.Lock()
	l.next = nil
	if distrust != nil && l.incr != nil {
		l.incr.distrust = distrust
	}
	l.wakeWriter()
	l.io.Unlock()
	l.unlockAndPublish()

	if p := job.next.part; p != nil {
		l.syncer.drain()
		l.cleanUp(p.file.Close)
	}
}

// discard removes a new log that the manifest never named.
func (l *Log) discard(job *rewrite, c *commit) {
	l.detach(job, nil)
	f := l.folder
	paths := []string{f.temp("base"), f.temp("incr"), f.temp("manifest"), f.stagedBindingPath()}
	for _, e := range c.live.parts {
		paths = append(paths, f.path(e.name))
	}
	if c.generation != "" {
		paths = append(paths, c.generation)
	}
	l.cleanUp(func() (err error) {
		for _, path := range paths {
			err = errors.Join(err, f.fs.RemoveAll(path))
		}
		if c.waiting == f.firstManifestPath() {
			err = errors.Join(err, f.discardFirst())
		}
		return err
	})
}

func (l *Log) closeRetired(p *part, kept bool) {
	var err error
	if kept {
		err = p.file.Sync()
	}
	if err = errors.Join(err, p.file.Close()); err != nil {
		l.logger.Warn().Err(err).Msg("the replaced log may lack its last writes, which the current log has")
	}
}

// cleanUp runs a job on the cleaner. Its failure costs only space, until the
// next rewrite or start does the work.
func (l *Log) cleanUp(job func() error) {
	if err := l.cleaner.run(job); err != nil {
		l.logger.Warn().Err(err).Msg("cannot clear away files that are no longer part of the log")
	}
}

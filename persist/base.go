package persist

import (
	"context"
	"errors"

	"github.com/aofproxy/aofproxy/internal/resp"
	"github.com/aofproxy/aofproxy/internal/shadow"
	"github.com/aofproxy/aofproxy/persist/vfs"
)

const (
	// baseBatch lets the loader check and parse a batch within one window.
	baseBatch = 256 << 10
	// syncEvery keeps the last fsync of a base short, and with it the fsyncs of
	// the incr file that would queue behind it.
	syncEvery = 4 << 20
)

// source is a snapshot, and the way to reach the goroutine that owns it.
type source struct {
	snap    *shadow.Snapshot
	onOwner func(fn func()) bool
}

// ownedSource snapshots a keyspace that the calling goroutine owns.
func ownedSource(ks *shadow.Keyspace) source {
	return source{ks.Snapshot(0), func(fn func()) bool { fn(); return true }}
}

// baseWriter writes a base in command form.
type baseWriter struct {
	ctx         context.Context
	log         *Log
	file        vfs.File
	framer      framer
	at          int64
	incremental bool

	out          []byte
	size, synced int64
}

// writeBase writes and syncs a base, and closes the snapshot whatever happens.
func (l *Log) writeBase(ctx context.Context, path string, h header, src source) (size int64, err error) {
	l.mu.Lock()
	w := baseWriter{ctx: ctx, log: l, framer: framer{id: h.id}, at: h.at, incremental: l.settings.IncrementalFsync}
	l.mu.Unlock()
	w.out = h.append(nil)

	err = l.withSpace(func() (err error) {
		w.file, err = l.folder.fs.Create(path)
		return err
	})
	if err == nil {
		err = w.walk(src)
	}
	// Before the last sync, since the keyspace saves old values until then.
	src.onOwner(src.snap.Close)
	if err == nil {
		err = w.finish()
	}
	if w.file != nil {
		err = errors.Join(err, w.file.Close())
	}
	return w.size, err
}

func (w *baseWriter) walk(src source) (err error) {
	var records []byte
	for _, code := range src.snap.Libraries() {
		records = resp.AppendCommand(records, []byte("FUNCTION"), []byte("LOAD"), code)
		if records, err = w.flushIfFull(records); err != nil {
			return err
		}
	}

	var slice shadow.Slice
	db, more := -1, true
	refill, next := func() { more = src.snap.Next(&slice) }, w.flushIfFull
	for more {
		if err := context.Cause(w.ctx); err != nil {
			return err
		}
		if !src.onOwner(refill) {
			return errAbandoned
		}
		for item := range slice.Items() {
			if item.DB != db {
				db = item.DB
				records = resp.AppendBulkInt(append(records, selectPrefix...), int64(db))
			}
			if records, err = item.AppendCommands(records, next); err != nil {
				return err
			}
		}
	}
	if len(records) == 0 {
		return nil
	}
	return w.flush(records)
}

func (w *baseWriter) flushIfFull(records []byte) ([]byte, error) {
	if len(records) < baseBatch {
		return records, nil
	}
	return records[:0], w.flush(records)
}

func (w *baseWriter) flush(records []byte) error {
	w.out = w.framer.appendBatch(w.out, w.size, records, w.at, w.synced)
	if err := w.write(); err != nil {
		return err
	}
	if !w.incremental || w.size-w.synced < syncEvery {
		return nil
	}
	w.synced = w.size
	return w.file.Sync()
}

func (w *baseWriter) finish() error {
	w.out = w.framer.appendEnd(w.out, w.size, w.at)
	if err := w.write(); err != nil {
		return err
	}
	return w.file.Sync()
}

func (w *baseWriter) write() error {
	if err := context.Cause(w.ctx); err != nil {
		return err
	}
	err := w.log.withSpace(func() error {
		_, err := w.file.WriteAt(w.out, w.size)
		return err
	})
	w.size += int64(len(w.out))
	w.out = recycle(w.out)
	return err
}

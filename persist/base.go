package persist

import (
	"context"
	"encoding/hex"
	"errors"
	"time"

	"github.com/aofproxy/aofproxy/internal/resp"
	"github.com/aofproxy/aofproxy/internal/shadow"
	"github.com/aofproxy/aofproxy/persist/rdb"
	"github.com/aofproxy/aofproxy/persist/vfs"
)

const (
	// baseBatch lets the loader check and parse a batch within one window.
	baseBatch = 256 << 10
	// syncEvery keeps the last fsync of a base short, and with it the fsyncs of
	// the incr file that would queue behind it.
	syncEvery = 4 << 20

	// auxHeader is the field in which an RDB file of ours has its header.
	auxHeader = "aofproxy"
	// auxSeed is the field that tells the order of a base's keys.
	auxSeed = "aofproxy-seed"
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

// walk rests after each slice for as long as that took, while clients write. On
// few cores they would otherwise wait for it. There is no rest while that would cost much memory.
func (l *Log) walk(ctx context.Context, src source, to shadow.Form) error {
	const longestRest = 2 * time.Millisecond
	released, began, pressed := l.Released(), time.Now(), false
	return src.snap.Feed(to, func(_ int, step func()) error {
		if err := context.Cause(ctx); err != nil {
			return err
		}
		if now := l.Released(); now != released && !pressed {
			released = now
			time.Sleep(min(time.Since(began), longestRest))
		}
		if !src.onOwner(func() { step(); pressed = src.snap.Pressed() }) {
			return errAbandoned
		}
		began = time.Now()
		return nil
	})
}

// asRDB reports whether the next base is an RDB file. It needs mu.
func (l *Log) asRDB() bool { return l.settings.RDBPreamble && !l.commandsOnly }

// writeSnapshot writes and syncs a base or a dump, and closes the snapshot
// whatever happens.
func (l *Log) writeSnapshot(ctx context.Context, path string, h header, asRDB bool, src source) (size int64, err error) {
	l.mu.Lock()
	w := &pacedFile{ctx: ctx, log: l, incremental: l.settings.IncrementalFsync}
	l.mu.Unlock()
	to := newForm(w, h, asRDB, src.snap)

	err = l.withSpace(func() (err error) {
		w.file, err = l.folder.fs.Create(path)
		return err
	})
	if err == nil {
		err = l.walk(ctx, src, to)
	}
	// Before the last sync, since the keyspace saves old values until then.
	src.onOwner(src.snap.Close)
	if err == nil {
		size, err = to.Finish()
	}
	if err == nil {
		err = w.file.Sync()
	}
	if w.file != nil {
		err = errors.Join(err, w.file.Close())
	}
	if asRDB && errors.Is(err, errors.ErrUnsupported) {
		l.mu.Lock()
		l.commandsOnly = true
		l.mu.Unlock()
	}
	return size, err
}

// inEitherForm runs write, and again if the data turned out not to fit in RDB.
func inEitherForm(write func() error) error {
	if err := write(); !errors.Is(err, errors.ErrUnsupported) {
		return err
	}
	return write()
}

func newForm(w *pacedFile, h header, asRDB bool, snap *shadow.Snapshot) shadow.Form {
	line := h.append(nil)
	if !asRDB {
		return &commandForm{file: w, framer: framer{id: h.id}, at: h.at, out: line, db: -1}
	}
	to := rdb.NewWriter(w, time.UnixMilli(h.at))
	to.Aux(auxHeader, string(line))
	if h.kind == kindBase {
		seed := snap.Seed()
		to.Aux("aof-base", "1")
		to.Aux(auxSeed, hex.EncodeToString(seed[:]))
	}
	for _, size := range snap.Sizes() {
		if size.Keys > sampleKeys {
			to.Announce(size.DB, size.Keys, size.Expiring)
		}
	}
	return to
}

// pacedFile is a large file that is written beside the log's traffic.
type pacedFile struct {
	ctx          context.Context
	log          *Log
	file         vfs.File
	incremental  bool
	size, synced int64
}

func (w *pacedFile) WriteAt(p []byte, offset int64) (n int, err error) {
	if err := context.Cause(w.ctx); err != nil {
		return 0, err
	}
	err = w.log.withSpace(func() (err error) {
		n, err = w.file.WriteAt(p, offset)
		return err
	})
	w.size = max(w.size, offset+int64(n))
	if err == nil && w.incremental && w.size-w.synced >= syncEvery {
		w.synced = w.size
		err = w.file.Sync()
	}
	return n, err
}

// commandForm writes a base as checksummed batches of commands.
type commandForm struct {
	file         *pacedFile
	framer       framer
	at           int64
	db           int
	records, out []byte
}

func (w *commandForm) Library(code []byte) (err error) {
	w.records, err = w.flushIfFull(resp.AppendCommand(w.records, []byte("FUNCTION"), []byte("LOAD"), code))
	return err
}

func (w *commandForm) Item(it shadow.Item) (err error) {
	if it.DB != w.db {
		w.db = it.DB
		w.records = resp.AppendBulkInt(append(w.records, selectPrefix...), int64(it.DB))
	}
	w.records, err = it.AppendCommands(w.records, w.flushIfFull)
	return err
}

func (w *commandForm) flushIfFull(records []byte) ([]byte, error) {
	if len(records) < baseBatch {
		return records, nil
	}
	w.frame(records)
	return records[:0], w.write()
}

func (w *commandForm) frame(records []byte) {
	w.out = w.framer.appendBatch(w.out, w.file.size, records, w.at, w.file.synced)
}

func (w *commandForm) Finish() (int64, error) {
	if len(w.records) > 0 {
		w.frame(w.records)
	}
	w.out = w.framer.appendEnd(w.out, w.file.size, w.at)
	err := w.write()
	return w.file.size, err
}

func (w *commandForm) write() error {
	_, err := w.file.WriteAt(w.out, w.file.size)
	w.out = recycle(w.out)
	return err
}

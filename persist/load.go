package persist

import (
	"context"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"runtime"
	"slices"
	"time"

	"github.com/aofproxy/aofproxy/internal/shadow"
	"github.com/aofproxy/aofproxy/persist/rdb"
	"github.com/aofproxy/aofproxy/persist/vfs"
)

// keyspaceSink replays a log into a keyspace.
type keyspaceSink struct {
	keyspace *shadow.Keyspace
	replayer *shadow.Replayer
	loader   *shadow.Loader
	visits   <-chan func(*shadow.Keyspace)
	taken    int
}

func newKeyspaceSink() *keyspaceSink {
	ks := shadow.New()
	ks.SetDecoder(rdb.DecodeDump)
	return &keyspaceSink{keyspace: ks, loader: ks.Loader()}
}

func (s *keyspaceSink) beginFile() { s.replayer = s.keyspace.Replayer() }

func (s *keyspaceSink) item(it *shadow.Item) {
	s.loader.Put(it)
	s.letVisit()
}

// letVisit also yields: with two processors, one of them an event loop's, the visitor
// would otherwise run only when this goroutine is preempted.
func (s *keyspaceSink) letVisit() {
	const every = 256
	if s.taken++; s.visits == nil || s.taken%every != 0 {
		return
	}
	select {
	case visit := <-s.visits:
		visit(s.keyspace)
	default:
	}
	runtime.Gosched()
}

func (s *keyspaceSink) expectOrder(seed shadow.Seed) { s.keyspace.UseSeed(seed) }

func (s *keyspaceSink) expectGrowth(db int, factor float64) { s.loader.Expect(db, factor) }

func (s *keyspaceSink) endRDB() { s.loader.Flush() }

func (s *keyspaceSink) library(code []byte) error { return s.keyspace.PutLibrary(code) }

func (s *keyspaceSink) expect(keys [][]byte) { s.keyspace.Warm(s.replayer.DB(), keys) }

func (s *keyspaceSink) command(args [][]byte, at int64) error {
	s.letVisit()
	return s.replayer.Replay(args, at)
}

// Load reads the log into a new keyspace, which is empty if there is no log. It
// cuts off a torn tail, takes over a folder that only Redis has written, and
// readies the log for Append. progress may be nil.
//
// It may be called again, while no rewrite runs and nothing is appended, and then
// returns all that was appended, whether or not the disk has taken it.
func (l *Log) Load(ctx context.Context, progress func(done, total int64)) (*shadow.Keyspace, error) {
	return l.LoadVisited(ctx, progress, nil)
}

// LoadVisited is Load that runs the functions from visits between two keys or commands.
// What they see is not yet known to be sound, nor even a whole transaction.
func (l *Log) LoadVisited(ctx context.Context, progress func(done, total int64), visits <-chan func(*shadow.Keyspace)) (*shadow.Keyspace, error) {
	into := newKeyspaceSink()
	into.visits = visits
	l.io.Lock()
	l.mu.Lock()
	r := &reader{folder: l.folder, manifest: l.manifest, binding: l.binding, sink: into}
	closed, rewriting, loaded, settings := l.closed, l.job != nil, l.incr != nil, l.settings
	l.mu.Unlock()
	if len(r.manifest.parts) == 0 && l.loneFile != "" {
		r = l.folder.readerOfFile(l.loneFile, into)
	}
	r.progress = progress

	var err error
	var takeOver bool
	switch {
	case closed:
		err = errClosed
	case rewriting:
		err = errRewriting
	case len(r.manifest.parts) == 0:
	case loaded:
		err = l.reload(ctx, r)
	default:
		if err = r.read(ctx); err == nil {
			err = l.folder.checkRivals(ctx, r, into.keyspace, settings.DBFileName)
		}
		if takeOver = r.unpaired || r.isRedisAlone(); err == nil && !takeOver {
			err = l.resume(r.manifest, r.survey, settings.LoadTruncated)
		}
	}
	l.io.Unlock()
	if err == nil && takeOver {
		err = l.takeOver(ctx, r, into.keyspace, settings.LoadTruncated)
	}
	if err != nil {
		return nil, err
	}
	return into.keyspace, nil
}

// reload needs io. It takes from memory what is not written, so that a failing
// disk does not also keep the backend from being restored.
func (l *Log) reload(ctx context.Context, r *reader) error {
	r.lastSize = l.incr.size
	if err := r.read(ctx); err != nil {
		return err
	}
	path := l.folder.path(r.manifest.last().name)
	if r.last.good != l.incr.size {
		return &refusalError{path, r.last.good, "the file no longer holds what was written to it",
			"check the disk, and start again to load what is left"}
	}

	l.mu.Lock()
	written := l.written
	pending := queue{l.pending.start, slices.Clone(l.pending.data), slices.Clone(l.pending.spans)}
	l.mu.Unlock()
	for _, q := range []*queue{&l.taken, &pending} {
		for records, at := range q.from(written) {
			f := fileReader{reader: r, path: path, c: cursor{buf: records, end: int64(len(records))}}
			f.progress = nil
			if err := f.replay(f.c.end, at); err != nil {
				return err
			}
		}
	}
	return nil
}

// resume needs io. It repairs the last file and opens it for appending.
func (l *Log) resume(m manifest, s survey, allowTorn bool) (err error) {
	f := l.folder
	t := s.last
	if m.last().kind == typeBase {
		s.sealedSize, t = s.sealedSize+t.size, tail{}
		if m, err = l.addIncr(m); err != nil {
			return unwritable(f.logDir(), err)
		}
	}
	path := f.path(m.last().name)
	if t.good < t.size {
		if !allowTorn {
			return tornError(path, t)
		}
		var kept string
		if err := l.withSpace(func() (err error) { kept, err = f.keepTail(m.last().name, t.good); return err }); err != nil {
			return fmt.Errorf("keep a copy of the torn tail of %s: %w", path, err)
		}
		l.logger.Warn().Str("file", path).Int64("offset", t.good).Int64("bytes", t.size-t.good).
			Str("copy", kept).Msg("cutting off the torn tail of the log")
	}

	var p *part
	if err := l.withSpace(func() (err error) { p, err = f.openTail(path, t); return err }); err != nil {
		return unwritable(path, err)
	}
	l.cleanUp(func() error { return l.tidy(m, manifest{obsolete: m.obsolete}) })

	l.mu.Lock()
	defer l.mu.Unlock()
	l.manifest, l.incr, l.sealedSize, l.untidy = m, p, s.sealedSize, s.untidy
	l.status.BaseSize = s.baseSize
	if t.good < t.size {
		l.status.Repairs++
	}
	if s.foreign {
		// A note is a batch, and would hide that the last word was not ours.
		l.foreign, p.dataEnd = place{m.last().seq, p.size}, 0
	}
	l.wakeWriter()
	return nil
}

// addIncr completes a manifest of Redis's that lists only a base.
func (l *Log) addIncr(m manifest) (manifest, error) {
	f := l.folder
	seq, err := f.nextSeq(m)
	if err != nil {
		return m, err
	}
	m.parts = append(slices.Clone(m.parts), partEntry(f.stem, seq, typeIncr))
	return m, l.each(
		func() error { return f.replaceFile(f.path(m.last().name), nil) },
		func() error { return f.replaceFile(f.manifestPath(), m.encode()) },
	)
}

func (f folder) tornDir() string { return filepath.Join(f.dir, "torn") }

// keepTail copies a file from offset on, and returns where to.
func (f folder) keepTail(name string, offset int64) (string, error) {
	temp := filepath.Join(f.tornDir(), tempPrefix+"tail")
	path := filepath.Join(f.tornDir(), fmt.Sprintf("%s-%s-from-%d", time.Now().UTC().Format(timeLayout), name, offset))
	err := f.makeDir(f.tornDir())
	if err == nil {
		err = f.copySynced(f.path(name), offset, temp)
	}
	if err == nil {
		err = f.fs.Rename(temp, path)
	}
	if err == nil {
		err = f.fs.SyncDir(f.tornDir())
	}
	return path, err
}

// writeAgain dirties bytes that no batch calls synced. If their fsync failed
// before the restart, the kernel shows them but would never write them.
func writeAgain(file vfs.File, from, to int64) error {
	_, err := io.Copy(io.NewOffsetWriter(file, from), io.NewSectionReader(file, from, to-from))
	return err
}

// openTail cuts a file back to its sound part, gives it a header if it has none,
// and syncs it: after kill -9 it may hold writes that only the kernel has, and
// clients are about to see them.
func (f folder) openTail(path string, t tail) (*part, error) {
	var line []byte
	if t.header == nil {
		t.header = &header{kindResume, time.Now().UnixMilli(), newID()}
		line = t.header.append(nil)
	}
	if t.good == 0 {
		// An empty file would be refused, so there must be no moment with one.
		if err := f.replaceFile(path, line); err != nil {
			return nil, err
		}
		t.good, t.size, line = int64(len(line)), int64(len(line)), nil
	}

	file, err := f.fs.OpenWrite(path)
	if err != nil {
		return nil, err
	}
	p := &part{file: file, extent: extent{framer{id: t.header.id}, t.good, t.dataEnd, t.noted}}
	if t.good < t.size {
		err = p.rollBack()
	}
	if err == nil && t.noted < t.dataEnd {
		err = writeAgain(file, t.noted, t.good)
	}
	if err == nil && line != nil {
		// The cut is made durable first, or the header could land on the torn bytes.
		if err = file.Sync(); err == nil {
			err = p.write(line)
		}
		p.size += int64(len(line))
	}
	if err == nil {
		err = file.Sync()
	}
	if err != nil {
		return nil, errors.Join(err, file.Close())
	}
	p.synced = p.size
	return p, nil
}

package persist

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/aofproxy/aofproxy/internal/shadow"
)

// loneFile returns the first of names that is in the data folder itself, or "".
func (f folder) loneFile(names ...string) (string, error) {
	for _, name := range names {
		path := filepath.Join(f.dir, name)
		if _, err := f.fs.Size(path); err == nil {
			return path, nil
		} else if !errors.Is(err, fs.ErrNotExist) {
			return "", err
		}
	}
	return "", nil
}

// readerOfFile reads one file as a log: an AOF, with or without a preamble, or an RDB.
func (f folder) readerOfFile(path string, into sink) *reader {
	name := filepath.Base(path)
	e := entry{name, 1, typeIncr}
	head, _ := f.readHead(path, maxLine)
	if h, ours := leadingHeader(head); (ours && h.kind == kindBase) || (isRDB(head) && filepath.Ext(name) == ".rdb") {
		e.kind = typeBase
	}
	return &reader{folder: folder{fs: f.fs, dir: filepath.Dir(path)}, manifest: manifest{parts: []entry{e}}, sink: into, unpaired: true}
}

// takeOver makes a log of our own out of files that only Redis has written, and
// which r has read. They are never changed: a log goes to history/ for good, and
// a lone file stays where it is.
func (l *Log) takeOver(ctx context.Context, r *reader, ks *shadow.Keyspace, allowTorn bool) error {
	path := r.folder.path(r.manifest.last().name)
	if t := r.last; t.good < t.size {
		if !allowTorn {
			return tornError(path, t)
		}
		l.logger.Warn().Str("file", path).Int64("offset", t.good).Int64("bytes", t.size-t.good).Msg("leaving out the torn tail of Redis's log")
	}
	if err := l.replace(ctx, ks, "", reasonImported); err != nil {
		return err
	}
	l.logger.Info().Str("from", path).Int("keys", ks.Stats().Keys).Msg("took over Redis's files; the originals are kept")
	return nil
}

// loneSize returns the size of the single AOF that a server before Redis 7 would use, or 0.
func (f folder) loneSize() int64 {
	size, _ := f.fs.Size(filepath.Join(f.dir, f.stem))
	return size
}

// checkRivals refuses a folder in which another file than the log that r has
// read may hold the right data.
func (f folder) checkRivals(ctx context.Context, r *reader, ks *shadow.Keyspace, dbFileName string) error {
	if size := f.loneSize(); size > 0 && r.binding.Version != 0 && size != r.binding.LoneSize {
		return r.rivalError(filepath.Join(f.dir, f.stem), "an older Redis has written this file since the log began")
	}
	return f.checkDump(ctx, r, ks, dbFileName)
}

func (r *reader) rivalError(path, problem string) error {
	return refuse(path, problem, fmt.Sprintf("%s, or move %s away to use that file", remedyChoose, r.place()))
}

// checkDump refuses a folder in which another program's snapshot may be the
// right data: it differs from the log that r has read, and is newer, or the log
// is Redis's and empty. A Redis with appendonly off leaves the first, and one that
// was started with appendonly on beside a lone dump the second.
func (f folder) checkDump(ctx context.Context, r *reader, ks *shadow.Keyspace, name string) error {
	dump, err := f.loneFile(name)
	last := r.folder.path(r.manifest.last().name)
	if dump == "" || dump == last {
		return err
	}
	o := f.originOf(dump)
	stats := ks.Stats()
	neverUsed := r.isRedisAlone() && r.commands == 0 && stats.Keys+stats.Libraries == 0
	if o.ours || (!neverUsed && !isNewer(dump, o, last)) {
		return nil
	}
	other := newKeyspaceSink()
	if err := f.readerOfFile(dump, other).read(ctx); err != nil {
		return err
	}
	differences := slices.DeleteFunc(ks.Compare(other.keyspace, time.Now().UnixMilli()), func(d shadow.Difference) bool {
		// Redis's log loses counters of consumer groups that its snapshot keeps.
		a, _ := ks.Get(d.DB, []byte(d.Name))
		b, _ := other.keyspace.Get(d.DB, []byte(d.Name))
		return r.foreign && d.Kind == shadow.OtherValue && !d.Library && a.Value.Type() == shadow.Stream &&
			a.Value.Len() == b.Value.Len() && a.Value.StreamInfo() == b.Value.StreamInfo()
	})
	if len(differences) > 0 {
		return r.rivalError(dump, fmt.Sprintf("this snapshot differs from the log in %d keys or libraries, and may be the newer", len(differences)))
	}
	return nil
}

// isNewer also asks the snapshot's own time, since copying a folder renews the files' times.
func isNewer(dump string, o origin, log string) bool {
	d, err := os.Stat(dump)
	if err != nil {
		return false
	}
	l, err := os.Stat(log)
	return err == nil && d.ModTime().After(l.ModTime()) && o.at/1000 >= l.ModTime().Unix()
}

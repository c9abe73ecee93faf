package persist

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/aofproxy/aofproxy/internal/shadow"
)

// auxStreamDB is the field in which a snapshot names the database that the
// replication stream behind it starts in.
const auxStreamDB = "repl-stream-db"

// ReadSnapshot reads the RDB with which a replication stream begins, and returns
// its data and the stream's database. It leaves the log alone. The snapshot goes
// through a file, so that the server's fork lasts no longer than the copy.
func (l *Log) ReadSnapshot(ctx context.Context, from io.Reader) (ks *shadow.Keyspace, db int, err error) {
	f := l.folder
	path := f.temp("sync.rdb")
	w := &pacedFile{ctx: ctx, log: l}
	if err := l.withSpace(func() (err error) { w.file, err = f.fs.Create(path); return err }); err != nil {
		return nil, 0, err
	}
	defer l.cleanUp(func() error { return f.fs.RemoveAll(path) })
	_, err = io.CopyBuffer(io.NewOffsetWriter(w, 0), from, make([]byte, baseBatch))
	if err = errors.Join(err, w.file.Close()); err != nil {
		return nil, 0, fmt.Errorf("receive the snapshot: %w", err)
	}
	into := newKeyspaceSink()
	r := f.readerOfFile(path, into)
	if err := r.read(ctx); err != nil {
		return nil, 0, err
	}
	return into.keyspace, r.streamDB, nil
}

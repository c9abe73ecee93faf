package persist

import (
	"errors"
	"io"
	"strings"

	"github.com/aofproxy/aofproxy/internal/shadow"
	"github.com/aofproxy/aofproxy/persist/rdb"
)

// hasRDBBase reports whether the log begins with an RDB that is all of its base.
func (m manifest) hasRDBBase() bool {
	return len(m.parts) > 0 && m.parts[0].kind == typeBase && strings.HasSuffix(m.parts[0].name, ".rdb")
}

// PreviewSize returns the size of the base that Preview would read, or 0 if there is none.
func (l *Log) PreviewSize() int64 {
	l.mu.Lock()
	m := l.manifest
	l.mu.Unlock()
	if !m.hasRDBBase() {
		return 0
	}
	size, _ := l.folder.fs.Size(l.folder.path(m.parts[0].name))
	return size
}

// BindAhead is Bind for a restore that begins before Load has ended. revert takes it back.
func (l *Log) BindAhead(runID string) (revert func() error, err error) {
	l.mu.Lock()
	old := l.binding
	l.mu.Unlock()
	return func() error { return l.rebind(func(b *binding) { *b = old }) }, l.Bind(runID, true)
}

// Preview hands out the keys of the base, each valid during its call. It may run
// beside Load. Only Load checks the file, and the keyspace that it
// returns has these keys as its baseline.
func (l *Log) Preview(take func(shadow.Item) error) (err error) {
	l.mu.Lock()
	path := l.folder.path(l.manifest.parts[0].name)
	l.mu.Unlock()
	size, err := l.folder.fs.Size(path)
	if err != nil {
		return err
	}
	file, err := l.folder.fs.Open(path)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, file.Close()) }()
	r, err := rdb.NewReader(file, size)
	if err != nil {
		return err
	}
	r.Skim(false)
	for err == nil {
		var e rdb.Entry
		if e, err = r.Next(); err == nil && e.Value.Type() != shadow.None {
			if err := take(e.Item); err != nil {
				return err
			}
		}
	}
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

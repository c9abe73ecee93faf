package tools

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"time"

	"github.com/aofproxy/aofproxy/internal/resp"
	"github.com/aofproxy/aofproxy/internal/shadow"
	"github.com/aofproxy/aofproxy/persist/rdb"
	"github.com/aofproxy/aofproxy/persist/vfs"
)

// toFile gives the file its name only once it is whole and synced.
func toFile(path string, newForm func(io.WriterAt) shadow.Form) writeFunc {
	return func(ctx context.Context, ks *shadow.Keyspace, progress func(done, total int64)) error {
		file, err := os.CreateTemp(filepath.Dir(path), filepath.Base(path)+".*.partial")
		if err != nil {
			return err
		}
		defer func() { _ = os.Remove(file.Name()) }()
		snap := ks.Snapshot(0)
		defer snap.Close()
		form := newForm(file)
		err = snap.Feed(form, func(done int, step func()) error {
			progress(int64(done), int64(snap.Keys()))
			step()
			return ctx.Err()
		})
		if err == nil {
			_, err = form.Finish()
		}
		if err == nil {
			err = errors.Join(file.Chmod(0o644), file.Sync())
		}
		if err = errors.Join(err, file.Close()); err != nil {
			return err
		}
		if err := os.Rename(file.Name(), path); err != nil {
			return err
		}
		return vfs.OS().SyncDir(filepath.Dir(path))
	}
}

func newRDB(file io.WriterAt) shadow.Form { return rdb.NewWriter(file, time.Now()) }

// plainAOF is one file of commands that Redis 6.2 knows, without annotations.
type plainAOF struct {
	file    io.WriterAt
	size    int64
	db      int
	buf     []byte
	checked int // the commands before this offset of buf are fit for 6.2
	item    shadow.Item
}

func newPlainAOF(file io.WriterAt) shadow.Form { return &plainAOF{file: file, db: -1} }

func lacking(feature string) error {
	return fmt.Errorf("the data has %s, which Redis 6.2 lacks: restore to an .rdb file or a folder instead", feature)
}

func (w *plainAOF) Library([]byte) error { return lacking("function libraries") }

func (w *plainAOF) Item(it shadow.Item) (err error) {
	if it.DB != w.db {
		w.db = it.DB
		w.buf = resp.AppendCommand(w.buf, "SELECT", strconv.Itoa(it.DB))
	}
	w.item, w.checked = it, len(w.buf)
	w.buf, err = it.AppendCommands(w.buf, w.next)
	return err
}

// next takes from the last command what only later servers understand.
func (w *plainAOF) next(buf []byte) ([]byte, error) {
	const newestOf62, flushAt = 9, 256 << 10
	if t := w.item.Value.Type(); t == shadow.Stream || t == shadow.Hash || t == shadow.Opaque {
		args := resp.Split(slices.Clone(buf[w.checked:]), nil)
		switch name := string(args[0]); {
		case name == "HPEXPIREAT":
			return nil, lacking(fmt.Sprintf("hash field TTLs (in the key %.200q)", w.item.Key))
		case name == "RESTORE" && rdb.DumpVersion(args[3]) > newestOf62:
			return nil, lacking(fmt.Sprintf("a value of a newer RDB version (in the key %.200q)", w.item.Key))
		case name == "XSETID":
			args = args[:3]
		case name == "XGROUP" && len(args) > 6 && resp.Is(args[len(args)-2], "entriesread"):
			args = args[:len(args)-2]
		}
		buf = resp.AppendCommand(buf[:w.checked], args...)
	}
	var err error
	if len(buf) >= flushAt {
		buf, err = buf[:0], w.write(buf)
	}
	w.checked = len(buf)
	return buf, err
}

func (w *plainAOF) write(b []byte) error {
	n, err := w.file.WriteAt(b, w.size)
	w.size += int64(n)
	return err
}

func (w *plainAOF) Finish() (int64, error) {
	err := w.write(w.buf)
	return w.size, err
}

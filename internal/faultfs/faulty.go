// Package faultfs has file systems for tests: Faulty fails, stalls or shortens
// the operations of another, and Mem can lose power.
package faultfs

import (
	"errors"
	"io"
	"io/fs"
	"sync/atomic"

	"github.com/aofproxy/aofproxy/persist/vfs"
)

// Kind names an operation.
type Kind string

// The operations of vfs.FS and vfs.File.
const (
	Create   Kind = "create"
	Open     Kind = "open"
	Size     Kind = "size"
	Rename   Kind = "rename"
	Remove   Kind = "remove"
	Mkdir    Kind = "mkdir"
	List     Kind = "list"
	SyncDir  Kind = "syncdir"
	Lock     Kind = "lock"
	Read     Kind = "read"
	Write    Kind = "write"
	Truncate Kind = "truncate"
	Sync     Kind = "sync"
	Close    Kind = "close"
)

// Op is an operation that is about to run.
type Op struct {
	Kind Kind
	// Path is the target of a rename, and for an open file the path that it was
	// opened under.
	Path string
	// Len is the length of a write.
	Len int
}

// Hook runs before each operation, on the caller's goroutine. It fails the
// operation by returning an error, and stalls it by not returning.
type Hook func(Op) error

// ErrSkip from a Hook makes a sync report success without running. It shows
// that a test would notice if the sync were missing.
var ErrSkip = errors.New("skip the operation")

// ShortWriteError from a Hook lets N bytes of a write through before it fails.
type ShortWriteError struct {
	N   int
	Err error
}

func (e ShortWriteError) Error() string { return e.Err.Error() }
func (e ShortWriteError) Unwrap() error { return e.Err }

// Faulty is a file system whose operations pass through a Hook.
type Faulty struct {
	inner vfs.FS
	hook  atomic.Pointer[Hook]
}

// Wrap returns inner, with no hook so far.
func Wrap(inner vfs.FS) *Faulty { return &Faulty{inner: inner} }

// SetHook replaces the hook; nil removes it.
func (f *Faulty) SetHook(h Hook) { f.hook.Store(&h) }

func (f *Faulty) before(op Op) error {
	if h := f.hook.Load(); h != nil && *h != nil {
		if err := (*h)(op); err != nil {
			return &fs.PathError{Op: string(op.Kind), Path: op.Path, Err: err}
		}
	}
	return nil
}

func (f *Faulty) do(kind Kind, path string, run func() error) error {
	if err := f.before(Op{Kind: kind, Path: path}); errors.Is(err, ErrSkip) {
		return nil
	} else if err != nil {
		return err
	}
	return run()
}

func get[T any](f *Faulty, kind Kind, path string, run func(string) (T, error)) (result T, err error) {
	if err := f.before(Op{Kind: kind, Path: path}); err != nil {
		return result, err
	}
	return run(path)
}

func (f *Faulty) open(kind Kind, path string, open func(string) (vfs.File, error)) (vfs.File, error) {
	file, err := get(f, kind, path, open)
	if err != nil {
		return nil, err
	}
	return &faultyFile{f, file, path}, nil
}

// Create implements vfs.FS.
func (f *Faulty) Create(path string) (vfs.File, error) { return f.open(Create, path, f.inner.Create) }

// Open implements vfs.FS.
func (f *Faulty) Open(path string) (vfs.File, error) { return f.open(Open, path, f.inner.Open) }

// OpenWrite implements vfs.FS.
func (f *Faulty) OpenWrite(path string) (vfs.File, error) {
	return f.open(Open, path, f.inner.OpenWrite)
}

// Size implements vfs.FS.
func (f *Faulty) Size(path string) (int64, error) { return get(f, Size, path, f.inner.Size) }

// List implements vfs.FS.
func (f *Faulty) List(dir string) ([]string, error) { return get(f, List, dir, f.inner.List) }

// Lock implements vfs.FS.
func (f *Faulty) Lock(path string) (io.Closer, error) { return get(f, Lock, path, f.inner.Lock) }

// Rename implements vfs.FS.
func (f *Faulty) Rename(from, to string) error {
	return f.do(Rename, to, func() error { return f.inner.Rename(from, to) })
}

// RemoveAll implements vfs.FS.
func (f *Faulty) RemoveAll(path string) error {
	return f.do(Remove, path, func() error { return f.inner.RemoveAll(path) })
}

// Mkdir implements vfs.FS.
func (f *Faulty) Mkdir(path string) error {
	return f.do(Mkdir, path, func() error { return f.inner.Mkdir(path) })
}

// SyncDir implements vfs.FS.
func (f *Faulty) SyncDir(dir string) error {
	return f.do(SyncDir, dir, func() error { return f.inner.SyncDir(dir) })
}

type faultyFile struct {
	fs    *Faulty
	inner vfs.File
	path  string
}

func (f *faultyFile) ReadAt(p []byte, off int64) (int, error) {
	if err := f.fs.before(Op{Kind: Read, Path: f.path}); err != nil {
		return 0, err
	}
	return f.inner.ReadAt(p, off)
}

func (f *faultyFile) WriteAt(p []byte, off int64) (int, error) {
	err := f.fs.before(Op{Kind: Write, Path: f.path, Len: len(p)})
	if err == nil {
		return f.inner.WriteAt(p, off)
	}
	var short ShortWriteError
	if !errors.As(err, &short) {
		return 0, err
	}
	n, innerErr := f.inner.WriteAt(p[:min(short.N, len(p))], off)
	return n, errors.Join(err, innerErr)
}

func (f *faultyFile) Truncate(size int64) error {
	return f.fs.do(Truncate, f.path, func() error { return f.inner.Truncate(size) })
}

func (f *faultyFile) Sync() error { return f.fs.do(Sync, f.path, f.inner.Sync) }

// Close closes the file even if it reports a failure, as close(2) does.
func (f *faultyFile) Close() error {
	return errors.Join(f.fs.before(Op{Kind: Close, Path: f.path}), f.inner.Close())
}

// Package vfs is the part of a file system that the log uses. It is an
// interface so that tests can fail, stall or cut off any single step.
//
// The log assumes what POSIX promises and no more: a file's content is durable
// only after Sync, a name only after SyncDir of the folder that holds it, and a
// rename happens whole or not at all.
package vfs

import (
	"errors"
	"io"
)

// ErrLocked means that another holder has the lock.
var ErrLocked = errors.New("the lock is held by another process")

// FS is a file system. Its methods may be called from any goroutine. Errors
// match fs.ErrNotExist, fs.ErrExist and syscall.ENOSPC where those apply.
type FS interface {
	// Create makes an empty file for reading and writing, or empties one.
	Create(path string) (File, error)
	// Open opens a file for reading.
	Open(path string) (File, error)
	// OpenWrite opens a file that exists for reading and writing.
	OpenWrite(path string) (File, error)
	// Size returns the length of a file.
	Size(path string) (int64, error)
	// Rename moves a file or a folder. It replaces a file at the new path.
	Rename(from, to string) error
	// RemoveAll removes a file, or a folder with its content. A missing path is
	// no error.
	RemoveAll(path string) error
	// Mkdir makes one folder, whose parent exists.
	Mkdir(path string) error
	// List returns the names in a folder, sorted.
	List(dir string) ([]string, error)
	// SyncDir makes the names in a folder durable.
	SyncDir(dir string) error
	// Lock takes an exclusive lock on a file, which it creates if need be, or
	// fails with ErrLocked. The lock ends with Close or with the process, and
	// child processes do not inherit it.
	Lock(path string) (io.Closer, error)
}

// File is an open file. Every access names its offset, so a failed write can
// be repeated. Sync may run beside a write.
type File interface {
	io.ReaderAt
	io.WriterAt
	io.Closer
	Truncate(size int64) error
	Sync() error
}

package persist

import (
	"cmp"
	"errors"
	"io"
	"io/fs"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"github.com/aofproxy/aofproxy/internal/config"
	"github.com/aofproxy/aofproxy/internal/latency"
	"github.com/aofproxy/aofproxy/persist/vfs"
)

// Options configures Open.
type Options struct {
	Settings config.Persistence
	// FS is the file system; nil means the operating system's.
	FS     vfs.FS
	Logger zerolog.Logger
	// Notify is called from any goroutine, never under a lock, when Released, Err
	// or the state of a rewrite has changed. It must be cheap.
	Notify func()
}

// Position counts the bytes of records appended since Open. It only grows,
// across files and Replace.
type Position uint64

// Status describes a log at one instant.
type Status struct {
	// Synced ≤ Written ≤ Appended.
	Appended, Written, Synced Position
	// CurrentSize is the size of all files of the log. BaseSize is what it was
	// after the last rewrite; after Load, it is the size of the base file.
	CurrentSize, BaseSize int64
	// Rewrites counts those that succeeded.
	Rewrites, RewriteFailures, ConsecutiveRewriteFailures int64
	// DelayedFsyncs counts the postponed writes that stopped waiting for an fsync.
	Fsyncs, DelayedFsyncs, PendingFsyncs int64
	WriteErrors, FsyncErrors             int64
	// Repairs counts the torn tails that Load cut off.
	Repairs int64

	Rewriting, LastRewriteFailed bool
	RewriteStarted               time.Time
	LastRewriteTook              time.Duration

	// LastRewrite is when the last one succeeded, or zero.
	LastRewrite time.Time
	// Unsynced is the age of the oldest record that is not on the disk.
	Unsynced               time.Duration
	WriteTimes, FsyncTimes latency.Histogram

	Save SaveStatus
	// Err is that of Log.Err, or says that the disk stalls.
	Err error
}

// Log is an open log. The package comment says which methods may block.
type Log struct {
	folder folder
	logger zerolog.Logger
	notify func()
	lock   io.Closer
	// abandoned lists the files of a rewrite that a crash cut off before Open.
	abandoned []entry
	// loneFile is the AOF or RDB file to take over, if Open found no manifest.
	loneFile string

	syncer, cleaner *bio
	syncJob         func() // syncWritten, bound once
	wake            chan struct{}
	writerDone      chan struct{}

	// What the event loop polls, published from the state under mu.
	released atomic.Uint64
	backlog  atomic.Int64
	trouble  atomic.Pointer[fault]

	// io is held while the incr files are written or exchanged. It is taken before
	// mu, and never by a method that must not block.
	io    sync.Mutex
	taken queue // being written, or waiting for another try
	out   []byte

	// mu is never held across I/O.
	mu       sync.Mutex
	settings config.Persistence
	closed   bool
	manifest manifest
	binding  binding
	foreign  place // the end of a log that another program wrote last
	// untidy says that stock Redis would not load what we did.
	untidy bool

	pending                   queue
	appended, written, synced Position
	mustSync                  Position // up to here, the policy is always
	syncNext                  bool
	incr                      *part // changed under io and mu
	next                      *successor
	sealedSize                int64 // of the files before incr
	pace                      pace
	unsyncedSince             time.Time
	writeFault                *fault

	// commandsOnly says that the data has had a value which RDB cannot hold.
	commandsOnly bool

	job          *job
	rewriteAfter time.Time
	status       Status // the fields that Status does not derive
}

// fault boxes an error for an atomic pointer.
type fault struct{ err error }

// Open makes and locks the data folder, proves it writable, removes what a crash
// left behind, and reads the manifest and the binding. It refuses a folder whose
// data it cannot account for.
func Open(o Options) (*Log, error) {
	if o.FS == nil {
		o.FS = vfs.OS()
	}
	if o.Notify == nil {
		o.Notify = func() {}
	}
	s := o.Settings
	f := folder{fs: o.FS, dir: filepath.Clean(s.Dir), logName: s.AppendDirName, stem: s.AppendFileName}
	if err := f.makeDir(f.dir); err != nil {
		return nil, unwritable(f.dir, err)
	}
	lock, err := f.lock()
	if err != nil {
		return nil, err
	}

	l := &Log{
		folder: f, logger: o.Logger, notify: o.Notify, lock: lock, settings: s,
		syncer: startBio(), cleaner: startBio(),
		wake: make(chan struct{}, 1), writerDone: make(chan struct{}),
	}
	l.status.Save.LastSuccess = time.Now()
	l.syncJob = l.syncWritten
	if err := l.openFolder(); err != nil {
		_ = l.release()
		return nil, err
	}
	go l.runWriter()
	return l, nil
}

func (l *Log) openFolder() (err error) {
	f := l.folder
	if err := l.probe(f.dir); err != nil {
		return err
	}
	if data, err := f.readSmall(f.temp("manifest")); err == nil {
		waiting, _ := parseManifest("", data)
		l.abandoned = waiting.parts
	}
	for _, dir := range []string{f.dir, f.logDir(), f.historyDir(), f.tornDir()} {
		if err := f.removeTemporary(dir); err != nil {
			return unwritable(dir, err)
		}
	}

	l.manifest, err = f.readManifest()
	switch {
	case errors.Is(err, fs.ErrNotExist):
		if err := f.discardFirst(); err != nil {
			return unwritable(f.logDir(), err)
		}
		// This comes before the log's folder is made, since Redis too looks at
		// whether that exists.
		if err := f.checkUnused(); err != nil {
			return err
		}
		if l.loneFile, err = f.loneFile(f.stem, l.settings.DBFileName); err != nil {
			return err
		}
	case err != nil:
		return err
	}
	if err := l.withSpace(func() error { return f.makeDir(f.logDir()) }); err != nil {
		return unwritable(f.dir, err)
	}
	if err := l.probe(f.logDir()); err != nil {
		return err
	}

	// After kill -9, the manifest that we see may not be the one on the disk.
	if err := errors.Join(f.fs.RemoveAll(f.firstManifestPath()), f.fs.SyncDir(f.logDir())); err != nil {
		return unwritable(f.logDir(), err)
	}
	if err := f.settleBinding(l.manifest); err != nil {
		return unwritable(f.logDir(), err)
	}
	l.binding, err = f.readBinding(f.bindingPath())
	return err
}

// probe proves that files can be made in dir.
func (l *Log) probe(dir string) error {
	path := filepath.Join(dir, tempPrefix+"probe")
	err := l.withSpace(func() error {
		file, err := l.folder.fs.Create(path)
		if err != nil {
			return err
		}
		return errors.Join(file.Close(), l.folder.fs.RemoveAll(path))
	})
	if err != nil {
		return unwritable(dir, err)
	}
	return nil
}

// Exists reports whether the folder holds a log. If not, Replace makes one.
func (l *Log) Exists() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(l.manifest.parts) > 0
}

// Configure changes the policies. The folder and the file names stay.
func (l *Log) Configure(s config.Persistence) {
	l.mu.Lock()
	l.settings = s
	l.wakeWriter()
	l.unlockAndPublish()
}

// Status returns the log's state and counters.
func (l *Log) Status() Status {
	l.mu.Lock()
	defer l.mu.Unlock()
	s := l.status
	s.Appended, s.Written, s.Synced = l.appended, l.written, l.synced
	s.CurrentSize = l.size()
	if l.synced < l.appended {
		s.Unsynced = time.Since(l.unsyncedSince)
	}
	if l.pace.syncing {
		s.PendingFsyncs = 1
	}
	s.Err = cmp.Or(l.Err(), l.pace.stall())
	return s
}

// size needs mu.
func (l *Log) size() int64 {
	if l.incr == nil {
		return 0
	}
	return l.sealedSize + l.incr.size
}

// Close abandons a rewrite, writes and syncs what was appended, notes that sync,
// and unlocks the folder. An error means that records may be lost.
func (l *Log) Close() error {
	l.mu.Lock()
	closed := l.closed
	l.closed = true
	l.wakeWriter()
	l.mu.Unlock()
	if closed {
		return nil
	}
	l.StopRewrite()
	<-l.writerDone

	l.writePending()
	l.syncer.submit(l.syncJob)
	l.syncer.drain()
	err := l.Err()
	if l.incr != nil {
		// Without the note, the log is whole but less able to prove it.
		if err == nil && l.noteSync() {
			err = l.incr.file.Sync()
		}
		err = errors.Join(err, l.incr.file.Close())
	} else if l.Backlog() > 0 {
		err = errNoLog
	}
	return errors.Join(err, l.release())
}

func (l *Log) release() error {
	l.syncer.stop()
	l.cleaner.stop()
	return l.lock.Close()
}

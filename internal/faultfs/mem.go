package faultfs

import (
	"io"
	"io/fs"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"

	"github.com/aofproxy/aofproxy/persist/vfs"
)

// Mem is a file system in memory that knows what has been synced. Paths are
// absolute.
type Mem struct {
	mu   sync.Mutex
	root *node
	// unsynced are the changes to folders that a power loss may undo.
	unsynced []change
}

// node is a folder if it has names, and otherwise a file.
type node struct {
	names, durableNames map[string]*node
	data, durableData   []byte
	locked              bool
}

// change is one step that happens whole or not at all. A rename has two links.
type change []link

// link puts a node under a name, or takes it away.
type link struct {
	dir    *node
	name   string
	node   *node
	remove bool
}

func (l link) apply(names map[string]*node) {
	if !l.remove {
		names[l.name] = l.node
	} else if names[l.name] == l.node {
		delete(names, l.name)
	}
}

func newDir() *node { return &node{names: map[string]*node{}, durableNames: map[string]*node{}} }

// NewMem returns an empty file system.
func NewMem() *Mem { return &Mem{root: newDir()} }

func (m *Mem) change(c ...link) {
	for _, l := range c {
		l.apply(l.dir.names)
	}
	m.unsynced = append(m.unsynced, c)
}

// find returns the link at path. Its node is nil if only the last name is missing.
func (m *Mem) find(op, path string) (link, error) {
	l := link{node: m.root}
	for name := range strings.FieldsFuncSeq(filepath.Clean(path), func(r rune) bool { return r == '/' }) {
		if l.node == nil || l.node.names == nil {
			return link{}, &fs.PathError{Op: op, Path: path, Err: syscall.ENOENT}
		}
		l = link{dir: l.node, name: name, node: l.node.names[name]}
	}
	return l, nil
}

func (m *Mem) existing(op, path string) (link, error) {
	l, err := m.find(op, path)
	if err == nil && l.node == nil {
		err = &fs.PathError{Op: op, Path: path, Err: syscall.ENOENT}
	}
	return l, err
}

func (m *Mem) touch(op, path string) (*node, error) {
	l, err := m.find(op, path)
	if err == nil && l.node == nil {
		l.node = &node{}
		m.change(l)
	}
	return l.node, err
}

// Create implements vfs.FS.
func (m *Mem) Create(path string) (vfs.File, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	n, err := m.touch("create", path)
	if err != nil {
		return nil, err
	}
	n.data = nil
	return &memFile{fs: m, node: n, writable: true}, nil
}

// Open implements vfs.FS.
func (m *Mem) Open(path string) (vfs.File, error) { return m.open(path, false) }

// OpenWrite implements vfs.FS.
func (m *Mem) OpenWrite(path string) (vfs.File, error) { return m.open(path, true) }

func (m *Mem) open(path string, writable bool) (vfs.File, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	l, err := m.existing("open", path)
	if err != nil {
		return nil, err
	}
	return &memFile{fs: m, node: l.node, writable: writable}, nil
}

// Size implements vfs.FS.
func (m *Mem) Size(path string) (int64, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	l, err := m.existing("stat", path)
	if err != nil {
		return 0, err
	}
	return int64(len(l.node.data)), nil
}

// Rename implements vfs.FS.
func (m *Mem) Rename(from, to string) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	src, err := m.existing("rename", from)
	if err != nil {
		return err
	}
	dst, err := m.find("rename", to)
	if err != nil {
		return err
	}
	if dst.node != nil && dst.node.names != nil {
		return &fs.PathError{Op: "rename", Path: to, Err: syscall.EEXIST}
	}
	src.remove, dst.node = true, src.node
	m.change(src, dst)
	return nil
}

// RemoveAll implements vfs.FS. Each name goes in a step of its own.
func (m *Mem) RemoveAll(path string) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if l, _ := m.find("remove", path); l.node != nil {
		m.remove(l)
	}
	return nil
}

func (m *Mem) remove(l link) {
	for _, name := range slices.Sorted(maps.Keys(l.node.names)) {
		m.remove(link{dir: l.node, name: name, node: l.node.names[name]})
	}
	l.remove = true
	m.change(l)
}

// Mkdir implements vfs.FS.
func (m *Mem) Mkdir(path string) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	l, err := m.find("mkdir", path)
	if err != nil {
		return err
	}
	if l.node != nil {
		return &fs.PathError{Op: "mkdir", Path: path, Err: syscall.EEXIST}
	}
	l.node = newDir()
	m.change(l)
	return nil
}

// List implements vfs.FS.
func (m *Mem) List(dir string) ([]string, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	l, err := m.existing("list", dir)
	if err != nil {
		return nil, err
	}
	return slices.Sorted(maps.Keys(l.node.names)), nil
}

// SyncDir implements vfs.FS.
func (m *Mem) SyncDir(dir string) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	d, err := m.existing("sync", dir)
	if err != nil {
		return err
	}
	m.unsynced = slices.DeleteFunc(m.unsynced, func(c change) bool {
		if !slices.ContainsFunc(c, func(l link) bool { return l.dir == d.node }) {
			return false
		}
		for _, l := range c {
			l.apply(l.dir.durableNames)
		}
		return true
	})
	return nil
}

// Lock implements vfs.FS.
func (m *Mem) Lock(path string) (io.Closer, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	n, err := m.touch("lock", path)
	if err != nil {
		return nil, err
	}
	if n.locked {
		return nil, vfs.ErrLocked
	}
	n.locked = true
	return &memFile{fs: m, node: n, holdsLock: true}, nil
}

type memFile struct {
	fs                          *Mem
	node                        *node
	writable, holdsLock, closed bool
}

func (f *memFile) use(writes bool, do func(n *node)) error {
	f.fs.mu.Lock()
	defer f.fs.mu.Unlock()
	switch {
	case f.closed:
		return fs.ErrClosed
	case writes && !f.writable:
		return syscall.EBADF
	}
	do(f.node)
	return nil
}

func (f *memFile) ReadAt(p []byte, off int64) (count int, err error) {
	err = f.use(false, func(n *node) { count = copy(p, n.data[min(off, int64(len(n.data))):]) })
	if err == nil && count < len(p) {
		err = io.EOF
	}
	return count, err
}

func (f *memFile) WriteAt(p []byte, off int64) (count int, err error) {
	err = f.use(true, func(n *node) {
		n.data = resize(n.data, max(len(n.data), int(off)+len(p)))
		count = copy(n.data[off:], p)
	})
	return count, err
}

func (f *memFile) Truncate(size int64) error {
	return f.use(true, func(n *node) { n.data = resize(n.data, int(size)) })
}

func (f *memFile) Sync() error {
	return f.use(false, func(n *node) { n.durableData = append(n.durableData[:0], n.data...) })
}

func (f *memFile) Close() error {
	return f.use(false, func(n *node) { f.closed, n.locked = true, n.locked && !f.holdsLock })
}

// resize pads with zeros.
func resize(b []byte, size int) []byte {
	return append(b[:min(len(b), size)], make([]byte, max(size-len(b), 0))...)
}

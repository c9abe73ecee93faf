package backend

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
)

const (
	serverHomePrefix = "aofproxy-backend-"
	serverSocketName = "socket"
	maxSocketPath    = 103 // macOS's limit; Linux allows four more
)

// serverHome is the supervised server's folder. Only our user can enter it,
// which is all that keeps others from writing past the log.
//
// It lies outside the data folder, whose path may be too long for a socket and
// whose copies should not trip over one. Its owner holds a lock on it, so the
// next start can tell what a killed proxy left from what a live one uses.
type serverHome struct {
	path string
	lock *os.File
}

func newServerHome(dataDir string) (*serverHome, error) {
	var problems []error
	for _, parent := range []string{os.TempDir(), "/tmp", dataDir} {
		h, err := makeServerHome(parent)
		if err == nil {
			return h, nil
		}
		problems = append(problems, err)
	}
	return nil, fmt.Errorf("no place for the supervised backend's socket; set TMPDIR to a short, writable path: %w", errors.Join(problems...))
}

func makeServerHome(parent string) (*serverHome, error) {
	parent, err := filepath.Abs(parent)
	if err != nil {
		return nil, err
	}
	sweepServerHomes(parent)
	for {
		path, err := os.MkdirTemp(parent, serverHomePrefix)
		if err != nil {
			return nil, err
		}
		h := &serverHome{path: path}
		if len(h.socket()) > maxSocketPath {
			_ = os.Remove(path)
			return nil, fmt.Errorf("%s is too long a path for a socket", parent)
		}
		switch err := h.claim(); {
		case err == nil:
			return h, nil
		case !errors.Is(err, os.ErrNotExist) && !errors.Is(err, syscall.EWOULDBLOCK):
			_ = os.Remove(path)
			return nil, err
		}
		// Another proxy's sweep took it before we could lock it.
	}
}

// sweepServerHomes removes this user's folders that no live proxy holds.
func sweepServerHomes(parent string) {
	entries, _ := os.ReadDir(parent)
	for _, entry := range entries {
		if !entry.IsDir() || !strings.HasPrefix(entry.Name(), serverHomePrefix) {
			continue
		}
		if h := (&serverHome{path: filepath.Join(parent, entry.Name())}); h.claim() == nil {
			h.remove()
		}
	}
}

func (h *serverHome) socket() string { return filepath.Join(h.path, serverSocketName) }

// claim locks the folder, if it is this user's and nobody holds it.
func (h *serverHome) claim() error {
	f, err := os.OpenFile(h.path, os.O_RDONLY|syscall.O_DIRECTORY|syscall.O_NOFOLLOW, 0)
	if err != nil {
		return err
	}
	var stat syscall.Stat_t
	if err = syscall.Fstat(int(f.Fd()), &stat); err == nil && int(stat.Uid) != os.Geteuid() {
		err = os.ErrPermission
	}
	if err == nil {
		err = syscall.Flock(int(f.Fd()), syscall.LOCK_EX|syscall.LOCK_NB)
	}
	if err == nil && !h.names(f) {
		err = os.ErrNotExist
	}
	if err != nil {
		_ = f.Close()
		return fmt.Errorf("locking %s: %w", h.path, err)
	}
	if h.lock != nil {
		_ = h.lock.Close()
	}
	h.lock = f
	return nil
}

// names reports whether the path still leads to the open folder f.
func (h *serverHome) names(f *os.File) bool {
	opened, err1 := f.Stat()
	named, err2 := os.Lstat(h.path)
	return err1 == nil && err2 == nil && os.SameFile(opened, named)
}

// empty readies the folder for a new server, which would load any dump.rdb
// that the last one left and so come up with stale data.
func (h *serverHome) empty() error {
	if !h.names(h.lock) { // a cleaner of temporary files removed it
		if err := os.Mkdir(h.path, 0o700); err != nil {
			return err
		}
		return h.claim()
	}
	entries, err := os.ReadDir(h.path)
	for _, entry := range entries {
		err = errors.Join(err, os.RemoveAll(filepath.Join(h.path, entry.Name())))
	}
	return err
}

// remove leaves what it cannot remove to the next sweep.
func (h *serverHome) remove() {
	if h.names(h.lock) {
		_ = os.RemoveAll(h.path)
	}
	_ = h.lock.Close()
}

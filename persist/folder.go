package persist

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/aofproxy/aofproxy/persist/vfs"
)

const (
	lockName = "aofproxy.lock"
	// tempPrefix starts the name of whatever may be removed at the next start.
	tempPrefix = "temp-aofproxy-"

	// maxSmallFile bounds a manifest or a binding, which are read whole.
	maxSmallFile = 1 << 20
)

// folder is a data folder: what `redis-server --dir` takes.
type folder struct {
	fs      vfs.FS
	dir     string
	logName string // appenddirname
	stem    string // appendfilename
}

// in returns a folder with the same names, elsewhere.
func (f folder) in(dir string) folder {
	f.dir = dir
	return f
}

func (f folder) logDir() string          { return filepath.Join(f.dir, f.logName) }
func (f folder) path(name string) string { return filepath.Join(f.dir, f.logName, name) }
func (f folder) temp(name string) string { return f.path(tempPrefix + name) }
func (f folder) manifestPath() string    { return f.path(f.stem + ".manifest") }

// firstManifestPath is where the manifest of a folder's first log waits. While
// it is there, the files beside it are known never to have been a log, and one
// rename both ends that and begins the log. Renaming a whole folder would do the
// same, but not onto a mount point or a symbolic link.
func (f folder) firstManifestPath() string { return f.path(f.stem + ".first") }

// lock keeps other proxies, and repairs, out of the folder.
func (f folder) lock() (io.Closer, error) {
	lock, err := f.fs.Lock(filepath.Join(f.dir, lockName))
	if errors.Is(err, vfs.ErrLocked) {
		return nil, fmt.Errorf("another aofproxy is using %s; stop it, or choose another --dir", f.dir)
	} else if err != nil {
		return nil, unwritable(f.dir, err)
	}
	return lock, nil
}

func (f folder) readManifest() (manifest, error) {
	data, err := f.readSmall(f.manifestPath())
	if err != nil {
		return manifest{}, err
	}
	return parseManifest(f.manifestPath(), data)
}

func (f folder) readSmall(path string) ([]byte, error) {
	data, err := f.readHead(path, maxSmallFile+1)
	if len(data) > maxSmallFile {
		return nil, refuse(path, "the file is far too large for what it should hold", remedyRestore)
	}
	return data, err
}

// readHead returns up to n bytes from the start of a file.
func (f folder) readHead(path string, n int64) ([]byte, error) {
	file, err := f.fs.Open(path)
	if err != nil {
		return nil, err
	}
	data, err := io.ReadAll(io.NewSectionReader(file, 0, n))
	return data, errors.Join(err, file.Close())
}

// writeSynced makes a file with durable content. Its name is not durable yet.
func (f folder) writeSynced(path string, data []byte) error {
	return f.fill(path, func(file vfs.File) error {
		_, err := file.WriteAt(data, 0)
		return err
	})
}

// copySynced is writeSynced for the content of another file, from offset on.
func (f folder) copySynced(from string, offset int64, to string) error {
	src, err := f.fs.Open(from)
	if err != nil {
		return err
	}
	err = f.fill(to, func(file vfs.File) error {
		_, err := io.Copy(io.NewOffsetWriter(file, 0), io.NewSectionReader(src, offset, 1<<62))
		return err
	})
	return errors.Join(err, src.Close())
}

func (f folder) fill(path string, write func(vfs.File) error) error {
	file, err := f.fs.Create(path)
	if err != nil {
		return err
	}
	if err = write(file); err == nil {
		err = file.Sync()
	}
	if err = errors.Join(err, file.Close()); err != nil {
		_ = f.fs.RemoveAll(path)
	}
	return err
}

// replaceFile gives a file in the log's folder new content, durably and whole.
func (f folder) replaceFile(path string, data []byte) error {
	temp := f.temp("file")
	if path == f.bindingPath() {
		temp = f.temp("binding") // It may be written while Load repairs another file.
	}
	if err := f.writeSynced(temp, data); err != nil {
		return err
	}
	if err := f.fs.Rename(temp, path); err != nil {
		_ = f.fs.RemoveAll(temp)
		return err
	}
	return f.fs.SyncDir(f.logDir())
}

// makeDir makes a folder, and any missing parents, durably. One that exists may
// be the work of a process that was killed before it synced, so the whole path is
// synced either way.
func (f folder) makeDir(dir string) error {
	parent := filepath.Dir(dir)
	if parent == dir {
		return nil
	}
	ours := strings.HasPrefix(dir, f.dir+string(filepath.Separator))
	if !ours || parent != f.dir {
		if err := f.makeDir(parent); err != nil {
			return err
		}
	}
	err := f.fs.Mkdir(dir)
	if err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	// From the data folder up, what exists is the operator's, and may be closed to us.
	if syncErr := f.fs.SyncDir(parent); ours || err == nil {
		return syncErr
	}
	return nil
}

// list is List, for which a missing folder is an empty one.
func (f folder) list(dir string) ([]string, error) {
	names, err := f.fs.List(dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	return names, err
}

func (f folder) removeTemporary(dir string) error {
	names, err := f.list(dir)
	for _, name := range names {
		if strings.HasPrefix(name, tempPrefix) {
			err = errors.Join(err, f.fs.RemoveAll(filepath.Join(dir, name)))
		}
	}
	return err
}

// discardFirst removes a first log that never got its manifest. The waiting
// manifest goes last, since it is what permits the removal.
func (f folder) discardFirst() error {
	names, err := f.list(f.logDir())
	if err != nil || !slices.Contains(names, filepath.Base(f.firstManifestPath())) {
		return err
	}
	for _, name := range names {
		if _, ok := parsePartName(f.stem, name); ok {
			err = errors.Join(err, f.fs.RemoveAll(f.path(name)))
		}
	}
	if err != nil {
		return err
	}
	if err := f.fs.SyncDir(f.logDir()); err != nil {
		return err
	}
	return f.fs.RemoveAll(f.firstManifestPath())
}

// checkUnused refuses a folder that has no manifest, yet shows signs of data.
func (f folder) checkUnused() error {
	names, err := f.list(f.logDir())
	if err != nil {
		return err
	}
	for _, name := range names {
		if strings.HasSuffix(name, ".manifest") {
			return refuse(f.manifestPath(), "the manifest is missing, but "+name+" is there",
				fmt.Sprintf("start with --appendfilename %q to use that log", strings.TrimSuffix(name, ".manifest")))
		}
	}
	for _, name := range names {
		ext := filepath.Ext(name)
		if name == f.stem || name == filepath.Base(f.bindingPath()) || ext == ".aof" || ext == ".rdb" {
			return refuse(f.manifestPath(), "the manifest is missing, but "+name+" is there", remedyRestore)
		}
	}
	return nil
}

// nextSeq returns a sequence number above any that was used in the folder.
func (f folder) nextSeq(m manifest) (int64, error) {
	names, err := f.list(f.logDir())
	var seq int64
	for _, e := range slices.Concat(m.parts, m.obsolete) {
		seq = max(seq, e.seq)
	}
	for _, name := range names {
		e, _ := parsePartName(f.stem, name)
		seq = max(seq, e.seq)
	}
	return seq + 1, err
}

// sweep clears away the files of a log that the manifest does not list. Those
// that are newer than the log go only if a rewrite was seen to be cut off. Else
// they may hold the latest writes, as when an older log was copied over them.
func (l *Log) sweep(live manifest) error {
	f := l.folder
	names, err := f.list(f.logDir())
	for _, name := range names {
		e, ok := parsePartName(f.stem, name)
		if !ok || live.lists(name) {
			continue
		}
		if slices.ContainsFunc(live.parts, func(p entry) bool { return p.kind == e.kind && p.seq > e.seq }) ||
			slices.ContainsFunc(l.abandoned, func(p entry) bool { return p.name == name }) {
			err = errors.Join(err, f.fs.RemoveAll(f.path(name)))
			continue
		}
		aside := filepath.Join(f.tornDir(), time.Now().UTC().Format(timeLayout)+"-"+name)
		l.logger.Warn().Str("file", name).Str("moved_to", aside).Msg("a file is newer than the log, and the manifest does not list it")
		err = errors.Join(err, f.makeDir(f.tornDir()), f.fs.Rename(f.path(name), aside), f.fs.SyncDir(f.tornDir()))
	}
	return err
}

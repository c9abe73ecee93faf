package persist

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/aofproxy/aofproxy/internal/config"
	"github.com/aofproxy/aofproxy/persist/vfs"
)

var errMoved = errors.New("rewrites keep replacing the log while it is being opened")

// location is where a log is: a folder with a manifest, or else one file.
type location struct {
	folder folder
	file   string
	// dumpName is set if the whole data folder is meant.
	dumpName string
	// end is when it was replaced, if it is in history/.
	end int64
}

// locate finds the log that path means, under the names given or any others.
func locate(path string, names config.Persistence) (location, error) {
	path, err := filepath.Abs(path)
	if err != nil {
		return location{}, err
	}
	info, err := os.Stat(path)
	if err != nil {
		return location{}, err
	}
	plain := folder{fs: vfs.OS(), dir: path}
	if !info.IsDir() {
		if strings.HasSuffix(path, ".manifest") {
			return ofManifest(path), nil
		}
		return location{folder: plain.in(filepath.Dir(path)), file: path}, nil
	}

	manifests, err := findManifests(path)
	if err != nil {
		return location{}, err
	}
	if names.AppendFileName == "" {
		names = config.Default().Persistence
	}
	usual := location{folder: folder{vfs.OS(), path, names.AppendDirName, names.AppendFileName}, dumpName: names.DBFileName}
	switch {
	case slices.Contains(manifests, usual.folder.manifestPath()):
		return usual, nil
	case len(manifests) == 1:
		return ofManifest(manifests[0]), nil
	case len(manifests) > 1:
		return location{}, fmt.Errorf("%s holds several logs: name one of %s", path, strings.Join(manifests, ", "))
	}
	// Parts without a manifest are damage, and no reason to fall back on a snapshot.
	for _, at := range []location{usual, ofManifest(filepath.Join(path, names.AppendFileName+".manifest"))} {
		files, _ := at.folder.list(at.folder.logDir())
		if slices.ContainsFunc(files, func(name string) bool { _, ok := parsePartName(at.folder.stem, name); return ok }) {
			return at, nil
		}
	}
	file, err := plain.loneFile(names.AppendFileName, names.DBFileName)
	if file == "" && err == nil {
		err = fmt.Errorf("%s holds no log: no manifest, %s or %s", path, names.AppendFileName, names.DBFileName)
	}
	usual.file = file
	return usual, err
}

func ofManifest(path string) location {
	logDir := filepath.Dir(path)
	return location{folder: folder{vfs.OS(), filepath.Dir(logDir), filepath.Base(logDir), strings.TrimSuffix(filepath.Base(path), ".manifest")}}
}

// findManifests looks in dir, and failing that in its folders.
func findManifests(dir string) ([]string, error) {
	for _, pattern := range []string{"*.manifest", "*/*.manifest"} {
		if _, err := os.ReadDir(dir); err != nil {
			return nil, err
		}
		names, err := fs.Glob(os.DirFS(dir), pattern)
		names = slices.DeleteFunc(names, func(name string) bool { return strings.HasPrefix(filepath.Base(name), "temp-") })
		for i, name := range names {
			names[i] = filepath.Join(dir, name)
		}
		if err != nil || len(names) > 0 {
			return names, err
		}
	}
	return nil, nil
}

// earlier returns the logs that this one replaced, the newest first.
func (at location) earlier() (all []location) {
	if at.file != "" {
		return nil
	}
	generations, _ := at.folder.generations()
	for _, g := range generations {
		old := location{folder: at.folder.in(filepath.Join(at.folder.historyDir(), g.name)), end: g.at.UnixMilli()}
		if _, err := old.folder.readManifest(); err == nil && g.reason != reasonLostBackend && !strings.HasSuffix(g.reason, movingSuffix) {
			all = append(all, old)
		}
	}
	return all
}

func (at location) span() Span {
	span := Span{Path: at.file, To: timeOf(at.end)}
	first := at.file
	if first == "" {
		span.Path = at.folder.logDir()
		m, err := at.folder.readManifest()
		if err != nil {
			return span
		}
		first = at.folder.path(m.parts[0].name)
	}
	span.From = timeOf(at.folder.originOf(first).at)
	return span
}

// open returns a reader of the files as they are now, whatever happens to their names.
func (at location) open(into sink) (r *reader, release func(), err error) {
	f := at.folder
	if at.file != "" {
		return f.readerOfFile(at.file, into), func() {}, nil
	}
	m, err := f.readManifest()
	if errors.Is(err, fs.ErrNotExist) {
		err = refuse(f.manifestPath(), "the manifest is missing", remedyRestore)
	}
	if err != nil {
		return nil, nil, err
	}
	b, err := f.readBinding(f.bindingPath())
	if err != nil {
		return nil, nil, err
	}
	pinned := pinnedFS{f.fs, map[string]pinnedFile{}}
	for _, e := range m.parts {
		// The reader reports a file that is really missing.
		pinned.pin(f.path(e.name))
	}
	if now, err := f.readManifest(); err == nil && !slices.Equal(now.parts, m.parts) {
		pinned.release()
		return nil, nil, errMoved
	}
	f.fs = pinned
	return &reader{folder: f, manifest: m, binding: b, sink: into}, pinned.release, nil
}

// pinnedFS keeps some files open, at the size that they had.
type pinnedFS struct {
	vfs.FS
	files map[string]pinnedFile
}

type pinnedFile struct {
	vfs.File
	size int64
}

func (pinnedFile) Close() error { return nil }

func (p pinnedFS) pin(path string) {
	size, err := p.FS.Size(path)
	if err != nil {
		return
	}
	if file, err := p.FS.Open(path); err == nil {
		p.files[path] = pinnedFile{file, size}
	}
}

func (p pinnedFS) Open(path string) (vfs.File, error) {
	if file, ok := p.files[path]; ok {
		return file, nil
	}
	return p.FS.Open(path)
}

func (p pinnedFS) Size(path string) (int64, error) {
	if file, ok := p.files[path]; ok {
		return file.size, nil
	}
	return p.FS.Size(path)
}

func (p pinnedFS) release() {
	for _, file := range p.files {
		_ = file.File.Close()
	}
}

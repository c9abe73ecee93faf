package persist

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/aofproxy/aofproxy/persist/vfs"
)

// Damage is the first place at which a log cannot be read.
type Damage struct {
	// Kind is "torn" for an unfinished last write, which a start cuts off by
	// itself, "unloadable" for what is sound but not understood, "conflict" for
	// a file beside the log that may be newer, and else "corrupt".
	Kind string
	File string
	// Offset is negative if the file as a whole is at fault.
	Offset          int64
	Problem, Remedy string
	// Cut is what Repair drops, or nil if cutting cannot help.
	Cut *Cut
}

// Cut is all of a log from its damage on.
type Cut struct {
	Bytes int64
	// Batches counts those of ours with records, of which From and To are the first and last time.
	Batches  int
	From, To time.Time
	// Copies are the whole files as they were, once Repair has run.
	Copies []string
}

// assess turns how r's reading ended into damage, or an error if it has another cause.
func assess(r *reader, err error) (*Damage, error) {
	kind := "corrupt"
	if err == nil && !r.stopped && r.last.good < r.last.size {
		path := r.folder.path(r.manifest.last().name)
		// A file that has changed since was only caught in the middle of a write.
		if info, err := os.Stat(path); err != nil || info.Size() != r.last.size {
			return nil, nil //nolint:nilerr // A rewrite has retired the file.
		}
		kind, err = "torn", &refusalError{path, r.last.good, tornProblem(r.last), remedyTorn}
	}
	refusal, ok := errors.AsType[*refusalError](err)
	if !ok {
		return nil, err
	}
	d := &Damage{Kind: kind, File: refusal.path, Offset: refusal.offset, Problem: refusal.problem, Remedy: refusal.remedy}
	switch {
	case d.Remedy == remedyImport, d.Remedy == remedyUpgrade:
		d.Kind = "unloadable"
	case strings.HasPrefix(d.Remedy, remedyChoose):
		d.Kind = "conflict"
	case kind == "torn", r != nil && d.Remedy == remedyCut(r.place()):
		d.Cut = r.measureCut()
	}
	return d, nil
}

// measureCut describes what lies behind the sound part of the file that was read last.
func (r *reader) measureCut() *Cut {
	cut := &Cut{Bytes: r.total - r.before - r.last.good}
	file, err := r.folder.fs.Open(r.folder.path(r.manifest.parts[r.index].name))
	if err != nil {
		return cut
	}
	defer func() { _ = file.Close() }()
	for c := (cursor{file: file, off: r.last.good, end: r.last.size}); c.find(batchTag); {
		start := c.off
		line, _ := c.line()
		if b, ok := parseBatchLine(line, 0); ok && b.offset == start && b.length > 0 {
			if cut.Batches++; cut.Batches == 1 {
				cut.From = timeOf(b.at)
			}
			cut.To = timeOf(b.at)
		}
		c.off = start + 1
	}
	return cut
}

// Repair is Read, and then cuts the log at its damage, if that can help. It keeps
// a copy of each file that it changes or drops, and refuses a folder that is in use.
func Repair(ctx context.Context, path string, o ReadOptions) (*Reading, error) {
	at, err := locate(path, o.Names)
	if err != nil {
		return nil, err
	}
	dirs := []string{at.folder.dir}
	if at.file != "" {
		dirs = append(dirs, filepath.Dir(at.folder.dir))
	}
	for _, dir := range dirs {
		if _, err := os.Stat(filepath.Join(dir, lockName)); errors.Is(err, fs.ErrNotExist) {
			continue
		}
		lock, err := at.folder.in(dir).lock()
		if err != nil {
			return nil, err
		}
		defer func() { _ = lock.Close() }()
	}

	o.Until = time.Time{}
	reading, r, err := read(ctx, path, o)
	if err != nil || reading.Damage == nil || reading.Damage.Cut == nil {
		return reading, err
	}
	r.folder.fs = vfs.OS()
	if reading.Damage.Cut.Copies, err = r.cut(); err != nil {
		return nil, fmt.Errorf("repairing %s: %w", reading.Damage.File, err)
	}
	return reading, nil
}

// cut drops the later files first, so that no crash leaves a hole before them.
func (r *reader) cut() (copies []string, err error) {
	f, parts := r.folder, r.manifest.parts
	for _, e := range parts[r.index:] {
		path, err := f.keepTail(e.name, 0)
		if err != nil {
			return nil, err
		}
		copies = append(copies, path)
	}
	if later := parts[r.index+1:]; len(later) > 0 {
		err = f.replaceFile(f.manifestPath(), manifest{parts: parts[:r.index+1]}.encode())
		for _, e := range later {
			if err == nil {
				err = f.fs.RemoveAll(f.path(e.name))
			}
		}
		if err != nil {
			return nil, err
		}
	}
	path := f.path(parts[r.index].name)
	if r.last.good == 0 && r.base != nil {
		return copies, f.replaceFile(path, header{kindIncr, r.base.at, r.base.id}.append(nil))
	}
	file, err := f.fs.OpenWrite(path)
	if err != nil {
		return nil, err
	}
	if err = file.Truncate(r.last.good); err == nil {
		err = file.Sync()
	}
	return copies, errors.Join(err, file.Close())
}

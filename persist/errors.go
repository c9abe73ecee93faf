package persist

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"syscall"
)

var (
	errClosed    = errors.New("the log is closed")
	errNoLog     = errors.New("there is no loaded log")
	errRewriting = errors.New("a rewrite or a save is already running")
	errAbandoned = errors.New("the job was abandoned")
	errReached   = errors.New("the reading has reached its time")
)

// Every remedy is worded here, so that all of them change together when a tool
// can do the work.
const (
	remedyRestore = "use a backup, or a generation from history/ (see aofproxy restore), " +
		"or move the folder away to start from what the backend holds"
	remedyUpgrade = "use the aofproxy release that wrote it, or a later one"
	remedyImport  = "start Redis on these files, and put aofproxy in front of it with an empty --dir: " +
		"it adopts what the backend holds"
	remedyUnbind = "remove that file: the backend then counts as a new one"
	remedyAllow  = "start with --aof-load-truncated yes to cut it off and keep a copy"
	remedyChoose = "move it away to use the log"
	remedyTorn   = "aofproxy serve cuts it off by itself, and so does aofproxy check --fix; both keep a copy"
)

func remedyCut(place string) string {
	return fmt.Sprintf("use a backup, or drop everything from there on, keeping a copy, with: aofproxy check --fix %q", place)
}

func tornProblem(t tail) string {
	return fmt.Sprintf("the last %d bytes are a torn write", t.size-t.good)
}

func tornError(path string, t tail) error {
	return &refusalError{path, t.good, tornProblem(t), remedyAllow}
}

// refusalError is a reason not to use what is on the disk.
type refusalError struct {
	path    string
	offset  int64 // negative: the file as a whole
	problem string
	remedy  string
}

func (e *refusalError) Error() string {
	if e.offset < 0 {
		return fmt.Sprintf("%s: %s; %s", e.path, e.problem, e.remedy)
	}
	return fmt.Sprintf("%s, offset %d: %s; %s", e.path, e.offset, e.problem, e.remedy)
}

func refuse(path, problem, remedy string) error {
	return &refusalError{path: path, offset: -1, problem: problem, remedy: remedy}
}

func unwritable(path string, err error) error {
	remedy := "choose another --dir"
	if errors.Is(err, fs.ErrPermission) {
		remedy = "give that user write access, or " + remedy
	}
	return fmt.Errorf("cannot write to %s as uid %d: %w; %s", path, os.Geteuid(), err, remedy)
}

func outOfSpace(err error) bool {
	return errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT)
}

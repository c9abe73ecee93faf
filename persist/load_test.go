package persist

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/aofproxy/aofproxy/internal/config"
	"github.com/aofproxy/aofproxy/internal/faultfs"
	"github.com/aofproxy/aofproxy/internal/resp"
	"github.com/aofproxy/aofproxy/persist/vfs"
)

// sample is a log with two steps in its base and three in its incr file.
type sample struct {
	settings             config.Persistence
	disk                 *faultfs.Mem
	base, incr, manifest string
	// ends are the offsets after the incr file's header and after each batch.
	ends []int
	// unsynced is the incr file before any sync, and closed is it after Close.
	unsynced, closed []byte
}

func newSample(t *testing.T) sample { return newSampleAs(t, true) }

// inBothForms runs a test with an RDB base, and with one of commands.
func inBothForms(t *testing.T, test func(t *testing.T, asRDB bool)) {
	for name, asRDB := range map[string]bool{"RDB": true, "commands": false} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, asRDB)
		})
	}
}

func newSampleAs(t *testing.T, asRDB bool) sample {
	s := sample{settings: settings(memDir, config.FsyncNo), disk: faultfs.NewMem()}
	s.settings.RDBPreamble = asRDB
	r := open(t, s.disk, s.settings)
	r.step()
	r.step()
	r.rewrite()
	s.base, s.incr, s.manifest = r.folder.path(r.manifest.parts[0].name), r.incrPath(), r.folder.manifestPath()
	for i := range 4 {
		if i > 0 {
			r.awaitRelease(r.step())
		}
		s.unsynced = readFile(t, s.disk, s.incr)
		s.ends = append(s.ends, len(s.unsynced))
	}
	must(t, r.Close())
	s.closed = readFile(t, s.disk, s.incr)
	must(t, s.disk.RemoveAll(r.folder.historyDir()))
	return s
}

// with returns a copy of the disk on which a file has other content.
func (s sample) with(t testing.TB, path string, data ...[]byte) *faultfs.Mem {
	disk := s.disk.Kill()
	writeFile(t, disk, path, data...)
	return disk
}

// before returns the steps that are whole at an offset, and where they end.
func (s sample) before(offset int) (steps, end int) {
	n, _ := slices.BinarySearch(s.ends, offset+1)
	if n == 0 {
		return 2, 0
	}
	return 1 + n, s.ends[n-1]
}

func flip(data []byte, at int, mask byte) []byte {
	data = slices.Clone(data)
	data[at] ^= mask
	return data
}

func TestCutAtAnyByte(t *testing.T) {
	t.Parallel()
	s := newSample(t)
	strict := s.settings
	strict.LoadTruncated = false
	for cut := 1; cut <= len(s.unsynced); cut++ {
		want, end := s.before(cut)
		torn := slices.Concat(s.unsynced[:cut], make([]byte, cut%2*4096))
		disk := s.with(t, s.incr, torn)
		if end < len(torn) {
			_, err := tryOpen(t, disk, strict)
			wantError(t, err, s.incr, offsetText(end), "--aof-load-truncated yes")
		}

		r := open(t, disk, s.settings)
		if got := steps(t, r.ks); got != want || r.Foreign() {
			t.Fatalf("cut at %d: %d steps, want %d; foreign %v", cut, got, want, r.Foreign())
		}
		var kept []byte
		for _, name := range list(t, disk, r.folder.tornDir()) {
			kept = append(kept, readFile(t, disk, filepath.Join(r.folder.tornDir(), name))...)
		}
		if !bytes.Equal(kept, torn[end:]) {
			t.Fatalf("cut at %d: the copy is %q", cut, kept)
		}
		r.step()
		must(t, r.Close())
		wantSteps(t, disk, memDir, want+1)
	}
}

func TestFlippedByte(t *testing.T) { inBothForms(t, flippedByte) }

func flippedByte(t *testing.T, asRDB bool) {
	s := newSampleAs(t, asRDB)
	base := readFile(t, s.disk, s.base)
	for _, mask := range []byte{0x01, 0x20} {
		for at := range s.unsynced {
			want, end := s.before(at)
			disk := s.with(t, s.incr, flip(s.closed, at, mask))
			_, err := tryOpen(t, disk, s.settings)
			if wantError(t, err, s.incr, "offset"); end > 0 {
				wantError(t, err, offsetText(end), "aofproxy check --fix")
				if !bytes.Equal(readFile(t, disk, s.incr), flip(s.closed, at, mask)) {
					t.Fatal("a corrupt file was changed")
				}
				// Without the note of the sync, the same damage is a torn write.
				wantSteps(t, s.with(t, s.incr, flip(s.unsynced, at, mask)), memDir, want)
			}
		}
		for at := len(s.unsynced); at < len(s.closed); at++ {
			wantSteps(t, s.with(t, s.incr, flip(s.closed, at, mask)), memDir, 5)
		}
		for at := range base {
			_, err := tryOpen(t, s.with(t, s.base, flip(base, at, mask)), s.settings)
			wantError(t, err, s.base)
		}
	}
}

func TestBaseMustBeComplete(t *testing.T) { inBothForms(t, baseMustBeComplete) }

func baseMustBeComplete(t *testing.T, asRDB bool) {
	s := newSampleAs(t, asRDB)
	base := readFile(t, s.disk, s.base)
	for cut := range base {
		_, err := tryOpen(t, s.with(t, s.base, base[:cut]), s.settings)
		wantError(t, err, s.base, "history/")
	}
}

func TestRefusedFolders(t *testing.T) {
	s, other := newSample(t), newSample(t)
	without := func(path string) *faultfs.Mem {
		disk := s.disk.Kill()
		must(t, disk.RemoveAll(path))
		return disk
	}
	only := func(name string) *faultfs.Mem {
		disk := faultfs.NewMem()
		writeFile(t, disk, filepath.Join(memDir, name), []byte("REDIS0010"))
		return disk
	}
	lines := bytes.SplitAfter(readFile(t, s.disk, s.manifest), []byte("\n"))
	binding := strings.TrimSuffix(s.manifest, "manifest") + "binding"
	future := []byte(headerTag + "2 anything ")
	future = append(appendHex(future, (&cursor{buf: future, end: int64(len(future))}).checksum(0, int64(len(future)))), "\r\n"...)

	for name, c := range map[string]struct {
		disk       *faultfs.Mem
		path, text string
	}{
		"no manifest":     {without(s.manifest), s.manifest, "missing"},
		"no base":         {without(s.base), s.base, "missing"},
		"no incr":         {without(s.incr), s.incr, "missing"},
		"empty manifest":  {s.with(t, s.manifest), s.manifest, "empty"},
		"empty base":      {s.with(t, s.base), s.base, "empty"},
		"empty incr":      {s.with(t, s.incr), s.incr, "empty"},
		"zeroed incr":     {s.with(t, s.incr, make([]byte, 500)), s.incr, "empty"},
		"zeroed header":   {s.with(t, s.incr, make([]byte, 100), s.closed[100:]), s.incr, "synced"},
		"lost incr line":  {s.with(t, s.manifest, lines[0]), s.manifest, "lost its incr"},
		"lost base line":  {s.with(t, s.manifest, lines[1]), s.manifest, "lost its base"},
		"another's base":  {s.with(t, s.base, readFile(t, other.disk, s.base)), s.base, "not the base"},
		"batch taken out": {s.with(t, s.incr, s.closed[:s.ends[1]], s.closed[s.ends[2]:]), s.incr, "removed"},
		"bytes taken out": {s.with(t, s.incr, s.closed[:s.ends[2]-20], s.closed[s.ends[2]-10:]), s.incr, "synced"},
		"later format":    {s.with(t, s.incr, future), s.incr, `version "2"`},
		"cut RDB base":    {s.with(t, s.base, []byte("REDIS0010")), s.base, "RDB"},
		"cut lone RDB":    {only("dump.rdb"), "dump.rdb", "damaged"},
		"cut single AOF":  {only("appendonly.aof"), "appendonly.aof", "damaged"},
		"another name":    {only("appendonlydir/x.manifest"), s.manifest, `--appendfilename "x"`},
		"damaged binding": {s.with(t, binding, []byte("{")), binding, "remove"},
		"later binding":   {s.with(t, binding, []byte(`{"version":2}`)), binding, "version 2"},
		"unknown command": {s.with(t, s.incr, s.closed, commands("FROB k")), offsetText(len(s.closed)), "cannot be loaded"},
		"damaged Redis write": {
			s.with(t, s.incr, s.closed, commands("SELECT 0"), []byte("?"), commands("SET a b")), s.incr, "aofproxy check --fix",
		},
		"damage before Redis's writes": {
			s.with(t, s.incr, flip(s.unsynced, s.ends[3]-17, 1), commands("SELECT 0", "SET a b")), s.incr, "Redis wrote",
		},
	} {
		t.Run(name, func(t *testing.T) {
			before := list(t, c.disk, filepath.Dir(s.incr))
			_, err := tryOpen(t, c.disk, s.settings)
			wantError(t, err, c.path, c.text)
			if after := list(t, c.disk, filepath.Dir(s.incr)); !slices.Equal(before, after) {
				t.Fatalf("the folder went from %q to %q", before, after)
			}
		})
	}
}

func TestStoredLogIsNoProofOfASync(t *testing.T) {
	mem := faultfs.NewMem()
	r := open(t, mem, settings(memDir, config.FsyncNo))
	r.awaitRelease(r.step())
	r.awaitRelease(r.set("backup", string(newSample(t).closed)+string(commands("SELECT 0", "SET a b"))))
	data, disk := readFile(t, mem, r.incrPath()), mem.Kill()
	if got := value(load(t, mem.Kill(), memDir), 0, "backup"); got != value(r.ks, 0, "backup") {
		t.Fatalf("the value became %q", got)
	}
	writeFile(t, disk, r.incrPath(), data[:len(data)-1])
	wantSteps(t, disk, memDir, 1)
}

func TestLooseCommandsAreLoadedAndForeign(t *testing.T) {
	s := newSample(t)
	loose := commands("select 2", "set a 1", "multi", "incr a", "incr a", "exec")
	for name, accept := range map[string]func(r *rig) error{
		"bind":    func(r *rig) error { return r.Bind("new", true) },
		"replace": func(r *rig) error { return r.Replace(t.Context(), r.ks, "new", false) },
	} {
		disk := s.with(t, s.incr, s.unsynced, []byte("#TS:5\r\n"), loose, commands("MULTI", "SELECT 2", "INCR a"))
		restart := func(foreign bool) *rig {
			t.Helper()
			disk = disk.PowerLoss(nil)
			r := open(t, disk, s.settings)
			if r.Foreign() != foreign || value(r.ks, 2, "a") != "3" || steps(t, r.ks) != 5 {
				t.Fatalf("%s: foreign %v, a = %q", name, r.Foreign(), value(r.ks, 2, "a"))
			}
			return r
		}
		must(t, restart(true).Close())
		r := restart(true)
		if must(t, accept(r)); r.Foreign() {
			t.Fatalf("%s leaves the log foreign", name)
		}
		must(t, restart(false).Bind("new", false))
		r = restart(false)
		writeFile(t, disk, r.incrPath(), readFile(t, disk, r.incrPath()), commands("SET b 1"))
		restart(true)
	}
}

func TestAnnouncedLengthsCostNoMemory(t *testing.T) {
	s := newSample(t)
	padding := bytes.Repeat([]byte("x"), 12<<20)
	for _, claim := range []string{"#B 12000000 1 1 1 00000000\r\n", "*1\r\n$12000000\r\n", "*999999999999\r\n", "*1\r\n$999999999999\r\n"} {
		r := open(t, s.disk.Kill(), s.settings)
		writeFile(t, r.fs, s.incr, s.closed, []byte(claim), padding)
		var before, after runtime.MemStats
		var got timeSink
		runtime.ReadMemStats(&before)
		_ = (&reader{folder: r.folder, manifest: r.manifest, sink: &got}).read(t.Context())
		runtime.ReadMemStats(&after)
		if n := after.TotalAlloc - before.TotalAlloc; n > 4*window || len(got.times) == 0 {
			t.Errorf("%q costs %d bytes, after %d commands", claim, n, len(got.times))
		}
	}
}

func TestLargeValuesProgressAndCancellation(t *testing.T) {
	mem := faultfs.NewMem()
	r := open(t, mem, settings(memDir, config.FsyncNo))
	big := strings.Repeat("0123456789", window/4)
	r.set("in base", big)
	r.rewrite()
	r.set("in incr", big)
	r.awaitRelease(r.step())

	var reports []int64
	ks, err := r.Load(t.Context(), func(done, total int64) { reports = append(reports, total-done) })
	must(t, err)
	if value(ks, 0, "in base") != big || value(ks, 0, "in incr") != big || steps(t, ks) != 1 {
		t.Fatal("a large value was lost")
	}
	if slices.Reverse(reports); len(reports) < 3 || reports[0] != 0 || !slices.IsSorted(reports) {
		t.Fatalf("bytes to go, the last first: %v", reports)
	}
	ctx, cancel := context.WithCancel(t.Context())
	if _, err := r.Load(ctx, func(_, _ int64) { cancel() }); !errors.Is(err, context.Canceled) {
		t.Fatal(err)
	}
}

func TestReadErrorIsNotATornTail(t *testing.T) {
	s := newSample(t)
	faulty := faultfs.Wrap(s.disk)
	for n := 1; n <= 2; n++ {
		reads := 0
		faulty.SetHook(func(op faultfs.Op) error {
			if op.Kind == faultfs.Read && op.Path == s.incr {
				if reads++; reads == n {
					return syscall.EIO
				}
			}
			return nil
		})
		if _, err := tryOpen(t, faulty, s.settings); !errors.Is(err, syscall.EIO) {
			t.Fatal(err)
		}
	}
	wantSteps(t, s.disk, memDir, 5)
}

func TestLock(t *testing.T) {
	s := settings(t.TempDir(), config.FsyncNo)
	r := open(t, vfs.OS(), s)
	_, err := Open(Options{Settings: s})
	wantError(t, err, "another aofproxy", s.Dir)

	// The child outlives the log, and must not have the lock file open.
	child := exec.Command("sleep", "60")
	must(t, child.Start())
	defer func() {
		_ = child.Process.Kill()
		_ = child.Wait()
	}()
	fds, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", child.Process.Pid))
	for _, fd := range fds {
		if target, _ := os.Readlink(fd); strings.HasPrefix(target, s.Dir) {
			t.Errorf("the child inherited %s", target)
		}
	}
	must(t, r.Close())
	open(t, vfs.OS(), s)
}

func TestUnwritableFolder(t *testing.T) {
	s := newSample(t)
	for _, dir := range []string{memDir, filepath.Dir(s.incr)} {
		faulty := faultfs.Wrap(s.disk)
		faulty.SetHook(func(op faultfs.Op) error {
			if op.Kind == faultfs.Create && filepath.Dir(op.Path) == dir {
				return syscall.EACCES
			}
			return nil
		})
		_, err := tryOpen(t, faulty, s.settings)
		wantError(t, err, fmt.Sprintf("%s as uid %d", dir, os.Geteuid()))
	}
}

func FuzzIncrFile(f *testing.F) {
	seed, err := os.ReadFile("testdata/v1/appendonlydir/appendonly.aof.1.incr.aof")
	must(f, err)
	f.Add(seed)
	f.Add(slices.Concat(seed[:len(seed)/2], commands("SELECT 0", "SET a b")))
	f.Add(resp.AppendCommand(nil, "MULTI"))
	f.Fuzz(func(t *testing.T, data []byte) {
		disk := faultfs.NewMem()
		writeFile(t, disk, memDir+"/appendonlydir/appendonly.aof.manifest", []byte("file i seq 1 type i\n"))
		writeFile(t, disk, memDir+"/appendonlydir/i", data)
		r, err := tryOpen(t, disk, settings(memDir, config.FsyncNo))
		if err != nil {
			return
		}
		// Whatever was accepted must take writes, and load again with no repair.
		r.Append(commands("SELECT 0", "SET after repair"), 1)
		must(t, r.Close())
		strict := settings(memDir, config.FsyncNo)
		strict.LoadTruncated = false
		if value(open(t, disk, strict).ks, 0, "after") != "repair" {
			t.Fatal("a write after the repair was lost")
		}
	})
}

func TestARepeatedBatchIsRefused(t *testing.T) {
	mem, s := faultfs.NewMem(), settings("/data", config.FsyncAlways)
	r := open(t, mem, s)
	r.awaitRelease(r.set("k", "v"))
	path := r.incrPath()
	must(t, r.Close())
	data := readFile(t, mem, path)
	_, batches, _ := bytes.Cut(data, []byte("\n"))
	writeFile(t, mem, path, data, batches)
	l, err := Open(Options{Settings: s, FS: mem})
	must(t, err)
	defer func() { _ = l.Close() }()
	if _, err := l.Load(t.Context(), nil); err == nil || !strings.Contains(err.Error(), "removed or added") {
		t.Fatalf("loading gave %v", err)
	}
}

func TestAnOlderLogCopiedOverTheFolderDestroysNothing(t *testing.T) {
	mem, s := faultfs.NewMem(), settings("/data", config.FsyncAlways)
	r := open(t, mem, s)
	r.awaitRelease(r.set("old", "1"))
	older := map[string][]byte{}
	names, err := mem.List(r.folder.logDir())
	must(t, err)
	for _, name := range names {
		older[name] = readFile(t, mem, r.folder.path(name))
	}
	r.rewrite()
	r.awaitRelease(r.set("new", "precious"))
	must(t, r.Close())
	for name, data := range older {
		writeFile(t, mem, r.folder.path(name), data)
	}

	r = open(t, mem, s)
	must(t, r.Close())
	kept, err := mem.List(r.folder.tornDir())
	must(t, err)
	if len(kept) != 2 || !bytes.Contains(readFile(t, mem, r.folder.tornDir()+"/"+kept[1]), []byte("precious")) {
		t.Fatalf("of the newer log, %q is left", kept)
	}
}

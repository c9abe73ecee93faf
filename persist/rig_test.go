package persist

import (
	"bytes"
	"fmt"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/aofproxy/aofproxy/internal/command"
	"github.com/aofproxy/aofproxy/internal/config"
	"github.com/aofproxy/aofproxy/internal/faultfs"
	"github.com/aofproxy/aofproxy/internal/redistest"
	"github.com/aofproxy/aofproxy/internal/resp"
	"github.com/aofproxy/aofproxy/internal/shadow"
	"github.com/aofproxy/aofproxy/persist/vfs"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const memDir = "/srv/data"

func settings(dir string, policy config.Fsync) config.Persistence {
	s := config.Default().Persistence
	s.Dir, s.Fsync = dir, policy
	return s
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t testing.TB, err error, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if err == nil || !strings.Contains(err.Error(), part) {
			t.Fatalf("got the error %v, want one with %q", err, part)
		}
	}
}

// rig plays the proxy: it owns a keyspace, and appends that keyspace's records.
type rig struct {
	*Log
	t       testing.TB
	fs      *faultfs.Faulty
	changed chan struct{}

	owner sync.Mutex
	ks    *shadow.Keyspace
	clock int64
}

// tryOpen opens and loads a folder. The caller closes the rig.
func tryOpen(t testing.TB, fs vfs.FS, s config.Persistence) (*rig, error) {
	r := &rig{t: t, fs: faultfs.Wrap(fs), changed: make(chan struct{}, 1), clock: 1_700_000_000_000}
	var err error
	r.Log, err = Open(Options{Settings: s, FS: r.fs, Notify: func() {
		select {
		case r.changed <- struct{}{}:
		default:
		}
	}})
	if err != nil {
		return nil, err
	}
	if r.ks, err = r.Load(t.Context(), nil); err != nil {
		must(t, r.Close())
		return nil, err
	}
	return r, nil
}

// open returns a rig that is ready to append, and ends with the test.
func open(t testing.TB, fs vfs.FS, s config.Persistence) *rig {
	t.Helper()
	r, err := tryOpen(t, fs, s)
	must(t, err)
	t.Cleanup(func() { _ = r.Close() })
	if !r.Exists() {
		must(t, r.Replace(t.Context(), r.ks, "first", false))
	}
	return r
}

// await goes by Notify alone, and so tests it too.
func (r *rig) await(what string, holds func() bool) {
	r.t.Helper()
	timeout := time.NewTimer(redistest.Patience)
	defer timeout.Stop()
	for !holds() {
		select {
		case <-r.changed:
		case <-timeout.C:
			r.t.Fatalf("timed out waiting until %s: %+v", what, r.Status())
		}
	}
}

func (r *rig) awaitRelease(p Position) {
	r.t.Helper()
	r.await("the write is released", func() bool { return r.Released() >= p })
}

func (r *rig) apply(db int, reply string, words ...string) {
	r.t.Helper()
	args := resp.Split(resp.AppendCommand(nil, words...), nil)
	if r.ks.Apply(db, command.Lookup(args), args, resp.Reply(reply), shadow.Flight{Sent: r.clock, Answered: r.clock}) != shadow.Dirty {
		r.t.Fatalf("%q with the reply %q is not a plain write", words, reply)
	}
}

// step appends the next transaction of a history in which any loss, repetition
// or half transaction shows: it pushes its number onto a list in two databases.
func (r *rig) step() Position {
	r.t.Helper()
	r.owner.Lock()
	defer r.owner.Unlock()
	item, _ := r.ks.Get(0, []byte("steps"))
	n := strconv.Itoa(item.Value.Len() + 1)
	r.clock += 400
	r.ks.Begin()
	r.apply(0, ":"+n+"\r\n", "RPUSH", "steps", n)
	r.apply(1, ":"+n+"\r\n", "RPUSH", "steps", n)
	r.ks.End()
	return r.Append(r.ks.Records(), r.clock)
}

func (r *rig) set(key, value string) Position {
	r.t.Helper()
	r.owner.Lock()
	defer r.owner.Unlock()
	r.clock++
	r.apply(0, "+OK\r\n", "SET", key, value)
	return r.Append(r.ks.Records(), r.clock)
}

// steps returns how many steps a keyspace holds, which must be a whole prefix.
func steps(t testing.TB, ks *shadow.Keyspace) int {
	t.Helper()
	var counts [2]int
	for db := range counts {
		item, ok := ks.Get(db, []byte("steps"))
		if !ok {
			continue
		}
		for element := range item.Value.Elements() {
			if counts[db]++; string(element) != strconv.Itoa(counts[db]) {
				t.Fatalf("step %d is %q", counts[db], element)
			}
		}
	}
	if counts[0] != counts[1] {
		t.Fatalf("half a transaction: %v", counts)
	}
	return counts[0]
}

func value(ks *shadow.Keyspace, db int, key string) string {
	if item, ok := ks.Get(db, []byte(key)); ok {
		return string(item.Value.Bytes())
	}
	return ""
}

func (r *rig) startRewrite() {
	r.t.Helper()
	r.owner.Lock()
	defer r.owner.Unlock()
	r.ks.ForgetSelect()
	must(r.t, r.StartRewrite(r.ks.Snapshot(r.clock), func(fn func()) bool {
		r.owner.Lock()
		defer r.owner.Unlock()
		fn()
		return true
	}))
}

func (r *rig) awaitRewrite() Status {
	r.t.Helper()
	r.await("the rewrite ends", func() bool { return !r.Status().Rewriting })
	return r.Status()
}

func (r *rig) rewrite() {
	r.t.Helper()
	r.startRewrite()
	if s := r.awaitRewrite(); s.LastRewriteFailed {
		r.t.Fatalf("the rewrite failed: %+v", s)
	}
}

func (r *rig) incrPath() string {
	r.t.Helper()
	m, err := r.folder.readManifest()
	must(r.t, err)
	return r.folder.path(m.last().name)
}

// history returns the reasons of the generations, the oldest first.
func (r *rig) history() string {
	r.t.Helper()
	all, err := r.folder.generations()
	must(r.t, err)
	var reasons []string
	for _, g := range slices.Backward(all) {
		reasons = append(reasons, g.reason)
	}
	return strings.Join(reasons, " ")
}

// checkTidy fails if the folder holds anything but a log and whole generations.
func (r *rig) checkTidy() {
	r.t.Helper()
	f := r.folder
	var want []string
	if r.Exists() {
		m, err := f.readManifest()
		must(r.t, err)
		want = []string{m.parts[0].name, m.last().name, f.stem + ".binding", f.stem + ".manifest"}
	}
	if got := list(r.t, r.fs, f.logDir()); !slices.Equal(got, want) {
		r.t.Fatalf("the log's folder holds %q, want %q", got, want)
	}
	for _, dir := range []string{f.dir, f.historyDir(), f.tornDir()} {
		for _, name := range list(r.t, r.fs, dir) {
			if strings.HasPrefix(name, tempPrefix) || strings.HasSuffix(name, movingSuffix) {
				r.t.Fatalf("%s is left in %s", name, dir)
			}
		}
	}
}

// load returns what a start on dir finds.
func load(t testing.TB, fs vfs.FS, dir string) *shadow.Keyspace {
	t.Helper()
	r, err := tryOpen(t, fs, settings(dir, config.FsyncNo))
	must(t, err)
	must(t, r.Close())
	return r.ks
}

func wantSteps(t testing.TB, fs vfs.FS, dir string, want int) {
	t.Helper()
	if got := steps(t, load(t, fs, dir)); got != want {
		t.Fatalf("%s holds %d steps, want %d", dir, got, want)
	}
}

func list(t testing.TB, fs vfs.FS, dir string) []string {
	t.Helper()
	names, err := folder{fs: fs}.list(dir)
	must(t, err)
	return names
}

func readFile(t testing.TB, fs vfs.FS, path string) []byte {
	t.Helper()
	data, err := folder{fs: fs}.readHead(path, 1<<30)
	must(t, err)
	return data
}

func writeFile(t testing.TB, fs vfs.FS, path string, data ...[]byte) {
	t.Helper()
	f := folder{fs: fs, dir: filepath.Dir(path)}
	must(t, f.makeDir(f.dir))
	must(t, f.writeSynced(path, bytes.Join(data, nil)))
	must(t, fs.SyncDir(f.dir))
}

// commands encodes lines of words.
func commands(lines ...string) (b []byte) {
	for _, line := range lines {
		b = resp.AppendCommand(b, strings.Fields(line)...)
	}
	return b
}

// gate stalls the operations that match until it is opened.
type gate struct {
	reached chan struct{}
	pass    chan struct{}
	open    func()
}

func (r *rig) stall(kind faultfs.Kind, name string) *gate {
	g := &gate{reached: make(chan struct{}, 1), pass: make(chan struct{})}
	g.open = sync.OnceFunc(func() { close(g.pass) })
	r.t.Cleanup(g.open)
	r.fs.SetHook(func(op faultfs.Op) error {
		if op.Kind == kind && strings.Contains(op.Path, name) {
			select {
			case g.reached <- struct{}{}:
			default:
			}
			<-g.pass
		}
		return nil
	})
	return g
}

func (r *rig) fail(kind faultfs.Kind, name string, err error) {
	r.fs.SetHook(func(op faultfs.Op) error {
		if op.Kind == kind && strings.Contains(op.Path, name) {
			return err
		}
		return nil
	})
}

func offsetText(n int) string { return fmt.Sprintf("offset %d:", n) }

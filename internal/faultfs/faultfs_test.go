package faultfs

import (
	"errors"
	"io"
	"io/fs"
	"math/rand/v2"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/aofproxy/aofproxy/persist/vfs"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func write(t *testing.T, f vfs.File, text string, off int64) {
	t.Helper()
	_, err := f.WriteAt([]byte(text), off)
	must(t, err)
}

func content(t *testing.T, m vfs.FS, path string) string {
	t.Helper()
	f, err := m.Open(path)
	if errors.Is(err, fs.ErrNotExist) {
		return "missing"
	}
	must(t, err)
	b, err := io.ReadAll(io.NewSectionReader(f, 0, 1<<20))
	must(t, err)
	return string(b)
}

func TestOnlyWhatIsSyncedIsSure(t *testing.T) {
	m := NewMem()
	f, err := m.Create("/a")
	must(t, err)
	expect := func(killed, lost string) {
		t.Helper()
		got := []string{content(t, m.Kill(), "/a"), content(t, m.Kill().PowerLoss(nil), "/a")}
		if !slices.Equal(got, []string{killed, lost}) {
			t.Fatalf("after a kill and a power loss: %q, want %q and %q", got, killed, lost)
		}
	}
	write(t, f, "one", 0)
	must(t, f.Sync())
	expect("one", "missing")
	must(t, m.SyncDir("/"))
	write(t, f, "two", 3)
	expect("onetwo", "one")
	must(t, m.RemoveAll("/a"))
	expect("missing", "one")
}

func TestPowerLossLeavesHolesAndWholeRenames(t *testing.T) {
	m := NewMem()
	f, err := m.Create("/a")
	must(t, err)
	write(t, f, "synced", 0)
	must(t, errors.Join(f.Sync(), m.SyncDir("/"), m.Rename("/a", "/b")))
	write(t, f, strings.Repeat("x", 10*block), 6)

	seen := map[string]bool{}
	rng := rand.New(rand.NewPCG(1, 1))
	for range 100 {
		after := m.PowerLoss(rng)
		names, err := after.List("/")
		must(t, err)
		if len(names) != 1 {
			t.Fatalf("the rename left %q", names)
		}
		got := content(t, after, "/"+names[0])
		if !strings.HasPrefix(got, "synced") {
			t.Fatalf("synced data became %q", got)
		}
		seen[names[0]] = true
		seen["hole"] = seen["hole"] || strings.Contains(got, "\x00x")
	}
	if !seen["a"] || !seen["b"] || !seen["hole"] {
		t.Fatalf("outcomes seen: %v", seen)
	}
}

func TestHookShortensAWrite(t *testing.T) {
	faulty := Wrap(NewMem())
	f, err := faulty.Create("/a")
	must(t, err)
	faulty.SetHook(func(Op) error { return ShortWriteError{2, syscall.ENOSPC} })
	n, err := f.WriteAt([]byte("hello"), 0)
	faulty.SetHook(nil)
	if got := content(t, faulty, "/a"); n != 2 || !errors.Is(err, syscall.ENOSPC) || got != "he" {
		t.Fatalf("wrote %d (%q), %v", n, got, err)
	}
}

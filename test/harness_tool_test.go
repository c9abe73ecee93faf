package test

import (
	"bytes"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/aofproxy/aofproxy/internal/redistest"
)

// toolResult has the fields of all the tools' JSON.
type toolResult struct {
	OK, Fixed       bool
	Error           string
	Keys, Libraries int
	From, To        string
	History         []struct{ Path, From, To string }
	Flushes         []struct{ At, Command string }
	Damage          struct {
		Kind, File, Problem string
		Offset              int64
		Cut                 struct {
			Bytes, Batches int
			Copies         []string
		}
	}
	Differences []struct {
		DB        int
		Key, Kind string
	}
}

// toolText runs a subcommand that must end with the given status.
func toolText(t *testing.T, status int, args ...string) (stdout, stderr string) {
	t.Helper()
	var out, errOut bytes.Buffer
	cmd := exec.Command(binary, args...)
	cmd.Env, cmd.Stdout, cmd.Stderr = []string{"GORACE=halt_on_error=1 atexit_sleep_ms=0"}, &out, &errOut
	_ = cmd.Run()
	if got := cmd.ProcessState.ExitCode(); got != status {
		t.Fatalf("%q ended with %d, want %d:\n%s%s", args, got, status, &out, &errOut)
	}
	return out.String(), errOut.String()
}

func tool(t *testing.T, status int, args ...string) (result toolResult) {
	t.Helper()
	out, _ := toolText(t, status, append(args, "--json")...)
	check(t, json.Unmarshal([]byte(out), &result))
	equal(t, "ok", result.OK, status == 0)
	return result
}

// fingerprints maps each file below dir to a hash of its content.
func fingerprints(t *testing.T, dir string) map[string]string {
	t.Helper()
	sums := map[string]string{}
	check(t, filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		data, err := os.ReadFile(path)
		sums[path] = fmt.Sprintf("%s %x", entry.Name(), sha256.Sum256(data))
		return err
	}))
	return sums
}

func sameContents(t *testing.T, what string, want, got redistest.Contents) {
	t.Helper()
	if diff := redistest.Diff(want, got); diff != "" || len(want) == 0 {
		t.Errorf("%s, of %d keys:\n%s", what, len(want), diff)
	}
}

// loadRDB has the server's own checker pass a file, and returns what the server loads from it.
func loadRDB(t *testing.T, path string) redistest.Contents {
	t.Helper()
	if out, err := exec.Command(redistest.Tool(t, "check-rdb"), path).CombinedOutput(); err != nil {
		t.Fatalf("check-rdb: %v\n%s", err, out)
	}
	server := redistest.StartIn(t, folderWith(t, path, "dump.rdb"))
	defer server.Kill()
	return redistest.Dump(t, server.Addr)
}

// folderWith returns a new folder with a copy of one file.
func folderWith(t *testing.T, path, name string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	check(t, err)
	dir := t.TempDir()
	check(t, os.WriteFile(filepath.Join(dir, name), data, 0o600))
	return dir
}

func copyOf(t *testing.T, dir string) string {
	t.Helper()
	to := t.TempDir()
	check(t, os.CopyFS(to, os.DirFS(dir)))
	return to
}

// serveFolder starts a proxy on dir, before a new backend.
func serveFolder(t *testing.T, dir string, args ...string) (*proxy, *redistest.Server) {
	t.Helper()
	p, backend := newProxyOn(t, dir, args...)
	p.start()
	return p, backend
}

func newProxyOn(t *testing.T, dir string, args ...string) (*proxy, *redistest.Server) {
	t.Helper()
	backend := redistest.Start(t)
	p := newProxy(t, append([]string{"--backend", backend.Addr, "--dir", dir}, args...)...)
	p.dir = dir
	return p, backend
}

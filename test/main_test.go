package test

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"testing"

	"github.com/aofproxy/aofproxy/internal/redistest"
)

const stampedVersion = "v0.0.0-under-test"

// binary is set once, before any test runs.
var binary string

func TestMain(m *testing.M) {
	bin, err := os.MkdirTemp("", "aofproxy-bin")
	if err == nil {
		defer func() { _ = os.RemoveAll(bin) }()
		err = install(bin)
	}
	if err != nil {
		_ = os.RemoveAll(bin)
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1) //nolint:gocritic // the folder is already removed
	}
	binary = filepath.Join(bin, "aofproxy")
	m.Run()
}

// install builds the proxy as its users do, with the race detector if the tests have it.
func install(bin string) error {
	args := []string{"install", "-ldflags=-X main.version=" + stampedVersion}
	if info, ok := debug.ReadBuildInfo(); ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		args = append(args, "-race")
	}
	cmd := exec.Command("go", append(args, "./cmd/aofproxy")...)
	cmd.Dir = ".."
	cmd.Env = append(os.Environ(), "GOBIN="+bin)
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("go install: %w\n%s", err, out)
	}
	return nil
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// needs skips the test unless the command, which looks for a tool, succeeds.
func needs(t *testing.T, tool string, command ...string) {
	t.Helper()
	out, err := exec.Command(command[0], command[1:]...).CombinedOutput()
	switch {
	case err == nil:
	case os.Getenv("REQUIRE_TEST_TOOLS") != "":
		t.Fatalf("install %s: %v\n%s", tool, err, out)
	default:
		t.Skipf("this test needs %s", tool)
	}
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %#v, want %#v", what, got, want)
	}
}

func contains(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("no %q in:\n%s", part, text)
		}
	}
}

// expect runs a command, given as words, and checks how its reply begins on the wire.
func expect(t *testing.T, c *redistest.Client, command, prefix string) {
	t.Helper()
	if got := c.Do(strings.Fields(command)...).String(); !strings.HasPrefix(got, prefix) {
		t.Errorf("%s: got %q, want %q", command, got, prefix)
	}
}

// run runs commands, each given as words, that must all succeed.
func run(t *testing.T, c *redistest.Client, commands ...string) {
	t.Helper()
	for _, command := range commands {
		c.Must(strings.Fields(command)...)
	}
}

func sameData(t *testing.T, what string, want, got redistest.Contents) {
	t.Helper()
	if diff := redistest.Diff(want, got); diff != "" {
		t.Fatalf("%s:\n%s", what, diff)
	}
}

// underEachPolicy runs test in parallel for each value of appendfsync.
func underEachPolicy(t *testing.T, test func(t *testing.T, policy string, seed uint64)) {
	for i, policy := range []string{"always", "everysec", "no"} {
		t.Run(policy, func(t *testing.T) {
			t.Parallel()
			test(t, policy, uint64(i+1))
		})
	}
}

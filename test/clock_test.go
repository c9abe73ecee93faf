package test

import (
	endian "encoding/binary"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/aofproxy/aofproxy/internal/redistest"
)

// shiftedBackend starts a server whose wall clock the test can set.
func shiftedBackend(t *testing.T) (_ *redistest.Server, shift func(time.Duration)) {
	t.Helper()
	if runtime.GOOS != "linux" {
		t.Skip("the clock is shifted through LD_PRELOAD")
	}
	file, err := os.Create(filepath.Join(t.TempDir(), "shift"))
	check(t, err)
	t.Cleanup(func() { _ = file.Close() })
	shift = func(d time.Duration) {
		_, err := file.WriteAt(endian.NativeEndian.AppendUint64(nil, uint64(d/time.Second)), 0)
		check(t, err)
	}
	shift(0)
	backend := redistest.Start(t)
	backend.Env = []string{"LD_PRELOAD=" + buildLibrary(t, "clock"), "CLOCK_SHIFT=" + file.Name()}
	backend.Restart()
	return backend, shift
}

func TestAClockThatJumpsLosesNoKeyThatTheBackendKeeps(t *testing.T) {
	t.Parallel()
	backend, shift := shiftedBackend(t)
	p := startProxy(t, backend.Addr)
	steps := 0
	jump := func(to time.Duration) {
		shift(to)
		steps++
		p.await("the jump is noticed", func() bool { return strings.Count(p.output(), "clock has stepped") == steps })
		p.awaitReady()
	}
	survivors := func(want string) {
		t.Helper()
		before := redistest.Dump(t, backend.Addr)
		both := victims{true, true}
		both.kill(p, backend)
		both.revive(p, backend)
		steps = 0
		after := redistest.Dump(t, backend.Addr)
		equal(t, "keys", p.client().Must(append([]string{"EXISTS"}, strings.Fields(want)...)...).Text(), fmt.Sprint(len(after)))
		equal(t, "keys", len(after), len(strings.Fields(want)))
		sameContents(t, "after a crash", before, after)
	}

	// By the proxy's clock, both keys expire.
	run(t, p.client(), "SET before v EX 2")
	set := time.Now()
	jump(-time.Hour)
	run(t, p.client(), "SET behind v EX 600")
	time.Sleep(time.Until(set.Add(2300 * time.Millisecond)))
	survivors("before behind")

	// By the proxy's clock, this one would have expired before it was set.
	run(t, p.client(), "SET lasting v")
	jump(time.Hour)
	run(t, p.client(), "SET ahead v EX 600")
	survivors("lasting ahead")
}

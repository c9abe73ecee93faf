package persist

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/aofproxy/aofproxy/internal/config"
	"github.com/aofproxy/aofproxy/internal/faultfs"
	"github.com/aofproxy/aofproxy/internal/shadow"
)

func TestRewriteDueByGrowth(t *testing.T) {
	s := settings(memDir, config.FsyncNo)
	s.RewriteMinSize = 10_000
	simulate(t, s, func(t *testing.T, r *rig, mem *faultfs.Mem) {
		grow := func(key string, by int, due bool) {
			t.Helper()
			r.wantReleased(r.set(key, strings.Repeat("x", by)))
			if r.RewriteDue(time.Now()) != due {
				t.Fatalf("want due %v: %+v", due, r.Status())
			}
		}
		grow("a", 9000, false)
		grow("b", 2000, true)
		r.rewrite()
		base := r.Status().BaseSize
		grow("c", 10_000, false)
		grow("d", 2000, true)
		s.RewritePercentage = 0
		r.Configure(s)
		grow("e", 50_000, false)

		var onDisk int64
		for _, e := range r.manifest.parts {
			onDisk += int64(len(readFile(t, mem, r.folder.path(e.name))))
		}
		again := open(t, mem.Kill(), s).Status()
		if r.Status().CurrentSize != onDisk || again.CurrentSize != onDisk || again.BaseSize > base || again.BaseSize < base-100 {
			t.Fatalf("%d bytes on disk, base %d: %+v, after a restart %+v", onDisk, base, r.Status(), again)
		}
	})
}

func TestABaseKeepsTheSeedOfItsOrder(t *testing.T) {
	s := settings(memDir, config.FsyncNo)
	s.RDBPreamble = true
	simulate(t, s, func(t *testing.T, r *rig, mem *faultfs.Mem) {
		r.wantReleased(r.set("k", "v"))
		r.rewrite()
		written, loaded := r.ks.Snapshot(0).Seed(), load(t, mem.Kill(), memDir).Snapshot(0).Seed()
		if written != loaded || written == shadow.New().Snapshot(0).Seed() {
			t.Errorf("written with %x, and loaded with %x", written, loaded)
		}
	})
}

func TestFailingRewritesBackOffAndLeaveNothing(t *testing.T) {
	s := settings(memDir, config.FsyncEverysec)
	s.RewriteMinSize, s.RewritePercentage = 0, 1
	simulate(t, s, func(t *testing.T, r *rig, mem *faultfs.Mem) {
		r.fail(faultfs.Sync, "base", syscall.EIO)
		for i := range 4 {
			r.startRewrite()
			r.wantReleased(r.step())
			r.awaitRewrite()
			r.checkTidy()
			pause := firstBackoff << i
			if r.RewriteDue(time.Now().Add(pause-1)) || !r.RewriteDue(time.Now().Add(pause)) {
				t.Fatalf("the pause after failure %d is not %v", i+1, pause)
			}
		}
		if s := r.Status(); s.RewriteFailures != 4 || s.ConsecutiveRewriteFailures != 4 || !s.LastRewriteFailed || s.Err != nil {
			t.Fatalf("%+v", s)
		}
		r.fs.SetHook(nil)
		r.rewrite()
		if s := r.Status(); s.Rewrites != 1 || s.ConsecutiveRewriteFailures != 0 {
			t.Fatalf("%+v", s)
		}
		wantSteps(t, mem.PowerLoss(nil), memDir, 4)
	})
}

func TestStopRewrite(t *testing.T) {
	simulate(t, settings(memDir, config.FsyncAlways), func(t *testing.T, r *rig, mem *faultfs.Mem) {
		g := r.stall(faultfs.Create, "base")
		r.startRewrite()
		r.wantReleased(r.step())
		go r.StopRewrite()
		synctest.Wait()
		g.open()
		if s := r.awaitRewrite(); s.Rewrites != 0 || s.RewriteFailures != 0 {
			t.Fatalf("%+v", s)
		}
		r.checkTidy()

		must(t, r.StartRewrite(r.ks.Snapshot(0), func(func()) bool { return false }))
		r.awaitRewrite()
		r.checkTidy()
		ctx, cancel := context.WithCancel(t.Context())
		cancel()
		if err := r.Replace(ctx, shadow.New(), "other", false); !errors.Is(err, context.Canceled) {
			t.Fatal(err)
		}
		r.checkTidy()
		wantSteps(t, mem.Kill(), memDir, 1)
	})
}

func TestBaseIsSyncedIncrementally(t *testing.T) {
	for incremental, want := range map[bool]int32{true: 3, false: 1} {
		s := settings(memDir, config.FsyncNo)
		s.IncrementalFsync = incremental
		simulate(t, s, func(t *testing.T, r *rig, _ *faultfs.Mem) {
			for i := range 100 {
				r.ks.Put(shadow.Item{Key: fmt.Append(nil, i), Value: shadow.StringValue(make([]byte, 100<<10))})
			}
			var syncs atomic.Int32
			r.fs.SetHook(func(op faultfs.Op) error {
				if op.Kind == faultfs.Sync && strings.HasSuffix(op.Path, "base") {
					syncs.Add(1)
				}
				return nil
			})
			r.rewrite()
			if syncs.Load() != want {
				t.Fatalf("%d syncs of a 10 MB base, want %d", syncs.Load(), want)
			}
		})
	}
}

func TestHistory(t *testing.T) {
	for keep, want := range []string{
		"conflict-log conflict-backend replaced",
		"conflict-log conflict-backend replaced rewrite",
		"conflict-log conflict-backend replaced rewrite rewrite",
		"conflict-log conflict-backend replaced replaced rewrite rewrite",
	} {
		s := settings(memDir, config.FsyncNo)
		s.KeepGenerations = keep + keep/3
		simulate(t, s, func(t *testing.T, r *rig, mem *faultfs.Mem) {
			var aside string
			actions := []func() error{
				func() error { r.rewrite(); return nil },
				func() error { return r.Replace(t.Context(), r.ks, "a", true) },
				func() (err error) { aside, err = r.SetAside(t.Context(), r.ks); return err },
				func() error { return r.Replace(t.Context(), r.ks, "b", false) },
				func() error { return r.Replace(t.Context(), r.ks, "c", false) },
				func() error { r.rewrite(); return nil },
				func() error { r.rewrite(); return nil },
			}
			stepsIn := map[string]int{}
			for i, action := range actions {
				r.wantReleased(r.step())
				must(t, action())
				for _, name := range list(t, mem, r.folder.historyDir()) {
					if stepsIn[name] == 0 {
						stepsIn[name] = i + 1
					}
				}
			}
			if got := r.history(); got != want || stepsIn[filepath.Base(aside)] != 3 {
				t.Fatalf("keeping %d: history is %q, want %q", s.KeepGenerations, got, want)
			}
			r.checkTidy()
			for _, name := range list(t, mem, r.folder.historyDir()) {
				wantSteps(t, mem.PowerLoss(nil), filepath.Join(r.folder.historyDir(), name), stepsIn[name])
			}
		})
	}
}

func TestHistoryOnAnotherFileSystem(t *testing.T) {
	simulate(t, settings(memDir, config.FsyncAlways), func(t *testing.T, r *rig, mem *faultfs.Mem) {
		r.wantReleased(r.step())
		moves := 0
		r.fs.SetHook(func(op faultfs.Op) error {
			// Every other rename is that of the copy, within history/.
			if op.Kind == faultfs.Rename && strings.Contains(op.Path, "history") && strings.HasSuffix(op.Path, ".aof") {
				if moves++; moves%2 == 1 {
					return syscall.EXDEV
				}
			}
			return nil
		})
		r.rewrite()
		r.checkTidy()
		dir := r.folder.historyDir()
		wantSteps(t, mem.PowerLoss(nil), filepath.Join(dir, list(t, mem, dir)[0]), 1)
	})
}

// TestEveryStepFails fails the nth file operation of a rewrite or a Replace, for
// each n, while writes go on.
func TestEveryStepFails(t *testing.T) {
	for _, action := range []string{"rewrite", "replace", "first"} {
		for n, reached := int32(1), true; reached; n++ {
			synctest.Test(t, func(t *testing.T) { reached = failStep(t, action, n) })
			if !reached && n < 20 {
				t.Fatalf("%s has only %d steps", action, n)
			}
		}
	}
}

func failStep(t *testing.T, action string, n int32) (reached bool) {
	mem := faultfs.NewMem()
	r, err := tryOpen(t, mem, settings(memDir, config.FsyncAlways))
	must(t, err)
	defer func() { _ = r.Close() }()
	count := 0
	if action != "first" {
		must(t, r.Replace(t.Context(), r.ks, "old", false))
		r.wantReleased(r.step())
		count++
	}

	var ops atomic.Int32
	var failed atomic.Value
	turn := make(chan struct{})
	r.fs.SetHook(func(op faultfs.Op) error {
		if action == "rewrite" && (op.Kind == faultfs.Rename || op.Kind == faultfs.Create && strings.HasSuffix(op.Path, "base")) {
			<-turn
		}
		if ops.Add(1) != n {
			return nil
		}
		failed.Store(op)
		return faultfs.ShortWriteError{N: op.Len / 2, Err: syscall.EIO}
	})
	t.Cleanup(func() {
		if t.Failed() {
			t.Logf("%s, after failing step %d: %v", action, n, failed.Load())
		}
	})

	if action == "rewrite" {
		r.startRewrite()
		for synctest.Wait(); r.Status().Rewriting; synctest.Wait() {
			r.step()
			count++
			synctest.Wait()
			turn <- struct{}{}
		}
	} else if err = r.Replace(t.Context(), r.ks, "new", false); err == nil {
		if id, _ := open(t, mem.PowerLoss(nil), r.settings).Binding(); id != "new" {
			t.Fatalf("bound to %q", id)
		}
	}
	r.fs.SetHook(nil)
	pass(time.Second)

	// Unless the outcome is in doubt, a failure leaves nothing behind.
	op, reached := failed.Load().(faultfs.Op)
	if r.Err() == nil && r.Exists() && r.manifest.last().seq == 1 && action != "first" {
		r.checkTidy()
	}
	if r.Err() == nil {
		r.wantReleased(r.Status().Appended)
		wantSteps(t, mem.PowerLoss(nil), memDir, count)
	} else if op.Kind != faultfs.Sync && op.Kind != faultfs.SyncDir || !r.RewriteDue(time.Now()) {
		t.Fatalf("%+v", r.Status())
	}

	must(t, r.Replace(t.Context(), r.ks, "last", false))
	r.wantReleased(r.step())
	r.checkTidy()
	wantSteps(t, mem.PowerLoss(nil), memDir, count+1)
	return reached
}

package persist

import (
	"bytes"
	"errors"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/aofproxy/aofproxy/internal/config"
	"github.com/aofproxy/aofproxy/internal/faultfs"
	"github.com/aofproxy/aofproxy/internal/shadow"
	"github.com/aofproxy/aofproxy/persist/vfs"
)

var policies = []config.Fsync{config.FsyncAlways, config.FsyncEverysec, config.FsyncNo}

// simulate runs a test on a simulated disk and clock.
func simulate(t *testing.T, s config.Persistence, test func(t *testing.T, r *rig, mem *faultfs.Mem)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		mem := faultfs.NewMem()
		test(t, open(t, mem, s), mem)
	})
}

func pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

func (r *rig) wantReleased(want Position) {
	r.t.Helper()
	synctest.Wait()
	if got := r.Released(); got != want {
		r.t.Fatalf("released up to %d, want %d: %+v", got, want, r.Status())
	}
}

func TestNothingIsReleasedBeforeItsWrite(t *testing.T) {
	for _, policy := range policies {
		simulate(t, settings(memDir, policy), func(t *testing.T, r *rig, mem *faultfs.Mem) {
			g := r.stall(faultfs.Write, "incr")
			r.step()
			pass(10 * time.Second)
			end := r.step()
			r.wantReleased(0)
			if r.Backlog() != int64(end) || r.Err() != nil {
				t.Fatalf("%v: backlog %d of %d, %v", policy, r.Backlog(), end, r.Err())
			}
			g.open()
			r.wantReleased(end)
			wantSteps(t, mem.Kill(), memDir, 2)
		})
	}
}

func TestOnlyAlwaysWaitsForTheSync(t *testing.T) {
	for _, policy := range policies {
		simulate(t, settings(memDir, policy), func(t *testing.T, r *rig, mem *faultfs.Mem) {
			g := r.stall(faultfs.Sync, "incr")
			r.step()
			pass(5 * time.Second)
			end := r.step()
			if policy == config.FsyncAlways {
				r.wantReleased(0)
			} else {
				r.wantReleased(end)
			}
			g.open()
			r.wantReleased(end)
			if policy == config.FsyncNo {
				pass(time.Minute)
				wantSteps(t, mem.PowerLoss(nil), memDir, 0)
				must(t, r.Close())
			}
			wantSteps(t, mem.PowerLoss(nil), memDir, 2)
		})
	}
}

func TestOneWriteAndOneSyncServeAllWhoWait(t *testing.T) {
	for _, kind := range []faultfs.Kind{faultfs.Write, faultfs.Sync} {
		simulate(t, settings(memDir, config.FsyncAlways), func(t *testing.T, r *rig, _ *faultfs.Mem) {
			var calls atomic.Int32
			resume := make(chan struct{})
			r.fs.SetHook(func(op faultfs.Op) error {
				if op.Kind == kind && calls.Add(1) == 1 {
					<-resume
				}
				return nil
			})
			var end Position
			for range 50 {
				end = r.step()
				synctest.Wait()
			}
			close(resume)
			r.wantReleased(end)
			if calls.Load() != 2 {
				t.Fatalf("%d calls of %s, want 2", calls.Load(), kind)
			}
		})
	}
}

func TestEverysecSyncsOnceASecond(t *testing.T) {
	simulate(t, settings(memDir, config.FsyncEverysec), func(t *testing.T, r *rig, mem *faultfs.Mem) {
		before := r.Status().Fsyncs
		for n := 1; n <= 100; n++ {
			r.step()
			pass(50 * time.Millisecond)
			if kept := steps(t, load(t, mem.PowerLoss(nil), memDir)); n-kept > 20 {
				t.Fatalf("a power loss keeps %d of %d steps", kept, n)
			}
		}
		if n := r.Status().Fsyncs - before; n != 6 {
			t.Fatalf("%d syncs from second 0 to second 5", n)
		}
	})
}

func TestPolicyChanges(t *testing.T) {
	simulate(t, settings(memDir, config.FsyncNo), func(_ *testing.T, r *rig, _ *faultfs.Mem) {
		g := r.stall(faultfs.Sync, "incr")
		first := r.step()
		r.wantReleased(first)
		r.Configure(settings(memDir, config.FsyncAlways))
		<-g.reached
		second := r.step()
		r.wantReleased(first)
		r.Configure(settings(memDir, config.FsyncEverysec))
		r.wantReleased(second)
	})
}

func TestPostponedWrite(t *testing.T) {
	s := settings(memDir, config.FsyncEverysec)
	s.PostponeWrite = true
	simulate(t, s, func(t *testing.T, r *rig, mem *faultfs.Mem) {
		expect := func(written Position, delayed int64) {
			t.Helper()
			if s := r.Status(); s.Written != written || s.DelayedFsyncs != delayed {
				t.Fatalf("want %d written and %d delayed: %+v", written, delayed, s)
			}
		}
		fsync := r.stall(faultfs.Sync, "incr")
		first := r.step()
		<-fsync.reached
		r.wantReleased(r.step())
		pass(1999 * time.Millisecond)
		third := r.step()
		r.wantReleased(third)
		expect(first, 0)

		// The write that stops waiting hangs too, and replies wait with it.
		write := r.stall(faultfs.Write, "incr")
		pass(time.Millisecond)
		fourth := r.step()
		r.wantReleased(third)
		write.open()
		r.wantReleased(fourth)
		expect(third, 1)

		fsync.open()
		synctest.Wait()
		expect(fourth, 1)
		wantSteps(t, mem.Kill(), memDir, 4)
	})
}

func TestNoFsyncOnRewrite(t *testing.T) {
	s := settings(memDir, config.FsyncAlways)
	s.NoFsyncOnRewrite = true
	simulate(t, s, func(t *testing.T, r *rig, mem *faultfs.Mem) {
		g := r.stall(faultfs.Sync, "base")
		before := r.Status().Fsyncs
		r.startRewrite()
		r.wantReleased(r.step())
		pass(5 * time.Second)
		if s := r.Status(); s.Fsyncs != before {
			t.Fatalf("synced during the rewrite: %+v", s)
		}
		g.open()
		r.awaitRewrite()
		r.wantReleased(r.step())
		wantSteps(t, mem.PowerLoss(nil), memDir, 2)
	})
}

func TestIdleLogNotesItsSyncAndSettles(t *testing.T) {
	for _, policy := range policies[:2] {
		simulate(t, settings(memDir, policy), func(t *testing.T, r *rig, mem *faultfs.Mem) {
			fresh := r.Status().CurrentSize
			r.Append(nil, 1)
			pass(time.Hour)
			if size := r.Status().CurrentSize; size != fresh {
				t.Fatalf("a log without records grew from %d to %d", fresh, size)
			}

			r.set("k", "1234")
			synctest.Wait()
			r.set("k", "5678")
			pass(1200 * time.Millisecond)
			settled := readFile(t, mem, r.incrPath())
			damaged := mem.Kill()
			writeFile(t, damaged, r.incrPath(), bytes.Replace(settled, []byte("\n5678"), []byte("\n5679"), 1))
			_, err := tryOpen(t, damaged, r.settings)
			wantError(t, err, "checksum", "synced")

			r.fs.SetHook(func(op faultfs.Op) error {
				t.Errorf("an idle log does %v", op)
				return nil
			})
			pass(time.Hour)
			r.fs.SetHook(nil)
			must(t, r.Close())
			load(t, mem, memDir)
			if after := readFile(t, mem, r.incrPath()); !bytes.Equal(after, settled) {
				t.Fatalf("a restart changed\n%q\nto\n%q", settled, after)
			}
		})
	}
}

type timeSink struct{ times []int64 }

func (*timeSink) expect([][]byte)           {}
func (*timeSink) expectGrowth(int, float64) {}
func (*timeSink) expectOrder(shadow.Seed)   {}
func (*timeSink) endRDB()                   {}
func (*timeSink) beginFile()                {}
func (*timeSink) item(*shadow.Item)         {}
func (*timeSink) library([]byte) error      { return nil }

func (s *timeSink) command(_ [][]byte, at int64) error {
	s.times = append(s.times, at)
	return nil
}

func TestEachAppendKeepsItsMillisecond(t *testing.T) {
	simulate(t, settings(memDir, config.FsyncNo), func(t *testing.T, r *rig, mem *faultfs.Mem) {
		g := r.stall(faultfs.Write, "incr")
		want := []int64{7000, 7001, 7001, 7002, 8999, 5000}
		for _, at := range want {
			r.Append(commands("INCR n"), at)
		}
		g.open()
		must(t, r.Close())

		var got timeSink
		must(t, (&reader{folder: r.folder, manifest: r.manifest, sink: &got}).read(t.Context()))
		if !slices.Equal(got.times, want) {
			t.Fatalf("times %v, want %v", got.times, want)
		}
		stamps := slices.DeleteFunc(strings.Fields(string(readFile(t, mem, r.incrPath()))),
			func(s string) bool { return !strings.HasPrefix(s, stampTag) })
		if !slices.Equal(stamps, []string{"#TS:7", "#TS:8", "#TS:5"}) {
			t.Fatalf("stamps %q", stamps)
		}
	})
}

func TestShortWriteIsUndoneAndRetried(t *testing.T) {
	for _, truncates := range []bool{true, false} {
		simulate(t, settings(memDir, config.FsyncEverysec), func(t *testing.T, r *rig, mem *faultfs.Mem) {
			first := r.step()
			pass(time.Second)
			before := readFile(t, mem, r.incrPath())
			r.fs.SetHook(func(op faultfs.Op) error {
				if op.Kind == faultfs.Write || op.Kind == faultfs.Truncate && !truncates {
					return faultfs.ShortWriteError{N: op.Len / 2, Err: syscall.ENOSPC}
				}
				return nil
			})
			r.step()
			r.await("writes are refused", func() bool { return r.Err() != nil })
			end := r.step()
			pass(time.Minute)
			r.wantReleased(first)
			if !errors.Is(r.Err(), syscall.ENOSPC) || r.Status().WriteErrors < 2 {
				t.Fatalf("%+v", r.Status())
			}
			if truncates && !bytes.Equal(readFile(t, mem, r.incrPath()), before) {
				t.Fatal("the short write is still there")
			}
			ks, err := r.Load(t.Context(), nil)
			must(t, err)
			if n := steps(t, ks); n != 3 {
				t.Fatalf("loading again gives %d of the 3 steps appended", n)
			}

			r.fs.SetHook(nil)
			pass(retryDelay)
			r.wantReleased(end)
			must(t, r.Err())
			wantSteps(t, mem.Kill(), memDir, 3)
		})
	}
}

func TestHistoryGivesWayOnAFullDisk(t *testing.T) {
	s := settings(memDir, config.FsyncAlways)
	s.KeepGenerations = 5
	simulate(t, s, func(t *testing.T, r *rig, mem *faultfs.Mem) {
		must(t, r.Replace(t.Context(), r.ks, "a", true))
		must(t, r.Replace(t.Context(), r.ks, "b", false))
		r.rewrite()
		r.rewrite()
		for _, want := range []string{"conflict-log replaced rewrite", "conflict-log replaced", "conflict-log"} {
			r.fs.SetHook(func(op faultfs.Op) error {
				if op.Kind == faultfs.Write && len(list(t, mem, r.folder.historyDir())) > len(strings.Fields(want)) {
					return syscall.ENOSPC
				}
				return nil
			})
			r.wantReleased(r.step())
			if got := r.history(); got != want || r.Status().WriteErrors != 0 {
				t.Fatalf("history is %q, want %q: %+v", got, want, r.Status())
			}
		}
		r.fail(faultfs.Write, "incr", syscall.ENOSPC)
		r.step()
		pass(time.Second)
		if r.Err() == nil || r.history() != "conflict-log" {
			t.Fatalf("history is %q: %+v", r.history(), r.Status())
		}
		wantError(t, r.Close(), "no space")
	})
}

func TestHistoryGivesWayToAFullDiskSeenAtSync(t *testing.T) {
	simulate(t, settings(memDir, config.FsyncAlways), func(t *testing.T, r *rig, _ *faultfs.Mem) {
		r.rewrite()
		r.fail(faultfs.Sync, "base", syscall.ENOSPC)
		r.startRewrite()
		if s := r.awaitRewrite(); !s.LastRewriteFailed || r.history() != "" {
			t.Fatalf("history is %q: %+v", r.history(), s)
		}
	})
}

func TestFailedFsyncNeedsARewrite(t *testing.T) {
	for _, policy := range policies[:2] {
		simulate(t, settings(memDir, policy), func(t *testing.T, r *rig, mem *faultfs.Mem) {
			r.fail(faultfs.Sync, "", syscall.EIO)
			r.step()
			r.await("writes are refused", func() bool { return r.Err() != nil })
			stopped := r.Released()
			r.step()
			for range 5 {
				if !r.RewriteDue(time.Now()) {
					t.Fatalf("no rewrite is due: %+v", r.Status())
				}
				r.startRewrite()
				r.awaitRewrite()
				if r.RewriteDue(time.Now()) {
					t.Fatal("no pause after a failed rewrite")
				}
				pass(firstBackoff)
			}

			r.fs.SetHook(nil)
			pass(time.Minute)
			r.wantReleased(stopped)
			if !errors.Is(r.Err(), syscall.EIO) || policy == config.FsyncAlways && stopped != 0 {
				t.Fatalf("released %d: %+v", stopped, r.Status())
			}

			g := r.stall(faultfs.Sync, "base")
			r.startRewrite()
			end := r.step()
			r.wantReleased(stopped)
			g.open()
			r.awaitRewrite()
			r.wantReleased(end)
			must(t, r.Err())
			wantSteps(t, mem.PowerLoss(nil), memDir, 3)
		})
	}
}

func TestSteadyStateAllocatesNothing(t *testing.T) {
	r := open(t, vfs.OS(), settings(t.TempDir(), config.FsyncAlways))
	records := commands("SELECT 1", "SET key value")
	round := func() {
		r.clock++
		for end := r.Append(records, r.clock); r.Released() < end; {
			<-r.changed
		}
	}
	for range 10 {
		round()
	}
	if n := testing.AllocsPerRun(50, round); n != 0 {
		t.Fatalf("%v allocations for each write", n)
	}
}

func TestSyncNextHoldsOneAppendForTheDisk(t *testing.T) {
	for _, policy := range []config.Fsync{config.FsyncEverysec, config.FsyncNo} {
		simulate(t, settings(memDir, policy), func(t *testing.T, r *rig, _ *faultfs.Mem) {
			before := r.step()
			r.wantReleased(before)
			g := r.stall(faultfs.Sync, "incr")
			r.SyncNext()
			end := r.step()
			r.wantReleased(before)
			g.open()
			r.wantReleased(end)
			if r.Status().Synced != end {
				t.Fatalf("%v: %+v", policy, r.Status())
			}
			g = r.stall(faultfs.Sync, "incr")
			r.wantReleased(r.step())
			g.open()
		})
	}
}

package persist

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/aofproxy/aofproxy/internal/config"
	"github.com/aofproxy/aofproxy/internal/faultfs"
)

// crash is the disk at one instant, and what had been promised by then.
type crash struct {
	op    faultfs.Op
	disk  *faultfs.Mem
	steps int
	bound []string // the bindings that are permitted
}

func changesDisk(op faultfs.Op) bool {
	return !slices.Contains([]faultfs.Kind{faultfs.Open, faultfs.Read, faultfs.Size, faultfs.List, faultfs.Close}, op.Kind)
}

// recordLife takes a log through its life under appendfsync always, and returns
// the disk as it was before each change. skip takes syncs out.
func recordLife(t *testing.T, skip func(faultfs.Op) bool) (crashes []crash) {
	synctest.Test(t, func(t *testing.T) {
		mem := faultfs.NewMem()
		var mu sync.Mutex
		var acked int
		bound := []string{""}
		promise := func(steps int, ids ...string) {
			mu.Lock()
			defer mu.Unlock()
			if acked += steps; len(ids) > 0 {
				bound = ids
			}
		}
		var pausing atomic.Bool
		turn := make(chan struct{})
		recorder := faultfs.Wrap(mem)
		recorder.SetHook(func(op faultfs.Op) error {
			if pausing.Load() && (op.Kind == faultfs.Rename || op.Kind == faultfs.SyncDir || op.Kind == faultfs.Sync && strings.HasSuffix(op.Path, "base")) {
				<-turn
			}
			mu.Lock()
			defer mu.Unlock()
			if changesDisk(op) {
				crashes = append(crashes, crash{op, mem.Kill(), acked, bound})
			}
			if skip(op) {
				return faultfs.ErrSkip
			}
			return nil
		})

		s := settings(memDir, config.FsyncAlways)
		promise(0, "", "first")
		r := open(t, recorder, s)
		promise(0, "first")
		step := func() {
			r.wantReleased(r.step())
			promise(1)
		}
		for range 2 {
			step()
			pausing.Store(true)
			r.startRewrite()
			for synctest.Wait(); r.Status().Rewriting; synctest.Wait() {
				step()
				turn <- struct{}{}
			}
			pausing.Store(false)
			pass(time.Second)
		}
		promise(0, "first", "second")
		must(t, r.Bind("second", true))
		promise(0, "second", "third")
		_, err := r.SetAside(t.Context(), r.ks)
		must(t, err)
		r.apply(0, "+OK\r\n", "SET", "adopted", "yes")
		r.ks.Records()
		must(t, r.Replace(t.Context(), r.ks, "third", true))
		promise(0, "third")
		step()
		must(t, r.Close())

		writeFile(t, mem, r.incrPath(), readFile(t, mem, r.incrPath()), []byte("#B 99 1"))
		r = open(t, recorder, s)
		step()
		must(t, r.Close())
	})
	return crashes
}

// check starts on a disk that the crash may have left.
func (c crash) check(t *testing.T, disk *faultfs.Mem) error {
	r, err := tryOpen(t, disk, settings(memDir, config.FsyncAlways))
	if err != nil {
		return err
	}
	defer func() { _ = r.Close() }()
	id, _ := r.Binding()
	n, adopted := steps(t, r.ks), value(r.ks, 0, "adopted") != ""
	if n < c.steps || !slices.Contains(c.bound, id) || r.Exists() != (id != "") || adopted != (id == "third") ||
		adopted != strings.Contains(r.history(), reasonLostLog) || r.Foreign() {
		return fmt.Errorf("%d of %d steps, bound to %q of %q, adopted %v, history %q, foreign %v",
			n, c.steps, id, c.bound, adopted, r.history(), r.Foreign())
	}
	r.checkTidy()
	for _, name := range list(t, disk, r.folder.historyDir()) {
		old, err := tryOpen(t, disk, settings(filepath.Join(r.folder.historyDir(), name), config.FsyncNo))
		if err != nil {
			return err
		}
		if must(t, old.Close()); steps(t, old.ks) == 0 {
			return fmt.Errorf("%s is empty", name)
		}
	}
	if !r.Exists() {
		must(t, r.Replace(t.Context(), r.ks, "again", false))
	}
	r.awaitRelease(r.step())
	again, err := tryOpen(t, disk.PowerLoss(nil), r.settings)
	if err != nil {
		return err
	}
	if got := steps(t, again.ks); got != n+1 {
		err = fmt.Errorf("%d of %d steps after the next power loss", got, n+1)
	}
	return errors.Join(err, again.Close())
}

func firstLoss(t *testing.T, crashes []crash, tries int) error {
	rng := rand.New(rand.NewPCG(1, 2))
	for i, c := range crashes {
		disks := []*faultfs.Mem{c.disk.PowerLoss(nil), c.disk.Kill()}
		for range tries {
			disks = append(disks, c.disk.PowerLoss(rng))
		}
		for j, disk := range disks {
			if err := c.check(t, disk); err != nil {
				return fmt.Errorf("crash %d.%d, before %v: %w", i, j, c.op, err)
			}
		}
	}
	return nil
}

func TestCrashAtEveryStep(t *testing.T) {
	t.Parallel()
	crashes := recordLife(t, func(faultfs.Op) bool { return false })
	if len(crashes) < 200 {
		t.Fatalf("only %d steps", len(crashes))
	}
	must(t, firstLoss(t, crashes, 2))
}

func TestCrashTestNoticesAMissingSync(t *testing.T) {
	for _, missing := range []faultfs.Op{
		{Kind: faultfs.SyncDir, Path: "appendonlydir"},
		{Kind: faultfs.Sync, Path: "base"},
		{Kind: faultfs.Sync, Path: "incr"},
		{Kind: faultfs.Sync, Path: "manifest"},
		{Kind: faultfs.Sync, Path: ".next"},
	} {
		crashes := recordLife(t, func(op faultfs.Op) bool { return op.Kind == missing.Kind && strings.HasSuffix(op.Path, missing.Path) })
		if firstLoss(t, crashes, 0) == nil {
			t.Errorf("nothing is lost without %v", missing)
		}
	}
}

// TestRewritesUnderLoad runs on the real clock and scheduler, and cuts the power
// at random moments.
func TestRewritesUnderLoad(t *testing.T) {
	for _, policy := range policies {
		mem := faultfs.NewMem()
		r := open(t, mem, settings(memDir, policy))
		rng := rand.New(rand.NewPCG(3, uint64(policy)))
		var ends []Position
		upTo := func(p Position) int {
			n, _ := slices.BinarySearch(ends, p+1)
			return n
		}
		for r.Status().Rewrites < 15 {
			if !r.Status().Rewriting {
				r.startRewrite()
			}
			for range 5 {
				ends = append(ends, r.step())
			}
			released, synced := upTo(r.Released()), upTo(r.Status().Synced)
			disk := mem.Kill()
			if n := steps(t, load(t, disk.PowerLoss(rng), memDir)); n < synced || policy == config.FsyncAlways && n < released {
				t.Fatalf("%v: a power loss keeps %d steps, of %d synced and %d released", policy, n, synced, released)
			}
			if n := steps(t, load(t, disk, memDir)); n < released {
				t.Fatalf("%v: a kill keeps %d steps of %d", policy, n, released)
			}
		}
		must(t, r.Close())
		wantSteps(t, mem.PowerLoss(nil), memDir, len(ends))
	}
}

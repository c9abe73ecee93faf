package test

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/aofproxy/aofproxy/internal/redistest"
)

const (
	migratedSlot = 100
	// migratedKeys of 4 KB are enough to stall a restore on either side.
	migratedKeys = 78
)

// halfMigrated is two masters, and a slot that has some of its keys on each.
//
// The source keeps the majority. Otherwise "redis-cli --cluster fix" would hand the
// slot over before it moves the rest, and Redis deletes those if it hears of that first.
type halfMigrated struct {
	cluster
	slotMove
	t      *testing.T
	manage func(args ...string)
	want   redistest.Contents
}

func startHalfMigrated(t *testing.T, gated bool) *halfMigrated {
	t.Helper()
	h := &halfMigrated{t: t, manage: clusterManager(t)}
	h.cluster = startMasters(t, 2, gated)
	from, to := h.cluster[0], h.cluster[1]
	writeSlotSample(from, migratedSlot)
	writeSlotSample(from, migratedSlot+1)
	writeSlotSample(to, clusterSlots-1)
	var bulk [][]string
	for i := range migratedKeys {
		bulk = append(bulk, inSlot(migratedSlot, fmt.Sprintf("SET @%d %04096d", i, i)))
	}
	_, err := exchange(from.client(), bulk...)
	check(t, err)
	h.want = h.contents()

	h.slotMove = openSlot(from, to, migratedSlot)
	var third []string
	for three := range slices.Chunk(h.keysAt(from), 3) {
		third = append(third, three[0])
	}
	h.migrate(third...)
	return h
}

// expectAll checks that got has every key. MIGRATE carries a TTL, not a deadline, so those may drift.
func (h *halfMigrated) expectAll(what string, got redistest.Contents) {
	h.t.Helper()
	for key, entry := range got {
		if want := h.want[key]; entry.Deadline > 0 && want.Deadline > 0 {
			entry.Deadline = want.Deadline
			got[key] = entry
		}
	}
	sameData(h.t, what, h.want, got)
}

// fix returns a way to close the slot.
func (h *halfMigrated) fix(args ...string) func() {
	return func() { h.manage(append([]string{"fix", h.from.addr}, args...)...) }
}

// expectResumable checks that the migration is where it was, and that closeSlot ends it with all keys at one owner.
func (h *halfMigrated) expectResumable(closeSlot func()) {
	h.t.Helper()
	h.expectOpen()
	logged := h.from.logged()
	maps.Copy(logged, h.to.logged())
	h.expectAll("the two logs", logged)

	closeSlot()
	h.settle()
	h.expectClosed()
	equal(h.t, "keys at the slot's owner", len(h.keysAt(h.ownerOf(migratedSlot))), migratedKeys+slotSampleKeys)
	h.expectAll("the cluster", h.contents())
	h.expectLogsCurrent()
	h.expectNoFindings()
	for _, n := range h.cluster {
		equal(h.t, "keys set aside", n.metric("set_aside_keys_total"), 0)
	}
}

func (h *halfMigrated) expectClosed() {
	h.t.Helper()
	for _, n := range h.cluster {
		if nodes := n.ask("CLUSTER", "NODES"); strings.Contains(nodes, "["+h.slot) {
			h.t.Errorf("the slot is open:\n%s", nodes)
		}
	}
}

// stallRestores crashes both nodes, and returns with a part of each log restored.
func (h *halfMigrated) stallRestores() {
	h.t.Helper()
	h.crash(victims{true, true})
	h.relaunch(victims{backend: true})
	for _, n := range h.cluster {
		// A proxy that had to wait for the cluster would use up the gate's bytes by asking.
		redistest.Eventually(h.t, "the cluster is up", func() bool {
			time.Sleep(clusterPoll)
			return n.view() != ""
		})
		n.gate.stallAfter(64 << 10)
	}
	h.relaunch(victims{proxy: true})
	for _, n := range h.cluster {
		n.await("the restore stalls halfway", func() bool { return n.gate.stalling() && n.ask("DBSIZE") != "0" })
	}
}

// survive crashes both nodes, and checks that each gets its own keys back.
func (h *halfMigrated) survive(v victims, inRestore bool) {
	h.t.Helper()
	left, arrived := h.keysAt(h.from), h.keysAt(h.to)
	if inRestore {
		h.stallRestores()
	}
	h.crash(v)
	if inRestore {
		for _, n := range h.cluster {
			n.gate.cut()
			n.gate.stallAfter(0)
			n.gate.mend()
		}
	}
	h.relaunch(v)
	h.settle()
	equal(h.t, "the source's keys", strings.Join(h.keysAt(h.from), " "), strings.Join(left, " "))
	equal(h.t, "the target's keys", strings.Join(h.keysAt(h.to), " "), strings.Join(arrived, " "))
	h.expectOpen()
}

func TestClusterCrashWithASlotHalfMigrated(t *testing.T) {
	t.Parallel()
	inRestore := func(v victims) func(*testing.T) {
		return func(t *testing.T) {
			h := startHalfMigrated(t, true)
			h.survive(v, true)
			h.expectResumable(h.fix())
		}
	}
	sideBySide(t, map[string]func(*testing.T){
		"all processes": testCrashOfBothSides,
		"the proxies, then the backends": func(t *testing.T) {
			h := startHalfMigrated(t, false)
			h.survive(victims{proxy: true}, false)
			h.survive(victims{backend: true}, false)
			h.expectResumable(h.finish)
		},
		"all processes, in the restore": inRestore(victims{true, true}),
		"the proxies, in the restore":   inRestore(victims{proxy: true}),
		"with MIGRATE in flight":        testCrashInMigrate,
	})
}

func testCrashOfBothSides(t *testing.T) {
	h, both := startHalfMigrated(t, false), victims{true, true}
	h.survive(both, false)
	h.expectResumable(h.fix())

	// What the restore noted about the open slot must not outlive it.
	h.crash(both)
	h.relaunch(both)
	h.settle()
	h.expectClosed()
	h.expectAll("the cluster", h.contents())
}

func testCrashInMigrate(t *testing.T) {
	h := startHalfMigrated(t, false)
	keys, c := h.keysAt(h.from)[:12], h.from.client()
	moved := 0
	var mover sync.WaitGroup
	mover.Go(func() {
		for ; moved < len(keys); moved++ {
			if reply, err := c.Try(h.command(keys[moved])...); err != nil || reply.IsError() {
				return
			}
		}
	})
	h.from.proxy.await("keys are moving", func() bool { return !slices.Contains(h.keysAt(h.from), keys[2]) })
	h.crash(victims{true, true})
	mover.Wait()
	h.relaunch(victims{true, true})
	h.settle()
	left := h.keysAt(h.from)
	for _, key := range keys[:moved] {
		equal(t, key+" is back at the source", slices.Contains(left, key), false)
	}
	// The key that was in flight may be on both sides.
	h.expectResumable(h.fix("--cluster-replace"))
}

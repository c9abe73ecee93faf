package test

import (
	"maps"
	"net/http"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/aofproxy/aofproxy/internal/redistest"
)

func TestClusterRestore(t *testing.T) {
	t.Parallel()
	sideBySide(t, map[string]func(*testing.T){
		"waits out CLUSTERDOWN":     testRestoreWaitsOutClusterDown,
		"sets aside the lost slots": testLostSlotsAreSetAside,
		"slots lost while running":  testSlotsLostWhileRunningAreSetAside,
	})
}

// awaitClusterCommands returns a client of a proxy that has found its backend, ready or not.
func (n *clusterNode) awaitClusterCommands() *redistest.Client {
	n.t.Helper()
	n.await("CLUSTER INFO is answered", func() bool {
		c, err := redistest.Connect(n.t, n.addr)
		if err != nil {
			return false
		}
		defer c.Close()
		reply, err := c.Try("CLUSTER", "INFO")
		return err == nil && !reply.IsError()
	})
	return n.client()
}

func testRestoreWaitsOutClusterDown(t *testing.T) {
	n := startMasters(t, 1, false)[0]
	for _, slot := range []int{0, 1, 9000} {
		writeSlotSample(n, slot)
	}
	n.do("FUNCTION", "LOAD", clusterLibrary)
	want := n.contents()
	// The cluster is down until another node brings this slot.
	uncovered := strconv.Itoa(clusterSlots - 1)
	n.do("CLUSTER", "DELSLOTS", uncovered)
	cluster{n}.crash(victims{true, true})
	cluster{n}.relaunch(victims{true, true})
	other := startClusterNodes(t, 1, false)[0]
	other.do("CLUSTER", "ADDSLOTS", uncovered)

	c := n.awaitClusterCommands()
	// The other node waits as long after its start as this one, which began earlier.
	other.do("CONFIG", "SET", "cluster-require-full-coverage", "no")
	other.await("a new node's delay is over", func() bool { return other.view() != "" })
	contains(t, c.Must("CLUSTER", "INFO").Text(), "cluster_state:fail")
	contains(t, c.Must("CLUSTER", "NODES").Text(), n.id)
	for _, command := range []string{
		"GET @string", "SET @early 1", "DBSIZE", "CLUSTER GETKEYSINSLOT 0 10", "CLUSTER COUNTKEYSINSLOT 0",
		"CLUSTER SETSLOT 0 STABLE", "PSYNC ? -1", "SYNC",
	} {
		expectInSlot(t, n.client(), 0, command, "-LOADING")
	}
	equal(t, "/healthz", n.status("/healthz"), http.StatusOK)
	equal(t, "/readyz", n.status("/readyz"), http.StatusServiceUnavailable)

	expect(t, c, "CLUSTER MEET 127.0.0.1 "+other.port+" "+other.busPort, "+OK")
	cluster{n, other}.settle()
	sameData(t, "the restored backend", want, n.contents())
	expectInSlot(t, c, 0, "RPUSH @list d", ":4\r")
	expect(t, c, "CLUSTER COUNTKEYSINSLOT 0", ":"+strconv.Itoa(slotSampleKeys)+"\r")
	n.expectLogCurrent()
}

var lostSlotsWarning = regexp.MustCompile(`"level":"warn".*-lost-slots`)

func testLostSlotsAreSetAside(t *testing.T) {
	const lostSlot, keptSlot = 10, 11
	c := startMasters(t, 2, false)
	n, taker := c[0], c[1]
	writeSlotSample(n, lostSlot)
	lost := n.contents()
	writeSlotSample(n, keptSlot)
	kept := n.contents()
	maps.DeleteFunc(kept, func(key string, _ redistest.Entry) bool { return strings.Contains(key, slotTag(lostSlot)) })

	both := victims{true, true}
	cluster{n}.crash(both)
	taker.do("CLUSTER", "SETSLOT", strconv.Itoa(lostSlot), "NODE", taker.id)
	cluster{n}.relaunch(both)
	c.settle()

	sameData(t, "the restored backend", kept, n.contents())
	n.expectLogCurrent()
	equal(t, "keys set aside", n.metric("set_aside_keys_total"), slotSampleKeys)
	equal(t, "keys in the shadow", n.metric("shadow_keys"), slotSampleKeys)
	if !lostSlotsWarning.MatchString(n.output()) {
		t.Errorf("no warning names the folder:\n%s", n.output())
	}
	expectInSlot(t, n.client(), lostSlot, "GET @string", taker.redirection("MOVED", lostSlot))
	c.expectNoFindings()

	// Neither rewrites nor another start may remove the folder, or add one.
	n.rewrite(n.client())
	n.rewrite(n.client())
	cluster{n}.crash(victims{proxy: true})
	n.start()
	equal(t, "keys set aside by the next start", n.metric("set_aside_keys_total"), 0)
	folders, err := filepath.Glob(filepath.Join(n.dir, "history", "*-lost-slots"))
	check(t, err)
	if len(folders) != 1 {
		t.Fatalf("got the folders %q, want one", folders)
	}
	sameData(t, "the keys that were set aside", lost, redistest.Dump(t, stockRedis(t, copyOf(t, folders[0])).Addr))
}

func testSlotsLostWhileRunningAreSetAside(t *testing.T) {
	const lostSlot = 10
	c := startMasters(t, 2, false)
	n, taker := c[0], c[1]
	writeSlotSample(n, lostSlot)
	lost := n.contents()
	taker.do("CLUSTER", "SETSLOT", strconv.Itoa(lostSlot), "NODE", taker.id)
	n.await("the keys have left the shadow", func() bool { return n.metric("shadow_keys") == 0 })

	equal(t, "keys set aside", n.metric("set_aside_keys_total"), slotSampleKeys)
	n.expectLogCurrent()
	c.expectNoFindings()
	folders, err := filepath.Glob(filepath.Join(n.dir, "history", "*-lost-slots"))
	check(t, err)
	if len(folders) != 1 {
		t.Fatalf("got the folders %q, want one", folders)
	}
	sameData(t, "the keys that were set aside", lost, redistest.Dump(t, stockRedis(t, copyOf(t, folders[0])).Addr))
}

package test

import (
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/aofproxy/aofproxy/internal/redistest"
)

// reshardedSlots is how many slots move, from slot 0 on.
const reshardedSlots = 24

// clusterLife is three masters and their replicas, and the load that they carry.
type clusterLife struct {
	cluster
	t      *testing.T
	load   *clusterLoad
	manage func(args ...string)
}

func TestClusterKeepsAcknowledgedWrites(t *testing.T) {
	t.Parallel()
	c := clusterLife{t: t, manage: clusterManager(t)}
	c.cluster = startClusterNodes(t, 6, false)
	create := []string{"create"}
	for _, n := range c.cluster {
		create = append(create, n.addr)
	}
	c.manage(append(create, "--cluster-replicas", "1")...)
	c.settle()
	// The first six will move, and each master has two that stay.
	c.load = newClusterLoad(t, c.cluster, []int{1, 5, 9, 13, 17, 21, 1000, 2000, 7000, 8000, 12000, 13000})

	for i, event := range []struct {
		name   string
		happen func()
	}{
		{"resharding", c.reshard},
		{"a failover by hand", c.failOverByHand},
		{"the death of a master", c.killMaster},
		{"the restart of a master's backend", c.restartBackend},
		{"the death of all twelve processes", c.killAll},
	} {
		began := time.Now()
		t.Log(event.name)
		c.load.rough.Store(i > 0)
		c.load.start(uint64(i + 1))
		c.load.await()
		event.happen()
		c.settle()
		c.load.await()
		c.load.stop()
		c.load.expectKept(c.contents())
		c.expectLogsCurrent()
		c.expectNoFindings()
		t.Logf("that took %v", time.Since(began).Round(time.Millisecond))
	}
	c.awaitAudits()
	c.expectNoFindings()
	c.manage("check", c.cluster[0].addr)
}

func (c clusterLife) reshard() {
	from, to := c.ownerOf(0), c.ownerOf(7000)
	c.manage("reshard", from.addr, "--cluster-from", from.id, "--cluster-to", to.id, "--cluster-slots", strconv.Itoa(reshardedSlots))
	c.settle()
	equal(c.t, "the owner of the last slot that moved", c.ownerOf(reshardedSlots-1).id, to.id)
}

func (c clusterLife) failOverByHand() {
	old := c.ownerOf(7000)
	heir := c.followerOf(old)
	subscribers := map[string]*redistest.Client{"the new master": heir.client(), "the old master": old.client()}
	for _, subscriber := range subscribers {
		subscriber.Must("SUBSCRIBE", "news")
	}
	printed := len(heir.output())

	heir.do("CLUSTER", "FAILOVER")
	heir.await("the roles are swapped", func() bool { return heir.isMaster() && old.follows(heir) })
	c.settle()
	c.load.await()

	if since := heir.output()[printed:]; strings.Contains(since, "adopted the backend's data") {
		c.t.Errorf("the new master was adopted:\n%s", since)
	}
	heir.do("PUBLISH", "news", "still here")
	for where, subscriber := range subscribers {
		if message, err := subscriber.TryReceive(); err != nil || message.At(2).Text() != "still here" {
			c.t.Errorf("the subscriber at %s got %q, %v", where, message, err)
		}
	}
	// The sidecar that followed the new master is no replica of it.
	writer := heir.client()
	expectInSlot(c.t, writer, 7000, "SET @counted 1", "+OK")
	expect(c.t, writer, "WAIT 1 0", ":1\r")
	expect(c.t, writer, "WAIT 2 50", ":1\r")
}

func (c clusterLife) killMaster() {
	old := c.ownerOf(12000)
	heir := c.followerOf(old)
	slots := slices.DeleteFunc(slices.Clone(c.load.slots), func(slot int) bool { return c.ownerOf(slot) != old })
	safe := c.load.answered()
	heir.awaitCaughtUp(old)
	c.load.await()
	c.expectNoFindings()

	both := victims{true, true}
	cluster{old}.crash(both)
	c.load.excuse(slots, safe)
	heir.await("the replica is promoted", heir.isMaster)
	cluster{old}.relaunch(both)
	old.await("the old master follows", func() bool { return old.follows(heir) })
}

func (c clusterLife) restartBackend() {
	master := c.ownerOf(1000)
	cluster{master}.crash(victims{backend: true})
	cluster{master}.relaunch(victims{backend: true})
	master.awaitReady()
	equal(c.t, "it is still the master", master.isMaster(), true)
}

func (c clusterLife) killAll() {
	c.expectNoFindings()
	c.crash(victims{true, true})
	c.relaunch(victims{true, true})
}

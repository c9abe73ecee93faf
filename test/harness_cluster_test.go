package test

import (
	"fmt"
	"maps"
	"net"
	"net/http"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/aofproxy/aofproxy/internal/redistest"
)

const (
	clusterSlots = 16384
	// clusterTimeout is the nodes' patience with each other, in milliseconds. The
	// bus does not pass through the proxies, so their slowness does not count.
	clusterTimeout = "3000"
	clusterPoll    = 40 * time.Millisecond
)

// slotOf returns the slot of a hash tag.
func slotOf(tag string) int {
	var crc uint16
	for _, b := range []byte(tag) {
		crc ^= uint16(b) << 8
		for range 8 {
			crc = crc<<1 ^ crc>>15*0x1021
		}
	}
	return int(crc) % clusterSlots
}

// slotTag returns a prefix, such as "{t17}", that puts a key in slot.
func slotTag(slot int) string { return slotTags()[slot] }

var slotTags = sync.OnceValue(func() []string {
	tags := make([]string, clusterSlots)
	for i, found := 0, 0; found < clusterSlots; i++ {
		tag := "t" + strconv.Itoa(i)
		if slot := slotOf(tag); tags[slot] == "" {
			tags[slot] = "{" + tag + "}"
			found++
		}
	}
	return tags
})

// sideBySide runs subtests all at once. They spend their time waiting for a
// cluster's timers, so they share one of the places that -parallel allows.
func sideBySide(t *testing.T, tests map[string]func(t *testing.T)) {
	var all sync.WaitGroup
	for name, test := range tests {
		all.Go(func() { t.Run(name, test) })
	}
	all.Wait()
}

// clusterNode is a backend in cluster mode, and the proxy whose port it announces.
type clusterNode struct {
	*proxy
	backend       *redistest.Server
	gate          *gate // between the two, if the test asked for one
	id            string
	port, busPort string
}

func launchClusterNode(t *testing.T, gated bool) *clusterNode {
	t.Helper()
	n := &clusterNode{proxy: newProxy(t)}
	_, n.port, _ = net.SplitHostPort(n.addr)
	_, n.busPort, _ = net.SplitHostPort(redistest.FreeAddr(t))
	n.backend = redistest.Start(t, "--cluster-enabled", "yes", "--cluster-port", n.busPort,
		"--cluster-announce-ip", "127.0.0.1", "--cluster-announce-port", n.port, "--cluster-node-timeout", clusterTimeout,
		"--rdb-del-sync-files", "yes", "--repl-diskless-sync-delay", "0")
	n.id = n.ask("CLUSTER", "MYID")
	n.args = []string{"--backend", n.backend.Addr}
	if gated {
		n.gate = newGate(t, n.backend.Addr)
		n.args = []string{"--backend", n.gate.addr}
	}
	n.launch()
	return n
}

// await polls at leisure. The waits are for a cluster's timers, and many run at once.
func (n *clusterNode) await(what string, holds func() bool) {
	n.t.Helper()
	n.proxy.await(what, func() bool {
		held := holds()
		if !held {
			time.Sleep(clusterPoll)
		}
		return held
	})
}

func (n *clusterNode) awaitReady() {
	n.t.Helper()
	n.await("the proxy is ready", func() bool { return n.status("/readyz") == http.StatusOK })
}

// ask puts a question to the backend itself.
func (n *clusterNode) ask(args ...string) string {
	n.t.Helper()
	c := n.backend.Client(n.t)
	defer c.Close()
	return c.Must(args...).Text()
}

// do runs a command, which must succeed, through the proxy.
func (n *clusterNode) do(args ...string) string {
	n.t.Helper()
	c := n.client()
	defer c.Close()
	return c.Must(args...).Text()
}

// replication returns a field of the backend's INFO replication.
func (n *clusterNode) replication(field string) string {
	n.t.Helper()
	_, rest, _ := strings.Cut(n.ask("INFO", "replication"), "\n"+field+":")
	value, _, _ := strings.Cut(rest, "\r")
	return value
}

func (n *clusterNode) isMaster() bool { return n.replication("role") == "master" }

func (n *clusterNode) follows(master *clusterNode) bool {
	return n.replication("master_port") == master.port && n.replication("master_link_status") == "up"
}

// awaitCaughtUp waits until the backend has all that master's holds now.
func (n *clusterNode) awaitCaughtUp(master *clusterNode) {
	n.t.Helper()
	offset := func(n *clusterNode) int {
		offset, _ := strconv.Atoi(n.replication("master_repl_offset"))
		return offset
	}
	goal := offset(master)
	n.await("the replica has caught up", func() bool {
		return n.follows(master) && n.replication("master_replid") == master.replication("master_replid") && offset(n) >= goal
	})
}

func (n *clusterNode) meet(other *clusterNode) {
	n.t.Helper()
	n.do("CLUSTER", "MEET", "127.0.0.1", other.port, other.busPort)
}

// view returns each node's role and slots, as this backend sees them, or "" while it has doubts.
func (n *clusterNode) view() string {
	n.t.Helper()
	if !strings.Contains(n.ask("CLUSTER", "INFO"), "cluster_state:ok") {
		return ""
	}
	var lines []string
	for line := range strings.Lines(n.ask("CLUSTER", "NODES")) {
		f := strings.Fields(line)
		role := strings.TrimPrefix(f[2], "myself,")
		if role != "master" && role != "slave" {
			return ""
		}
		slots := slices.DeleteFunc(f[8:], func(s string) bool { return s[0] == '[' })
		lines = append(lines, fmt.Sprintln(f[0], role, f[3], slots))
	}
	slices.Sort(lines)
	return strings.Join(lines, "")
}

// contents reads the backend, which must not be importing a slot.
func (n *clusterNode) contents() redistest.Contents {
	n.t.Helper()
	c := n.backend.Client(n.t)
	defer c.Close()
	c.Must("READONLY")
	return c.Dump()
}

// logged returns what stock Redis loads from the log.
func (n *clusterNode) logged() redistest.Contents {
	n.t.Helper()
	stock := stockRedis(n.t, n.copyLog())
	defer stock.Kill()
	return redistest.Dump(n.t, stock.Addr)
}

// expectLogCurrent compares log and backend. A replica's log is given time to catch up.
// It returns what the backend holds.
func (n *clusterNode) expectLogCurrent() redistest.Contents {
	n.t.Helper()
	want := n.contents()
	if !n.isMaster() {
		n.await("the log follows", func() bool {
			m := n.metrics()
			return m["backend_replica"] == 1 && m["log_stale"] == 0 && m["replica_lag_bytes"] == 0
		})
		for end := time.Now().Add(redistest.Patience); redistest.Diff(want, n.logged()) != "" && time.Now().Before(end); {
			time.Sleep(100 * time.Millisecond)
		}
	}
	n.expectLogHolds(want)
	return want
}

// total adds up a metric over its labels.
func (n *clusterNode) total(name string) (sum float64) {
	n.t.Helper()
	found := false
	for series, value := range n.metrics() {
		if strings.HasPrefix(series, name+"{") {
			sum, found = sum+value, true
		}
	}
	if !found {
		n.t.Fatalf("there is no series aofproxy_%s", name)
	}
	return sum
}

// cluster is some nodes, usually all that know each other.
type cluster []*clusterNode

// startClusterNodes returns nodes that are ready, and strangers to each other.
func startClusterNodes(t *testing.T, count int, gated bool) (c cluster) {
	t.Helper()
	for range count {
		c = append(c, launchClusterNode(t, gated))
	}
	c.awaitReady()
	return c
}

// startMasters forms a cluster whose nodes share the slots evenly, in their order.
// A later node has the higher epoch.
func startMasters(t *testing.T, count int, gated bool) cluster {
	t.Helper()
	c := startClusterNodes(t, count, gated)
	for i, n := range c {
		n.do("CLUSTER", "SET-CONFIG-EPOCH", strconv.Itoa(i+1))
		n.do("CLUSTER", "ADDSLOTSRANGE", strconv.Itoa(i*clusterSlots/count), strconv.Itoa((i+1)*clusterSlots/count-1))
		if i > 0 {
			n.meet(c[0])
		}
	}
	c.settle()
	return c
}

// startShard forms a cluster of one master and its replica.
func startShard(t *testing.T) (master, follower *clusterNode) {
	t.Helper()
	c := startClusterNodes(t, 2, false)
	master, follower = c[0], c[1]
	master.do("CLUSTER", "SET-CONFIG-EPOCH", "1")
	master.do("CLUSTER", "ADDSLOTSRANGE", "0", strconv.Itoa(clusterSlots-1))
	follower.meet(master)
	follower.await("the nodes have met", func() bool { return strings.Contains(follower.ask("CLUSTER", "NODES"), master.id) })
	follower.do("CLUSTER", "REPLICATE", master.id)
	c.settle()
	return master, follower
}

func (c cluster) awaitReady() {
	c[0].t.Helper()
	for _, n := range c {
		n.awaitReady()
	}
}

// settle waits until the nodes agree, each replica follows, and every proxy is ready in its backend's role.
func (c cluster) settle() {
	c[0].t.Helper()
	c[0].await("the nodes agree", func() bool {
		view := c[0].view()
		return strings.Count(view, "\n") == len(c) && !slices.ContainsFunc(c[1:], func(n *clusterNode) bool { return n.view() != view })
	})
	for _, n := range c {
		role := 0.0
		if !n.isMaster() {
			role = 1
			n.awaitCaughtUp(c.masterOf(n))
		}
		n.awaitReady()
		n.await("the proxy serves in its backend's role", func() bool {
			m := n.metrics()
			return m["backend_replica"] == role && m["log_stale"] == 0 && m["ready"] == 1
		})
	}
}

func (c cluster) find(what string, is func(*clusterNode) bool) *clusterNode {
	c[0].t.Helper()
	i := slices.IndexFunc(c, is)
	if i < 0 {
		c[0].t.Fatalf("no node is %s:\n%s", what, c[0].ask("CLUSTER", "NODES"))
	}
	return c[i]
}

func (c cluster) masterOf(follower *clusterNode) *clusterNode {
	port := follower.replication("master_port")
	return c.find("at port "+port, func(n *clusterNode) bool { return n.port == port })
}

func (c cluster) followerOf(master *clusterNode) *clusterNode {
	return c.find("a replica of "+master.id, func(n *clusterNode) bool { return n.follows(master) })
}

func (c cluster) masters() cluster {
	return slices.DeleteFunc(slices.Clone(c), func(n *clusterNode) bool { return !n.isMaster() })
}

// ownerOf returns the master of slot, as the first node sees it.
func (c cluster) ownerOf(slot int) *clusterNode {
	direct := c[0].backend.Client(c[0].t)
	defer direct.Close()
	id := ""
	for span := range direct.Must("CLUSTER", "SLOTS").Elements() {
		first, _ := span.At(0).Int()
		if last, _ := span.At(1).Int(); int(first) <= slot && slot <= int(last) {
			id = span.At(2).At(2).Text()
		}
	}
	return c.find(fmt.Sprint("the owner of slot ", slot), func(n *clusterNode) bool { return n.id == id })
}

// crash is kill -9 of those processes of every node, as nearly at once as can be.
func (c cluster) crash(v victims) {
	c[0].t.Helper()
	for _, n := range c {
		if v.proxy {
			check(n.t, n.cmd.Process.Kill())
		}
		if v.backend {
			n.backend.Signal(syscall.SIGKILL)
		}
	}
	for _, n := range c {
		if v.backend {
			n.backend.Kill()
		}
		if v.proxy {
			n.kill()
		} else {
			n.awaitUnready()
		}
	}
}

// relaunch starts what crash has killed, without waiting for the proxies.
func (c cluster) relaunch(v victims) {
	c[0].t.Helper()
	for _, n := range c {
		if v.backend {
			n.backend.Restart()
		}
	}
	for _, n := range c {
		if v.proxy {
			n.launch()
		}
	}
}

// contents returns all that the masters hold.
func (c cluster) contents() redistest.Contents {
	c[0].t.Helper()
	all := redistest.Contents{}
	for _, n := range c.masters() {
		maps.Copy(all, n.contents())
	}
	return all
}

// expectLogsCurrent checks each log against its backend, and each replica against its master.
func (c cluster) expectLogsCurrent() {
	c[0].t.Helper()
	held := map[*clusterNode]redistest.Contents{}
	for _, n := range c.masters() {
		held[n] = n.expectLogCurrent()
	}
	for _, n := range c {
		if held[n] == nil {
			master := c.masterOf(n)
			n.awaitCaughtUp(master)
			sameData(n.t, "a replica differs from its master", held[master], n.expectLogCurrent())
		}
	}
}

// awaitAudits waits until each master's audit has made a whole pass that began after the call.
func (c cluster) awaitAudits() {
	c[0].t.Helper()
	before := map[*clusterNode]float64{}
	for _, n := range c.masters() {
		before[n] = n.metric("audit_passes_total")
	}
	for n, passes := range before {
		n.await("the audit has made a pass", func() bool { return n.metric("audit_passes_total") >= passes+2 })
	}
}

// expectNoFindings checks that no audit has complained, in any of the proxies' processes.
func (c cluster) expectNoFindings() {
	t := c[0].t
	t.Helper()
	for _, n := range c {
		equal(t, "audit findings at "+n.addr, n.total("audit_findings_total"), 0)
		equal(t, "signs of a bypass at "+n.addr, n.metric("audit_bypass_signs_total"), 0)
		for _, path := range n.outputs {
			text, err := os.ReadFile(path)
			check(t, err)
			for line := range strings.Lines(string(text)) {
				if strings.Contains(line, "bypass") {
					t.Errorf("the proxy at %s printed: %s", n.addr, line)
				}
			}
		}
	}
}

// clusterManager returns a function that runs "redis-cli --cluster", which must succeed.
func clusterManager(t *testing.T) func(args ...string) {
	t.Helper()
	cli := "redis-cli"
	if _, err := exec.LookPath(cli); err != nil {
		cli = "valkey-cli"
	}
	needs(t, "redis-cli", cli, "--version")
	return func(args ...string) {
		t.Helper()
		cmd := exec.CommandContext(patient(t), cli, slices.Concat([]string{"--cluster"}, args, []string{"--cluster-yes"})...)
		if out, err := cmd.CombinedOutput(); err != nil {
			t.Fatalf("%s --cluster %s: %v\n%s", cli, args[0], err, out)
		}
	}
}

// slotMove is the migration of one slot, step by step.
type slotMove struct {
	from, to *clusterNode
	slot     string
}

func openSlot(from, to *clusterNode, slot int) slotMove {
	from.t.Helper()
	m := slotMove{from, to, strconv.Itoa(slot)}
	to.do("CLUSTER", "SETSLOT", m.slot, "IMPORTING", from.id)
	from.do("CLUSTER", "SETSLOT", m.slot, "MIGRATING", to.id)
	return m
}

func (m slotMove) command(keys ...string) []string {
	patience := strconv.FormatInt(redistest.Patience.Milliseconds(), 10)
	return append([]string{"MIGRATE", "127.0.0.1", m.to.port, "", "0", patience, "KEYS"}, keys...)
}

func (m slotMove) migrate(keys ...string) {
	m.from.t.Helper()
	equal(m.from.t, "MIGRATE", m.from.do(m.command(keys...)...), "OK")
}

// keysAt returns the slot's keys in the backend of n, sorted.
func (m slotMove) keysAt(n *clusterNode) (keys []string) {
	n.t.Helper()
	c := n.backend.Client(n.t)
	defer c.Close()
	for key := range c.Must("CLUSTER", "GETKEYSINSLOT", m.slot, "100000").Elements() {
		keys = append(keys, key.Text())
	}
	slices.Sort(keys)
	return keys
}

func (m slotMove) expectOpen() {
	m.from.t.Helper()
	contains(m.from.t, m.from.ask("CLUSTER", "NODES"), "["+m.slot+"->-"+m.to.id+"]")
	contains(m.from.t, m.to.ask("CLUSTER", "NODES"), "["+m.slot+"-<-"+m.from.id+"]")
}

// finish moves the keys that are left, and hands the slot over.
func (m slotMove) finish() {
	m.from.t.Helper()
	if keys := m.keysAt(m.from); len(keys) > 0 {
		m.migrate(keys...)
	}
	m.to.do("CLUSTER", "SETSLOT", m.slot, "NODE", m.to.id)
	m.from.do("CLUSTER", "SETSLOT", m.slot, "NODE", m.to.id)
}

// writeSlotSample writes a key of each type, and a deadline, in slot.
func writeSlotSample(n *clusterNode, slot int) {
	n.t.Helper()
	c := n.client()
	defer c.Close()
	for _, command := range []string{
		"SET @string logged-value", "SET @timed v EX 1000", "RPUSH @list a b c", "SADD @set 1 2 x", "HSET @hash f v",
		"ZADD @zset 1.5 a -inf b", "XADD @stream 1-1 f v", "XGROUP CREATE @stream g 0", "XCLAIM @stream g c 0 1-1 FORCE",
	} {
		c.Must(inSlot(slot, command)...)
	}
}

const slotSampleKeys = 7

// inSlot splits a command, in which each "@" stands for the tag of slot.
func inSlot(slot int, command string) []string {
	return split(strings.ReplaceAll(command, "@", slotTag(slot)))
}

// expectInSlot is expect for a command as inSlot takes it.
func expectInSlot(t *testing.T, c *redistest.Client, slot int, command, prefix string) {
	t.Helper()
	if got := c.Do(inSlot(slot, command)...).String(); !strings.HasPrefix(got, prefix) {
		t.Errorf("%s: got %q, want %q", command, got, prefix)
	}
}

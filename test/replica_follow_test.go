package test

import (
	"fmt"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/aofproxy/aofproxy/internal/redistest"
)

func TestReplicaLogFollowsRandomTraffic(t *testing.T) {
	t.Parallel()
	for seed, diskless := range []string{"yes", "no"} {
		t.Run("diskless "+diskless, func(t *testing.T) {
			t.Parallel()
			master := startReplicaSide(t)
			l := newLoad(master.proxy)
			l.addTraffic(uint64(seed+1), seed == 0)
			l.await(500, 0)
			// The snapshot is taken in mid-stream, so the stream starts in any database.
			replica := startReplicaSide(t, append(replicaOf(master.addr), "--repl-diskless-sync", diskless)...)
			l.await(1500, 0)
			replica.rewrite(replica.client())
			expect(t, replica.backend.Client(t), "CLIENT KILL TYPE replica", ":1")
			l.await(1500, 0)
			l.stop()
			dump := master.client().Must("FUNCTION", "DUMP").Text()
			master.client().Must("FUNCTION", "RESTORE", dump, "FLUSH")
			replica.awaitFollowing(master)
			replica.expectLogIsBackend(replica.backend)
			equal(t, "syncs", replica.metric("replica_syncs_total"), 1)
			equal(t, "the sidecar among the replicas", replica.client().Info("connected_slaves"), "0")

			run(t, replica.client(), "REPLICAOF NO ONE", "SET promoted yes")
			// A rewrite shows the shadow, where the incr file shows only the stream.
			replica.rewrite(replica.client())
			replica.expectLogIsBackend(replica.backend)
			replica.expectAdoptions(0)
			expect(t, replica.client(), "FCALL interpret 0 call 2 2 INCR called", "*1\r\n:1")
		})
	}
}

func TestReplicaPromotedUnannouncedAcknowledgesOnlyLoggedWrites(t *testing.T) {
	t.Parallel()
	for name, write := range map[string][][]string{
		"command":     {{"INCR", "n"}},
		"script":      {{"EVAL", "return redis.call('INCR', 'n')", "0"}},
		"transaction": {{"MULTI"}, {"INCR", "n"}, {"EXEC"}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			_, replica := startReplicaPair(t)
			subscriber, c := replica.client(), replica.client()
			run(t, subscriber, "SUBSCRIBE news")
			// The proxy sleeps through the promotion, and wakes to a write that succeeds.
			run(t, c, "PING")
			check(t, replica.cmd.Process.Signal(syscall.SIGSTOP))
			run(t, replica.backend.Client(t), "REPLICAOF NO ONE")
			for _, args := range write {
				c.Send(args...)
			}
			check(t, replica.cmd.Process.Signal(syscall.SIGCONT))
			var last string
			for range write {
				last = c.Receive().String()
			}
			check(t, replica.cmd.Process.Signal(syscall.SIGSTOP))
			contains(t, last, ":1")
			replica.expectLogIsBackend(replica.backend)
			check(t, replica.cmd.Process.Signal(syscall.SIGCONT))

			expect(t, c, "INCR n", ":2")
			expect(t, c, "WAIT 1 1", ":0")
			expect(t, c, "PUBLISH news still-here", ":1")
			replica.expectLogIsBackend(replica.backend)
			replica.expectAdoptions(0)
		})
	}
}

func TestReplicaAndMasterSwapRolesUnderLoad(t *testing.T) {
	t.Parallel()
	master := startReplicaSide(t)
	replica := startReplicaSide(t, replicaOf(master.addr)...)
	for _, side := range []replicaSide{master, replica} {
		run(t, side.client(), "CONFIG SET replica-announce-port "+replicaOf(side.addr)[2])
	}
	expect(t, master.client(), "CLIENT KILL TYPE replica", ":1")
	acknowledged := 0
	for range 2 {
		replica.awaitFollowing(master)
		blocked := master.client()
		blocked.Send("BLPOP", "never", "0")
		from, to := master.client(), replica.client()
		master.await("the pop waits", func() bool { return from.Info("blocked_clients") == "1" })
		run(t, from, "FAILOVER")
		for successes := 0; successes < 20; {
			for i, c := range []*redistest.Client{from, to} {
				if reply := c.Do("INCR", "n"); !reply.IsError() {
					acknowledged, successes = acknowledged+1, successes+i
					equal(t, "the counter", reply.Text(), strconv.Itoa(acknowledged))
				}
			}
		}
		contains(t, blocked.Receive().String(), "-UNBLOCKED")
		master, replica = replica, master
	}
	replica.awaitFollowing(master)
	for _, side := range []replicaSide{master, replica} {
		side.expectLogIsBackend(master.backend)
		equal(t, "signs of a bypass", side.metric("audit_bypass_signs_total"), 0)
	}
	master.expectAdoptions(1) // its first start
	replica.expectAdoptions(0)
}

func TestReplicaLeavesExpiryToItsMaster(t *testing.T) {
	t.Parallel()
	master, replica := startReplicaPair(t)
	c, direct := master.client(), replica.backend.Client(t)
	run(t, c, "SET saved value PX 1000")
	replica.awaitFollowing(master)
	replica.backend.Signal(syscall.SIGSTOP)
	expect(t, c, "PERSIST saved", ":1")
	run(t, c, "SET clock 1 PX 1200")
	master.await("the deadline has passed", func() bool { return c.Do("GET", "clock").IsNull() })
	replica.backend.Signal(syscall.SIGCONT)
	replica.awaitFollowing(master)
	replica.rewrite(replica.client())
	expect(t, direct, "GET saved", "$5")
	replica.expectLogIsBackend(replica.backend)
}

func TestReplicaServesReadsAndRefusesWrites(t *testing.T) {
	t.Parallel()
	master, replica := startReplicaPair(t)
	c, bare := replica.client(), replica.backend.Client(t)
	for _, command := range []string{"GET string", "SET k v", "BLPOP none 0", "PFCOUNT none", "WAIT 0 0", "SORT list ALPHA STORE x"} {
		equal(t, command, c.Do(split(command)...).String(), bare.Do(split(command)...).String())
	}
	expect(t, c, "EVAL return(redis.call('GET','string')) 0", "$12")
	c.Send("XREAD", "BLOCK", "0", "STREAMS", "feed", "0")
	run(t, master.client(), "XADD feed 1-1 f v")
	contains(t, c.Receive().String(), "1-1")
	replica.awaitFollowing(master)
	expect(t, c, "SAVE", "+OK")
	sameData(t, "the snapshot", redistest.Dump(t, master.addr), loadRDB(t, filepath.Join(replica.dir, "dump.rdb")))

	run(t, c, "CONFIG SET replica-read-only no")
	replica.await("the proxy refuses writes", func() bool {
		fresh := replica.client()
		defer fresh.Close()
		reply, err := fresh.Try("SET", "local", "v")
		if err == nil && !reply.IsError() {
			t.Fatal("a write to a replica was acknowledged")
		}
		return reply.HasCode("READONLY")
	})
}

func TestReplicaPromotedWhileEmptyIsRestored(t *testing.T) {
	t.Parallel()
	for _, proxyRuns := range []bool{true, false} {
		t.Run(fmt.Sprint("the proxy runs: ", proxyRuns), func(t *testing.T) {
			t.Parallel()
			master, replica := startReplicaPair(t)
			want := redistest.Dump(t, replica.backend.Addr)
			master.kill()
			replica.backend.Restart()
			replica.await("the proxy waits for a sync", func() bool { return strings.Contains(replica.output(), "until it has its master's data") })
			expect(t, replica.client(), "GET string", "-LOADING")
			equal(t, "keys in the replica", len(redistest.Dump(t, replica.backend.Addr)), 0)
			if proxyRuns {
				run(t, replica.client(), "REPLICAOF NO ONE")
			} else {
				replica.kill()
				run(t, replica.backend.Client(t), "REPLICAOF NO ONE")
				replica.start()
			}
			replica.awaitLeading()
			sameData(t, "the promoted replica", want, redistest.Dump(t, replica.backend.Addr))
		})
	}
}

func TestReplicaWithAnOldDumpIsAConflict(t *testing.T) {
	t.Parallel()
	master, replica := startReplicaPair(t)
	run(t, replica.backend.Client(t), "SAVE")
	run(t, master.client(), "SET newer than-the-dump")
	replica.awaitFollowing(master)
	master.kill()
	replica.backend.Restart()
	replica.await("the proxy waits for a sync", func() bool { return strings.Contains(replica.output(), "until it has its master's data") })
	run(t, replica.backend.Client(t), "REPLICAOF NO ONE")
	replica.expectExit(1, "conflict", "rdb-del-sync-files yes")
}

func TestReplicaThatDeniesPSYNCIsAdoptedAtPromotion(t *testing.T) {
	t.Parallel()
	master := startReplicaSide(t)
	writeSample(t, master.client())
	replica := startReplicaSide(t, "--rename-command", "PSYNC", "")
	c := replica.client()
	run(t, c, "SET before demotion", replicaOfCommand(master.addr))
	replica.await("the proxy gives up", func() bool { return strings.Contains(replica.output(), "the log is stale") })
	equal(t, "log_stale", replica.metric("log_stale"), 1)
	equal(t, "aof_stale", c.Info("aof_stale"), "1")
	expect(t, c, "GET string", "$12")
	for _, command := range []string{"SAVE", "BGSAVE", "BGREWRITEAOF"} {
		contains(t, c.Do(command).String(), "-ERR", "stale")
	}

	// The mark outlasts the proxy.
	replica.stop()
	run(t, replica.backend.Client(t), "REPLICAOF NO ONE")
	replica.start()
	replica.expectAdoptions(1)
	replica.expectLogHolds(redistest.Dump(t, master.backend.Addr))
	replica.expectInHistory("demotion")

	run(t, replica.client(), replicaOfCommand(master.addr))
	run(t, master.client(), "SET second round")
	direct := replica.backend.Client(t)
	replica.await("the replica has synced", func() bool { return direct.Do("GET", "second").Text() == "round" && replica.metric("log_stale") == 1 })
	run(t, direct, "REPLICAOF NO ONE")
	replica.awaitLeading()
	replica.expectLogHolds(redistest.Dump(t, master.backend.Addr))
}

func TestReplicaThatGivesNoStreamAtPromotionIsAdopted(t *testing.T) {
	t.Parallel()
	_, replica := startReplicaPair(t)
	direct := replica.backend.Client(t)
	run(t, direct, "CONFIG SET maxclients 1", "REPLICAOF NO ONE")
	replica.await("the proxy gives up", func() bool { return strings.Contains(replica.output(), "had not followed") })
	run(t, direct, "CONFIG SET maxclients 1000")
	replica.awaitLeading()
	run(t, replica.client(), "SET promoted yes")
	replica.expectLogIsBackend(replica.backend)
}

func TestReplicaAbandonsItsRestore(t *testing.T) {
	t.Parallel()
	master, backend := startReplicaSide(t), redistest.Start(t, replicating...)
	writeSample(t, master.client())
	g := newGate(t, backend.Addr)
	replica := replicaSide{startProxy(t, g.addr), backend}
	fill(t, replica.client(), 2000)
	g.stallAfter(200 << 10)
	backend.Restart()
	replica.await("the restore is half done", g.stalling)
	run(t, replica.client(), replicaOfCommand(master.addr))
	g.stallAfter(0)
	replica.awaitFollowing(master)
	replica.expectLogIsBackend(master.backend)
	replica.expectInHistory("fill:1999")
}

func TestReplicaShutsDownWithoutWaitingForItsSidecar(t *testing.T) {
	t.Parallel()
	_, replica := startReplicaPair(t, "--shutdown-timeout", "600")
	replica.backend.Signal(syscall.SIGTERM)
	replica.await("the backend has ended", func() bool { return strings.Contains(replica.backend.Log(), "bye bye") })
}

func TestReplicaKeepsWhatAnEmptyMasterWipes(t *testing.T) {
	t.Parallel()
	master := redistest.Start(t, replicating...)
	writeSample(t, master.Client(t))
	replica := startReplicaSide(t, replicaOf(master.Addr)...)
	master.Restart()
	replica.await("the replica has synced again", func() bool { return replica.metric("replica_syncs_total") == 2 })
	replica.expectSampleKept()

	denying := startReplicaSide(t, "--rename-command", "PSYNC", "")
	writeSample(t, denying.client())
	run(t, denying.client(), replicaOfCommand(master.Addr))
	denying.await("the proxy gives up", func() bool { return strings.Contains(denying.output(), "the log is stale") })
	run(t, denying.backend.Client(t), "REPLICAOF NO ONE")
	denying.awaitLeading()
	denying.expectSampleKept()
}

func (r replicaSide) expectSampleKept() {
	t := r.t
	t.Helper()
	equal(t, "keys", r.metric("shadow_keys"), 0)
	kept, err := filepath.Glob(filepath.Join(r.dir, "history", "*-conflict-log"))
	check(t, err)
	if equal(t, "generations that are never pruned", len(kept), 1); len(kept) == 1 {
		equal(t, "keys in it", len(redistest.Dump(t, stockRedis(t, copyOf(t, kept[0])).Addr)), sampleKeys)
	}
}

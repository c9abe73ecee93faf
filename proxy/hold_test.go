package proxy

import (
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/aofproxy/aofproxy/internal/config"
	"github.com/aofproxy/aofproxy/internal/faultfs"
	"github.com/aofproxy/aofproxy/internal/redistest"
	"github.com/aofproxy/aofproxy/internal/resp"
	"github.com/aofproxy/aofproxy/internal/shadow"
)

func TestNoReplyShowsAWriteBeforeTheLogHasIt(t *testing.T) {
	for policy, step := range map[config.Fsync]faultfs.Kind{
		config.FsyncAlways: faultfs.Sync, config.FsyncEverysec: faultfs.Write, config.FsyncNo: faultfs.Write,
	} {
		t.Run(policy.String(), func(t *testing.T) {
			t.Parallel()
			r := newRig(t, func(s *config.Settings) { s.Persistence.Fsync = policy })
			c := r.clients(5)
			writer, onLane, counter, repeater, unrelated := c[0], c[1], c[2], c[3], c[4]
			offLane, inMulti, watcher := r.client(), r.client(), r.client()
			offLane.Must("HELLO", "3")
			watcher.Must("WATCH", "k")
			watcher.Must("MULTI")
			inMulti.Must("MULTI")
			inMulti.Must("GET", "k")

			release := r.stall(step)
			writer.Send("SET", "k", "new")
			r.executed("k", "new")
			onLane.Send("GET", "k")
			offLane.Send("GET", "k")
			counter.Send("DBSIZE")
			repeater.Send("SET", "k", "new")
			watcher.Send("EXEC")
			inMulti.Send("EXEC")
			unrelated.Send("GET", "other")
			unrelated.Send("PING")
			expect(t, unrelated, "$-1", "+PONG")
			if unrelated.Info("aof_enabled") != "1" {
				t.Error("INFO does not answer during the stall")
			}
			silent(t, "while the disk stalls", writer, onLane, offLane, counter, repeater, watcher, inMulti)

			release()
			expect(t, writer, "+OK")
			expect(t, onLane, "$3\r\nnew")
			expect(t, offLane, "$3\r\nnew")
			expect(t, counter, ":1")
			expect(t, repeater, "+OK")
			expect(t, watcher, "*-1")
			expect(t, inMulti, "*1\r\n$3\r\nnew")
		})
	}
}

func TestEverysecDoesNotWaitForTheSync(t *testing.T) {
	t.Parallel()
	r := newRig(t, nil)
	r.stall(faultfs.Sync)
	c := r.client()
	redistest.Eventually(t, "a sync is stuck", func() bool {
		c.Must("INCR", "n")
		return c.Info("aof_pending_bio_fsync") == "1"
	})
	c.Must("INCR", "n")
}

func TestAFailingDiskRefusesWritesAndRecovers(t *testing.T) {
	for _, step := range []faultfs.Kind{faultfs.Write, faultfs.Sync} {
		t.Run(string(step), func(t *testing.T) {
			t.Parallel()
			r := newRig(t, always)
			c := r.clients(3)
			first, second, queued := c[0], c[1], c[2]
			first.Must("SET", "settled", "1")
			queued.Must("MULTI")
			queued.Must("INCR", "n")
			r.disk.SetHook(func(op faultfs.Op) error {
				if op.Kind == step {
					return syscall.EIO
				}
				return nil
			})
			first.Send("INCR", "n")
			redistest.Eventually(t, "the failure shows", func() bool { return second.Info("aof_last_write_status") == "err" })
			if reply := second.Do("INCR", "n"); !reply.HasCode("MISCONF") || !strings.Contains(reply.Text(), syscall.EIO.Error()) {
				t.Errorf("a write got %q", reply)
			}
			if reply := queued.Do("EXEC"); !reply.HasCode("EXECABORT") || !strings.Contains(reply.Text(), "MISCONF") {
				t.Errorf("a transaction got %q", reply)
			}
			second.Send("GET", "settled")
			expect(t, second, "$1\r\n1")
			silent(t, "for a write that was not stored", first)

			r.disk.SetHook(nil)
			expect(t, first, ":1")
			redistest.Eventually(t, "writes are taken again", func() bool { return !second.Do("INCR", "n").IsError() })
			r.executed("n", "2")
			r.logEqualsBackend()
		})
	}
}

// The backend is stopped from answering the re-read, and then dies.
func TestWritesInDoubtAreDroppedUnacknowledgedIfTheBackendDies(t *testing.T) {
	t.Parallel()
	r := newRig(t, nil)
	c := r.clients(2)
	doubter, idle := c[0], c[1]
	doubter.Must("RPUSH", "list", "2", "1")
	doubter.SendRaw("MULTI\r\nSET half 1\r\nSORT list STORE sorted\r\nCLIENT PAUSE 60000\r\n")
	expect(t, doubter, "+OK", "+QUEUED", "+QUEUED", "+QUEUED")
	doubter.Send("EXEC")
	redistest.Eventually(t, "the key is in doubt", func() bool { return r.server.Report().Writes[shadow.Doubted] == 1 })
	silent(t, "while in doubt", doubter)

	r.backend.Restart()
	expectClosed(t, doubter)
	r.backend.Client(t).Must("PING")
	redistest.Eventually(t, "the data is back", func() bool { return idle.Do("LLEN", "list").String() == ":2\r\n" })
	idle.Send("EXISTS", "half", "sorted")
	expect(t, idle, ":0")
	r.logEqualsBackend()
}

func TestAWriteWhoseConnectionIsKilledIsReadBack(t *testing.T) {
	t.Parallel()
	r := newRig(t, nil)
	c := r.clients(2)
	direct := r.backend.Client(t)
	direct.Must("CLIENT", "PAUSE", "60000", "WRITE")
	c[0].Send("SET", "k", "lost")
	var lane string
	redistest.Eventually(t, "the write waits in the backend", func() bool {
		for line := range strings.Lines(direct.Must("CLIENT", "LIST").Text()) {
			if strings.Contains(line, "flags=b") {
				lane = strings.TrimPrefix(strings.Fields(line)[0], "id=")
			}
		}
		return lane != ""
	})
	// As if the write had run, and only its reply were lost.
	direct.SendRaw("CLIENT UNPAUSE\r\nCLIENT KILL ID " + lane + "\r\nSET k ran\r\n")
	expect(t, direct, "+OK", ":1", "+OK")
	expectClosed(t, c[0])
	c[1].Send("GET", "k")
	expect(t, c[1], "$3\r\nran")
	if doubts := r.server.Report().Shadow.Doubts[shadow.LostReply]; doubts != 1 {
		t.Errorf("%d keys were read back", doubts)
	}
	r.logEqualsBackend()
}

func TestALongStallBoundsMemoryAndLosesNothing(t *testing.T) {
	t.Parallel()
	r := newRig(t, nil)
	c := r.clients(2)
	c[1].Must("SET", "settled", "1")
	release := r.stall(faultfs.Write)
	const writes, size = 1000, 100 << 10
	go func() {
		for i := range writes {
			_, _ = c[0].Conn.Write(resp.AppendCommand(nil, "SET", "k", strconv.Itoa(i)+strings.Repeat("v", size)))
		}
	}()
	redistest.Eventually(t, "the backlog is full, or on a slow machine the stall counts as a failure", func() bool {
		return r.server.log.Backlog() > maxBacklog || r.server.log.Status().Err != nil
	})
	silent(t, "during the stall", c[0])
	if backlog := r.server.log.Backlog(); backlog > maxBacklog+window*size*11/10 {
		t.Errorf("the backlog has grown to %d", backlog)
	}
	c[1].Send("GET", "settled")
	expect(t, c[1], "$1\r\n1")
	if c[1].Info("aof_enabled") != "1" || !r.server.Ready() {
		t.Error("INFO or the probe fails during the stall")
	}
	release()
	stored := int64(1)
	for range writes {
		if reply := c[0].Receive(); reply.Text() == "OK" {
			stored++
		} else if !reply.HasCode("MISCONF") {
			t.Fatalf("a write got %q", reply)
		}
	}
	if dirty := r.server.Report().Writes[shadow.Dirty]; dirty != stored || stored == 1 {
		t.Errorf("%d writes are counted, of %d", dirty, stored)
	}
}

func TestAStallOfSecondsRefusesWrites(t *testing.T) {
	t.Parallel()
	r := newRig(t, nil)
	c := r.client()
	release := r.stall(faultfs.Sync)
	acknowledged := 0
	redistest.Eventually(t, "writes are refused", func() bool {
		reply := c.Do("INCR", "n")
		if !reply.IsError() {
			acknowledged++
		}
		return reply.HasCode("MISCONF") && strings.Contains(reply.Text(), "has not finished a sync")
	})
	c.Must("GET", "n")
	release()
	redistest.Eventually(t, "writes are taken again", func() bool { return !c.Do("INCR", "n").IsError() })
	r.executed("n", strconv.Itoa(acknowledged+1))
	r.logEqualsBackend()
}

func TestABackendThatRestartsWhileTheDiskIsFullIsRestoredAfterwards(t *testing.T) {
	t.Parallel()
	r := newRig(t, nil)
	r.client().Must("SET", "k", "v")
	var refusals atomic.Int64
	r.disk.SetHook(func(op faultfs.Op) error {
		if op.Kind == faultfs.Create {
			refusals.Add(1)
			return syscall.ENOSPC
		}
		return nil
	})
	r.backend.Restart()
	redistest.Eventually(t, "it has tried twice", func() bool { return refusals.Load() >= 2 })
	r.disk.SetHook(nil)
	r.executed("k", "v")
	redistest.Eventually(t, "the proxy is ready", r.server.Ready)
}

func TestTheReportSaysWhatAPowerLossWouldCost(t *testing.T) {
	t.Parallel()
	r := newRig(t, always)
	c := r.client()
	release := r.stall(faultfs.Sync)
	sent := time.Now()
	c.Send("SET", "k", "v")
	const stall = 300 * time.Millisecond
	redistest.Eventually(t, "the write has aged", func() bool { return r.server.Report().Log.Unsynced > stall })
	if got := r.server.Report(); got.Log.Unsynced > time.Since(sent) || got.Log.Synced == got.Log.Appended || got.DiskFree <= 0 {
		t.Errorf("during the stall: %+v", got)
	}
	release()
	expect(t, c, "+OK")
	if got := r.server.Report(); got.Log.Unsynced != 0 || got.HoldTimes.Sum < stall || got.Log.FsyncTimes.Sum < stall/2 || got.Log.WriteTimes.Sum == 0 {
		t.Errorf("after it: %+v", got)
	}
}

func TestAMigratedKeyIsSyncedBeforeItsSourceMayDeleteIt(t *testing.T) {
	t.Parallel()
	r := newRig(t, nil)
	c := r.client()
	c.Must("SET", "k", "v")
	payload := c.Must("DUMP", "k").Text()
	release := r.stall(faultfs.Sync)
	c.Must("RESTORE", "restored", "0", payload)
	c.Send("RESTORE-ASKING", "migrated", "0", payload)
	r.executed("migrated", "v")
	silent(t, "before the sync", c)
	release()
	expect(t, c, "+OK")
}

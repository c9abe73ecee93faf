package proxy

import (
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/aofproxy/aofproxy/internal/config"
	"github.com/aofproxy/aofproxy/internal/faultfs"
	"github.com/aofproxy/aofproxy/internal/redistest"
)

func TestOneBackgroundJobRunsAtATime(t *testing.T) {
	t.Parallel()
	r := newRig(t, nil)
	c := r.client()
	hold := func(name string) (release func()) {
		gate := make(chan struct{})
		r.disk.SetHook(func(op faultfs.Op) error {
			if op.Kind == faultfs.Sync && strings.HasSuffix(op.Path, name) {
				<-gate
			}
			return nil
		})
		release = sync.OnceFunc(func() { close(gate) })
		t.Cleanup(release)
		return release
	}
	await := func(field, value string) {
		t.Helper()
		redistest.Eventually(t, field+" is "+value, func() bool { return c.Info(field) == value })
	}

	release := hold("dump")
	c.SendRaw("SET a 1\r\nBGSAVE\r\nBGSAVE SCHEDULE\r\nSAVE\r\nBGREWRITEAOF\r\nSET b 1\r\n")
	expect(t, c, "+OK", "+Background saving started", "-ERR Background save already in progress",
		"-ERR Background save already in progress", "+Background append only file rewriting scheduled", "+OK")
	await("rdb_bgsave_in_progress", "1")
	await("aof_rewrite_scheduled", "1")
	release()
	await("aof_rewrites", "1")
	await("rdb_changes_since_last_save", "1")

	release = hold("base")
	c.Must("BGREWRITEAOF")
	if reply := c.Do("BGSAVE"); !strings.Contains(reply.Text(), "BGSAVE SCHEDULE") {
		t.Errorf("BGSAVE during a rewrite got %q", reply)
	}
	c.Send("BGSAVE", "SCHEDULE")
	expect(t, c, "+Background saving scheduled")
	await("rdb_bgsave_in_progress", "0")
	release()
	await("rdb_saves", "2")
	await("rdb_changes_since_last_save", "0")
}

func TestASaveRuleWaitsAfterAFailure(t *testing.T) {
	t.Parallel()
	r := newRig(t, func(s *config.Settings) { s.Persistence.Save = []config.SaveRule{{Seconds: 1, Changes: 1}} })
	r.disk.SetHook(func(op faultfs.Op) error {
		if op.Kind == faultfs.Create && strings.HasSuffix(op.Path, "dump") {
			return syscall.EIO
		}
		return nil
	})
	c := r.client()
	c.Must("SET", "k", "v")
	redistest.Eventually(t, "a save has failed", func() bool { return c.Info("rdb_last_bgsave_status") == "err" })
	failed := r.server.Report().Log.Save
	r.disk.SetHook(nil)
	redistest.Eventually(t, "a save has succeeded", func() bool { return c.Info("rdb_last_bgsave_status") == "ok" })
	if now := r.server.Report().Log.Save; now.Started.Sub(failed.Started) < 4900*time.Millisecond || now.Failed != 1 {
		t.Errorf("after %+v came %+v", failed, now)
	}
}

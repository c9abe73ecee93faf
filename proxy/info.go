package proxy

import (
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/aofproxy/aofproxy/internal/backend"
	"github.com/aofproxy/aofproxy/internal/resp"
)

// info lets the backend answer, under its ACL, and puts in what the proxy knows better.
func (s *Server) info(c *client, r request) bool {
	k := r.private()
	k.then = rewriting(func(reply resp.Reply) resp.Reply { return c.text(s.amendInfo(reply.Text())) })
	return s.submit(c, k, nil)
}

// infoAlone is INFO without a backend.
func (s *Server) infoAlone(c *client) resp.Reply { return c.text(s.persistenceInfo()) }

func (s *Server) amendInfo(text string) string {
	const gap = "\r\n\r\n"
	if before, rest, found := strings.Cut(text, "# Persistence\r\n"); found {
		text = before + s.persistenceInfo()
		if _, after, more := strings.Cut(rest, gap); more {
			text += "\r\n" + after
		}
	}
	text = amendField(s.amendStats(hideFollower(text)), "blocked_clients", func(n int64) int64 { return n + int64(s.waitlist.count) })
	text = amendField(text, "connected_clients", func(int64) int64 { return s.connected.Load() })
	text = amendField(text, "maxclients", func(n int64) int64 { return min(n, s.maxClients.Load()) })
	return amendField(text, "tcp_port", func(int64) int64 { return int64(s.port) })
}

// hideFollower takes the proxy out of the list of replicas.
func hideFollower(text string) string {
	var shown strings.Builder
	var hidden int64
	for line := range strings.Lines(text) {
		if backend.IsFollower(line) {
			hidden++
			continue
		}
		name, rest, _ := strings.Cut(line, ":ip=")
		if n, err := strconv.ParseInt(strings.TrimPrefix(name, "slave"), 10, 64); err == nil {
			line = "slave" + strconv.FormatInt(n-hidden, 10) + ":ip=" + rest
		}
		shown.WriteString(line)
	}
	return amendField(shown.String(), "connected_slaves", func(n int64) int64 { return n - hidden })
}

func amendField(text, name string, change func(int64) int64) string {
	before, rest, found := strings.Cut(text, "\n"+name+":")
	value, after, _ := strings.Cut(rest, "\r")
	n, err := strconv.ParseInt(value, 10, 64)
	if !found || err != nil {
		return text
	}
	return before + "\n" + name + ":" + strconv.FormatInt(change(n), 10) + "\r" + after
}

type infoWriter struct{ strings.Builder }

func (w *infoWriter) text(name, value string)  { w.WriteString(name + ":" + value + "\r\n") }
func (w *infoWriter) int(name string, n int64) { w.text(name, strconv.FormatInt(n, 10)) }

func (w *infoWriter) flag(name string, on bool) {
	if on {
		w.int(name, 1)
	} else {
		w.int(name, 0)
	}
}

func (w *infoWriter) status(name string, failed bool) {
	if failed {
		w.text(name, "err")
	} else {
		w.text(name, "ok")
	}
}

// seconds writes -1 for what has not happened.
func (w *infoWriter) seconds(name string, happened bool, d time.Duration) {
	if !happened {
		d = -time.Second
	}
	w.int(name, int64(d/time.Second))
}

func (s *Server) persistenceInfo() string {
	r := s.report()
	log := r.Log
	var w infoWriter
	w.WriteString("# Persistence\r\n")
	w.flag("loading", s.shadow == nil)
	w.int("async_loading", 0)
	w.int("rdb_changes_since_last_save", r.UnsavedChanges)
	w.flag("rdb_bgsave_in_progress", log.Save.Running)
	w.int("rdb_last_save_time", log.Save.LastSuccess.Unix())
	w.status("rdb_last_bgsave_status", log.Save.LastErr != nil)
	w.seconds("rdb_last_bgsave_time_sec", log.Save.Succeeded+log.Save.Failed > 0, log.Save.LastTook)
	w.seconds("rdb_current_bgsave_time_sec", log.Save.Running, time.Since(log.Save.Started))
	w.int("rdb_saves", log.Save.Succeeded)
	w.int("aof_enabled", 1)
	w.flag("aof_rewrite_in_progress", log.Rewriting)
	w.flag("aof_rewrite_scheduled", s.jobs.rewriteWanted)
	w.seconds("aof_last_rewrite_time_sec", log.Rewrites+log.RewriteFailures > 0, log.LastRewriteTook)
	w.seconds("aof_current_rewrite_time_sec", log.Rewriting, time.Since(log.RewriteStarted))
	w.status("aof_last_bgrewrite_status", log.LastRewriteFailed)
	w.int("aof_rewrites", log.Rewrites)
	w.int("aof_rewrites_consecutive_failures", log.ConsecutiveRewriteFailures)
	w.status("aof_last_write_status", log.Err != nil)
	w.int("aof_current_size", log.CurrentSize)
	w.int("aof_base_size", log.BaseSize)
	w.flag("aof_pending_rewrite", s.jobs.rewriteWanted)
	w.int("aof_buffer_length", int64(log.Appended-log.Written))
	w.int("aof_pending_bio_fsync", log.PendingFsyncs)
	w.int("aof_delayed_fsync", log.DelayedFsyncs)
	if r.Replica {
		w.flag("aof_stale", r.Stale)
	}
	if p := r.Progress; s.shadow == nil && p.Total > 0 {
		w.text("loading_phase", p.Phase)
		w.text("loading_loaded_perc", fmt.Sprintf("%.2f", 100*p.Ratio()))
	}
	return w.String()
}

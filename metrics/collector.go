package metrics

import (
	"runtime"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/aofproxy/aofproxy/internal/config"
	"github.com/aofproxy/aofproxy/internal/latency"
	"github.com/aofproxy/aofproxy/internal/report"
	"github.com/aofproxy/aofproxy/internal/shadow"
)

// collector turns one report into all series, so that they agree with each other.
type collector struct {
	source  Source
	version string
}

func (c collector) Describe(ch chan<- *prometheus.Desc) { prometheus.DescribeByCollect(c, ch) }

func (c collector) Collect(ch chan<- prometheus.Metric) {
	r := c.source.Report()
	out := sink(ch)
	out.send(prometheus.GaugeValue, "build_info", "The running build.", 1,
		prometheus.Labels{"version": c.version, "goversion": runtime.Version()})
	out.flag("ready", "Whether clients are served from complete data.", c.source.Ready())
	out.flag("backend_up", "Whether the proxy is connected to its backend.", r.BackendUp)
	out.measure("loading_progress_ratio", "How far the running load, restore or adoption has got.", r.Progress.Ratio())

	out.flag("backend_replica", "Whether the backend is a replica.", r.Replica)
	out.flag("log_stale", "Whether the backend is a replica that the log does not follow.", r.Stale)
	out.gauge("replica_lag_bytes", "Bytes of a replica's stream that the log has yet to follow.", r.ReplicaLag)
	out.counter("replica_syncs_total", "Snapshots of a replica that replaced the log.", r.ReplicaSyncs)
	out.counter("set_aside_keys_total", "Keys of slots that a node lost, which were saved in history/.", r.SetAside)

	out.gauge("clients", "Connected clients.", r.Clients)
	out.counter("connections_total", "Client connections accepted.", r.Connections)
	out.counter("connections_rejected_total", "Connections refused by maxclients or protected mode.", r.Rejected)
	for outcome, n := range map[string]int64{
		"read": r.Reads, "clean": r.Writes[shadow.Clean], "dirty": r.Writes[shadow.Dirty], "doubted": r.Writes[shadow.Doubted],
	} {
		out.counterBy("commands_total", "Data commands, by what they meant for the log.", "outcome", outcome, n)
	}

	out.gauge("shadow_keys", "Keys in the shadow keyspace.", int64(r.Shadow.Keys))
	out.gauge("shadow_bytes", "Estimated memory of the shadow keyspace.", r.Shadow.Bytes)
	out.counter("expired_keys_total", "Keys whose expiry was logged.", r.Shadow.Expired)
	for cause, n := range r.Shadow.Doubts {
		out.counterBy("doubts_total", "Keys that had to be read back from the backend.", "cause", shadow.Cause(cause).String(), n)
	}
	out.counter("evicted_keys_total", "Keys whose eviction was logged.", r.Evicted)
	out.counter("eviction_notices_total", "Evictions that the backend announced.", r.EvictionNotices)
	out.counter("audit_passes_total", "Completed comparisons of the shadow with the backend.", r.AuditPasses)
	out.counter("audit_bypass_signs_total", "Times that the backend had run more writes than the proxy sent.", r.BypassSigns)
	for kind, n := range r.Findings {
		out.counterBy("audit_findings_total", "Repaired differences that writes past the proxy had caused.", "kind", report.Finding(kind).String(), n)
	}

	log := r.Log
	out.gauge("log_size_bytes", "Size of the log's files.", log.CurrentSize)
	out.gauge("log_base_size_bytes", "Size of the log after the last rewrite, from which growth is measured.", log.BaseSize)
	out.gauge("log_unwritten_bytes", "Records that have not reached the kernel.", int64(log.Appended-log.Written))
	out.gauge("log_unsynced_bytes", "Records that have not reached the disk.", int64(log.Appended-log.Synced))
	out.measure("log_unsynced_seconds", "Age of the oldest record that has not reached the disk.", log.Unsynced.Seconds())
	out.measure("log_growth_ratio", "Growth of the log over its base size; 1 is 100%.", max(0, float64(log.CurrentSize-log.BaseSize))/float64(max(log.BaseSize, 1)))
	out.histogram("log_write_duration_seconds", "Time of one write to the log.", log.WriteTimes)
	out.histogram("fsync_duration_seconds", "Time of one sync of the log.", log.FsyncTimes)
	out.histogram("reply_hold_duration_seconds", "Time for which the replies to a batch of writes were held.", r.HoldTimes)
	out.gauge("disk_free_bytes", "Space left on the data folder's file system.", r.DiskFree)
	out.gauge("disk_size_bytes", "Size of the data folder's file system.", r.DiskSize)
	for _, policy := range []config.Fsync{config.FsyncAlways, config.FsyncEverysec, config.FsyncNo} {
		var inForce float64
		if policy == r.Fsync {
			inForce = 1
		}
		out.send(prometheus.GaugeValue, "fsync_policy", "1 for the appendfsync in force.", inForce, prometheus.Labels{"policy": policy.String()})
	}
	out.flag("log_failing", "Whether writes are refused with MISCONF.", log.Err != nil)
	out.counter("log_repairs_total", "Torn tails that were cut off at start.", log.Repairs)
	out.counter("fsyncs_total", "Syncs of the log.", log.Fsyncs)
	out.counter("delayed_fsyncs_total", "Postponed writes that went ahead during a sync.", log.DelayedFsyncs)
	out.counterBy("log_errors_total", "Failed operations on the log.", "operation", "write", log.WriteErrors)
	out.counterBy("log_errors_total", "Failed operations on the log.", "operation", "fsync", log.FsyncErrors)
	out.flag("rewrite_in_progress", "Whether a rewrite is running.", log.Rewriting)
	out.counter("rewrites_total", "Rewrites that succeeded.", log.Rewrites)
	out.counter("rewrite_failures_total", "Rewrites that failed.", log.RewriteFailures)
	out.measure("rewrite_last_duration_seconds", "Time that the last rewrite took.", log.LastRewriteTook.Seconds())
	out.gauge("rewrite_last_success_timestamp_seconds", "When the last rewrite succeeded, or 0.", max(log.LastRewrite.Unix(), 0))
	out.flag("rewrite_failing", "Whether the last rewrite failed.", log.LastRewriteFailed)
	out.measure("snapshot_last_duration_seconds", "Time that the last snapshot took.", log.Save.LastTook.Seconds())
	out.gauge("snapshot_last_success_timestamp_seconds", "As LASTSAVE: when the last snapshot succeeded, or the proxy started.", max(log.Save.LastSuccess.Unix(), 0))
	out.flag("snapshot_failing", "Whether the last snapshot failed.", log.Save.LastErr != nil)
	out.flag("snapshot_in_progress", "Whether a snapshot is being saved.", log.Save.Running)
	out.counter("snapshots_total", "Snapshots that were saved.", log.Save.Succeeded)
	out.counter("snapshot_failures_total", "Snapshots that failed.", log.Save.Failed)
}

type sink chan<- prometheus.Metric

func (s sink) send(kind prometheus.ValueType, name, help string, value float64, labels prometheus.Labels) {
	s <- prometheus.MustNewConstMetric(prometheus.NewDesc("aofproxy_"+name, help, nil, labels), kind, value)
}

func (s sink) measure(name, help string, value float64) {
	s.send(prometheus.GaugeValue, name, help, value, nil)
}

func (s sink) gauge(name, help string, n int64) { s.measure(name, help, float64(n)) }

func (s sink) histogram(name, help string, h latency.Histogram) {
	var count uint64
	buckets := map[float64]uint64{}
	for i, n := range h.Counts {
		if count += n; i < len(latency.Bounds) {
			buckets[latency.Bounds[i].Seconds()] = count
		}
	}
	s <- prometheus.MustNewConstHistogram(prometheus.NewDesc("aofproxy_"+name, help, nil, nil), count, h.Sum.Seconds(), buckets)
}

func (s sink) counter(name, help string, n int64) {
	s.send(prometheus.CounterValue, name, help, float64(n), nil)
}

func (s sink) counterBy(name, help, label, value string, n int64) {
	s.send(prometheus.CounterValue, name, help, float64(n), prometheus.Labels{label: value})
}

func (s sink) flag(name, help string, on bool) {
	if on {
		s.gauge(name, help, 1)
	} else {
		s.gauge(name, help, 0)
	}
}

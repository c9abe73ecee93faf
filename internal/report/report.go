// Package report is the proxy's account of itself, for INFO, metrics and probes.
package report

import (
	"github.com/aofproxy/aofproxy/internal/config"
	"github.com/aofproxy/aofproxy/internal/latency"
	"github.com/aofproxy/aofproxy/internal/shadow"
	"github.com/aofproxy/aofproxy/persist"
)

// Report is the state of a proxy at one moment.
type Report struct {
	Counts
	BackendUp bool
	// Stale: the backend is a Replica, and the log does not follow it.
	Replica, Stale bool
	// ReplicaLag is how many bytes of a replica's stream the shadow lacks.
	ReplicaLag     int64
	Clients        int64
	UnsavedChanges int64
	Rejected       int64
	Log            persist.Status
	// Shadow's counters run from the start of the process, across restores.
	Shadow   shadow.Stats
	Progress Progress
	Fsync    config.Fsync
	// HoldTimes has, for each batch of writes, how long its first reply was held.
	HoldTimes latency.Histogram
	// DiskFree and DiskSize describe the data folder's file system, and are 0 if it does not say.
	DiskFree, DiskSize int64
}

// Counts only grow.
type Counts struct {
	Connections int64
	Reads       int64
	// Writes is indexed by shadow.Outcome.
	Writes [3]int64

	// Evicted counts the keys that left the shadow because the backend evicted them.
	Evicted, EvictionNotices int64
	AuditPasses              int64
	ReplicaSyncs, SetAside   int64
	// BypassSigns counts how often the backend had run more writes than the proxy sent.
	BypassSigns int64
	Findings    [numFindings]int64
}

// Finding is a kind of difference that the audit puts down to a write past the proxy.
type Finding uint8

// The findings. A key is missing from the backend, or extra in it.
const (
	MissingKey Finding = iota
	ExtraKey
	OtherType
	OtherDeadline
	OtherValue
	OtherLibrary
	numFindings
)

var findingNames = [numFindings]string{"missing", "extra", "type", "deadline", "value", "library"}

// String returns the finding as a metric label.
func (f Finding) String() string { return findingNames[f] }

// Progress tells how far a load, restore or adoption has got. It is zero when none runs.
type Progress struct {
	Phase       string
	Done, Total int64
}

// Ratio is the share that is done, from 0 to 1.
func (p Progress) Ratio() float64 {
	if p.Total <= 0 {
		return 0
	}
	return min(1, float64(p.Done)/float64(p.Total))
}

// Package report is the proxy's account of itself, for INFO, metrics and probes.
package report

import (
	"github.com/aofproxy/aofproxy/internal/shadow"
	"github.com/aofproxy/aofproxy/persist"
)

// Report is the state of a proxy at one moment.
type Report struct {
	Counts
	BackendUp bool
	Clients   int64
	Rejected  int64
	Log       persist.Status
	// Shadow's counters run from the start of the process, across restores.
	Shadow   shadow.Stats
	Progress Progress
}

// Counts only grow.
type Counts struct {
	Connections int64
	Reads       int64
	// Writes is indexed by shadow.Outcome.
	Writes [3]int64
}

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

// Package latency counts durations in fixed buckets. A Histogram is a plain
// value, so its owner guards it and a copy is a consistent reading.
package latency

import (
	"slices"
	"time"
)

// Bounds are the upper ends of the buckets.
var Bounds = [...]time.Duration{
	25 * time.Microsecond, 100 * time.Microsecond, 250 * time.Microsecond, time.Millisecond, 2500 * time.Microsecond,
	5 * time.Millisecond, 10 * time.Millisecond, 25 * time.Millisecond, 100 * time.Millisecond, 250 * time.Millisecond,
	time.Second, 2500 * time.Millisecond, 10 * time.Second,
}

// Histogram has a count for each of Bounds, and one for all beyond.
type Histogram struct {
	Counts [len(Bounds) + 1]uint64
	Sum    time.Duration
}

// Observe counts one duration.
func (h *Histogram) Observe(d time.Duration) {
	i, _ := slices.BinarySearch(Bounds[:], d)
	h.Counts[i]++
	h.Sum += d
}

package main

import (
	"os"
	"runtime/debug"
	"runtime/metrics"
	"time"
)

const (
	// Most of the heap is the shadow, which is long-lived and has few pointers.
	// Collecting early costs little, and keeps garbage from doubling the memory.
	gcPercent = 15
	// A heap that grows from nothing would be collected dozens of times on the way,
	// so at the start it may always grow by this much.
	startHeadroom = 48 << 20
	longestStart  = 5 * time.Second
)

// paceCollector leaves a user's GOGC alone. It returns once the proxy is ready, or the heap large.
func paceCollector(ready func() bool) {
	if os.Getenv("GOGC") != "" {
		return
	}
	defer debug.SetGCPercent(gcPercent)
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	for current, end := 0, time.Now().Add(longestStart); !ready() && time.Now().Before(end); time.Sleep(10 * time.Millisecond) {
		metrics.Read(live)
		// The runtime takes any heap for at least 4 MB.
		percent := int(100 * startHeadroom / max(live[0].Value.Uint64(), 4<<20))
		if percent <= gcPercent {
			return
		}
		if percent != current {
			current = percent
			debug.SetGCPercent(percent)
		}
	}
}

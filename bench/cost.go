package main

import (
	"bytes"
	"fmt"
	"os"
	"strconv"
	"strings"
	"time"
)

// processorTime returns what a process and its ended children have used, or 0 where
// the system does not say.
func processorTime(pid int) (used time.Duration) {
	// The user and system times of both, counted from the field behind the name.
	const first, count, tick = 11, 4, 10 * time.Millisecond
	stat, _ := os.ReadFile("/proc/" + strconv.Itoa(pid) + "/stat")
	fields := strings.Fields(string(stat[bytes.LastIndexByte(stat, ')')+1:]))
	for i := first; i < first+count && i < len(fields); i++ {
		ticks, _ := strconv.Atoi(fields[i])
		used += time.Duration(ticks) * tick
	}
	return used
}

// processorTimes returns those of the load, and of each process behind it.
func (s *subject) processorTimes() []time.Duration {
	times := []time.Duration{processorTime(os.Getpid()), processorTime(s.front.cmd.Process.Pid)}
	if s.backend != nil {
		times = append(times, processorTime(s.backend.cmd.Process.Pid))
	}
	return times
}

// costs has, for each process, the microseconds for a command in each run.
type costs [][]float64

func (c *costs) add(before, after []time.Duration, commands int) {
	if *c == nil {
		*c = make(costs, len(after))
	}
	for i := range after {
		(*c)[i] = append((*c)[i], (after[i]-before[i]).Seconds()*1e6/float64(commands))
	}
}

func (c costs) String() string {
	var terms []string
	var sum float64
	for _, runs := range c {
		terms, sum = append(terms, fmt.Sprintf("%.1f", median(runs))), sum+median(runs)
	}
	if sum == 0 {
		return "–"
	}
	return fmt.Sprintf("%s = %.1f", strings.Join(terms, " + "), sum)
}

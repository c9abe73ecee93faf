package main

import (
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"strconv"
	"sync/atomic"
	"time"
)

// slowSyncs makes each sync of a process take half a second more.
var slowSyncs = []string{
	"strace", "-f", "--seccomp-bpf", "-o", os.DevNull, "-e", "trace=fsync,fdatasync", "-e", "inject=fsync,fdatasync:delay_enter=500ms",
}

// slowDisk times reads of keys that nobody writes, while all clients of the load write others.
func slowDisk(l *lab) error {
	if _, err := exec.LookPath(slowSyncs[0]); err != nil {
		fmt.Fprintln(os.Stderr, "the slow disk is left out: install strace")
		return nil //nolint:nilerr // the other parts do without it
	}
	heading("Reads beside a slow disk", "Subject", "Median", "p99", "Slowest", "Reads")
	return l.forBoth(func(name string, start starter) error {
		s, err := start(setup{policy: "always", wrapper: slowSyncs})
		if err != nil {
			return err
		}
		c, err := s.front.dial()
		if err != nil {
			return err
		}
		defer c.close()
		const quietKeys = 10_000
		mset := []string{"MSET"}
		for i := range quietKeys {
			mset = append(mset, "quiet:"+strconv.Itoa(i), "value")
		}
		if _, err := c.do(mset...); err != nil {
			return err
		}
		var took []time.Duration
		_, err = beside(s.front, load{mix: sets(hotKeys), pipeline: 16}, func() error {
			for done := during(time.Duration(l.rounds) * l.period); !done(0); time.Sleep(time.Millisecond) {
				began := time.Now()
				if _, err := c.do("GET", "quiet:"+strconv.Itoa(rand.IntN(quietKeys))); err != nil {
					return err
				}
				took = append(took, time.Since(began))
			}
			return nil
		})
		row(name, millis(median(took)), millis(quantile(took, 0.99)), millis(quantile(took, 1)), strconv.Itoa(len(took)))
		return err
	})
}

type starter func(setup) (*subject, error)

// forBoth measures Redis with its own AOF, and then the proxy, each alone on the machine.
func (l *lab) forBoth(measure func(name string, start starter) error) error {
	for i, start := range []starter{l.ownAOF, l.aofproxy} {
		name := []string{"Redis's AOF", "aofproxy"}[i]
		err := measure(name, start)
		if l.clear(); err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
	}
	return nil
}

// beside runs a load for as long as work takes.
func beside(to *process, traffic load, work func() error) (outcome, error) {
	var over atomic.Bool
	failure := make(chan error, 1)
	go func() {
		defer over.Store(true)
		failure <- work()
	}()
	traffic.done = func(int) bool { return over.Load() }
	o, err := traffic.run(to)
	if workErr := <-failure; err == nil {
		err = workErr
	}
	return o, err
}

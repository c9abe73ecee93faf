package main

import (
	"fmt"
	"time"
)

// memory compares the proxy's resident size with its backend's.
func memory(l *lab) error {
	heading(fmt.Sprintf("Memory, %d keys", l.keys), "Moment", "Backend", "aofproxy", "Ratio", "aofproxy at its peak")
	s, err := l.aofproxy(setup{})
	if err != nil {
		return err
	}
	filling := func() error { return fill(s.front, l.keys) }
	for _, step := range []struct {
		name string
		run  func() error
	}{
		{"Filled", filling},
		{"Every key overwritten", filling},
		{"After a cold start", func() error { return restartAll(s) }},
		{"After a restart of the proxy alone", func() error { s.front.kill(); return s.front.serve() }},
	} {
		if err := step.run(); err != nil {
			return err
		}
		if err := s.settle(); err != nil {
			return err
		}
		theirs, ours := s.backend.resident(), s.front.resident()
		row(step.name, megabytes(theirs), megabytes(ours), ratio(ours/theirs), megabytes(s.front.peak()))
	}
	return nil
}

// rewrite measures what a rewrite costs under a full write load.
func rewrite(l *lab) error {
	heading(fmt.Sprintf("A rewrite under load, %d keys or fields", l.keys),
		"Load", "Subject", "Takes", "Extra memory, of the server's", "Usual p99", "p99 meanwhile", "Ratio", "Slowest", "Throughput meanwhile")
	for _, huge := range []bool{false, true} {
		for _, pipeline := range []int{16, 1} {
			label, traffic := fmt.Sprintf("SET, pipeline %d", pipeline), load{mix: sets(l.keys), pipeline: pipeline, timed: true}
			if huge {
				label, traffic.mix = fmt.Sprintf("HSET of one hash, pipeline %d", pipeline), hugeHash(l.keys, false)
			}
			if !l.wants(label) {
				continue
			}
			err := l.forBoth(func(name string, start starter) error {
				s, err := start(setup{manual: true})
				if err == nil && huge {
					_, err = load{mix: hugeHash(l.keys, true), pipeline: 16, done: upTo(l.keys)}.run(s.front)
				} else if err == nil {
					err = fill(s.front, l.keys)
				}
				if err != nil {
					return err
				}
				cells, err := l.timeRewrites(s, traffic)
				if err == nil {
					row(append([]string{label, name}, cells...)...)
				}
				return err
			})
			if err != nil {
				return err
			}
		}
	}
	return nil
}

func (l *lab) timeRewrites(s *subject, traffic load) ([]string, error) {
	var took, usual, meanwhile []time.Duration
	var atRest, peak float64
	var slowest time.Duration
	var pace []float64
	for range l.rounds {
		var began, ended time.Time
		o, err := beside(s.front, traffic, func() error {
			time.Sleep(l.period)
			if atRest == 0 {
				atRest = s.keeper.resident()
			}
			began = time.Now()
			most, err := s.watchRewrite()
			ended, peak = time.Now(), max(peak, most)
			return err
		})
		if err != nil {
			return nil, err
		}
		took = append(took, ended.Sub(began))
		window := l.period * 3 / 4
		before, within := o.latencies(began.Add(-window), began), o.latencies(began, ended)
		usual, meanwhile = append(usual, quantile(before, 0.99)), append(meanwhile, quantile(within, 0.99))
		slowest = max(slowest, quantile(within, 1))
		pace = append(pace, float64(len(within))/ended.Sub(began).Seconds()/(float64(len(before))/window.Seconds()))
	}
	server := atRest
	if s.backend != nil {
		server = s.backend.resident()
	}
	return []string{
		seconds(median(took)), ratio((peak - atRest) / server),
		millis(median(usual)), millis(median(meanwhile)), ratio(float64(median(meanwhile)) / float64(median(usual))),
		millis(slowest), ratio(median(pace)),
	}, nil
}

// watchRewrite runs a rewrite, and returns the most memory that it needed: the
// resident size of the process, and what copy-on-write cost its fork.
func (s *subject) watchRewrite() (peak float64, err error) {
	c, err := s.keeper.dial()
	if err != nil {
		return 0, err
	}
	defer c.close()
	if _, err := c.do("BGREWRITEAOF"); err != nil {
		return 0, err
	}
	err = s.keeper.await("the rewrite is done", func() bool {
		peak = max(peak, s.keeper.resident())
		return c.persistence("aof_rewrite_in_progress") == 0 && c.persistence("aof_rewrite_scheduled") == 0
	})
	return peak + max(c.persistence("aof_last_cow_size"), 0), err
}

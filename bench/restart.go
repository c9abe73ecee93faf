package main

import (
	"errors"
	"fmt"
	"syscall"
	"time"
)

// restartAll kills a subject's processes, and returns once their successors serve.
func restartAll(s *subject) error {
	s.front.kill()
	if s.backend != nil {
		s.backend.kill()
		if err := s.backend.start(); err != nil {
			return err
		}
	}
	return s.front.serve()
}

// restart times the way back to service, from the start of the process.
func restart(l *lab) error {
	heading(fmt.Sprintf("Restart, %d keys", l.keys), "Event", "Redis's AOF", "aofproxy", "Ratio")
	var redis, proxy *subject
	cold := event{fail: func(s *subject) { s.front.kill(); s.backend.kill() }, recover: restartAll}
	for _, log := range []struct {
		name string
		setup
	}{{"Cold start, a log that was never rewritten", setup{manual: true}}, {"Cold start, the log as it grew", setup{}}} {
		if cold.name = log.name; log.manual && !l.wants(log.name) {
			continue
		}
		l.clear()
		var err error
		if redis, err = l.filled(l.ownAOF, log.setup); err != nil {
			return err
		}
		if proxy, err = l.filled(l.aofproxy, log.setup); err != nil {
			return err
		}
		if err := l.timeRestarts(cold, redis, proxy); err != nil {
			return err
		}
	}
	if err := errors.Join(redis.rewriteLog(), proxy.rewriteLog()); err != nil {
		return err
	}
	cold.name = "Cold start, just after a rewrite"
	serve := func(s *subject) error { return s.front.serve() }
	for _, e := range []event{
		cold,
		{"The backend alone", func(s *subject) { s.backend.kill() }, func(s *subject) error {
			if err := s.backend.start(); err != nil {
				return err
			}
			return s.front.awaitService()
		}},
		{"The proxy alone, after SIGTERM", func(s *subject) { s.front.terminate() }, serve},
		{"The proxy alone, after `kill -9`", func(s *subject) { s.front.kill() }, serve},
	} {
		if err := l.timeRestarts(e, redis, proxy); err != nil {
			return err
		}
	}
	if cold.name = "Cold start, every key overwritten since a rewrite"; !l.wants(cold.name) {
		return nil
	}
	for _, s := range []*subject{redis, proxy} {
		if _, err := s.front.do("CONFIG", "SET", "auto-aof-rewrite-percentage", "0"); err != nil {
			return err
		}
		s.front.argv = append(s.front.argv, setup{manual: true}.args()...)
		if err := fill(s.front, l.keys); err != nil {
			return err
		}
	}
	return l.timeRestarts(cold, redis, proxy)
}

func (l *lab) filled(start starter, how setup) (*subject, error) {
	s, err := start(how)
	if err == nil {
		err = fill(s.front, l.keys)
	}
	if err != nil {
		return nil, err
	}
	// A rewrite that is due starts within a tick.
	time.Sleep(200 * time.Millisecond)
	return s, s.settle()
}

// event is a failure of the proxy's side, and the way back.
type event struct {
	name    string
	fail    func(*subject)
	recover func(*subject) error
}

func (l *lab) timeRestarts(e event, redis, proxy *subject) error {
	if !l.wants(e.name) {
		return nil
	}
	timeOne := func(s *subject, e event) (time.Duration, error) {
		syscall.Sync()
		e.fail(s)
		began := time.Now()
		if err := e.recover(s); err != nil {
			return 0, err
		}
		took := time.Since(began)
		size, err := s.front.do("DBSIZE")
		if n, _ := size.Int(); err == nil && n != int64(l.keys) {
			err = fmt.Errorf("%s: %d keys came back, of %d", e.name, n, l.keys)
		}
		return took, err
	}
	var theirs, ours []time.Duration
	var ratios []float64
	for range l.rounds {
		a, err := timeOne(redis, event{e.name, func(s *subject) { s.front.kill() }, restartAll})
		if err != nil {
			return err
		}
		b, err := timeOne(proxy, e)
		if err != nil {
			return err
		}
		theirs, ours, ratios = append(theirs, a), append(ours, b), append(ratios, float64(b)/float64(a))
	}
	row(e.name, seconds(median(theirs)), seconds(median(ours)), ratio(median(ratios)))
	return nil
}

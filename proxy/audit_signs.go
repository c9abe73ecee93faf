package proxy

import (
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/aofproxy/aofproxy/internal/backend"
	"github.com/aofproxy/aofproxy/internal/command"
	"github.com/aofproxy/aofproxy/internal/shadow"
)

// The backend's counters show cheaply that something is amiss, though not at
// which key. This file reads them, and tells the audit when to hurry.

const (
	pollPeriod = 250 * time.Millisecond
	// Counts of writes can be compared only while none is in flight. If traffic
	// leaves no such moment for stillPeriod, writes wait for one INFO, and for
	// maxStill milliseconds at most.
	stillPeriod = 5 * time.Second
	maxStill    = 50
	// rewrittenPeriod is how often a key in constant use may be read.
	rewrittenPeriod = time.Second
)

// alarm is the reason for a hurried pass. The zero alarm is none.
type alarm struct {
	// evictions went unheard.
	evictions bool
	// writes may have bypassed the proxy.
	writes bool
	// since, if set, is from when a value may have changed unseen.
	since time.Time
}

func (a *alarm) suspectValues(since time.Time) {
	if a.since.IsZero() || since.Before(a.since) {
		a.since = since
	}
}

// census is a reading of both sides' counters with no write in flight.
type census struct {
	backend.Vitals
	at       time.Time
	term     int
	sent     seq
	mirrored []int64
	// surplus is how many more keys without a deadline the backend holds.
	surplus int64
}

// poll reads the backend's counters, and raises the alarm that they call for.
func (w *auditor) poll() error {
	s, b := w.server, w.session
	began := time.Now()
	w.nextPoll = began.Add(pollPeriod)
	next, still, err := w.beginCensus()
	if err != nil {
		return err
	}
	vitals, refusal := b.auditor.Vitals(b.ctx)
	if err := s.within(b, func() {
		b.audit.stillUntil = 0
		still = still && s.ledger.sent == next.sent
	}); err != nil {
		return err
	}
	if refusal != nil {
		return refusal
	}
	w.databases = vitals.Databases
	if still {
		next.Vitals = vitals
		next.surplus += vitals.Lasting
		w.compareCensus(next)
	}
	var retune bool
	if err := s.when(b, s.caughtUp(b, true), func() {
		c := &b.cache
		retune = w.countEvictions(vitals.Evicted) || vitals.Evicts != c.evicts || (c.evicts && c.listener == nil && c.mayListen)
		if began.Sub(w.lastRewritten) >= rewrittenPeriod {
			w.lastRewritten = began
			w.passOnRewritten()
		}
	}); err != nil {
		return err
	}
	w.lastPoll = began
	if retune {
		return s.tune(b, nil)
	}
	return nil
}

func (w *auditor) beginCensus() (next census, still bool, err error) {
	s, b := w.server, w.session
	insist := time.Since(w.lastStill) > stillPeriod
	ready := func() bool {
		if b.role.following {
			return false
		}
		if insist {
			insist, w.lastStill, b.audit.stillUntil = false, time.Now(), s.now+maxStill
		}
		return s.turn.holder == nil || s.now >= b.audit.stillUntil
	}
	err = s.when(b, ready, func() {
		if still = s.turn.holder == nil; still {
			stats := s.shadow.Stats()
			next = census{at: time.Now(), term: b.role.term, sent: s.ledger.sent, mirrored: slices.Clone(b.audit.mirrored), surplus: int64(stats.Expiring - stats.Keys)}
			if s.shadow.InDoubt() {
				next.surplus = unknownSurplus
			}
		}
	})
	if err != nil {
		return census{}, false, err
	}
	return next, still, nil
}

// unknownSurplus stays far below any real one when a count of keys is added.
const unknownSurplus = -1 << 60

func (w *auditor) compareCensus(now census) {
	before := w.census
	w.census, w.lastStill = now, now.at
	if now.term != before.term {
		// The writes in between were the master's.
		return
	}
	// Eviction changes the counts all the time, and has a counter of its own.
	if now.surplus > unknownSurplus/2 && now.Evicted == before.Evicted && now.surplus != w.surplus {
		w.surplus = now.surplus
		w.alarm.writes = w.alarm.writes || now.surplus != 0
	}
	// Newer servers count the keys of a lost slot as changes.
	bypassed := !w.session.InCluster() && now.sent == before.sent && now.Changes > before.Changes
	for _, spec := range countedWrites {
		if now.Calls[spec.Name]-before.Calls[spec.Name] <= now.mirrored[spec.ID]-before.mirrored[spec.ID] {
			continue
		}
		bypassed = true
		if spec.Name == "swapdb" || strings.HasPrefix(spec.Name, "restore") {
			// These change what a key holds without touching it.
			w.alarm.suspectValues(time.Unix(0, 0))
		}
	}
	if bypassed {
		w.alarm.writes = true
		w.alarm.suspectValues(before.at)
		w.server.post(func() { w.server.counts.BypassSigns++ })
	}
}

// countedWrites are the commands whose every success passes through mirror.
var countedWrites = slices.DeleteFunc(slices.Clone(command.All()), func(spec *command.Spec) bool {
	return (spec.Route != command.Write && spec.Route != command.Block) || strings.HasPrefix(spec.Name, "function|") ||
		slices.Contains([]string{"xread", "sort", "georadius", "georadiusbymember", "migrate"}, spec.Name)
})

// countEvictions runs on the loop, behind a fence, and reports whether evictions
// went unheard. heard may include later ones than evicted does, so the
// difference is a lower bound, and only a new high is news.
func (w *auditor) countEvictions(evicted int64) bool {
	a, c := &w.session.audit, &w.session.cache
	// CONFIG RESETSTAT starts the backend's count again.
	reset := evicted < w.evicted
	missed := evicted-c.heard > w.unheard || (evicted > 0 && (reset || a.listenerLost))
	if reset || evicted-c.heard > w.unheard {
		w.unheard = evicted - c.heard
	}
	if missed {
		if !w.wasWary {
			// Nobody noted which keys were rewritten.
			w.alarm.suspectValues(w.lastPoll)
		}
		w.alarm.evictions, c.behind = true, true
	}
	w.evicted, w.wasWary, a.listenerLost = evicted, c.wary(), false
	return missed
}

// passOnRewritten runs on the loop. It keeps each set of rewritten keys for one
// more period, by the end of which any eviction before them has been counted.
func (w *auditor) passOnRewritten() {
	c := &w.session.cache
	if c.behind {
		if len(c.rewritten) >= maxRewritten {
			w.alarm.suspectValues(w.lastPoll.Add(-2 * rewrittenPeriod))
		}
		maps.Copy(c.rewritten, c.earlier)
		for key := range c.rewritten {
			w.server.suspect(key, false)
		}
		c.rewritten = nil
	}
	c.earlier, c.rewritten = c.rewritten, map[shadow.Key]struct{}{}
}

package proxy

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/rs/zerolog"

	"github.com/aofproxy/aofproxy/internal/backend"
	"github.com/aofproxy/aofproxy/internal/command"
	"github.com/aofproxy/aofproxy/internal/report"
	"github.com/aofproxy/aofproxy/internal/shadow"
)

const (
	auditBatch   = 128
	hurriedBatch = 512
	// A batch takes several turns of the loop whatever its size, and on a busy
	// loop the audit has to remove keys faster than clients add them.
	evictionBatch = 4096
	// A slow pass rests for restPerKey, and for slowRest times as long as it
	// worked if that is more, so that large values slow it down too.
	restPerKey = 500 * time.Microsecond
	slowRest   = 20
	maxRest    = time.Second
	// passPause lies between passes, unless an alarm ends it.
	passPause = time.Second
	// wholePeriod is how often passes that hurry after evictions look for anything else.
	wholePeriod = 10 * time.Second
)

// errHurry abandons a slow pass for a hurried one.
var errHurry = errors.New("an alarm was raised")

// auditor walks the keys of both sides for ever, and repairs the shadow where
// it differs from the backend: after evictions that went unheard, and after
// writes that bypassed the proxy. Its fields belong to its goroutine, and to the
// loop while that goroutine waits for it.
type auditor struct {
	server   *Server
	session  *session
	warnings zerolog.Logger
	disabled bool

	// alarm is for the next pass, and reason was for the present one.
	alarm, reason alarm
	databases     []int
	// swamped: a third of the last batch had been evicted.
	swamped   bool
	lastWhole time.Time
	// strays are the keys of lost slots that this pass has found.
	strays      map[shadow.Key]shadow.Item
	straysSaved bool

	census                                       census
	surplus, evicted, unheard                    int64
	wasWary                                      bool
	nextPoll, lastPoll, lastStill, lastRewritten time.Time
}

// newAuditor takes the first census, so it must come before any client's write.
func (s *Server) newAuditor(b *session) (*auditor, error) {
	now := time.Now()
	w := &auditor{
		server: s, session: b, wasWary: true, lastPoll: now, lastStill: now,
		warnings: s.logger.Sample(&zerolog.BurstSampler{Burst: 5, Period: time.Minute}),
	}
	vitals, err := b.auditor.Vitals(b.ctx)
	w.census = census{Vitals: vitals, at: now, mirrored: make([]int64, len(command.All()))}
	w.evicted, w.unheard = vitals.Evicted, vitals.Evicted
	// The restore or adoption may itself have caused evictions.
	w.alarm.evictions = vitals.Evicted > 0
	if errors.Is(err, backend.ErrReplica) {
		return w, nil
	}
	return w, b.unlessRefusal(err)
}

// run returns when the session has ended, or must.
func (w *auditor) run() error {
	for {
		err := w.rest(passPause)
		if err == nil || errors.Is(err, errHurry) {
			err = w.pass()
		}
		switch {
		case errors.Is(err, backend.ErrReplica):
			// The next poll waits for a promotion.
			w.session.lookAtRole()
		case w.session.endedBy(err):
			return err
		case err == nil || errors.Is(err, errHurry):
			continue
		case !w.disabled:
			w.disabled = true
			w.server.logger.Warn().Err(err).
				Msg("the audit is off: writes that bypass the proxy, and evictions that are not announced, will not reach the log")
		}
		if err := w.session.sleep(passPause); err != nil {
			return err
		}
	}
}

// rest waits for d, or longer while a client runs MONITOR, and polls meanwhile.
// It returns errHurry as soon as an alarm should end a slow pass.
func (w *auditor) rest(d time.Duration) error {
	for end := time.Now().Add(d); ; {
		if !time.Now().Before(w.nextPoll) {
			if err := w.awaitPrivacy(); err != nil {
				return err
			}
			if err := w.poll(); err != nil {
				return err
			}
		}
		if w.alarm != (alarm{}) && w.reason == (alarm{}) && !w.disabled {
			return errHurry
		}
		left := time.Until(end)
		if left <= 0 {
			return w.awaitPrivacy()
		}
		if err := w.session.sleep(min(left, time.Until(w.nextPoll))); err != nil {
			return err
		}
	}
}

// awaitPrivacy keeps the audit's commands from drowning a client's MONITOR,
// unless nothing else keeps the shadow of a cache from growing.
func (w *auditor) awaitPrivacy() error {
	b := w.session
	return w.server.when(b, func() bool { return !b.monitored() || b.cache.wary() }, func() {})
}

func (b *session) monitored() bool {
	b.monitors = slices.DeleteFunc(b.monitors, func(c *client) bool { return c.own == nil || !c.monitoring })
	return len(b.monitors) > 0
}

func (w *auditor) pass() error {
	if w.disabled {
		return nil
	}
	w.reason, w.alarm = w.alarm, alarm{}
	defer func() { w.reason = alarm{} }()
	w.strays = nil
	if err := w.walkShadow(); err != nil {
		return err
	}
	if err := w.setStraysAside(); err != nil {
		return err
	}
	// Eviction adds no key, and a cache that outruns the audit outgrows the proxy.
	if !w.onlyEvictions() || time.Since(w.lastWhole) > wholePeriod {
		w.lastWhole = time.Now()
		if err := w.walkBackend(); err != nil {
			return err
		}
		if err := w.compareLibraries(); err != nil {
			return err
		}
	}
	return w.server.within(w.session, func() {
		w.server.counts.AuditPasses++
		if c := &w.session.cache; c.behind && w.reason.evictions && !w.alarm.evictions {
			w.passOnRewritten()
			c.behind = false
		}
	})
}

// onlyEvictions takes a difference in the counts of keys for their doing too.
func (w *auditor) onlyEvictions() bool { return w.reason.evictions && w.reason.since.IsZero() }

func (w *auditor) batch() int {
	switch {
	case w.reason == alarm{}:
		return auditBatch
	case w.swamped:
		return evictionBatch
	}
	return hurriedBatch
}

func (w *auditor) walkShadow() error {
	s := w.server
	for cursor, more := (shadow.Cursor{}), true; more; more = cursor != (shadow.Cursor{}) {
		var keys []shadow.Key
		began := time.Now()
		if err := s.within(w.session, func() {
			// Eviction can leave long runs of pages empty.
			for range w.batch() {
				var page []shadow.Key
				page, cursor = s.shadow.Scan(cursor)
				if keys = append(keys, page...); len(keys) >= w.batch() || cursor == (shadow.Cursor{}) {
					break
				}
			}
		}); err != nil {
			return err
		}
		if err := w.check(keys); err != nil {
			return err
		}
		if err := w.restAfter(began, len(keys)); err != nil {
			return err
		}
	}
	return nil
}

func (w *auditor) walkBackend() error {
	s, b := w.server, w.session
	w.swamped = false
	for _, db := range w.databases {
		for cursor, more := "0", true; more; more = cursor != "0" {
			began := time.Now()
			keys, next, err := b.auditor.Scan(b.ctx, db, cursor, w.batch())
			if err != nil {
				return err
			}
			cursor = next
			scanned := len(keys)
			if err := s.within(b, func() {
				keys = slices.DeleteFunc(keys, func(key shadow.Key) bool { return s.shadow.TypeOf(key.DB, []byte(key.Name)) != shadow.None })
			}); err != nil {
				return err
			}
			if err := w.check(keys); err != nil {
				return err
			}
			// A name costs the backend far less than a comparison.
			if err := w.restAfter(began, scanned/4); err != nil {
				return err
			}
		}
	}
	return nil
}

func (w *auditor) restAfter(began time.Time, keys int) error {
	worked := time.Since(began)
	switch {
	case w.swamped:
		return w.rest(0)
	case w.reason.evictions:
		return w.rest(min(worked/2, maxRest))
	case w.reason != alarm{}:
		return w.rest(min(2*worked, maxRest))
	}
	return w.rest(min(max(slowRest*worked, time.Duration(keys)*restPerKey), maxRest))
}

// check compares keys and repairs them. Those that are being written are left
// to the next pass, unless that would not look at their values.
func (w *auditor) check(keys []shadow.Key) (err error) {
	for try := 1; len(keys) > 0 && err == nil; try++ {
		if keys, err = w.checkOnce(keys); w.reason.since.IsZero() {
			break
		}
		if try == maxTries && err == nil {
			return w.server.within(w.session, func() {
				for _, key := range keys {
					w.server.doubt(key.DB, []byte(key.Name), shadow.Audit)
				}
			})
		}
	}
	return err
}

func (w *auditor) checkOnce(keys []shadow.Key) (disturbed []shadow.Key, err error) {
	s, b := w.server, w.session
	how := backend.Scrutiny{Depth: backend.Gentle, TouchedSince: w.reason.since}
	if w.onlyEvictions() {
		how.Depth = backend.Outline
	}
	var q *inquiry
	if err := s.within(b, func() { q = s.inquire(keys, how) }); err != nil {
		return nil, err
	}
	verdicts, failure := b.auditor.Compare(b.ctx, q.beliefs, how)
	if failure == nil && slices.ContainsFunc(verdicts, func(v backend.Verdict) bool { return v >= backend.Missing }) {
		// Eviction may explain it. Or the backend has become a replica.
		failure = w.poll()
	}
	if err := s.endInquiry(b, q, func() {
		before := s.counts.Evicted
		defer func() { w.swamped = 3*(s.counts.Evicted-before) > int64(len(keys)) }()
		for i := 0; i < len(keys) && failure == nil; i++ {
			if _, suspected := b.cache.suspects[keys[i]]; !q.holds(s, keys[i]) {
				disturbed = append(disturbed, keys[i])
			} else if !suspected {
				w.repair(keys[i], verdicts[i])
			}
		}
	}); err != nil {
		return nil, err
	}
	return disturbed, failure
}

var findings = map[backend.Verdict]report.Finding{
	backend.Missing: report.MissingKey, backend.Extra: report.ExtraKey, backend.OtherType: report.OtherType,
	backend.OtherDeadline: report.OtherDeadline, backend.OtherValue: report.OtherValue,
}

// repair runs on the loop.
func (w *auditor) repair(key shadow.Key, verdict backend.Verdict) {
	s := w.server
	if verdict == backend.SlotLost {
		w.dropStray(key)
	}
	finding, differs := findings[verdict]
	if !differs {
		return
	}
	cause := shadow.Eviction
	if !w.session.cache.behind || verdict == backend.Extra {
		cause = shadow.Audit
		w.found(finding, fmt.Sprintf("key %.128q in db %d", key.Name, key.DB))
	}
	if verdict != backend.Missing {
		s.doubt(key.DB, []byte(key.Name), cause)
		return
	}
	s.dropKey(key)
	if cause == shadow.Eviction {
		s.counts.Evicted++
	}
}

// found runs on the loop. Where there is one finding there may be more.
func (w *auditor) found(finding report.Finding, where string) {
	counts := &w.server.counts.Findings
	counts[finding]++
	w.alarm.writes = true
	var total int64
	for _, n := range counts {
		total += n
	}
	w.warnings.Warn().Stringer("kind", finding).Str("where", where).Int64("findings", total).
		Msg("the audit found a write that bypassed the proxy, and is putting it in the log; point every client at the proxy")
}

// compareLibraries logs the deletion of those that the backend lacks. For any
// other difference it ends the session: the next one adopts the backend, and
// readies its libraries for tracing.
func (w *auditor) compareLibraries() error {
	s, b := w.server, w.session
	var q *inquiry
	var names []string
	var ours [][]byte
	if err := s.within(b, func() {
		q = s.inquire(nil, backend.Scrutiny{})
		names, ours = s.shadow.LibrarySources()
	}); err != nil {
		return err
	}
	theirs, failure := b.auditor.Libraries(b.ctx)
	lacks := func(sources [][]byte, source []byte) bool {
		return !slices.ContainsFunc(sources, func(other []byte) bool { return bytes.Equal(source, other) })
	}
	foreign := slices.ContainsFunc(theirs, func(source []byte) bool { return lacks(ours, source) })
	if failure == nil && (foreign || len(theirs) != len(ours)) {
		failure = w.poll()
	}
	if err := s.endInquiry(b, q, func() {
		if _, now := s.shadow.LibrarySources(); failure != nil || q.void || !slices.EqualFunc(ours, now, bytes.Equal) {
			return
		}
		if foreign {
			w.found(report.OtherLibrary, "a new or changed function library")
			failure = fmt.Errorf("%w: a function library was loaded past the proxy", backend.ErrGone)
			return
		}
		for i, name := range names {
			if lacks(theirs, ours[i]) {
				w.found(report.OtherLibrary, fmt.Sprintf("function library %.128q", name))
				args := [][]byte{[]byte("FUNCTION"), []byte("DELETE"), []byte(name)}
				s.shadow.Apply(0, command.ByName("function|delete"), args, replyOK, shadow.Flight{Sent: s.wall, Answered: s.wall})
			}
		}
	}); err != nil {
		return err
	}
	return failure
}

package proxy

import (
	"errors"
	"slices"
	"time"

	"github.com/aofproxy/aofproxy/internal/backend"
	"github.com/aofproxy/aofproxy/internal/command"
	"github.com/aofproxy/aofproxy/internal/resp"
	"github.com/aofproxy/aofproxy/internal/shadow"
)

// inquiry compares keys with the backend while writes go on. It takes the
// shadow's beliefs, asks off the loop, and is concluded once every write that
// the backend could have run before answering is mirrored. The answer holds for
// a key that none of them named. The ledger cannot tell that: it goes by what a
// write may touch, which for a script is everything.
type inquiry struct {
	beliefs []shadow.Belief
	// disturbed has an entry for each name, whatever its database.
	disturbed map[string]bool
	// void: a write without keys, such as SWAPDB, or a change of role disturbed them all.
	void bool
}

// audit is the loop's part of the audit.
type audit struct {
	inquiries []*inquiry
	errands   []errand
	// mirrored counts successful writes, by command.Spec.ID.
	mirrored []int64
	// stillUntil keeps writes back, while the backend's counters are read.
	stillUntil   int64
	listenerLost bool
}

// errand is work for the loop, as soon as it is ready.
type errand struct {
	ready func() bool
	run   func()
	done  chan struct{}
}

// when runs fn on the loop once ready holds there, and waits for that. It fails
// if the session ends first, and fn then never sees another session's shadow.
func (s *Server) when(b *session, ready func() bool, fn func()) error {
	e := errand{ready, fn, make(chan struct{})}
	s.post(func() { b.audit.errands = append(b.audit.errands, e) })
	select {
	case <-e.done:
		return nil
	case <-b.ctx.Done():
		// fn may be running just now, on the caller's variables.
		s.onLoop(func() {})
		return b.ctx.Err()
	}
}

// within is when, without a condition.
func (s *Server) within(b *session, fn func()) error { return s.when(b, nil, fn) }

func (s *Server) runErrands() {
	a := &s.session.audit
	for i := 0; i < len(a.errands) && s.session.ctx.Err() == nil; i++ {
		if e := a.errands[i]; e.ready == nil || e.ready() {
			a.errands = slices.Delete(a.errands, i, i+1)
			e.run()
			close(e.done)
			i = -1 // It may have made an earlier one ready.
		}
	}
}

// caughtUp returns the condition that the writes sent so far are mirrored, and
// with notices also that the evictions so far are heard of.
func (s *Server) caughtUp(b *session, notices bool) func() bool {
	var started bool
	var sent seq
	var l *listener
	var fence int64
	return func() bool {
		if !started {
			started, sent = true, s.ledger.sent
			if l = b.cache.listener; l != nil && notices {
				fence = l.fence()
			}
		}
		return s.ledger.answered >= sent && (l == nil || l != b.cache.listener || l.passed >= fence)
	}
}

func (s *Server) inquire(keys []shadow.Key, how backend.Scrutiny) *inquiry {
	q := &inquiry{beliefs: make([]shadow.Belief, len(keys)), disturbed: make(map[string]bool, len(keys)), void: s.session.role.following}
	for i, key := range keys {
		q.beliefs[i] = s.shadow.Believes(key, how.ReadsLarge())
		q.disturbed[key.Name] = q.disturbed[key.Name] || s.shadow.Unsettled(key)
	}
	a := &s.session.audit
	a.inquiries = append(a.inquiries, q)
	return q
}

// endInquiry ends q, and has judge use its answers on the loop.
func (s *Server) endInquiry(b *session, q *inquiry, judge func()) error {
	return s.when(b, s.caughtUp(b, false), func() {
		b.audit.inquiries = slices.DeleteFunc(b.audit.inquiries, func(other *inquiry) bool { return other == q })
		judge()
	})
}

// holds reports whether the answer for key can be trusted.
func (q *inquiry) holds(s *Server, key shadow.Key) bool {
	return !q.void && !q.disturbed[key.Name] && !s.shadow.Unsettled(key)
}

// disturb notes that the shadow's belief about a name may have changed.
func (a *audit) disturb(name string) {
	for _, q := range a.inquiries {
		if _, asked := q.disturbed[name]; asked {
			q.disturbed[name] = true
		}
	}
}

// observe sees each executed write just before the shadow does.
func (s *Server) observe(db int, spec *command.Spec, args [][]byte, reply resp.Reply) {
	// A spec that the table did not make is left to doubt.
	if reply.IsError() || spec.ID >= len(writeKinds) || command.All()[spec.ID] != spec || !spec.Accepts(len(args)) {
		return
	}
	a, c := &s.session.audit, &s.session.cache
	a.mirrored[spec.ID]++
	if len(a.inquiries) == 0 && !c.wary() && writeKinds[spec.ID] != derives {
		return
	}
	s.keys = spec.Keys(args, s.keys[:0])
	for _, q := range a.inquiries {
		q.void = q.void || len(s.keys) == 0
		for _, key := range s.keys {
			if disturbed, asked := q.disturbed[string(key)]; asked && !disturbed {
				q.disturbed[string(key)] = true
			}
		}
	}
	s.beforeWrite(db, spec, args, s.keys)
	clear(s.keys)
}

// endedBy tells the end of the session from a refusal, which background work outlives.
func (b *session) endedBy(err error) bool {
	return err != nil && (errors.Is(err, backend.ErrGone) || b.ctx.Err() != nil)
}

func (b *session) unlessRefusal(err error) error {
	if b.endedBy(err) {
		return err
	}
	return nil
}

func (b *session) sleep(d time.Duration) error {
	select {
	case <-b.ctx.Done():
		return b.ctx.Err()
	case <-time.After(d):
		return nil
	}
}

package proxy

import (
	"time"

	"github.com/aofproxy/aofproxy/internal/backend"
	"github.com/aofproxy/aofproxy/internal/shadow"
)

const (
	suspectBatch = 1024
	// suspectPause lets suspects gather, so that they share their round trips.
	suspectPause = 5 * time.Millisecond
	// maxTries is how often a key that is being written is looked at, before
	// writes are stopped for it.
	maxTries = 3
)

// suspicion is why a key may have been evicted.
type suspicion struct {
	// announced: a notice came. Otherwise the key is from cache.rewritten.
	announced bool
	tries     int
}

func (s *Server) suspect(key shadow.Key, announced bool) {
	b := s.session
	u := b.cache.suspects[key]
	u.announced = u.announced || announced
	b.cache.suspects[key] = u
	select {
	case b.suspected <- struct{}{}:
	default:
	}
}

// trySuspects works off the suspects until the session ends.
func (s *Server) trySuspects(b *session) error {
	for {
		select {
		case <-b.ctx.Done():
			return b.ctx.Err()
		case <-b.suspected:
		}
		for left := 1; left > 0; {
			if left < suspectBatch {
				if err := b.sleep(suspectPause); err != nil {
					return err
				}
			}
			var err error
			if left, err = s.trySomeSuspects(b); err != nil {
				return err
			}
		}
	}
}

func (s *Server) trySomeSuspects(b *session) (left int, err error) {
	c := &b.cache
	var q *inquiry
	how := backend.Scrutiny{Depth: backend.Bounded}
	if err := s.within(b, func() {
		keys := make([]shadow.Key, 0, min(len(c.suspects), suspectBatch))
		for key, u := range c.suspects {
			// The first decides which sort this batch is for.
			if len(keys) == 0 && u.announced {
				how.Depth = backend.Whole
			}
			if u.announced == (how.Depth == backend.Whole) {
				keys = append(keys, key)
			}
			if len(keys) == suspectBatch {
				break
			}
		}
		q = s.inquire(keys, how)
	}); err != nil {
		return 0, err
	}
	verdicts, refusal := b.auditor.Compare(b.ctx, q.beliefs, how)
	if b.endedBy(refusal) {
		return 0, refusal
	}
	err = s.endInquiry(b, q, func() {
		for i, belief := range q.beliefs {
			if refusal == nil {
				s.judgeSuspect(belief.Key, verdicts[i], q.holds(s, belief.Key))
				continue
			}
			// Doubt needs no permission that the proxy can do without.
			if belief.Value.Type() != shadow.None || !q.holds(s, belief.Key) {
				s.doubt(belief.DB, []byte(belief.Name), shadow.Eviction)
			}
			delete(c.suspects, belief.Key)
		}
		if left = len(c.suspects); left == 0 {
			c.suspects = map[shadow.Key]suspicion{} // a map never shrinks
		}
	})
	return left, err
}

func (s *Server) judgeSuspect(key shadow.Key, verdict backend.Verdict, holds bool) {
	c := &s.session.cache
	u := c.suspects[key]
	switch u.tries++; {
	case !holds && u.tries < maxTries:
		c.suspects[key] = u
		return
	case holds && verdict == backend.Same:
	case holds && (verdict == backend.Missing || verdict == backend.SlotLost || verdict == backend.Lapsed):
		s.dropKey(key)
		s.counts.Evicted++
	default:
		s.doubt(key.DB, []byte(key.Name), shadow.Eviction)
	}
	delete(c.suspects, key)
}

// dropKey logs the loss of a key without stopping writes. Those that are still
// in flight ran after the backend was seen to lack it.
func (s *Server) dropKey(key shadow.Key) {
	name := []byte(key.Name)
	s.shadow.Drop(key.DB, name)
	s.session.audit.disturb(key.Name)
	s.waitlist.changed([][]byte{name})
}

package backend

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"
)

const (
	clockPeriod = 100 * time.Millisecond
	// staleClock is how old the backend's reading of its clock may be, in milliseconds.
	staleClock = 2
	// largestDrift is the most by which clocks may part between two samples
	// without that counting as a step.
	largestDrift = 50
)

// Offset bounds how far the backend's clock is ahead of ours, in milliseconds.
// It is zero where the two cannot be told apart, as on one machine.
type Offset struct{ Least, Most int64 }

// A sample is one reading of the backend's clock, between two of ours.
type sample struct {
	theirs         int64
	sent, answered int64         // by our wall clock
	began, ended   time.Duration // by our monotonic one
}

func (m sample) offset() Offset { return Offset{m.theirs - m.answered, m.theirs + staleClock - m.sent} }

// follow returns the offset after a new sample, and by how much the backend's
// clock has stepped, if it did so in a way that the shadow cannot follow: against
// ours, which misdates TTLs, or backwards with ours, which revives expired keys.
func (o Offset) follow(last, next sample) (_ Offset, step int64) {
	seen, elapsed := next.offset(), (next.began - last.ended).Milliseconds()
	// NTP slews a clock by up to one part in two thousand.
	limit := largestDrift + elapsed/1000
	if gap := max(seen.Least-o.Most, o.Least-seen.Most); gap > limit {
		return seen, seen.Least - o.Least
	}
	if back := last.theirs + elapsed - next.theirs; back > limit {
		return o, -back
	}
	if seen.Least > o.Most || seen.Most < o.Least {
		return seen, 0
	}
	return Offset{max(o.Least, seen.Least), min(o.Most, seen.Most)}, 0
}

// clock is what a session knows of the backend's time, by which its keys expire.
type clock struct {
	offset atomic.Pointer[Offset]
	// reached is a time that the backend's clock was seen to have.
	reached atomic.Int64
	origin  time.Time
	last    sample
	step    int64
}

func (k *clock) sample(c *Conn) (sample, error) {
	began := time.Now()
	// The second section does not exist, and marks the command as ours.
	r, err := c.must("INFO", "server", namePrefix+"clock")
	ended := time.Now()
	theirs := parseInfo(r.Text()).number("server_time_usec") / 1000
	if err == nil && theirs == 0 {
		err = unexpected("INFO")
	}
	return sample{theirs, began.UnixMilli(), ended.UnixMilli(), began.Sub(k.origin), ended.Sub(k.origin)}, err
}

// set keeps the narrowest of a few samples.
func (k *clock) set(c *Conn) (err error) {
	k.origin, k.step = time.Now(), 0
	var best Offset
	for i := range 5 {
		if k.last, err = k.sample(c); err != nil {
			return err
		}
		if seen := k.last.offset(); i == 0 || seen.Most-seen.Least < best.Most-best.Least {
			best = seen
		}
	}
	if best.Least <= 0 && 0 <= best.Most {
		best = Offset{}
	}
	k.offset.Store(&best)
	k.reached.Store(k.last.theirs)
	return nil
}

// Offset returns what must be added to our clock to get the backend's.
func (s *Session) Offset() Offset { return *s.clock.offset.Load() }

// Reached returns a recent time that the backend's clock is known to have shown.
func (s *Session) Reached() int64 { return s.clock.reached.Load() }

// Now is the earliest time that the backend's clock may show.
func (s *Session) Now() time.Time {
	return time.Now().Add(time.Duration(s.Offset().Least) * time.Millisecond)
}

// FollowClock samples the backend's clock until ctx ends. After a step it returns
// ErrGone, since only the backend knows which keys that has kept or ended.
func (s *Session) FollowClock(ctx context.Context) error {
	return s.call(ctx, func(ctx context.Context) error {
		for {
			if err := sleep(ctx, clockPeriod); err != nil {
				return err
			}
			if err := s.control.run(ctx, s.checkClock); err != nil {
				return err
			}
			if err := s.clock.stepped(); err != nil {
				return err
			}
		}
	})
}

// checkClock takes a sample. Its finding is left for stepped, since an error
// here would only have the connection dialled again.
func (s *Session) checkClock(c *Conn) error {
	k := &s.clock
	next, err := k.sample(c)
	switch {
	case errors.Is(err, ErrGone):
		return err
	case errors.Is(err, errNotNow):
	case err != nil:
		s.waiting.Warn().Err(err).Msg("cannot read the backend's clock, and would miss a jump of it")
		k.reached.Store(s.Now().UnixMilli())
	default:
		var offset Offset
		if offset, k.step = s.Offset().follow(k.last, next); k.step == 0 {
			k.last = next
			k.offset.Store(&offset)
			k.reached.Store(next.theirs)
		}
	}
	return nil
}

func (k *clock) stepped() error {
	if k.step == 0 {
		return nil
	}
	return fmt.Errorf("%w: its clock has stepped by %v", ErrGone, time.Duration(k.step)*time.Millisecond)
}

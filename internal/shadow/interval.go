package shadow

import "math"

// MaxSlack is how much later than the backend's a deadline may be, in milliseconds.
const MaxSlack = 100

// A Flight is the time within which the backend executed a command, in Unix milliseconds.
type Flight struct{ Sent, Answered int64 }

// An interval holds the backend's deadline for a key. The zero interval is none.
// It is at most MaxSlack+1 wide.
type interval struct{ lo, hi int64 }

const never = math.MaxInt64

func exactly(deadline int64) interval { return interval{deadline, deadline} }

func (d interval) isSet() bool { return d.hi != 0 }

// holds reports whether other lies within d.
func (d interval) holds(other interval) bool { return d.lo <= other.lo && other.hi <= d.hi }

// endedBefore reports that the key is gone for any command sent at t.
func (d interval) endedBefore(t int64) bool { return d.isSet() && d.hi < t }

// mayEndBy is mayEndBefore for a field, which a server's sweep may take within the
// millisecond of its deadline.
func (d interval) mayEndBy(t int64) bool { return d.isSet() && d.lo <= t }

// mayEndBefore reports that the key may be gone for a command answered at t.
func (d interval) mayEndBefore(t int64) bool { return d.isSet() && d.lo < t }

package backend

import (
	"context"
	"errors"
	"maps"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/aofproxy/aofproxy/internal/resp"
	"github.com/aofproxy/aofproxy/internal/shadow"
	"github.com/aofproxy/aofproxy/persist/rdb"
)

// Verdict is how a key of the backend compares with the shadow's belief.
type Verdict uint8

// The verdicts.
const (
	Same Verdict = iota
	// Lapsing: they differ, or may, as expiry would explain.
	Lapsing
	// Lapsed is Missing, as expiry would explain.
	Lapsed
	Missing
	// SlotLost is Missing from a slot that the node no longer serves.
	SlotLost
	Extra
	OtherType
	OtherDeadline
	OtherValue
)

// Depth says which values are compared. Existence, type and deadline always
// are, by commands that leave a key's LRU and LFU data alone.
type Depth uint8

// The depths.
const (
	// Outline reads no value.
	Outline Depth = iota
	// Gentle is Bounded where the backend has CLIENT NO-TOUCH, and else Outline.
	Gentle
	// Bounded reads small values, and only the length of large ones.
	Bounded
	// Whole reads every value.
	Whole
)

// Scrutiny is how closely keys are looked at.
type Scrutiny struct {
	Depth Depth
	// TouchedSince, if set, also has those keys read whole that may have been used since.
	TouchedSince time.Time
}

// ReadsLarge reports whether the beliefs must have the content of large values.
func (s Scrutiny) ReadsLarge() bool { return s.Depth == Whole || !s.TouchedSince.IsZero() }

const (
	// largeValue is the weight from which DUMP would be felt by other clients.
	largeValue = shadow.LargeValue
	// dumpBytes bounds the replies to one pipeline, which count against maxmemory.
	dumpBytes = 128 << 10
	// idleGrain is the error of OBJECT IDLETIME, whose clock ticks in seconds and lags.
	idleGrain = 2 * time.Second
	noKey     = -2
)

// subject is a key under comparison.
type subject struct {
	*shadow.Belief
	verdict *Verdict
}

// Compare gives a verdict for each belief. It takes several round trips, so a
// verdict means nothing for a key that was written meanwhile.
func (a *Auditor) Compare(ctx context.Context, beliefs []shadow.Belief, how Scrutiny) ([]Verdict, error) {
	verdicts := make([]Verdict, len(beliefs))
	byDB := map[int][]*subject{}
	subjects := make([]subject, len(beliefs))
	for i := range beliefs {
		if beliefs[i].Outline && how.ReadsLarge() {
			return nil, errors.New("a value cannot be compared with an outline")
		}
		subjects[i] = subject{&beliefs[i], &verdicts[i]}
		byDB[beliefs[i].DB] = append(byDB[beliefs[i].DB], &subjects[i])
	}
	for _, db := range slices.Sorted(maps.Keys(byDB)) {
		// Anyone can publish a notice, also for a database that does not exist.
		if err := a.compare(ctx, byDB[db], how); err != nil && !errors.Is(err, errNoSuchDB) {
			return nil, err
		}
	}
	now := time.Now().UnixMilli() + a.session.Offset().Most
	for i, verdict := range verdicts {
		switch {
		case verdict == Same || !beliefs[i].MayShrinkBy(now):
		case verdict == Missing, verdict == SlotLost:
			verdicts[i] = Lapsed
		default:
			verdicts[i] = Lapsing
		}
	}
	return verdicts, nil
}

func (a *Auditor) compare(ctx context.Context, keys []*subject, how Scrutiny) error {
	alike, err := a.compareOutlines(ctx, keys)
	if err != nil {
		return err
	}
	depth := how.Depth
	if depth == Gentle && a.touches.Load() {
		depth = Outline
	}
	var whole, rest []*subject
	for _, key := range alike {
		// The payload of one and the same opaque value need not repeat, and the times
		// within a value are by the backend's clock.
		repeatable := key.Value.Type() != shadow.Opaque && (a.session.Offset() == Offset{} || !key.HoldsTimes())
		if depth == Whole || (depth != Outline && key.Weight() < largeValue && repeatable) {
			whole = append(whole, key)
		} else {
			rest = append(rest, key)
		}
	}
	if !how.TouchedSince.IsZero() {
		var touched []*subject
		if touched, rest, err = a.splitTouched(ctx, rest, how.TouchedSince); err != nil {
			return err
		}
		whole = append(whole, touched...)
	}
	if depth != Outline {
		if err := a.compareLengths(ctx, rest); err != nil {
			return err
		}
	}
	for len(whole) > 0 {
		n, weight := 0, 0
		for ; n < len(whole) && weight < dumpBytes; n++ {
			weight += whole[n].Weight()
		}
		if err := a.compareValues(ctx, whole[:n]); err != nil {
			return err
		}
		whole = whole[n:]
	}
	return nil
}

var (
	askDeadline = []question{{"PEXPIRETIME"}}
	askType     = []question{{"TYPE"}}
	askValue    = []question{{"DUMP"}}
	askUse      = []question{{"OBJECT", "IDLETIME"}, {"OBJECT", "REFCOUNT"}}
	askLength   = map[shadow.Type][]question{
		shadow.String: {{"STRLEN"}}, shadow.List: {{"LLEN"}}, shadow.Set: {{"SCARD"}},
		shadow.Hash: {{"HLEN"}}, shadow.ZSet: {{"ZCARD"}}, shadow.Stream: {{"XLEN"}},
	}
)

func all(questions []question) func(*subject) []question {
	return func(*subject) []question { return questions }
}

// compareOutlines returns the keys that exist on both sides and are alike so far.
func (a *Auditor) compareOutlines(ctx context.Context, keys []*subject) (alike []*subject, err error) {
	replies, err := a.pose(ctx, keys, all(askDeadline))
	if err != nil {
		return nil, err
	}
	offset := a.session.Offset()
	now, skew := time.Now().UnixMilli()+offset.Least, offset.Most-offset.Least
	var present, strays []*subject
	for i, key := range keys {
		deadline, ok := replies[i][0].Int()
		held := key.Value.Type() != shadow.None
		if elsewhere(replies[i][0]) {
			if held {
				strays = append(strays, key)
			}
			continue
		}
		if migrated(replies[i][0]) {
			if held {
				*key.verdict = Missing
			}
			continue
		}
		if !ok && !held && replies[i][0].HasCode("NOPERM") && strings.Contains(replies[i][0].Text(), " key") {
			// The proxy's user is confined to some keys, and this one is someone else's.
			continue
		}
		if !ok {
			return nil, refusal("PEXPIRETIME", replies[i][0])
		}
		a.countLookups(1, deadline != noKey)
		switch {
		case deadline == noKey && held:
			*key.verdict = Missing
		case deadline == noKey:
		case !held && deadline >= 0 && deadline <= now+skew:
			*key.verdict = Lapsing
		case !held:
			*key.verdict = Extra
		case (deadline < 0) != (key.Latest == 0), deadline >= 0 && (deadline < key.Earliest-skew || deadline-skew > key.Latest):
			*key.verdict = OtherDeadline
		default:
			present = append(present, key)
		}
	}
	if err := a.judgeStrays(ctx, strays); err != nil {
		return nil, err
	}
	if replies, err = a.pose(ctx, present, all(askType)); err != nil {
		return nil, err
	}
	for i, key := range present {
		r, believed := replies[i][0], key.Value.Type()
		if Redirected(r) {
			continue
		}
		if r.IsError() {
			return nil, refusal("TYPE", r)
		}
		a.countLookups(1, string(r.Bytes()) != "none")
		switch {
		case string(r.Bytes()) == "none":
			*key.verdict = Missing
		case string(r.Bytes()) != believed.String() && believed != shadow.Opaque:
			*key.verdict = OtherType
		default:
			alike = append(alike, key)
		}
	}
	return alike, nil
}

// splitTouched takes a key for touched unless the backend shows otherwise. It
// does not under an LFU policy, nor for a small integer, which is one shared
// object that SET does not touch.
func (a *Auditor) splitTouched(ctx context.Context, keys []*subject, since time.Time) (touched, rest []*subject, err error) {
	replies, err := a.pose(ctx, keys, all(askUse))
	if err != nil {
		return nil, nil, err
	}
	window := time.Since(since) + idleGrain
	for i, key := range keys {
		idle, known := replies[i][0].Int()
		references, _ := replies[i][1].Int()
		if !unavailable(replies[i][1]) && !Redirected(replies[i][1]) {
			a.countLookups(2, !replies[i][1].IsNull())
		}
		if known && references < math.MaxInt32 && time.Duration(idle)*time.Second > window {
			rest = append(rest, key)
		} else {
			touched = append(touched, key)
		}
	}
	return touched, rest, nil
}

func lengthQuestion(key *subject) []question { return askLength[key.Value.Type()] }

// compareLengths is an extra, so it passes over a refusal.
func (a *Auditor) compareLengths(ctx context.Context, keys []*subject) error {
	keys = slices.DeleteFunc(keys, func(key *subject) bool { return lengthQuestion(key) == nil })
	replies, err := a.pose(ctx, keys, lengthQuestion)
	if err != nil {
		return err
	}
	for i, key := range keys {
		if n, ok := replies[i][0].Int(); ok {
			a.countLookups(1, true)
			if n != int64(key.Value.Len()) {
				*key.verdict = OtherValue
			}
		}
	}
	return nil
}

func (a *Auditor) compareValues(ctx context.Context, keys []*subject) error {
	replies, err := a.pose(ctx, keys, all(askValue))
	if err != nil {
		return err
	}
	for i, key := range keys {
		if *key.verdict, err = a.judgeDump(key, replies[i][0]); err != nil {
			return err
		}
	}
	return nil
}

func (a *Auditor) judgeDump(key *subject, dump resp.Reply) (Verdict, error) {
	if Redirected(dump) {
		return Same, nil
	}
	if dump.IsError() {
		return Same, refusal("DUMP", dump)
	}
	a.countLookups(1, !dump.IsNull())
	if dump.IsNull() {
		return Missing, nil
	}
	value, err := rdb.DecodeDump(dump.Bytes())
	if err != nil || key.Value.Matches(value) {
		return Same, err
	}
	return OtherValue, nil
}

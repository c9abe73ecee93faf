package shadow

import (
	"bytes"
	"fmt"
	"math"

	"github.com/aofproxy/aofproxy/internal/resp"
)

var (
	wordTime       = []byte("TIME")
	wordRetryCount = []byte("RETRYCOUNT")
	wordForce      = []byte("FORCE")
	wordJustID     = []byte("JUSTID")
)

// An idleRule says what becomes of a new consumer whose command gets no entries,
// which the reply does not show.
type idleRule uint8

const (
	idleUnknown idleRule = iota
	idleIgnored          // Redis 7.0
	idleCreated          // from 7.2 on, and so in every Valkey
)

// SetVersion names the version of the backend, Redis's or Valkey's. Without it,
// a command whose effect depends on the version is doubt.
func (k *Keyspace) SetVersion(version string) {
	var major, minor int
	switch _, err := fmt.Sscanf(version, "%d.%d", &major, &minor); {
	case err != nil:
		k.idleConsumers = idleUnknown
	case major < 7 || major == 7 && minor < 2:
		k.idleConsumers = idleIgnored
	default:
		k.idleConsumers = idleCreated
	}
}

// A listing checks a reply that lists entries against the shadow's. In a replay
// it lists whatever it is asked for.
type listing struct {
	leaves           scalars
	unchecked, wrong bool
}

func (c *call) listing(reply resp.Reply) listing {
	return listing{leaves: scalars{reply}, unchecked: c.replaying()}
}

// next skips nulls, since RESP3 has one where RESP2 has an empty aggregate.
func (l *listing) next() resp.Reply {
	for {
		if leaf := l.leaves.next(); !leaf.IsNull() {
			return leaf
		}
	}
}

func (l *listing) take(want []byte) {
	l.wrong = l.wrong || !l.unchecked && !isBulkOf(l.next(), want)
}

func (l *listing) takeEntry(id StreamID, fields []byte) {
	var text keyBuffer
	for l.take(id.appendText(text[:0])); len(fields) > 0; {
		var field, value []byte
		field, value, fields = nextPair(fields)
		l.take(field)
		l.take(value)
	}
}

func (l *listing) startsWith(id StreamID) bool {
	var text keyBuffer
	ahead := *l
	return isBulkOf(ahead.next(), id.appendText(text[:0]))
}

func (l *listing) matched() bool { return !l.wrong && len(l.next()) == 0 }

// A handout gives entries to one consumer, and logs each run of them that have
// the same count as one XCLAIM. Unlike a server's own log, that includes what a
// consumer reads again from its history.
type handout struct {
	c *call
	groupEntry
	consumer []byte
	at       interval
	served   bool   // the consumer is known to exist
	count    uint64 // of the run in c.words
}

func (c *call) newHandout(key, group, consumer []byte) (handout, error) {
	g, err := c.writeGroup(key, group)
	return handout{c: c, groupEntry: g, consumer: consumer, at: c.now()}, err
}

// now is what the backend's clock may have shown.
func (c *call) now() interval {
	return interval{min(c.flight.Sent, c.flight.Answered), max(c.flight.Sent, c.flight.Answered)}
}

func (h *handout) serve() {
	if !h.served {
		h.served = true
		h.c.createConsumer(&h.groupEntry, h.consumer)
	}
}

func (h *handout) give(id StreamID, count uint64) {
	h.serve()
	if !h.deliver(id, delivery{h.consumer, h.at, count}) {
		return
	}
	c := h.c
	if count != h.count {
		h.logRun()
	}
	if h.count = count; len(c.words) == 0 {
		c.words = append(c.words, h.key, h.Name, h.consumer, zero)
	}
	c.words = append(c.words, c.id(id))
}

func (h *handout) logRun() {
	if c := h.c; len(c.words) > 0 {
		c.words = append(c.words, wordTime, c.number(h.at.hi), wordRetryCount, c.number(clamped(h.count)), wordForce, wordJustID)
		c.save(h.entry)
		c.log("XCLAIM", c.words...)
		clear(c.words)
		c.words = c.words[:0]
	}
}

// clamped returns the nearest counter that a command can set.
func clamped(n uint64) int64 { return int64(min(n, math.MaxInt64)) }

// forget drops the pending entry of a deleted message.
func (h *handout) forget(id StreamID) {
	if h.acknowledge(id) {
		h.c.save(h.entry)
		h.c.log("XACK", h.key, h.Name, h.c.id(id))
	}
}

func (h *handout) finish() error {
	h.logRun()
	h.c.savePosition(&h.groupEntry)
	switch rule := h.c.k.idleConsumers; {
	case rule == idleCreated:
		h.serve()
	case rule == idleUnknown && !h.c.replaying() && !h.hasConsumer(h.consumer):
		return errUnsure
	}
	return nil
}

// A groupRead is what XREADGROUP asks for.
type groupRead struct {
	group, consumer []byte
	count           int64
	noAck           bool
	keys, ids       [][]byte
}

func parseGroupRead(args [][]byte) (r groupRead, err error) {
	named := false
	for ; len(args) > 1 && err == nil; args = args[1:] {
		switch option := args[0]; {
		case resp.Is(option, "group") && len(args) > 2:
			r.group, r.consumer, named, args = args[1], args[2], true, args[2:]
		case resp.Is(option, "count"):
			args = args[1:]
			r.count, err = parseInt(args[0])
		case resp.Is(option, "block"):
			args = args[1:]
		case resp.Is(option, "noack"):
			r.noAck = true
		case resp.Is(option, "streams") && named && len(args)%2 == 1:
			if r.keys, r.ids = args[1:1+len(args)/2], args[1+len(args)/2:]; r.count <= 0 {
				r.count = math.MaxInt64
			}
			return r, nil
		default:
			return r, errSyntax
		}
	}
	return r, errSyntax
}

// parseReadID takes ">" for the greatest id, and so that id for ">", as Redis does.
func parseReadID(arg []byte) (StreamID, error) {
	if string(arg) == ">" {
		return maxStreamID, nil
	}
	return parseID(arg)
}

func xreadgroup(c *call) error {
	r, err := parseGroupRead(c.args[1:])
	if err != nil {
		return err
	}
	for i, key := range r.keys {
		if _, err := c.writeGroup(key, r.group); err != nil {
			return err
		}
		if _, err := parseReadID(r.ids[i]); err != nil {
			return err
		}
		c.release()
	}
	l := c.listing(c.reply)
	for i, key := range r.keys {
		h, _ := c.newHandout(key, r.group, r.consumer)
		if after, _ := parseReadID(r.ids[i]); after != maxStreamID {
			h.readHistory(&r, after, &l)
		} else if h.Last.before(h.stream.top()) {
			h.readNew(&r, &l)
		}
		if err := h.finish(); err != nil {
			return err
		}
		c.release()
	}
	return c.expect(l.matched())
}

func (h *handout) readNew(r *groupRead, l *listing) {
	h.serve()
	l.take(h.key)
	from, _, _ := h.stream.rank(h.Last.next())
	for entries, left := h.stream.entries.from(from), r.count; entries.more() && left > 0; left-- {
		packed, fields := entries.next()
		id := unpackID(packed)
		l.takeEntry(id, fields)
		h.Last, h.Read = id, max(h.stream.readAfter(h.Read, id), UnknownRead)
		if !r.noAck {
			h.give(id, 1)
		}
	}
}

func (h *handout) readHistory(r *groupRead, after StreamID, l *listing) {
	h.serve()
	l.take(h.key)
	left := r.count
	for id := range h.assignedFrom(h.consumer, after.next()) {
		_, fields, exists := h.stream.rank(id)
		if l.takeEntry(id, fields); exists {
			d, _ := h.delivery(id)
			h.give(id, d.count+1)
		}
		if left--; left == 0 {
			break
		}
	}
}

// A claim is what XCLAIM or XAUTOCLAIM asks for.
type claim struct {
	minIdle       int64
	retries       int64 // negative: count on
	force, justID bool
}

// claim takes an entry that exists, if it qualifies. Whether it has been idle for
// long enough is for the backend's clock to say, and so for the reply.
func (h *handout) claim(how claim, id StreamID, fields []byte, l *listing) bool {
	d, pending := h.delivery(id)
	switch {
	case !pending && !how.force:
		return false
	case !pending:
		d.count = 1
	case how.minIdle <= 0:
	case l.unchecked && h.c.flight.Answered-d.at.hi < how.minIdle, !l.unchecked && !l.startsWith(id):
		return false
	}
	if how.justID {
		fields = nil
	} else {
		d.count++
	}
	if how.retries >= 0 {
		d.count = uint64(how.retries)
	}
	l.takeEntry(id, fields)
	h.give(id, d.count)
	return true
}

// setTime applies IDLE or TIME. The backend takes now for a time that cannot be.
func (h *handout) setTime(option, arg []byte) error {
	n, err := parseInt(arg)
	now := h.c.now()
	switch isIdle := resp.Is(option, "idle"); {
	case n < 0, isIdle && n > now.hi:
		h.at = now
	case isIdle:
		h.at = interval{max(now.lo-n, 0), now.hi - n}
	case h.c.loading:
		h.at = exactly(n)
	default:
		h.at = interval{min(n, now.lo), min(n, now.hi)}
	}
	return err
}

func (h *handout) parseClaimOptions(how *claim, options [][]byte) (err error) {
	var last StreamID
	for ; len(options) > 0 && err == nil; options = options[1:] {
		switch option := options[0]; {
		case resp.Is(option, "force"):
			how.force = true
			continue
		case resp.Is(option, "justid"):
			how.justID = true
			continue
		case len(options) < 2:
			return errSyntax
		case resp.Is(option, "idle"), resp.Is(option, "time"):
			err = h.setTime(option, options[1])
		case resp.Is(option, "retrycount"):
			how.retries, err = parseInt(options[1])
		case resp.Is(option, "lastid"):
			last, err = parseID(options[1])
		default:
			return errSyntax
		}
		options = options[1:]
	}
	if h.Last.before(last) {
		h.Last = last
	}
	return err
}

func isID(arg []byte) bool {
	if len(arg) == 0 || arg[0] > '9' {
		return false // An option, for which the parser would make an error on the heap.
	}
	_, ok := ParseStreamID(arg)
	return ok
}

func xclaim(c *call) error {
	h, err := c.newHandout(c.args[1], c.args[2], c.args[3])
	if err != nil {
		return err
	}
	how, end := claim{retries: -1}, 5
	if how.minIdle, err = parseInt(c.args[4]); err != nil {
		return err
	}
	for end < len(c.args) && isID(c.args[end]) {
		end++
	}
	if err := h.parseClaimOptions(&how, c.args[end:]); err != nil {
		return err
	}
	l := c.listing(c.reply)
	for _, arg := range c.args[5:end] {
		id, _ := ParseStreamID(arg)
		if _, fields, exists := h.stream.rank(id); exists {
			h.claim(how, id, fields, &l)
		} else {
			h.forget(id)
		}
	}
	if err := h.finish(); err != nil {
		return err
	}
	return c.expect(l.matched())
}

// XAUTOCLAIM looks at so many pending entries for each that it may return.
const autoClaimLooks = 10

func parseAutoClaim(args [][]byte) (how claim, start StreamID, count int, err error) {
	how.retries, count = -1, 100
	if how.minIdle, err = parseInt(args[0]); err != nil {
		return how, start, 0, err
	}
	bound, exclusive := bytes.CutPrefix(args[1], []byte("("))
	if start, err = parseIDOrEnd(bound); exclusive {
		start = start.next()
	}
	for options := args[2:]; len(options) > 0 && err == nil; options = options[1:] {
		switch {
		case resp.Is(options[0], "justid"):
			how.justID = true
		case resp.Is(options[0], "count") && len(options) > 1:
			options = options[1:]
			count, err = parseCount(options[0])
		default:
			err = errSyntax
		}
	}
	return how, start, min(count, math.MaxInt/autoClaimLooks), err
}

func xautoclaim(c *call) error {
	how, start, count, err := parseAutoClaim(c.args[4:])
	if err != nil {
		return err
	}
	h, err := c.newHandout(c.args[1], c.args[2], c.args[3])
	if err != nil {
		return err
	}
	claimed, deleted := c.listing(c.reply.At(1)), c.listing(c.reply.At(2))
	id, more := h.pendingFrom(start)
	for looks := count * autoClaimLooks; more && looks > 0 && count > 0; looks-- {
		if _, fields, exists := h.stream.rank(id); !exists {
			deleted.takeEntry(id, nil)
			h.forget(id)
			count--
		} else if h.claim(how, id, fields, &claimed) {
			count--
		}
		if id == maxStreamID {
			id = StreamID{}
			break
		}
		id, more = h.pendingFrom(id.next())
	}
	if err := h.finish(); err != nil {
		return err
	}
	return c.expect(claimed.matched() && deleted.matched() && isBulkOf(c.reply.At(0), c.id(id)))
}

package shadow

import (
	"bytes"
	"strconv"

	"github.com/aofproxy/aofproxy/internal/resp"
)

var (
	wordXAdd   = []byte("XADD")
	wordXTrim  = []byte("XTRIM")
	wordXSetID = []byte("XSETID")
	wordXGroup = []byte("XGROUP")
	wordXClaim = []byte("XCLAIM")
)

func (w *itemWriter) command(args ...[]byte) {
	if w.err == nil {
		w.buf = resp.AppendCommand(w.buf, args...)
		w.end()
	}
}

func decimal(n int64) []byte { return strconv.AppendInt(nil, n, 10) }

// stream builds a stream. Only an entry that exists can be made pending, so each
// deleted one gets a stand-in. Those come and go before the true entries: XTRIM,
// unlike XDEL, leaves no trace that XSETID cannot undo.
func (w *itemWriter) stream(v *Value) {
	s, _ := streamOf(v)
	for g := range v.Groups() {
		w.command(wordXGroup, wordCreate, w.key, g.Name, g.Last.appendText(nil), wordMkStream, wordEntriesRead, decimal(max(g.Read, UnknownRead)))
		for consumer := range g.Consumers() {
			w.command(wordXGroup, wordCreateConsumer, w.key, g.Name, consumer)
		}
		if w.claims(s, g, false) {
			w.command(wordXTrim, w.key, wordMaxLen, zero)
			w.command(wordXSetID, w.key, zero)
		}
	}
	if s.entries.n == 0 && s.groups.n == 0 {
		w.command(wordXAdd, w.key, wordMaxLen, zero, []byte("0-1"), zero, zero)
	}
	var text keyBuffer
	for id, fields := range v.Entries() {
		if w.err != nil {
			return
		}
		w.begin("XADD", 1+len(fields))
		w.buf = resp.AppendBulk(w.buf, id.appendText(text[:0]))
		for _, word := range fields {
			w.buf = resp.AppendBulk(w.buf, word)
		}
		w.end()
	}
	for g := range v.Groups() {
		w.claims(s, g, true)
	}
	// Redis 7.0 lets the last id fall below a deleted one, but only in a second step.
	highest := s.Last
	if highest.before(s.MaxDeleted) {
		highest = s.MaxDeleted
	}
	w.command(wordXSetID, w.key, highest.appendText(nil),
		wordEntriesAdded, decimal(clamped(s.Added)), wordMaxDeletedID, s.MaxDeleted.appendText(nil))
	if highest != s.Last {
		w.command(wordXSetID, w.key, s.Last.appendText(nil))
	}
}

// claims writes the pending entries whose messages exist, or those whose messages
// do not, and reports whether there are any.
func (w *itemWriter) claims(s stream, g Group, existing bool) (found bool) {
	var (
		run  Pending
		args [][]byte
		ids  int
	)
	endRun := func() {
		if ids > 0 {
			w.command(append(args, wordTime, decimal(run.Time), wordRetryCount, decimal(clamped(run.Count)), wordForce, wordJustID)...)
		}
		ids = 0
	}
	for p := range g.Pending() {
		if w.err != nil {
			break
		}
		if _, _, exists := s.rank(p.ID); exists != existing {
			continue
		}
		if ids == batchItems || p.Time != run.Time || p.Count != run.Count || !bytes.Equal(p.Consumer, run.Consumer) {
			endRun()
		}
		if ids == 0 {
			run, args = p, append(args[:0], wordXClaim, w.key, g.Name, p.Consumer, zero)
		}
		id := p.ID.appendText(nil)
		if !existing {
			w.command(wordXAdd, w.key, id, zero, zero)
		}
		args, ids, found = append(args, id), ids+1, true
	}
	endRun()
	return found
}

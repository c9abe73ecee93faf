package shadow

import (
	"bytes"

	"github.com/aofproxy/aofproxy/internal/resp"
)

var streamMirrors = []mirror{
	{name: "xadd", run: xadd},
	{name: "xtrim", run: xtrim},
	{name: "xdel", run: xdel},
	{name: "xsetid", run: xsetid},
	{name: "xgroup|create", run: xgroupCreate},
	{name: "xgroup|setid", run: xgroupSetID},
	{name: "xgroup|destroy", run: xgroupDestroy},
	{name: "xgroup|createconsumer", run: xgroupCreateConsumer},
	{name: "xgroup|delconsumer", run: xgroupDelConsumer},
	{name: "xack", run: xack},
	{name: "xreadgroup", run: xreadgroup},
	{name: "xclaim", run: xclaim},
	{name: "xautoclaim", run: xautoclaim},
}

const (
	errStreamID = refusalError("the id or the count does not fit the entries of the stream")
	errNoGroup  = refusalError("the stream or its group does not exist")
)

var (
	wordMaxLen       = []byte("MAXLEN")
	wordEntriesAdded = []byte("ENTRIESADDED")
	wordMaxDeletedID = []byte("MAXDELETEDID")
)

// writeStream opens a stream. The view is empty if the key is absent and create is not set.
func (c *call) writeStream(key []byte, create bool) (*entry, stream, error) {
	e, err := c.write(key, Stream)
	if create && !e.exists() {
		e.assign(Value{typ: Stream, more: new(streamState)})
		c.k.stopWaiting(keyRef{c.db, key})
	}
	s, _ := streamOf(e.value)
	return e, s, err
}

// trimming is what the options of XADD and XTRIM ask for.
type trimming struct {
	byLength, byID, approximate bool
	maxLen                      int
	minID                       StreamID
	noCreate                    bool
}

// parseTrimming returns the arguments that follow the options. LIMIT only holds
// an approximate trim back, so it tells nothing. Servers leave it in when they
// propagate such a trim as an exact one, and ignore it there.
func parseTrimming(args [][]byte) (t trimming, rest [][]byte, err error) {
	for ; len(args) > 1 && err == nil; args = args[1:] {
		switch option := args[0]; {
		case resp.Is(option, "nomkstream"):
			t.noCreate = true
		case resp.Is(option, "limit"):
			args = args[1:]
			_, err = parseCount(args[0])
		case resp.Is(option, "maxlen"), resp.Is(option, "minid"):
			if t.byLength || t.byID {
				return t, nil, errSyntax
			}
			args = args[1:]
			if t.approximate = string(args[0]) == "~"; len(args) > 1 && (t.approximate || string(args[0]) == "=") {
				args = args[1:]
			}
			if t.byID = resp.Is(option, "minid"); t.byID {
				t.minID, err = parseID(args[0])
			} else {
				t.byLength = true
				t.maxLen, err = parseCount(args[0])
			}
		default:
			return t, args, nil
		}
	}
	return t, args, err
}

// excess returns how many entries an exact trim removes, which is the most that
// an approximate one may.
func (t trimming) excess(s stream) int {
	switch {
	case t.byLength:
		return max(s.entries.n-t.maxLen, 0)
	case t.byID:
		below, _, _ := s.rank(t.minID)
		return below
	}
	return 0
}

// trim removes the first n entries of a stream.
func (c *call) trim(e *entry, n int) {
	if n > 0 {
		e.value.items.remove(0, n)
		c.save(e)
		c.log("XTRIM", e.key, wordMaxLen, c.number(int64(e.value.items.n)))
	}
}

// newID returns the id that XADD gives an entry after last.
func (c *call) newID(arg []byte, last StreamID) (id StreamID, err error) {
	millis, automaticSeq := bytes.CutSuffix(arg, []byte("-*"))
	switch {
	case string(arg) != "*":
		if id, err = parseID(millis); automaticSeq && id.Millis == last.Millis {
			id.Seq = last.Seq + 1
		}
	case !c.replaying():
		id, _ = ParseStreamID(c.reply.Bytes())
	case last.Millis < uint64(c.flight.Answered):
		id.Millis = uint64(c.flight.Answered)
	default:
		id = last.next()
	}
	if err == nil && !last.before(id) {
		err = errStreamID
	}
	return id, err
}

func xadd(c *call) error {
	t, rest, err := parseTrimming(c.args[2:])
	if err != nil || len(rest) < 3 || len(rest)%2 == 0 {
		return errSyntax
	}
	e, s, err := c.writeStream(c.args[1], !t.noCreate)
	if err != nil {
		return err
	}
	if !e.exists() {
		return c.expectNull()
	}
	id, err := c.newID(rest[0], s.Last)
	if err != nil {
		return err
	}
	c.packed = packFields(c.packed[:0], rest[1:])
	s.add(id, c.packed)
	excess := t.excess(s)
	kept := s.entries.n - excess
	c.words = append(c.words, e.key)
	switch {
	case excess == 0:
	case !t.approximate:
		s.entries.remove(0, excess)
		c.words = append(c.words, wordMaxLen, c.number(int64(kept)))
	case c.replaying():
		return errUnsure
	}
	c.await(e.key, s.entries.n, kept)
	c.save(e)
	text := c.id(id)
	c.words = append(append(c.words, text), rest[1:]...)
	c.log("XADD", c.words...)
	return c.expect(isBulkOf(c.reply, text))
}

func xtrim(c *call) error {
	t, rest, err := parseTrimming(c.args[2:])
	if err != nil || len(rest) > 0 || t.noCreate || !t.byLength && !t.byID {
		return errSyntax
	}
	e, s, err := c.writeStream(c.args[1], false)
	if err != nil {
		return err
	}
	n := t.excess(s)
	if t.approximate && n > 0 {
		if c.replaying() {
			return errUnsure
		}
		removed, _ := c.reply.Int()
		n = int(min(max(removed, 0), int64(n)))
	}
	c.trim(e, n)
	return c.expectCount(n)
}

func xdel(c *call) error {
	e, s, err := c.writeStream(c.args[1], false)
	if err != nil {
		return err
	}
	if !e.exists() {
		return c.expectCount(0)
	}
	c.words = append(c.words, e.key)
	for _, arg := range c.args[2:] {
		id, err := parseID(arg)
		if err != nil {
			return err
		}
		if rank, _, found := s.rank(id); found {
			s.entries.remove(rank, rank+1)
			if s.MaxDeleted.before(id) {
				s.MaxDeleted = id
			}
			c.words = append(c.words, arg)
		}
	}
	c.saveWords("XDEL", e)
	return c.expectCount(len(c.words) - 1)
}

// xsetid lets the last id fall below the greatest deleted one, as Redis 7.0 does.
func xsetid(c *call) error {
	var maxDeleted StreamID
	added := -1
	last, err := parseID(c.args[2])
	for options := c.args[3:]; len(options) > 0 && err == nil; options = options[2:] {
		switch {
		case len(options) < 2:
			return errSyntax
		case resp.Is(options[0], "entriesadded"):
			added, err = parseCount(options[1])
		case resp.Is(options[0], "maxdeletedid"):
			maxDeleted, err = parseID(options[1])
		default:
			return errSyntax
		}
	}
	if err != nil {
		return err
	}
	e, s, err := c.writeStream(c.args[1], false)
	switch {
	case err != nil:
		return err
	case !e.exists():
		return errNoKey
	case last.before(s.top()), last.before(maxDeleted), added >= 0 && added < s.entries.n:
		return errStreamID
	}
	old := s.StreamInfo
	if s.Last = last; added >= 0 {
		s.Added = uint64(added)
	}
	if maxDeleted != (StreamID{}) {
		s.MaxDeleted = maxDeleted
	}
	if s.StreamInfo != old {
		c.save(e)
		c.logAsSent()
	}
	return c.expectOK()
}

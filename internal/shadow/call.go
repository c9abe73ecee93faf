package shadow

import (
	"bytes"
	"errors"
	"math"
	"strconv"

	"github.com/aofproxy/aofproxy/internal/resp"
)

// A refusalError is a reason for which Redis answers a command with an error.
type refusalError string

func (e refusalError) Error() string { return string(e) }

const (
	errSyntax    = refusalError("an argument or option is not understood")
	errWrongType = refusalError("the key holds a value of another type")
	errNoKey     = refusalError("the key does not exist")
	errNotNumber = refusalError("the value is not a number, or the result would not be one")
	errRange     = refusalError("the index is out of range")
	errExists    = refusalError("the name is taken")
)

// The other reasons for which a mirror gives up.
var (
	errMismatch = errors.New("the reply is not the expected one")
	errOpaque   = errors.New("the key holds a value that could not be decoded")
	errFaded    = errors.New("the reply does not tell whether the field had expired")
	errLate     = errors.New("the reply came too late to date the TTL")
	errUnsure   = errors.New("the result depends on chance or on the server's inner workings")
)

type keyRef struct {
	db   int
	name []byte
}

// A call is one run of a mirror. A keyspace has one, and reuses its memory.
type call struct {
	k      *Keyspace
	mirror *mirror
	db     int
	args   [][]byte
	reply  resp.Reply // nil if there is none to check
	flight Flight
	// loading turns expiry off, and takes the likeliest result over errUnsure.
	loading bool
	// guessed says that it did so. It outlasts the call.
	guessed bool
	// unsure counts the keys that were removed before a blind command without
	// knowing whether the backend still had them.
	unsure int
	// touched says that a key was opened for writing, and so may have changed.
	touched bool
	// lingers says that the backend may differ in the expired fields of a key.
	lingers bool

	keys    []keyRef
	entries []*entry
	opened  int
	words   [][]byte // scratch: a list of keys, or the arguments of a record
	digits  []byte   // scratch: the numbers among them
	hashes  []uint64 // scratch for repeats
	packed  []byte   // scratch: the fields of a stream entry
}

// maxIdleScratch bounds the scratch space that one large command leaves behind.
const maxIdleScratch = 256

// finish drops every reference to the command's memory.
func (c *call) finish() {
	for c.opened > 0 {
		c.release()
	}
	if len(c.entries) > maxIdleScratch/8 {
		c.entries = nil
	}
	if cap(c.packed) > blockSize {
		c.packed = nil
	}
	c.args, c.reply, c.unsure, c.touched, c.lingers = nil, nil, 0, false, false
	c.keys, c.words, c.digits, c.hashes = emptied(c.keys), emptied(c.words), emptied(c.digits), emptied(c.hashes)
}

func emptied[T any](scratch []T) []T {
	if cap(scratch) > maxIdleScratch {
		return nil
	}
	clear(scratch)
	return scratch[:0]
}

func (c *call) replaying() bool { return c.reply == nil }

func (c *call) entry() *entry {
	if c.opened == len(c.entries) {
		c.entries = append(c.entries, &entry{scratch: make([]byte, 0, packedMax)})
	}
	c.opened++
	return c.entries[c.opened-1]
}

// release gives back the entry that was opened last. Only a command with many
// keys need call it.
func (c *call) release() {
	c.opened--
	e := c.entries[c.opened]
	e.key, e.table = nil, nil
	e.assign(Value{})
}

// open returns a key of any type in any database.
func (c *call) open(db int, key []byte, toWrite bool) *entry {
	e := c.entry()
	c.touched = c.touched || toWrite
	c.k.table(db).load(e, key, toWrite)
	if toWrite && e.box != nil && e.box.loan != nil {
		if c.mirror != nil && len(c.args) >= 2 {
			e.box.loan.beforeWrite(c.mirror.changes, c.args[2:])
		} else {
			e.box.loan.beforeWrite(anyMember, nil)
		}
	}
	return e
}

// read opens a key that must be absent or of type t. Its value must not be changed.
func (c *call) read(key []byte, t Type) (*entry, error) {
	e := c.open(c.db, key, false)
	return e, e.require(t)
}

// write opens a key that must be absent or of type t, to change it.
func (c *call) write(key []byte, t Type) (*entry, error) {
	e := c.open(c.db, key, true)
	return e, e.require(t)
}

// ensure is write, with an empty value of type t for an absent key.
func (c *call) ensure(key []byte, t Type) (*entry, error) {
	e, err := c.write(key, t)
	if !e.exists() {
		e.create(t)
	}
	return e, err
}

func (e *entry) require(t Type) error {
	switch e.value.typ {
	case None, t:
		return nil
	case Opaque:
		return errOpaque
	}
	return errWrongType
}

// save stores a changed entry. An emptied collection takes its key with it.
func (c *call) save(e *entry) { e.table.store(e) }

// erase removes a key, without a record.
func (c *call) erase(e *entry) {
	e.assign(Value{})
	c.save(e)
}

// delete removes a key and logs that, if it exists.
func (c *call) delete(e *entry) {
	if e.exists() {
		c.erase(e)
		c.log("DEL", e.key)
	}
}

// storeResult replaces a key with the result of a STORE command, and reports
// whether the caller has to log that. An empty result is logged here, as DEL.
func (c *call) storeResult(key []byte, result Value) bool {
	e := c.open(c.db, key, true)
	if hollow(&result) {
		c.delete(e)
		return false
	}
	if !e.deadline.isSet() && e.value.Equal(result) {
		return false
	}
	e.assign(result)
	e.deadline = interval{}
	c.save(e)
	return true
}

func (c *call) log(verb string, args ...[]byte) { c.k.journal.add(c.db, verb, args...) }

// logAsSent suits a command whose effect follows from the data alone.
func (c *call) logAsSent() { c.log(c.mirror.verb, c.args[1:]...) }

// number returns n in decimal, valid until the call ends.
func (c *call) number(n int64) []byte {
	start := len(c.digits)
	c.digits = strconv.AppendInt(c.digits, n, 10)
	return c.digits[start:]
}

func (c *call) expect(holds bool) error {
	if holds || c.replaying() {
		return nil
	}
	return errMismatch
}

func (c *call) expectOK() error { return c.expect(string(c.reply) == "+OK\r\n") }

func (c *call) expectNull() error { return c.expect(c.reply.IsNull()) }

func (c *call) expectInt(n int64) error {
	got, ok := c.reply.Int()
	return c.expect(ok && got == n)
}

func (c *call) expectCount(n int) error { return c.expectInt(int64(n)) }

func (c *call) expectBool(yes bool) error {
	if yes {
		return c.expectInt(1)
	}
	return c.expectInt(0)
}

// expectString expects the string that e holds, or null if it is absent.
func (c *call) expectString(e *entry) error {
	if !e.exists() {
		return c.expectNull()
	}
	return c.expect(isBulk(c.reply) && textOf(e.value).is(c.reply.Bytes()))
}

func isBulk(r resp.Reply) bool { return r.Kind() == resp.Bulk && !r.IsNull() }

func isBulkOf(r resp.Reply, want []byte) bool { return isBulk(r) && bytes.Equal(r.Bytes(), want) }

// scalars reads the leaves of a reply in order, however they are nested, which
// is where RESP2 and RESP3 differ most.
type scalars struct{ rest resp.Reply }

// next returns the empty Reply at the end.
func (s *scalars) next() resp.Reply {
	for len(s.rest) > 0 {
		if kind := s.rest.Kind(); kind == resp.Array || kind == resp.Set || kind == resp.Map {
			s.rest = s.rest[bytes.IndexByte(s.rest, '\n')+1:]
			continue
		}
		var scanner resp.Scanner
		n, _ := scanner.Scan(s.rest)
		leaf := s.rest[:n]
		s.rest = s.rest[n:]
		return leaf
	}
	return nil
}

func (s *scalars) done() bool { return len(s.next()) == 0 }

func parseInt(arg []byte) (int64, error) {
	if n, ok := resp.ParseInt(arg); ok {
		return n, nil
	}
	return 0, errSyntax
}

// parseCount reads an integer that is not negative.
func parseCount(arg []byte) (int, error) {
	if n, ok := resp.ParseInt(arg); ok && n >= 0 {
		return int(min(n, math.MaxInt)), nil
	}
	return 0, errSyntax
}

func parseDB(arg []byte) (int, error) {
	if n, ok := resp.ParseInt(arg); ok && 0 <= n && n < math.MaxInt32 {
		return int(n), nil
	}
	return 0, errSyntax
}

// parseRanks turns an inclusive range, in which negative indexes count from the
// end, into the ranks [from, to) of n elements.
func parseRanks(first, last []byte, n int) (from, to int, err error) {
	start, ok1 := resp.ParseInt(first)
	stop, ok2 := resp.ParseInt(last)
	if !ok1 || !ok2 {
		return 0, 0, errSyntax
	}
	if start < 0 {
		start = max(start+int64(n), 0)
	}
	if stop < 0 {
		stop += int64(n)
	}
	if stop = min(stop, int64(n)-1); start > stop {
		return 0, 0, nil
	}
	return int(start), int(stop) + 1, nil
}

// parseKeyList splits args into the keys that their first word counts, and the rest.
func parseKeyList(args [][]byte) (keys, rest [][]byte, err error) {
	n, err := parseCount(args[0])
	if err != nil || n == 0 || n >= len(args) {
		return nil, nil, errSyntax
	}
	return args[1 : 1+n], args[1+n:], nil
}

// parseEither reports whether arg is the word yes, where it may only be that or no.
func parseEither(arg []byte, yes, no string) (bool, error) {
	if is := resp.Is(arg, yes); is || resp.Is(arg, no) {
		return is, nil
	}
	return false, errSyntax
}

package shadow

import (
	"encoding/binary"
	"math"
)

// Where a sparse HyperLogLog turns dense depends on a setting that the server that
// loads the log may not share. So these are logged by the bytes that they changed,
// except for PFADD to one that is dense already.
var hyperLogLogMirrors = []mirror{
	{name: "pfadd", run: pfadd},
	{name: "pfmerge", run: pfmerge, stores: true},
	{name: "pfcount", run: pfcount, keys: pfcountKeys},
}

// DefaultHLLSparseLimit is the default of a server's hll-sparse-max-bytes.
const DefaultHLLSparseLimit = 3000

// SetHLLSparseLimit gives the backend's hll-sparse-max-bytes. With a wrong limit, a
// HyperLogLog has the backend's registers and counts, but may be encoded otherwise.
func (k *Keyspace) SetHLLSparseLimit(n int) { k.hllLimit = n }

// openSketch opens a key that must be absent, which gives an empty sketch, or have
// the header of a HyperLogLog.
func (c *call) openSketch(key []byte, toWrite bool) (*entry, sketch, error) {
	e, s := c.open(c.db, key, toWrite), sketch{limit: c.k.hllLimit}
	if err := e.require(String); err != nil {
		return e, s, err
	}
	switch t := textOf(e.value); {
	case !e.exists():
		s.data, s.owned = []byte(hllEmpty), true
	case t.size < hllHeaderSize || !t.holds(0, []byte(hllMagic)):
		return e, s, errWrongType
	case t.size > hllHeaderSize+2*hllRegisters:
		// Too long for any set of runs, and not worth a copy.
		if s.data = t.span(0); s.data[hllEncodingAt] == hllSparse {
			return e, s, errCorruptSketch
		}
		return e, s, errWrongType
	default:
		s.data = t.bytes()
	}
	if !isSketch(s.data) {
		return e, s, errWrongType
	}
	return e, s, nil
}

func (c *call) openSoundSketch(key []byte, toWrite bool) (*entry, sketch, error) {
	e, s, err := c.openSketch(key, toWrite)
	if err == nil {
		err = s.check()
	}
	return e, s, err
}

// patch logs and makes the change by which b comes to stand at offset, less the
// bytes at either end that are there already. The caller saves e.
func (c *call) patch(e *entry, offset int, b []byte) {
	t := textOf(e.value)
	old := t.bytes()[offset:]
	for len(b) > 0 && len(old) > 0 && b[0] == old[0] {
		offset, b, old = offset+1, b[1:], old[1:]
	}
	for len(b) > 0 && len(b) <= len(old) && b[len(b)-1] == old[len(b)-1] {
		b = b[:len(b)-1]
	}
	if len(b) > 0 {
		t.write(offset, b)
		c.log("SETRANGE", e.key, c.number(int64(offset)), b)
	}
}

// saveSketch stores a sketch whose registers may have changed.
func (c *call) saveSketch(e *entry, s *sketch) {
	s.forgetCount()
	// Up to this size, the whole value takes no more of the log than two patches.
	const small = 128
	if old := e.value.Len(); old <= small || len(s.data) < old {
		c.setKeepingTTL(e, s.data)
		return
	}
	c.patch(e, 0, s.data[:hllHeaderSize])
	c.patch(e, hllHeaderSize, s.data[hllHeaderSize:])
	c.save(e)
}

func pfadd(c *call) error {
	e, s, err := c.openSoundSketch(c.args[1], true)
	if err != nil {
		return err
	}
	if s.dense() {
		return c.expectBool(c.addToDense(e))
	}
	changed := !e.exists()
	for _, element := range c.args[2:] {
		changed = s.raise(hllPlace(element)) || changed
	}
	if changed {
		c.saveSketch(e, &s)
	}
	return c.expectBool(changed)
}

// addToDense works in place, and logs the elements that raised a register.
func (c *call) addToDense(e *entry) (changed bool) {
	leaf := &e.value.items // it is smaller than a page
	c.words = append(c.words, e.key)
	for _, element := range c.args[2:] {
		if index, rank := hllPlace(element); rank > denseRank(leaf.data, index) {
			leaf.own()
			setDenseRank(leaf.data, index, rank)
			leaf.data[hllHeaderSize-1] |= hllStaleBit
			c.words = append(c.words, element)
		}
	}
	c.saveWords("PFADD", e)
	return len(c.words) > 1
}

func pfmerge(c *call) error {
	e, target, err := c.openSoundSketch(c.args[1], true)
	if err != nil {
		return err
	}
	var ranks hllRanks
	for _, key := range c.args[2:] {
		_, source, err := c.openSoundSketch(key, false)
		if err != nil {
			return err
		}
		if source.mergeInto(&ranks); source.dense() {
			target.makeDense()
		}
		c.release()
	}
	for index, rank := range &ranks {
		if rank > 0 {
			target.raise(index, rank)
		}
	}
	c.saveSketch(e, &target)
	return c.expectOK()
}

// pfcountKeys lists none of several keys, since their union is counted in passing.
func pfcountKeys(c *call) {
	if len(c.args) == 2 {
		c.keys = append(c.keys, keyRef{c.db, c.args[1]})
	}
}

func pfcount(c *call) error {
	if len(c.args) > 2 {
		return nil
	}
	e, s, err := c.openSketch(c.args[1], true)
	if err != nil {
		return err
	}
	if count, fresh := s.cached(); fresh {
		return c.expectInt(count)
	}
	if err := s.check(); err != nil {
		return err
	}
	estimate := s.estimate()
	if estimate >= math.MaxInt64 {
		return errCorruptSketch
	}
	count := int64(math.Round(estimate))
	if !c.replaying() {
		// Another processor may round the last bit otherwise, so the reply decides.
		var isInt bool
		if count, isInt = c.reply.Int(); !isInt || math.Abs(float64(count)-estimate) > 0.5+estimate*1e-12 {
			return errMismatch
		}
	}
	c.patch(e, hllCountAt, binary.LittleEndian.AppendUint64(nil, uint64(count)))
	c.save(e)
	return nil
}

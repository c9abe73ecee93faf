package rdb

import (
	"errors"
	"fmt"

	"github.com/aofproxy/aofproxy/internal/shadow"
)

// maxVersion is the newest format that is understood.
const maxVersion = 12

// The type bytes that are decoded. Redis and Valkey agree on them up to 21 and
// count on separately from there, so a later one means something only together
// with its version: 22 is one layout in Redis's 12 and another in Valkey's 80.
const (
	typeString        = 0
	typeList          = 1
	typeSet           = 2
	typeZSetText      = 3
	typeHash          = 4
	typeZSet          = 5
	typeHashZipmap    = 9
	typeListZiplist   = 10
	typeSetIntset     = 11
	typeZSetZiplist   = 12
	typeHashZiplist   = 13
	typeListZiplists  = 14
	typeStream        = 15
	typeHashListpack  = 16
	typeZSetListpack  = 17
	typeListListpacks = 18
	typeStreamCounted = 19
	typeSetListpack   = 20
	typeStreamTimes   = 21
	// Hashes with field deadlines. Only the release candidates of Redis 7.4 wrote the first two.
	typeHashTimedEarly       = 22
	typeHashTimedPackedEarly = 23
	typeHashTimed            = 24
	typeHashTimedPacked      = 25
)

// The kinds of node in a list of listpacks.
const (
	nodePlain  = 1
	nodePacked = 2
)

var (
	errEmpty     = errors.New("a collection is empty")
	errDuplicate = errors.New("a member or field occurs twice")
	errUnpaired  = errors.New("a field or member lacks its value")
)

// A valueReader reads the value that follows a type byte.
type valueReader func(*decoder) (shadow.Value, error)

var readers = [...]valueReader{
	typeString:        readString,
	typeList:          collect(shadow.List, plain(1)),
	typeSet:           collect(shadow.Set, plain(1)),
	typeZSetText:      collect(shadow.ZSet, scored((*decoder).textScore)),
	typeHash:          collect(shadow.Hash, plain(2)),
	typeZSet:          collect(shadow.ZSet, scored((*decoder).binaryScore)),
	typeHashZipmap:    collect(shadow.Hash, packed(walkZipmap)),
	typeListZiplist:   collect(shadow.List, packed(walkZiplist)),
	typeSetIntset:     collect(shadow.Set, packed(walkIntset)),
	typeZSetZiplist:   collect(shadow.ZSet, packed(walkZiplist)),
	typeHashZiplist:   collect(shadow.Hash, packed(walkZiplist)),
	typeListZiplists:  collect(shadow.List, ziplistNodes),
	typeHashListpack:  collect(shadow.Hash, packed(walkListpack)),
	typeZSetListpack:  collect(shadow.ZSet, packed(walkListpack)),
	typeListListpacks: collect(shadow.List, listpackNodes),
	typeSetListpack:   collect(shadow.Set, packed(walkListpack)),
	typeStream:        readStream(streamPlain),
	typeStreamCounted: readStream(streamCounted),
	typeStreamTimes:   readStream(streamWithTimes),

	typeHashTimedEarly:       collect(shadow.Hash, timedPlain(false)),
	typeHashTimedPackedEarly: collect(shadow.Hash, timedPacked(false)),
	typeHashTimed:            collect(shadow.Hash, timedPlain(true)),
	typeHashTimedPacked:      collect(shadow.Hash, timedPacked(true)),
}

// readerFor returns nil for what is not decoded: module values, and all that
// newer servers may add.
func readerFor(version uint16, kind byte) valueReader {
	if version < 1 || version > maxVersion || int(kind) >= len(readers) || kind > typeStreamTimes && version != maxVersion {
		return nil
	}
	return readers[kind]
}

func readString(d *decoder) (shadow.Value, error) {
	b, err := d.appendString([]byte{})
	if err != nil {
		return shadow.Value{}, err
	}
	return shadow.StringValue(b), nil
}

// A layout feeds the entries of one encoding to a collection.
type layout func(*decoder, *collection) error

func collect(t shadow.Type, read layout) valueReader {
	return func(d *decoder) (shadow.Value, error) {
		c := collection{kind: t, builder: shadow.NewBuilder(t)}
		if err := read(d, &c); err != nil {
			return shadow.Value{}, err
		}
		return c.value()
	}
}

// plain is a count of items, each made of so many strings.
func plain(strings int) layout {
	return func(d *decoder, c *collection) error {
		return d.repeat(func() error {
			for range strings {
				if err := c.readEntry(d); err != nil {
					return err
				}
			}
			return nil
		})
	}
}

// scored is a count of members, each followed by its score.
func scored(readScore func(*decoder) (float64, error)) layout {
	return func(d *decoder, c *collection) error {
		return d.repeat(func() error {
			if err := c.readEntry(d); err != nil {
				return err
			}
			score, err := readScore(d)
			if err == nil {
				c.addScore(score)
			}
			return err
		})
	}
}

// packed is one string that holds a compact container.
func packed(walk walker) layout {
	return func(d *decoder, c *collection) error { return c.readPacked(d, walk) }
}

func ziplistNodes(d *decoder, c *collection) error {
	return d.repeat(func() error { return c.readPacked(d, walkZiplist) })
}

func listpackNodes(d *decoder, c *collection) error {
	return d.repeat(func() error {
		switch node, err := d.length(); {
		case err != nil:
			return err
		case node == nodePlain:
			return c.readEntry(d)
		case node == nodePacked:
			return c.readPacked(d, walkListpack)
		default:
			return fmt.Errorf("unknown kind of list node %d", node)
		}
	})
}

// collection builds a value from a flat run of entries, which for hashes and
// sorted sets come in pairs.
type collection struct {
	kind    shadow.Type
	builder *shadow.Builder
	items   int
	name    []byte // the first half of a pair
	named   bool
	scratch []byte
}

func (c *collection) readEntry(d *decoder) (err error) {
	if c.scratch, err = d.appendString(c.scratch[:0]); err != nil {
		return err
	}
	return c.add(c.scratch)
}

func (c *collection) readPacked(d *decoder, walk walker) (err error) {
	if c.scratch, err = d.appendString(c.scratch[:0]); err != nil {
		return err
	}
	return walk(c.scratch, c.add)
}

func (c *collection) add(entry []byte) error {
	switch {
	case c.kind == shadow.List || c.kind == shadow.Set:
		c.builder.Add(entry)
		c.items++
	case !c.named:
		c.name, c.named = append(c.name[:0], entry...), true
	case c.kind == shadow.Hash:
		c.builder.AddField(c.name, entry)
		c.items, c.named = c.items+1, false
	default:
		score, err := parseScore(entry)
		if err != nil {
			return err
		}
		c.addScore(score)
	}
	return nil
}

func (c *collection) addScore(score float64) {
	c.builder.AddScored(c.name, score)
	c.items, c.named = c.items+1, false
}

func (c *collection) value() (shadow.Value, error) {
	if c.named {
		return shadow.Value{}, errUnpaired
	}
	if c.items == 0 {
		return shadow.Value{}, errEmpty
	}
	v := c.builder.Value()
	if v.Len() != c.items {
		return shadow.Value{}, errDuplicate
	}
	return v, nil
}

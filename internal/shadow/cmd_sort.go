package shadow

import (
	"bytes"
	"cmp"
	"fmt"
	"slices"

	"github.com/aofproxy/aofproxy/internal/command"
	"github.com/aofproxy/aofproxy/internal/resp"
)

// SORT is here because stock Redis logs it as it was sent. Apply re-reads its
// result, since its patterns reach keys that it does not name.
var sortMirrors = []mirror{{name: "sort", run: sortAndStore, replayOnly: true, keys: storeOptionKey}}

var errTiedWeights = fmt.Errorf("BY with ALPHA leaves the order of equal weights open, so %w", errUnsure)

// storeOptionKey lists what a STORE option names, but not the key that is only read.
func storeOptionKey(c *call) {
	for _, name := range command.Lookup(c.args).Keys(c.args, nil)[1:] {
		c.keys = append(c.keys, keyRef{c.db, name})
	}
}

// A sortPattern leads from an element to a string, or to a field of a hash.
type sortPattern struct {
	self, starred         bool
	prefix, suffix, field []byte
}

func parseSortPattern(arg []byte) sortPattern {
	visible := cString(arg)
	star := bytes.IndexByte(visible, '*')
	if star < 0 {
		return sortPattern{self: string(visible) == "#"}
	}
	p := sortPattern{starred: true, prefix: arg[:star], suffix: arg[star+1:]}
	if suffix, field, _ := bytes.Cut(visible[star+1:], []byte("->")); len(field) > 0 {
		p.suffix, p.field = suffix, p.suffix[len(suffix)+len("->"):]
	}
	return p
}

func (p sortPattern) follow(c *call, element []byte) (value []byte, found bool, err error) {
	if !p.starred {
		if p.self {
			return element, true, nil
		}
		return nil, false, nil
	}
	e := c.open(c.db, slices.Concat(p.prefix, element, p.suffix), false)
	defer c.release()
	switch typ := e.value.typ; {
	case typ == Opaque:
		return nil, false, errOpaque
	case typ == String && p.field == nil:
		value, found = e.value.Bytes(), true
	case typ == Hash && p.field != nil:
		_, value, found = e.value.items.find(p.field)
	}
	if !found {
		return nil, false, nil
	}
	return bytes.Clone(value), true, nil
}

type sorting struct {
	by                                  sortPattern
	gets                                []sortPattern
	offset, count                       int64
	target                              []byte
	stores, unsorted, alpha, descending bool
}

func parseSorting(args [][]byte) (s sorting, err error) {
	s.by.self, s.count = true, -1
	for len(args) > 0 && err == nil {
		words := 2
		switch arg := args[0]; {
		case resp.Is(arg, "asc"), resp.Is(arg, "desc"):
			words, s.descending = 1, resp.Is(arg, "desc")
		case resp.Is(arg, "alpha"):
			words, s.alpha = 1, true
		case len(args) < 2:
			return s, errSyntax
		case resp.Is(arg, "store"):
			s.target, s.stores = args[1], true
		case resp.Is(arg, "by"):
			s.by = parseSortPattern(args[1])
			s.unsorted = s.unsorted || !s.by.starred
		case resp.Is(arg, "get"):
			s.gets = append(s.gets, parseSortPattern(args[1]))
		case resp.Is(arg, "limit") && len(args) > 2:
			if s.offset, err = parseInt(args[1]); err == nil {
				s.count, err = parseInt(args[2])
			}
			words = 3
		default:
			return s, errSyntax
		}
		args = args[words:]
	}
	if len(s.gets) == 0 {
		s.gets = []sortPattern{{self: true}}
	}
	return s, err
}

// A sortRow is an element with its weight: a number, or a text that it may lack.
type sortRow struct {
	element, text []byte
	hasText       bool
	number        float64
}

// parseSortWeight is more lenient than other commands: it reads as far as a NUL
// byte, skips leading space, and takes nothing for zero.
func parseSortWeight(text []byte) (float64, error) {
	if text = cString(text); len(text) == 0 {
		return 0, nil
	}
	if number, ok := resp.ParseFloat(bytes.TrimLeft(text, " \t\n\v\f\r")); ok {
		return number, nil
	}
	return 0, errNotNumber
}

// compare goes by bytes, since a server leaves its locale out of a stored result.
func (s *sorting) compare(a, b sortRow) int {
	switch {
	case !s.alpha:
		return cmp.Or(cmp.Compare(a.number, b.number), bytes.Compare(a.element, b.element))
	case a.hasText == b.hasText:
		return bytes.Compare(a.text, b.text)
	case a.hasText:
		return 1
	}
	return -1
}

func (s *sorting) rows(c *call, source *Value) (rows []sortRow, err error) {
	if s.unsorted && source.typ == Set {
		// A set has no order of its own, so a server gives it one.
		s.unsorted, s.alpha, s.by = false, true, sortPattern{self: true}
	}
	for element := range source.items.all() {
		row := sortRow{element: element}
		if !s.unsorted {
			if row.text, row.hasText, err = s.by.follow(c, element); err == nil && !s.alpha {
				row.number, err = parseSortWeight(row.text)
			}
		}
		if err != nil {
			return nil, err
		}
		rows = append(rows, row)
	}
	if !s.unsorted {
		slices.SortFunc(rows, s.compare)
	}
	if s.descending {
		slices.Reverse(rows)
	}
	return rows, nil
}

// window returns the rows [from, to) that LIMIT leaves of n.
func (s *sorting) window(n int) (from, to int) {
	from = int(min(max(s.offset, 0), int64(n)))
	if s.count < 0 {
		return from, n
	}
	return from, from + int(min(s.count, int64(n-from)))
}

func (s *sorting) output(c *call, row sortRow) (values [][]byte, err error) {
	values = make([][]byte, len(s.gets))
	for i, get := range s.gets {
		if values[i], _, err = get.follow(c, row.element); err != nil {
			return nil, err
		}
	}
	return values, nil
}

// result takes rows that compare equal as a group, whose order must not matter.
func (s *sorting) result(c *call, rows []sortRow) (Value, error) {
	list := NewBuilder(List)
	from, to := s.window(len(rows))
	for end := 0; end < to && from < to; {
		start := end
		for end++; !s.unsorted && end < len(rows) && s.compare(rows[start], rows[end]) == 0; {
			end++
		}
		var first [][]byte
		for i := start; i < end && end > from; i++ {
			values, err := s.output(c, rows[i])
			switch {
			case err != nil:
				return Value{}, err
			case i == start:
				first = values
			case !slices.EqualFunc(first, values, bytes.Equal):
				return Value{}, errTiedWeights
			}
			for j := 0; from <= i && i < to && j < len(values); j++ {
				list.Add(values[j])
			}
		}
	}
	return list.Value(), nil
}

func sortAndStore(c *call) error {
	s, err := parseSorting(c.args[2:])
	if err != nil || !s.stores {
		return err
	}
	e, err := c.read(c.args[1], List)
	if err != nil && e.value.typ != Set && e.value.typ != ZSet {
		return err
	}
	rows, err := s.rows(c, e.value)
	if err != nil {
		return err
	}
	result, err := s.result(c, rows)
	if err == nil {
		c.storeResult(s.target, result)
	}
	return err
}

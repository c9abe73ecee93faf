package redistest

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
)

// hash returns the fields without a deadline, and the lines of Entry.Timed.
func (c *Client) hash(key string) (lasting, timed []string) {
	c.t.Helper()
	all := c.Must("HGETALL", key)
	pairs := quoted(all, 2)
	ask := []string{"HPEXPIRETIME", key, "FIELDS", strconv.Itoa(len(pairs))}
	for pair := range slices.Chunk(all.Slice(), 2) {
		ask = append(ask, pair[0].Text())
	}
	if len(pairs) == 0 || c.lacksFieldTTLs {
		return pairs, nil
	}
	deadlines := c.Do(ask...)
	if c.lacksFieldTTLs = strings.HasPrefix(deadlines.Text(), "ERR unknown command"); c.lacksFieldTTLs {
		return pairs, nil
	}
	if deadlines.Len() != len(pairs) {
		c.t.Fatalf("HPEXPIRETIME of %q: %.200q", key, deadlines)
	}
	for i, reply := range deadlines.Slice() {
		switch deadline, _ := reply.Int(); {
		case deadline == -1:
			lasting = append(lasting, pairs[i])
		case deadline >= 0:
			timed = append(timed, fmt.Sprint(pairs[i], " ", deadline))
		}
	}
	return lasting, timed
}

// HasFieldTTLs reports whether the server lets the fields of a hash expire.
func (c *Client) HasFieldTTLs() bool {
	c.t.Helper()
	return !c.Do("HPEXPIRETIME", "", "FIELDS", "1", "").IsError()
}

// timedFields maps each field, with its value, to its deadline.
func (e Entry) timedFields() map[string]int64 {
	fields := map[string]int64{}
	for line := range strings.Lines(e.Timed) {
		at := strings.LastIndexByte(line, ' ')
		fields[line[:at]], _ = strconv.ParseInt(strings.TrimSpace(line[at:]), 10, 64)
	}
	return fields
}

// endsBy reports whether the key, or each of its fields, expires by t.
func (e Entry) endsBy(t int64) bool {
	if e.Deadline >= 0 && e.Deadline <= t {
		return true
	}
	return e.Value == "" && e.Timed != "" && slices.Max(slices.Collect(maps.Values(e.timedFields()))) <= t
}

// diffFields holds the fields with deadlines to the rules that Diff has for keys.
func diffFields(want, got Entry, soon int64) string {
	wanted, found := want.timedFields(), got.timedFields()
	all := maps.Clone(wanted)
	maps.Copy(all, found)
	for _, field := range slices.Sorted(maps.Keys(all)) {
		w, inWant := wanted[field]
		g, inGot := found[field]
		switch {
		case inWant != inGot && all[field] <= soon:
		case !inGot:
			return fmt.Sprintf("lacks %.300s until %d", field, w)
		case !inWant:
			return fmt.Sprintf("has an extra %.300s until %d", field, g)
		case g < w || g-w > MaxLateness:
			return fmt.Sprintf("has %.300s until %d, want %d", field, g, w)
		}
	}
	return ""
}

package backend

import (
	"bytes"
	"strconv"
	"strings"

	"github.com/aofproxy/aofproxy/internal/resp"
	"github.com/aofproxy/aofproxy/internal/shadow"
)

const numSlots = 16384

// crc16Table is for the polynomial of XMODEM.
var crc16Table = func() (table [256]uint16) {
	for i := range table {
		crc := uint16(i) << 8
		for range 8 {
			crc = crc<<1 ^ crc>>15*0x1021
		}
		table[i] = crc
	}
	return table
}()

// Slot returns the cluster slot of a key.
func Slot(key []byte) int {
	if _, rest, opens := bytes.Cut(key, []byte("{")); opens {
		if tag, _, closes := bytes.Cut(rest, []byte("}")); closes && len(tag) > 0 {
			key = tag
		}
	}
	var crc uint16
	for _, b := range key {
		crc = crc<<8 ^ crc16Table[byte(crc>>8)^b]
	}
	return int(crc % numSlots)
}

// Redirected reports whether a cluster turned a command away for the slots of its keys.
func Redirected(r resp.Reply) bool {
	return r.IsError() && (r.HasCode("MOVED") || migrated(r) || r.HasCode("CLUSTERDOWN") || r.HasCode("CROSSSLOT") || r.HasCode("TRYAGAIN"))
}

// elsewhere reports whether the key's slot is another node's, or nobody's.
func elsewhere(r resp.Reply) bool {
	return r.HasCode("MOVED") || says(r, "CLUSTERDOWN Hash slot not served")
}

// migrated reports whether the key is absent from a slot that is migrating.
func migrated(r resp.Reply) bool { return r.HasCode("ASK") }

// asking appends, in a cluster, what must precede each command on a key.
func asking(dst []byte, cluster bool) []byte {
	if cluster {
		return append(dst, "*1\r\n$6\r\nASKING\r\n"...)
	}
	return dst
}

func (c *Conn) asking(dst []byte) []byte { return asking(dst, c.cluster) }

// receiveAsked is receive for a command that went behind asking.
func (c *Conn) receiveAsked() (resp.Reply, error) {
	if c.cluster {
		// Without it, the keys of an importing slot would pass for absent.
		if r, err := c.receive(); err != nil {
			return nil, err
		} else if r.IsError() {
			return nil, refusal("ASKING", r)
		}
	}
	return c.receive()
}

type slotState uint8

const (
	foreign slotState = iota
	owned
	importing
)

// slotMap is which keys a node takes.
type slotMap struct {
	states [numSlots]slotState
	// migrating has the node that each owned slot is moving to, if it is.
	migrating map[int]string
}

// parseSlots reads the node's own line of CLUSTER NODES.
func parseSlots(nodes string) (*slotMap, error) {
	const flagsAt, slotsAt = 2, 8
	for line := range strings.Lines(nodes) {
		fields := strings.Fields(line)
		if len(fields) < slotsAt || !strings.Contains(fields[flagsAt], "myself") {
			continue
		}
		m := &slotMap{migrating: map[int]string{}}
		for _, field := range fields[slotsAt:] {
			if !m.add(field) {
				return nil, unexpected("CLUSTER NODES")
			}
		}
		return m, nil
	}
	return nil, unexpected("CLUSTER NODES")
}

// add takes 5, 5-9, [5->-node] or [5-<-node].
func (m *slotMap) add(field string) bool {
	first, rest, isRange := strings.Cut(strings.Trim(field, "[]"), "-")
	from, ok := parseSlot(first)
	to := from
	switch target, migrates := strings.CutPrefix(rest, ">-"); {
	case !ok:
		return false
	case migrates:
		m.migrating[from] = target
		return true
	case strings.HasPrefix(rest, "<-"):
		m.states[from] = importing
		return true
	case isRange:
		to, ok = parseSlot(rest)
	}
	for slot := from; ok && slot <= to; slot++ {
		m.states[slot] = owned
	}
	return ok
}

func parseSlot(digits string) (int, bool) {
	slot, err := strconv.Atoi(digits)
	return slot, err == nil && 0 <= slot && slot < numSlots
}

// foreignKeys returns the keys of ks that the node would not take.
func (m *slotMap) foreignKeys(ks *shadow.Keyspace) (keys []shadow.Key) {
	for cursor, more := (shadow.Cursor{}), true; more; more = cursor != (shadow.Cursor{}) {
		var page []shadow.Key
		page, cursor = ks.Scan(cursor)
		for _, key := range page {
			if m.states[Slot([]byte(key.Name))] == foreign {
				keys = append(keys, key)
			}
		}
	}
	return keys
}

package rdb

import (
	"bytes"
	"strconv"
	"strings"
	"testing"

	"github.com/aofproxy/aofproxy/internal/redistest"
	"github.com/aofproxy/aofproxy/internal/resp"
	"github.com/aofproxy/aofproxy/internal/shadow"
)

func rawID(millis, seq byte) string {
	id := make([]byte, rawIDSize)
	id[7], id[15] = millis, seq
	return string(id)
}

const someTime = "\xe8\x03\x00\x00\x00\x00\x00\x00"

// oneNode has the entries 5-1 with the node's field, 5-2 deleted, and 6-0 with a field of its own.
var oneNode = "\x01" + str(rawID(5, 1)) + listpack(
	"\x02", "\x01", "\x01", "\x81f", "\x00",
	"\x02", "\x00", "\x00", "\x81a", "\x04",
	"\x03", "\x00", "\x01", "\x81b", "\x04",
	"\x00", "\x01", "\xdf\xff", "\x01", "\x81g", "\x07", "\x06",
)

// The entries 5-1 and 5-2 are pending, and both of the consumer c.
var (
	twoPending = "\x02" + rawID(5, 1) + someTime + "\x01" + rawID(5, 2) + someTime + "\x03"
	ownsBoth   = "\x02" + rawID(5, 1) + rawID(5, 2)

	plainStream   = "\x0f" + oneNode + "\x02\x06\x00" + "\x01" + str("g") + "\x05\x01"
	countedStream = oneNode + "\x02\x06\x00" + "\x05\x01\x05\x02\x03" + "\x01" + str("g") + "\x05\x02\x02"
)

// checkRebuilt has the server judge the decoded payload of its only key, "k".
func checkRebuilt(t *testing.T, c *redistest.Client, what string, payload []byte) shadow.Value {
	t.Helper()
	v, err := DecodeDump(payload)
	if err != nil || v.Type() == shadow.Opaque {
		t.Fatalf("%s: got %v, %v", what, v.Type(), err)
	}
	want := c.Dump()
	c.Must("DEL", "k")
	_, _ = shadow.Item{Key: []byte("k"), Value: v}.AppendCommands(nil, func(buf []byte) ([]byte, error) {
		c.SendRaw(string(buf))
		if reply := c.Receive(); reply.IsError() {
			t.Fatalf("%s: %.80q gave %q", what, resp.Split(buf, nil), reply)
		}
		return buf[:0], nil
	})
	if got := c.Dump(); got["0 k"] != want["0 k"] {
		t.Fatalf("%s:\n%s", what, redistest.Diff(want, got))
	}
	if again, err := DecodeDump(c.Must("DUMP", "k").Bytes()); err != nil || !again.Equal(v) {
		t.Fatalf("%s: a time within the value was lost: %v", what, err)
	}
	return v
}

func TestStreamsThatServersDump(t *testing.T) {
	c := redistest.Start(t, "--stream-node-max-entries", "7").Client(t)
	check := func(lines ...string) {
		t.Helper()
		for _, line := range lines {
			c.Must(strings.Fields(line)...)
		}
		checkRebuilt(t, c, lines[len(lines)-1], bytes.Clone(c.Must("DUMP", "k").Bytes()))
	}
	check("XADD k MAXLEN 0 3-3 f v")
	integers, texts := boundaryEntries()
	for i, e := range append(integers, texts...) {
		c.Must("XADD", "k", strconv.Itoa(4+i/3)+"-"+strconv.Itoa(i%3*5000), []string{"f", "f", e}[i%3], e)
	}
	check("XGROUP CREATE k idle $", "XGROUP CREATE k g 0", "XGROUP CREATECONSUMER k g unused")
	check("XREADGROUP GROUP g a COUNT 20 STREAMS k >", "XREADGROUP GROUP g b COUNT 20 STREAMS k >")
	check("XCLAIM k g b 0 5-0 6-0 TIME 1000 RETRYCOUNT 70000")
	check("XTRIM k MINID 5-1")
	check("XDEL k 6-0 9-5000")
	check("XADD k 18446744073709551615-18446744073709551615 f v f w")
	check("XTRIM k MAXLEN 0")
	// A pending entry may even lie beyond the last id.
	check("XSETID k 9-5000", "XADD k 10-0 f new")
}

func TestFieldDeadlinesThatServersDump(t *testing.T) {
	c := redistest.Start(t).Client(t)
	if !c.HasFieldTTLs() {
		t.Skip("the server has no field TTLs")
	}
	for kind, size := range map[byte]int{typeHashTimedPacked: 100, typeHashTimed: 600} {
		c.Must("DEL", "k")
		for i, field := range numbered("", size) {
			if c.Must("HSET", "k", field, "v"); i%4 != 0 {
				c.Must("HPEXPIREAT", "k", strconv.Itoa(4_000_000_000_000+i/90<<33), "FIELDS", "1", field)
			}
		}
		payload := bytes.Clone(c.Must("DUMP", "k").Bytes())
		if checkRebuilt(t, c, strconv.Itoa(size), payload); payload[0] != kind {
			t.Errorf("%d fields have the type %d", size, payload[0])
		}
	}
}

// A deadline in 2096, as eight bytes and as a listpack has it.
const (
	farTime       = "\x00\x40\x94\x52\xa3\x03\x00\x00"
	farTimePacked = "\xf4" + farTime
)

var timedHashes = []string{
	"\x16\x02" + "\x81\x00\x00\x03\xa3\x52\x94\x40\x00" + str("f") + str("v") + "\x00" + str("g") + str("w"),
	"\x17" + listpack("\x81f", "\x81v", farTimePacked, "\x81g", "\x81w", "\x00"),
	"\x18" + farTime + "\x02" + "\x01" + str("f") + str("v") + "\x00" + str("g") + str("w"),
	"\x19" + farTime + listpack("\x81f", "\x81v", farTimePacked, "\x81g", "\x81w", "\x00"),
}

func TestEveryLayoutOfFieldDeadlines(t *testing.T) {
	b := shadow.NewBuilder(shadow.Hash)
	b.AddField([]byte("f"), []byte("v"))
	b.AddField([]byte("g"), []byte("w"))
	b.SetFieldDeadline([]byte("f"), 4_000_000_000_000)
	for _, body := range timedHashes {
		if v, err := DecodeDump(seal([]byte(body), maxVersion)); err != nil || !v.Equal(b.Value()) {
			t.Errorf("type %d: got %q until %d, %v", body[0], contents(v), v.FieldDeadline([]byte("f")), err)
		}
	}
}

func TestTheLaterLayoutsOfAStreamAgree(t *testing.T) {
	decode := func(body string) shadow.Value {
		v, err := DecodeDump(seal([]byte(body), 11))
		if err != nil {
			t.Fatal(err)
		}
		return v
	}
	counted := decode("\x13" + countedStream + twoPending + "\x01" + str("c") + someTime + ownsBoth)
	if !counted.Equal(decode("\x15" + countedStream + twoPending + "\x01" + str("c") + someTime + someTime + ownsBoth)) {
		t.Error("the time at which a consumer was active changed the stream")
	}
	for g := range counted.Groups() {
		owned := 0
		for range g.PendingOf([]byte("c")) {
			owned++
		}
		if owned != 2 {
			t.Errorf("the consumer has %d pending entries", owned)
		}
	}
}

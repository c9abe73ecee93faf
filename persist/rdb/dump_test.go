package rdb

import (
	"bytes"
	"encoding/binary"
	"errors"
	"math"
	"math/rand/v2"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/aofproxy/aofproxy/internal/shadow"
)

// seal makes a payload of a type byte and a value.
func seal(body []byte, version uint16) []byte {
	p := binary.LittleEndian.AppendUint16(slices.Clone(body), version)
	return binary.LittleEndian.AppendUint64(p, updateCRC(0, p))
}

func str(s string) string {
	switch n := len(s); {
	case n < 1<<6:
		return string([]byte{byte(n)}) + s
	case n < 1<<14:
		return string([]byte{0x40 | byte(n>>8), byte(n)}) + s
	default:
		return string(binary.BigEndian.AppendUint32([]byte{0x80}, uint32(n))) + s
	}
}

func double(f float64) string {
	return string(binary.LittleEndian.AppendUint64(nil, math.Float64bits(f)))
}

// ziplist frames entries that are already encoded. A short string is encoded by str.
func ziplist(entries ...string) string {
	b := []byte("sizetailNN")
	tail, previous := len(b), 0
	for _, e := range entries {
		tail = len(b)
		if previous < 254 {
			b = append(b, byte(previous))
		} else {
			b = binary.LittleEndian.AppendUint32(append(b, 254), uint32(previous))
		}
		b = append(b, e...)
		previous = len(b) - tail
	}
	b = append(b, 0xff)
	binary.LittleEndian.PutUint32(b, uint32(len(b)))
	binary.LittleEndian.PutUint32(b[4:], uint32(tail))
	binary.LittleEndian.PutUint16(b[8:], uint16(min(len(entries), 0xffff)))
	return str(string(b))
}

// listpack frames entries that are already encoded, each under 128 bytes.
func listpack(entries ...string) string {
	b := []byte("sizeNN")
	for _, e := range entries {
		b = append(append(b, e...), byte(len(e)))
	}
	b = append(b, 0xff)
	binary.LittleEndian.PutUint32(b, uint32(len(b)))
	binary.LittleEndian.PutUint16(b[4:], uint16(len(entries)))
	return str(string(b))
}

var everyZiplistEntry = []string{
	str(""), str("a"), str(strings.Repeat("b", 63)), str(strings.Repeat("c", 64)), str(strings.Repeat("d", 300)),
	"\xf1", "\xfd", "\xfe\x80", "\xfe\x7f", "\xc0\x00\x80", "\xf0\x00\x00\x80", "\xf0\xff\xff\x7f",
	"\xd0\x00\x00\x00\x80", "\xe0\x00\x00\x00\x00\x00\x00\x00\x80",
}

// sound has a value of every type that is decoded, in a version that had it.
var sound = []struct {
	name    string
	version uint16
	body    string
}{
	{"string", 1, "\x00" + str("hello")},
	{"string with a 64-bit length", 8, "\x00\x81\x00\x00\x00\x00\x00\x00\x00\x02hi"},
	{"integer string", 1, "\x00\xc1\x00\x80"},
	{"compressed string", 1, "\x00\xc3\x08\x1a\x01ab\xe0\x0e\x01\x00z"},
	{"linked list", 1, "\x01\x03" + str("a") + "\xc0\xff" + str("a")},
	{"set", 1, "\x02\x02" + str("a") + "\xc2\x00\x00\x00\x80"},
	{"sorted set with text scores", 1, "\x03\x03" + str("a") + "\x031.5" + str("b") + "\xfe" + str("c") + "\xff"},
	{"hash", 1, "\x04\x02" + str("f") + str("") + "\xc0\x01" + str("v")},
	{"sorted set", 8, "\x05\x02" + str("a") + double(0.1) + str("b") + double(math.Inf(-1))},
	{"zipmap", 2, "\x09" + str("\x02\x01f\x02\x03vv...\x01g\xfe\x2c\x01\x00\x00\x00"+strings.Repeat("w", 300)+"\xff")},
	{"uncounted zipmap", 2, "\x09" + str("\xfe\x01f\x01\x00v\xff")},
	{"list in a ziplist", 2, "\x0a" + ziplist(everyZiplistEntry...)},
	{"intset", 2, "\x0b" + str("\x02\x00\x00\x00\x02\x00\x00\x00\xff\xff\x07\x00")},
	{"sorted set in a ziplist", 2, "\x0c" + ziplist(str("a"), str("-inf"), "\xf3", "\xf4", str("c"), str("3.1400000000000001"))},
	{"hash in a ziplist", 4, "\x0d" + ziplist(everyZiplistEntry...)},
	{"list of ziplists", 7, "\x0e\x03" + ziplist(str("a"), "\xf2") + ziplist() + ziplist(str("b"))},
	{"hash in a listpack", 10, "\x10" + listpack("\x81f", "\x07", "\xdf\xff", "\xf2\x00\x00\x80", "\xe0\x01g", "\xf0\x01\x00\x00\x00v")},
	{"sorted set in a listpack", 10, "\x11" + listpack("\x81a", "\x01", "\x81b", "\x831.5")},
	{"list of listpacks", 10, "\x12\x02\x02" + listpack("\x81a", "\xf1\x00\x80") + "\x01" + str("plain")},
	{"set in a listpack", 11, "\x14" + listpack("\x81a", "\x05")},
	{"stream", 9, plainStream + twoPending + "\x01" + str("c") + someTime + ownsBoth},
	{"counted stream", 10, "\x13" + countedStream + twoPending + "\x01" + str("c") + someTime + ownsBoth},
	{"stream with active times", 11, "\x15" + countedStream + twoPending + "\x01" + str("c") + someTime + someTime + ownsBoth},
	{"hash with absolute deadlines", 12, timedHashes[0]},
	{"hash with deadlines in a bare listpack", 12, timedHashes[1]},
	{"hash with deadlines", 12, timedHashes[2]},
	{"hash with deadlines in a listpack", 12, timedHashes[3]},
}

const huge = "\x81\x7f\xff\xff\xff\xff\xff\xff\xff"

var damaged = []struct {
	name, body string
	want       error
}{
	{"huge string", "\x00" + huge, errTruncated},
	{"2 GB string", "\x00\x80\x7f\xff\xff\xff", errTruncated},
	{"huge count", "\x01" + huge + str("a"), errTruncated},
	{"huge expansion", "\x00\xc3\x02\x80\x7f\xff\xff\xff\x00a", errLZF},
	{"match before the start", "\x00\xc3\x04\x04\x00a\x20\x01", errLZF},
	{"short expansion", "\x00\xc3\x02\x02\x00a", errLZF},
	{"long expansion", "\x00\xc3\x04\x02\x00a\x20\x00", errLZF},
	{"trailing byte", "\x00" + str("a") + "x", errTrailing},
	{"empty list", "\x01\x00", errEmpty},
	{"member twice", "\x02\x02" + str("1") + "\xc0\x01", errDuplicate},
	{"field twice", "\x10" + listpack("\x01", "\x02", "\x01", "\x03"), errDuplicate},
	{"scored twice", "\x11" + listpack("\x01", "\x02", "\x01", "\x03"), errDuplicate},
	{"field alone", "\x10" + listpack("\x01"), errUnpaired},
	{"binary NaN", "\x05\x01" + str("a") + double(math.NaN()), errScore},
	{"text NaN", "\x03\x01" + str("a") + "\xfd", errScore},
	{"packed NaN", "\x11" + listpack("\x01", "\x83nan"), errScore},
	{"listpack entry overruns", "\x14" + listpack("\xf0\xff\xff\xff\xff"), errListpack},
	{"listpack miscounted", "\x14" + str("\x09\x00\x00\x00\x02\x00\x01\x01\xff"), errListpack},
	{"listpack back length", "\x14" + str("\x09\x00\x00\x00\x01\x00\x01\x02\xff"), errListpack},
	{"ziplist entry overruns", "\x0a" + ziplist("\x80\xff\xff\xff\xff"), errZiplist},
	{"zipmap padding overruns", "\x09" + str("\x01\x01f\x01\x09v\xff"), errZipmap},
	{"intset miscounted", "\x0b" + str("\x08\x00\x00\x00\xff\xff\xff\xff"), errIntset},
	{"stream miscounted", "\x0f" + oneNode + "\x03\x06\x00\x00", errStream},
	{"last id below an entry", "\x0f" + oneNode + "\x02\x05\x01\x00", errStream},
	{"node with a huge count of fields", "\x0f\x01" + str(rawID(5, 1)) + listpack("\x01", "\x00", "\xf3\xff\xff\xff\x7f"), errStreamNode},
	{"pending entry of nobody", plainStream + twoPending + "\x00", errGroup},
	{"consumer's entry not pending", plainStream + "\x00\x01" + str("c") + someTime + ownsBoth, errGroup},
	{"negative deadline", "\x17" + listpack("\x81f", "\x81v", "\xdf\xff"), errFieldDeadline},
	{"field without its deadline", "\x17" + listpack("\x81f", "\x81v"), errUnpaired},
	{"intset of no width", "\x0b" + str("\x00\x00\x00\x00\x01\x00\x00\x00"), errIntset},
}

func TestCRCCheckValue(t *testing.T) {
	const input, want = "123456789", uint64(0xe9c6d914c4b8d9ca)
	for cut := range len(input) {
		if got := updateCRC(updateCRC(0, []byte(input[:cut])), []byte(input[cut:])); got != want {
			t.Errorf("split at %d: got %#x, want %#x", cut, got, want)
		}
	}
}

func TestCRCInPartsIsThatOfEachByteInTurn(t *testing.T) {
	input := make([]byte, 7*crcPart+3)
	_, _ = rand.NewChaCha8([32]byte{}).Read(input)
	want := uint64(1)
	for i := range input {
		want = updateCRC(want, input[i:i+1])
	}
	if got := updateCRC(1, input); got != want {
		t.Errorf("got %#x, want %#x", got, want)
	}
}

func TestDamageIsNamedAndCheap(t *testing.T) {
	for _, tc := range damaged {
		payload := seal([]byte(tc.body), maxVersion)
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		_, err := DecodeDump(payload)
		runtime.ReadMemStats(&after)
		if !errors.Is(err, tc.want) {
			t.Errorf("%s: got %v, want %v", tc.name, err, tc.want)
		}
		if n := after.TotalAlloc - before.TotalAlloc; n > 1<<20 {
			t.Errorf("%s: allocated %d bytes", tc.name, n)
		}
	}
}

func TestEveryCutAndEveryFlippedByte(t *testing.T) {
	for _, tc := range sound {
		payload := seal([]byte(tc.body), tc.version)
		if v, err := DecodeDump(payload); err != nil || v.Type() == shadow.Opaque {
			t.Fatalf("%s: got %v, %v", tc.name, v.Type(), err)
		}
		for i := range payload {
			if _, err := DecodeDump(payload[:i]); err == nil {
				t.Errorf("%s: accepted its first %d bytes", tc.name, i)
			}
			flipped := slices.Clone(payload)
			flipped[i] ^= 0x10
			if _, err := DecodeDump(flipped); !errors.Is(err, errChecksum) {
				t.Errorf("%s: byte %d flipped: %v", tc.name, i, err)
			}
		}
		for i := range len(tc.body) {
			if _, err := DecodeDump(seal([]byte(tc.body[:i]), tc.version)); err == nil {
				t.Errorf("%s: accepted a value cut to %d bytes", tc.name, i)
			}
			for _, b := range []byte{0, 0x7f, 0x80, 0xf0, 0xfe, 0xff} {
				body := []byte(tc.body)
				body[i] = b
				checkDecode(t, seal(body, tc.version))
			}
		}
	}
}

func TestUnknownStaysOpaque(t *testing.T) {
	payloads := [][]byte{seal([]byte("\x00"+str("a")), maxVersion+1), seal([]byte("\x16anything"), 80), seal([]byte("\x16anything"), 11)}
	for _, kind := range []byte{6, 7, 8, 26, 255} {
		payloads = append(payloads, seal([]byte{kind, 1, 2, 3}, maxVersion))
	}
	for _, payload := range payloads {
		want := slices.Clone(payload)
		v, err := DecodeDump(payload)
		clear(payload)
		if err != nil || v.Type() != shadow.Opaque || !bytes.Equal(v.Bytes(), want) {
			t.Errorf("%q: got %v %q, %v", want, v.Type(), v.Bytes(), err)
		}
	}
}

// checkDecode holds for any input: an error or a value, which owns its memory.
func checkDecode(t *testing.T, payload []byte) {
	t.Helper()
	scratch := slices.Clone(payload)
	v, err := DecodeDump(scratch)
	if (err == nil) == (v.Type() == shadow.None) {
		t.Fatalf("%q: got %v with error %v", payload, v.Type(), err)
	}
	clear(scratch)
	if again, _ := DecodeDump(payload); !v.Equal(again) {
		t.Fatalf("%q: the value changed with the payload's memory", payload)
	}
}

func FuzzDecodeDump(f *testing.F) {
	for _, tc := range sound {
		f.Add([]byte(tc.body), tc.version)
	}
	for _, tc := range damaged {
		f.Add([]byte(tc.body), uint16(maxVersion))
	}
	f.Fuzz(func(t *testing.T, body []byte, version uint16) {
		checkDecode(t, body)
		// Without a right checksum, nothing would get past the first check.
		checkDecode(t, seal(body, version))
	})
}

package rdb

import (
	"bytes"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/aofproxy/aofproxy/internal/redistest"
	"github.com/aofproxy/aofproxy/internal/shadow"
)

// contents lists a value's entries, in its own order where it has one.
func contents(v shadow.Value) (all []string) {
	switch v.Type() {
	case shadow.List, shadow.Set:
		for e := range v.Elements() {
			all = append(all, string(e))
		}
	case shadow.Hash:
		for f, value := range v.Fields() {
			all = append(all, string(f)+"\x00=>"+string(value))
		}
	case shadow.ZSet:
		for m, score := range v.Scored() {
			all = append(all, fmt.Sprint(string(m), "\x00=>", score))
		}
	default:
		all = []string{string(v.Bytes())}
	}
	if v.Type() == shadow.Set || v.Type() == shadow.Hash {
		slices.Sort(all)
	}
	return all
}

// served is contents for the key "k", as ordinary commands show it.
func served(t *testing.T, c *redistest.Client, kind string) (all []string) {
	t.Helper()
	if kind == "string" {
		return []string{c.Must("GET", "k").Text()}
	}
	read := map[string][]string{
		"list": {"LRANGE", "k", "0", "-1"}, "set": {"SMEMBERS", "k"},
		"hash": {"HGETALL", "k"}, "zset": {"ZRANGE", "k", "0", "-1", "WITHSCORES"},
	}
	for i, e := range c.Must(read[kind]...).Slice() {
		switch {
		case i%2 == 1 && kind == "hash":
			all[len(all)-1] += "\x00=>" + e.Text()
		case i%2 == 1 && kind == "zset":
			score, err := strconv.ParseFloat(e.Text(), 64)
			if err != nil {
				t.Fatal(err)
			}
			all[len(all)-1] += fmt.Sprint("\x00=>", score)
		default:
			all = append(all, e.Text())
		}
	}
	if kind == "set" || kind == "hash" {
		slices.Sort(all)
	}
	return all
}

func checkAgainstServer(t *testing.T, c *redistest.Client, what string, payload []byte) {
	t.Helper()
	v, err := DecodeDump(payload)
	if err != nil {
		t.Fatalf("%s: %v", what, err)
	}
	kind := c.Must("TYPE", "k").Text()
	if got, want := contents(v), served(t, c, kind); v.Type().String() != kind || !slices.Equal(got, want) {
		t.Fatalf("%s: got %v %.300s, want %s %.300s", what, v.Type(), fmt.Sprintf("%q", got), kind, fmt.Sprintf("%q", want))
	}
}

// boundaryEntries lie on both sides of every change of width, in any encoding.
func boundaryEntries() (integers, texts []string) {
	for _, bits := range []int{7, 12, 15, 23, 31} {
		for _, n := range []int64{1<<bits - 1, 1 << bits, -1 << bits, -1<<bits - 1} {
			integers = append(integers, strconv.FormatInt(n, 10))
		}
	}
	integers = append(integers, "0", "-1", fmt.Sprint(int64(math.MaxInt64)), fmt.Sprint(int64(math.MinInt64)))
	texts = []string{"-0", "007", "+1", " 1", "9223372036854775808", "\x00\xff\r\n"}
	random := rand.NewChaCha8([32]byte{1})
	for _, n := range []int{0, 20, 21, 63, 64, 65, 125, 126, 4095, 4096, 16377, 16378, 16379, 16383, 16384, 70000} {
		noise := make([]byte, n)
		_, _ = random.Read(noise)
		texts = append(texts, string(noise), strings.Repeat("ab", n)[:n]+"!")
	}
	return integers, texts
}

// writes gives a command for each type of collection, holding the entries.
func writes(entries []string) [][]string {
	scores := []string{"0", "1", "-1.5", "0.1", "inf", "-inf", "1e308", "5e-324", "9007199254740993", "4096", "-2147483649"}
	hash, zset := []string{"HSET", "k"}, []string{"ZADD", "k"}
	for i, e := range entries {
		hash = append(hash, e, entries[len(entries)-1-i])
		zset = append(zset, scores[i%len(scores)], e)
	}
	return [][]string{append([]string{"RPUSH", "k"}, entries...), append([]string{"SADD", "k"}, entries...), hash, zset}
}

func numbered(prefix string, n int) []string {
	all := make([]string, n)
	for i := range all {
		all[i] = prefix + strconv.Itoa(i)
	}
	return all
}

func TestWhatServersDump(t *testing.T) {
	integers, texts := boundaryEntries()
	var commands [][]string
	for _, e := range slices.Concat(integers, texts) {
		commands = append(append(commands, []string{"SET", "k", e}), writes([]string{e})...)
	}
	commands = slices.Concat(commands, writes(integers), writes(slices.Concat(integers, texts)))
	for _, n := range []int{63, 64, 128, 129, 512, 513} {
		commands = slices.Concat(commands, writes(numbered("", n)), writes(numbered("m", n)))
	}
	limits := func(n string) []string {
		return []string{
			"--hash-max-listpack-entries", n, "--hash-max-listpack-value", n, "--set-max-intset-entries", n,
			"--zset-max-listpack-entries", n, "--zset-max-listpack-value", n,
		}
	}
	for name, tc := range map[string]struct {
		args  []string
		debug []string
		extra [][]string
		types []byte
	}{
		"defaults": {
			extra: writes(numbered("m", 16384)),
			types: []byte{typeString, typeSet, typeHash, typeZSet, typeSetIntset, typeHashListpack, typeZSetListpack, typeListListpacks},
		},
		"all packed, uncompressed": {
			args: append(limits("10000000"), "--rdbcompression", "no"),
			// The last size with a back length of three bytes, and the first with four.
			extra: [][]string{{"HSET", "k", "a", strings.Repeat("x", 2097145), "b", strings.Repeat("y", 2097146)}},
			types: []byte{typeHashListpack, typeZSetListpack},
		},
		"none packed, compressed and plain list nodes": {
			args:  append(limits("0"), "--list-max-listpack-size", "3", "--list-compress-depth", "1", "--enable-debug-command", "yes"),
			debug: []string{"DEBUG", "QUICKLIST-PACKED-THRESHOLD", "100"},
			types: []byte{typeSet, typeHash, typeZSet, typeListListpacks},
		},
	} {
		t.Run(name, func(t *testing.T) {
			c := redistest.Start(t, tc.args...).Client(t)
			if tc.debug != nil {
				c.Must(tc.debug...)
			}
			seen := map[byte]bool{}
			for _, command := range slices.Concat(commands, tc.extra) {
				c.Must("DEL", "k")
				c.Must(command...)
				payload := bytes.Clone(c.Must("DUMP", "k").Bytes())
				seen[payload[0]] = true
				checkAgainstServer(t, c, fmt.Sprintf("%s of %d words, type %d", command[0], len(command), payload[0]), payload)
			}
			for _, kind := range tc.types {
				if !seen[kind] {
					t.Errorf("the server never used type %d", kind)
				}
			}
		})
	}
}

// No supported server writes the old encodings, but all read them, and so can judge.
func TestWhatServersRestore(t *testing.T) {
	c := redistest.Start(t, "--sanitize-dump-payload", "yes").Client(t)
	c.Must("SET", "k", "")
	own := c.Must("DUMP", "k").Bytes()
	newest := uint16(own[len(own)-crcSize-versionSize])
	check := func(what, body string, version uint16) {
		payload := seal([]byte(body), version)
		c.Must("RESTORE", "k", "0", string(payload), "REPLACE")
		if c.Must("TYPE", "k").Text() == "stream" {
			checkRebuilt(t, c, what, payload)
		} else {
			checkAgainstServer(t, c, what, payload)
		}
	}
	for _, tc := range sound {
		if tc.version <= newest {
			check(tc.name, tc.body, tc.version)
		}
	}
	check("long ziplist entry", "\x0a"+ziplist(str(strings.Repeat("a", 16383)), str(strings.Repeat("b", 16384)), "\xf2"), 6)
	check("uncounted ziplist", "\x0a"+ziplist(slices.Repeat([]string{"\xf2"}, 65536)...), 6)
	check("uncounted listpack", "\x12\x01\x02"+str("\x09\x00\x00\x00\xff\xff\x01\x01\xff"), 10)
}

func TestSetInAListpack(t *testing.T) {
	v, err := DecodeDump(seal([]byte("\x14"+listpack("\x81a", "\x05")), 11))
	if got := contents(v); err != nil || v.Type() != shadow.Set || !slices.Equal(got, []string{"5", "a"}) {
		t.Errorf("got %v %q, %v", v.Type(), got, err)
	}
}

package rdb

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/aofproxy/aofproxy/internal/redistest"
	"github.com/aofproxy/aofproxy/internal/resp"
	"github.com/aofproxy/aofproxy/internal/shadow"
	"github.com/aofproxy/aofproxy/internal/traffic"
)

// memFile is a file in memory.
type memFile struct{ data []byte }

func (f *memFile) WriteAt(p []byte, offset int64) (int, error) {
	f.data = append(f.data, make([]byte, max(0, int(offset)+len(p)-len(f.data)))...)
	return copy(f.data[offset:], p), nil
}

// convert reads a file and writes it again, and returns the keys that it held.
func convert(data []byte) ([]byte, *shadow.Keyspace, error) {
	var out memFile
	ks, w := shadow.New(), NewWriter(&out, time.Now())
	r, err := NewReader(bytes.NewReader(data), int64(len(data)))
	for err == nil {
		var e Entry
		switch e, err = r.Next(); {
		case err != nil:
		case e.Library != nil:
			err = w.Library(e.Library)
		case e.Value.Type() != shadow.None:
			ks.Put(e.Item)
			err = w.Item(e.Item)
		}
	}
	if errors.Is(err, io.EOF) {
		_, err = w.Finish()
	}
	return out.data, ks, err
}

// throughUs has a server save, converts its file, and has another load the result.
func throughUs(t *testing.T, server *redistest.Server) (version string) {
	t.Helper()
	server.Client(t).Must("SAVE")
	theirs, err := os.ReadFile(filepath.Join(server.Dir, "dump.rdb"))
	if err != nil {
		t.Fatal(err)
	}
	ours, first, err := convert(theirs)
	if err != nil {
		t.Fatal(err)
	}
	if _, second, err := convert(ours); err != nil || len(first.Compare(second, 0)) > 0 {
		t.Fatalf("our own file reads differently: %v", err)
	}
	path := filepath.Join(t.TempDir(), "dump.rdb")
	if err := os.WriteFile(path, ours, 0o600); err != nil {
		t.Fatal(err)
	}
	if out, err := exec.Command(redistest.Tool(t, "check-rdb"), path).CombinedOutput(); err != nil || !bytes.Contains(out, []byte("Checksum OK")) {
		t.Fatalf("check-rdb: %v\n%s", err, out)
	}
	loader := redistest.StartIn(t, filepath.Dir(path), "--sanitize-dump-payload", "yes")
	defer loader.Kill()
	want := redistest.Dump(t, server.Addr)
	if diff := redistest.Diff(want, redistest.Dump(t, loader.Addr)); diff != "" || len(want) == 0 {
		t.Fatalf("of %d keys: %s", len(want), diff)
	}
	// Reading backwards goes by the sizes behind the entries.
	for name, e := range want {
		if key, ok := strings.CutPrefix(name, "0 "); ok && e.Type == "stream" {
			if !bytes.Equal(server.Client(t).Must("XREVRANGE", key, "+", "-"), loader.Client(t).Must("XREVRANGE", key, "+", "-")) {
				t.Fatalf("%s reads differently backwards", key)
			}
		}
	}
	return string(ours[:headerSize])
}

func TestAServerLoadsKeysThatCameInParts(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	c := server.Client(t)
	c.Must("SELECT", "2")
	c.Must("EVAL", `for i = 1, 3000 do local m = string.rep('m', 100) .. i
		redis.call('HSET', 'h', m, i) redis.call('SADD', 's', m) redis.call('ZADD', 'z', -i / 3, m) end`, "0")
	c.Must("EXPIRE", "s", "1000")
	c.Must("SAVE")
	theirs, err := os.ReadFile(filepath.Join(server.Dir, "dump.rdb"))
	_, ks, convertErr := convert(theirs)
	if err := errors.Join(err, convertErr); err != nil {
		t.Fatal(err)
	}
	var out memFile
	w, snap, steps := NewWriter(&out, time.Now()), ks.Snapshot(0), 0
	snap.InParts()
	err = snap.Feed(w, func(_ int, step func()) error {
		r, member := ks.Replayer(), strings.Repeat("m", 100)+strconv.Itoa(999-steps)
		steps++
		defer step()
		for _, line := range []string{"SELECT 2", "HDEL h " + member, "SADD s new" + member, "ZADD z 1 " + member, "SELECT 0", "SET k v"} {
			if err := r.Replay(bytes.Fields([]byte(line)), 0); err != nil {
				return err
			}
		}
		return nil
	})
	dir := t.TempDir()
	_, finishErr := w.Finish()
	if err := errors.Join(err, finishErr, os.WriteFile(filepath.Join(dir, "dump.rdb"), out.data, 0o600)); err != nil {
		t.Fatal(err)
	}
	if diff := redistest.Diff(c.Dump(), redistest.Dump(t, redistest.StartIn(t, dir).Addr)); diff != "" || steps < 9 {
		t.Errorf("in %d steps: %s", steps, diff)
	}
}

func TestFilesRoundTripAtEveryBoundary(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	c := server.Client(t)
	rng := rand.New(rand.NewPCG(4, 4))
	texts := []string{"", "007", "-0", "1.5", strings.Repeat("compressible", 50)}
	for _, bits := range []int{6, 7, 12, 15, 23, 31} {
		for _, n := range []int64{1<<bits - 1, 1 << bits, -1 << bits, -1<<bits - 1} {
			texts = append(texts, strconv.FormatInt(n, 10))
		}
	}
	texts = append(texts, strconv.Itoa(math.MaxInt64), strconv.Itoa(math.MinInt64))
	for _, size := range []int{63, 64, 65, 125, 126, 127, 253, 254, 4095, 4096, 16377, 16378, 16379, 16383, 16384, windowSize + 1} {
		text := make([]byte, size)
		for i := range text {
			text[i] = byte(rng.Uint32())
		}
		texts = append(texts, string(text))
	}
	for i, text := range texts {
		n := strconv.Itoa(i)
		c.Must("SET", "string"+text, text, "PXAT", strconv.Itoa(4102444800000+i))
		c.Must("RPUSH", "list"+n, text, "x")
		c.Must("SADD", "set"+n, text)
		c.Must("HSET", "hash"+n, text, text)
		c.Must("ZADD", "zset"+n, []string{"-inf", "inf", "0.1", "1e300", "5e-324", "3"}[i%6], text)
		c.Must("XADD", "stream", fmt.Sprint(int64(1)<<i, "-", rng.Uint64()), text, text)
		c.Must("XADD", "stream", fmt.Sprint(int64(1)<<i+1, "-*"), "f", text, "g", "")
		if i == 0 {
			c.Must("DEL", "stream")
		}
	}
	for _, size := range []int{63, 64, 100, 101, 128, 129, 512, 513, 16383, 16384} {
		n := strconv.Itoa(size)
		var pipeline []byte
		for i := range size {
			m := strconv.Itoa(i)
			for _, args := range [][]string{
				{"RPUSH", "long" + n, m}, {"SADD", "ints" + n, m}, {"SADD", "words" + n, "w" + m},
				{"HSET", "fields" + n, m, m}, {"ZADD", "ranks" + n, m + ".5", m}, {"XADD", "events" + n, "1-*", "f", m},
			} {
				pipeline = resp.AppendCommand(pipeline, args...)
			}
		}
		c.SendRaw(string(pipeline))
		for range 6 * size {
			c.Receive()
		}
	}
	if version := throughUs(t, server); version != "REDIS0009" {
		t.Errorf("plain data is written as %s", version)
	}
}

func TestFilesOfSeededTrafficRoundTrip(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	c := server.Client(t)
	fieldTTLs := !c.Must("COMMAND", "INFO", "hpexpireat").At(0).IsNull()
	c.Must("FUNCTION", "LOAD", "#!lua name=lib\nredis.register_function('f', function() return 1 end)")
	for seed := range uint64(4) {
		g := traffic.New(seed, traffic.Options{Keys: 60, Databases: 3, FieldTTLs: fieldTTLs && seed > 1})
		for range 3000 {
			c.Do(g.Next()...)
		}
		c.Must("SET", "anchor", "1")
		want := "REDIS0010"
		if fieldTTLs && seed > 1 {
			c.Must("HSET", "timed", "a", "1", "b", "2", "c", "3")
			c.Must("HPEXPIRE", "timed", "1000000", "FIELDS", "2", "a", "c")
			want = "REDIS0012"
		}
		if version := throughUs(t, server); version != want {
			t.Errorf("seed %d is written as %s, want %s", seed, version, want)
		}
	}
}

func moduleFile(body string) []byte {
	var out memFile
	w := NewWriter(&out, time.Now())
	w.raw([]byte(body))
	_, _ = w.Finish()
	return out.data
}

// The id is that of a module type named "mytype-42".
const moduleID = "\x81\x9b\x2b\x72\xa5\xef\xb8\xd8\x00"

func TestModuleValuesPassThroughUnread(t *testing.T) {
	value := moduleID + "\x02\x05" + "\x05\x02hi" + "\x03abcd" + "\x04abcdefgh" + "\x01\x07" + "\x00"
	again, ks, err := convert(moduleFile("\xfe\x00\x07\x01k" + value + "\x00\x01s\x01v"))
	if err != nil {
		t.Fatal(err)
	}
	it, _ := ks.Get(0, []byte("k"))
	decoded, err := DecodeDump(it.Value.Bytes())
	if err != nil || decoded.Type() != shadow.Opaque || !bytes.HasPrefix(decoded.Bytes(), []byte("\x07"+value)) ||
		!bytes.Contains(again, []byte("\x07\x01k"+value)) || ks.TypeOf(0, []byte("s")) != shadow.String {
		t.Errorf("the value became %q, %v", decoded.Bytes(), err)
	}
}

func TestWhatIsNotUnderstoodIsRefusedByName(t *testing.T) {
	for name, data := range map[string][]byte{
		"RDB version 13":     []byte("REDIS0013\xff"),
		"Valkey's RDB":       []byte("VALKEY080\xff"),
		"value type 26":      moduleFile("\x1a\x01k"),
		"value type 24":      moduleFile("\x18\x01k"),
		"module mytype-42":   moduleFile("\xf7" + moduleID),
		"release candidates": moduleFile("\xf6"),
	} {
		if _, _, err := convert(data); !errors.Is(err, errors.ErrUnsupported) || !strings.Contains(err.Error(), name) {
			t.Errorf("%s: %v", name, err)
		}
	}
	err := NewWriter(&memFile{}, time.Now()).Item(shadow.Item{Key: []byte("k"), Value: shadow.OpaqueValue([]byte("\x63 a later type"))})
	if !errors.Is(err, errors.ErrUnsupported) {
		t.Errorf("writing a value of a later version gave %v", err)
	}
}

func FuzzFile(f *testing.F) {
	paths, _ := filepath.Glob("../../test/testdata/samples/*/dump.rdb")
	for _, path := range paths {
		data, err := os.ReadFile(path)
		if err != nil {
			f.Fatal(err)
		}
		f.Add(data[:len(data)-crcSize])
	}
	f.Add([]byte("REDIS0009\xfe\x00\x07\x01k" + moduleID + "\x05\x02hi\x00\xff"))
	f.Fuzz(func(t *testing.T, data []byte) {
		// A checksum of zero is none, which lets changed input get to its end.
		ours, first, err := convert(append(bytes.Clone(data), make([]byte, crcSize)...))
		if err != nil {
			return
		}
		if _, second, err := convert(ours); err != nil || len(first.Compare(second, 0)) > 0 {
			t.Fatalf("what was read does not survive writing: %v", err)
		}
	})
}

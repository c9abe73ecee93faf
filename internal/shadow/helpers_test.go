package shadow

import (
	"bytes"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/aofproxy/aofproxy/internal/command"
	"github.com/aofproxy/aofproxy/internal/redistest"
	"github.com/aofproxy/aofproxy/internal/resp"
)

func toArgs(words ...string) [][]byte {
	args := make([][]byte, len(words))
	for i, word := range words {
		args[i] = []byte(word)
	}
	return args
}

func toWords(args [][]byte) []string {
	words := make([]string, len(args))
	for i, arg := range args {
		words[i] = string(arg)
	}
	return words
}

func applyWords(k *Keyspace, db int, reply resp.Reply, f Flight, words ...string) Outcome {
	args := toArgs(words...)
	return k.Apply(db, command.Lookup(args), args, reply, f)
}

func splitRecords(t testing.TB, records []byte) (commands [][][]byte) {
	t.Helper()
	for len(records) > 0 {
		var scanner resp.Scanner
		n, err := scanner.Scan(records)
		if n == 0 || err != nil {
			t.Fatalf("the records are not whole commands: %.80q", records)
		}
		commands = append(commands, resp.Split(records[:n], nil))
		records = records[n:]
	}
	return commands
}

func replayRecords(t testing.TB, r *Replayer, records []byte) {
	t.Helper()
	for _, args := range splitRecords(t, records) {
		if resp.Is(args[0], "multi") || resp.Is(args[0], "exec") {
			continue
		}
		if err := r.Replay(args, 0); err != nil {
			t.Fatalf("replaying %.200q: %v", args, err)
		}
	}
}

func mustReplay(t testing.TB, r *Replayer, words ...string) {
	t.Helper()
	if err := r.Replay(toArgs(words...), 0); err != nil {
		t.Fatalf("replaying %.200q: %v", words, err)
	}
}

// describe gives an item in the form of redistest.Contents.
func describe(it Item) (string, redistest.Entry) {
	var parts, expiring []string
	switch v := it.Value; v.Type() {
	case String, Opaque:
		parts = append(parts, strconv.Quote(string(v.Bytes())))
	case List, Set:
		for element := range v.Elements() {
			parts = append(parts, strconv.Quote(string(element)))
		}
	case Hash:
		for field, value := range v.Fields() {
			if deadline := v.FieldDeadline(field); deadline != 0 {
				expiring = append(expiring, fmt.Sprintf("%q=%q %d", field, value, deadline))
			} else {
				parts = append(parts, fmt.Sprintf("%q=%q", field, value))
			}
		}
	case ZSet:
		for member, score := range v.Scored() {
			parts = append(parts, fmt.Sprintf("%q=%v", member, score+0))
		}
	case Stream:
		parts = describeStream(v)
	}
	if typ := it.Value.Type(); typ == Set || typ == Hash {
		slices.Sort(parts)
	}
	e := redistest.Entry{Type: it.Value.Type().String(), Value: strings.Join(parts, " "), Deadline: it.Deadline}
	e.Timed = strings.Join(slices.Sorted(slices.Values(expiring)), "\n")
	if e.Deadline == 0 {
		e.Deadline = -1
	}
	return fmt.Sprintf("%d %s", it.DB, it.Key), e
}

func allItems(k *Keyspace) (items []Item) {
	for cursor, more := (Cursor{}), true; more; more = cursor != (Cursor{}) {
		var keys []Key
		keys, cursor = k.Scan(cursor)
		for _, key := range keys {
			it, _ := k.Get(key.DB, []byte(key.Name))
			items = append(items, it)
		}
	}
	return items
}

func contents(k *Keyspace) redistest.Contents {
	all := redistest.Contents{}
	for _, it := range allItems(k) {
		name, e := describe(it)
		all[name] = e
	}
	for name, code := range k.libraries {
		all["library "+name] = redistest.Entry{Type: "library", Value: string(code), Deadline: -1}
	}
	return all
}

func requireSame(t testing.TB, what string, want, got redistest.Contents) {
	t.Helper()
	if !maps.Equal(want, got) {
		t.Fatalf("%s: %d keys, want %d\n%s", what, len(got), len(want), redistest.Diff(want, got))
	}
}

// rewritten returns the commands that build all that k holds.
func rewritten(k *Keyspace) (log []byte) {
	for _, code := range k.libraries {
		log = resp.AppendCommand(log, "FUNCTION", "LOAD", string(code))
	}
	for _, it := range allItems(k) {
		log = resp.AppendCommand(log, "SELECT", strconv.Itoa(it.DB))
		log, _ = it.AppendCommands(log, func(buf []byte) ([]byte, error) { return buf, nil })
	}
	return log
}

// loadedByServer returns what a real server makes of a log, none of whose commands may fail.
func loadedByServer(t testing.TB, log []byte) redistest.Contents {
	t.Helper()
	dir := t.TempDir()
	if err := os.WriteFile(filepath.Join(dir, "appendonly.aof"), log, 0o600); err != nil {
		t.Fatal(err)
	}
	server := redistest.StartIn(t, dir, "--appendonly", "yes")
	defer server.Kill()
	if strings.Contains(server.Log(), "CRITICAL") {
		t.Fatalf("a record failed:\n%s", server.Log())
	}
	return redistest.Dump(t, server.Addr)
}

// reread does what the proxy does for keys in doubt, on a connection that
// speaks RESP2.
func reread(c *redistest.Client, keys []Key) (items []Item) {
	for _, key := range keys {
		c.Must("SELECT", strconv.Itoa(key.DB))
		it := Item{DB: key.DB, Key: []byte(key.Name), Value: readValue(c, key.Name)}
		switch deadline, _ := c.Must("PEXPIRETIME", key.Name).Int(); {
		case deadline == -2:
			it.Value = Value{}
		case deadline > 0:
			it.Deadline = deadline
		}
		items = append(items, it)
	}
	return items
}

func readValue(c *redistest.Client, key string) Value {
	build := func(t Type, width int, read ...string) Value {
		b := NewBuilder(t)
		for group := range slices.Chunk(c.Must(read...).Slice(), width) {
			switch t {
			case ZSet:
				score, _ := resp.ParseFloat(group[1].Bytes())
				b.AddScored(group[0].Bytes(), score)
			default:
				b.Add(group[0].Bytes())
			}
		}
		return b.Value()
	}
	switch c.Must("TYPE", key).Text() {
	case "none":
		return Value{}
	case "string":
		return StringValue(bytes.Clone(c.Must("GET", key).Bytes()))
	case "list":
		return build(List, 1, "LRANGE", key, "0", "-1")
	case "set":
		return build(Set, 1, "SMEMBERS", key)
	case "zset":
		return build(ZSet, 2, "ZRANGE", key, "0", "-1", "WITHSCORES")
	}
	v, _ := DumpDecoder(c.Must("DUMP", key).Bytes()) // None, if the key expired just now
	return v
}

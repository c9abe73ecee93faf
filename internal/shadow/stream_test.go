package shadow

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/aofproxy/aofproxy/internal/redistest"
	"github.com/aofproxy/aofproxy/internal/resp"
	"github.com/aofproxy/aofproxy/internal/traffic"
)

// describeStream gives a stream in the form of redistest.Contents.
func describeStream(v Value) []string {
	info := v.StreamInfo()
	parts := []string{fmt.Sprintf("last-generated-id=%s max-deleted-entry-id=%s entries-added=%d", info.Last, info.MaxDeleted, info.Added)}
	for id, fields := range v.Entries() {
		var pairs []string
		for pair := range slices.Chunk(fields, 2) {
			pairs = append(pairs, fmt.Sprintf("%q=%q", pair[0], pair[1]))
		}
		parts = append(parts, fmt.Sprint(id.String(), pairs))
	}
	for g := range v.Groups() {
		read := ""
		if g.Read != UnknownRead {
			read = strconv.FormatInt(g.Read, 10)
		}
		parts = append(parts, fmt.Sprintf("group %q at %s read %q", g.Name, g.Last, read))
		for p := range g.Pending() {
			parts = append(parts, fmt.Sprintf("pending %s %q x%d", p.ID, p.Consumer, p.Count))
		}
		for consumer := range g.Consumers() {
			parts = append(parts, fmt.Sprintf("consumer %q", consumer))
		}
	}
	return parts
}

// requireMatch compares a key with a server's, the times within it included.
func requireMatch(t *testing.T, what string, c *redistest.Client, held Item) {
	t.Helper()
	if got := reread(c, []Key{{held.DB, string(held.Key)}})[0]; !held.Value.Matches(got.Value) {
		_, ours := describe(held)
		_, theirs := describe(got)
		t.Fatalf("%s: %.20q differs, perhaps only in a time:\n shadow %.2000v\n server %.2000v", what, held.Key, ours, theirs)
	}
}

func isStreamWrite(words []string) bool {
	return strings.EqualFold(words[0][:1], "x") || len(words) == 2 && words[0] == "DEL"
}

// A server's own log loses some of what it held, so the judge is a server that loaded it.
func TestReplayOfAServersOwnLog(t *testing.T) {
	server := redistest.Start(t, "--appendonly", "yes", "--appendfsync", "no")
	c := server.Client(t)
	g := traffic.New(3, traffic.Options{Keys: 2, FieldTTLs: c.HasFieldTTLs()})
	for sent := 0; sent < 3000; {
		if words := g.Next(); isStreamWrite(words) || strings.EqualFold(words[0][:1], "h") {
			c.Do(words...)
			sent++
		}
	}
	log, err := os.ReadFile(filepath.Join(server.Dir, "appendonlydir", "appendonly.aof.1.incr.aof"))
	if err != nil {
		t.Fatal(err)
	}
	k := New()
	replayRecords(t, k.Replayer(), log)
	requireSame(t, "the replayed log", loadedByServer(t, log), contents(k))
}

// These are forms of Redis 6.2 that later servers do not write.
func TestReplayOfOldStreamRecords(t *testing.T) {
	var log []byte
	for _, line := range []string{
		"XADD s MAXLEN 0 0-1 x y", "XSETID s 4-0", "xadd s maxlen = 9 limit 1 5-0 f v", "xadd s 6-0 f v", "xadd s 7-0 f v",
		"xgroup create s g $", "XGROUP SETID s g 5-0", "XCLAIM s g c 0 6-0 TIME 1000 RETRYCOUNT 1 FORCE JUSTID LASTID 6-0",
		"xtrim s minid = 7-0 limit 1", "XCLAIM s g d 0 6-0 TIME 2000 RETRYCOUNT 2 FORCE JUSTID LASTID 6-0", "XGROUP CREATECONSUMER s g d",
	} {
		log = resp.AppendCommand(log, strings.Fields(line)...)
	}
	k := New()
	replayRecords(t, k.Replayer(), log)
	requireSame(t, "the replayed log", loadedByServer(t, log), contents(k))
}

func TestWhatBlockedReadersAsk(t *testing.T) {
	k, key := New(), []byte("s")
	for _, step := range []struct{ line, want string }{
		{"SET s v", "0-0 false, false false"},
		{"DEL s", "0-0 false, false false"},
		{"XADD s 1-1 f v", "1-1 true, false false"},
		{"XGROUP CREATE s g 0", "1-1 true, true true"},
		{"XREADGROUP GROUP g c STREAMS s >", "1-1 true, false true"},
		{"XADD s 2-2 f v", "2-2 true, true true"},
		{"XDEL s 2-2", "2-2 true, false true"},
	} {
		mustReplay(t, k.Replayer(), strings.Fields(step.line)...)
		last, isStream := k.LastStreamID(0, key)
		behind, exists := k.GroupIsBehind(0, key, []byte("g"))
		if got := fmt.Sprintf("%v %v, %v %v", last, isStream, behind, exists); got != step.want {
			t.Errorf("after %s: got %s, want %s", step.line, got, step.want)
		}
	}
}

func TestStreamsAgreeWithAServer(t *testing.T) {
	for seed := range uint64(2 * *seeds) {
		r := newRig(t, seed, strconv.Itoa(2+int(seed%2)), traffic.Options{Keys: 1, ShortTTLs: true})
		r.wanted = isStreamWrite
		for step := range 1500 {
			spec, args, reply, f := r.send()
			if r.apply(r.k, spec, args, reply, f); r.k.Open() {
				t.Fatalf("seed %d, step %d: %.60q gave %.200q: doubts %v", seed, step, args, reply, r.k.Stats().Doubts)
			}
			if r.settle(); step%7 == 0 && spec.Name != "del" {
				held, _ := r.k.Get(r.db, spec.Keys(args, nil)[0])
				requireMatch(t, fmt.Sprintf("seed %d, step %d: %.60q", seed, step, args), r.reader, held)
			}
		}
		r.check()

		// A restore over the wire keeps the times of delivery too.
		restored := redistest.Start(t).Client(t)
		for _, args := range splitRecords(t, rewritten(r.k)) {
			restored.Must(toWords(args)...)
		}
		for _, held := range allItems(r.k) {
			requireMatch(t, "restored", restored, held)
		}
	}
}

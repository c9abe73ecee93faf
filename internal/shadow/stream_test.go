package shadow

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/aofproxy/aofproxy/internal/redistest"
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

func TestStreamsAgreeWithAServer(t *testing.T) {
	for seed := range uint64(2 * *seeds) {
		r := newRig(t, seed, strconv.Itoa(2+int(seed%2)), traffic.Options{Keys: 1, ShortTTLs: true})
		r.wanted = func(words []string) bool {
			return strings.EqualFold(words[0][:1], "x") || len(words) == 2 && words[0] == "DEL"
		}
		for step := range 2500 {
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

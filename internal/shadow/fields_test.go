package shadow

import (
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/aofproxy/aofproxy/internal/command"
	"github.com/aofproxy/aofproxy/internal/redistest"
	"github.com/aofproxy/aofproxy/internal/traffic"
)

func hasLongFieldTTL(v Value) bool {
	for _, deadline := range v.FieldDeadlines() {
		if deadline > time.Now().Add(time.Minute).UnixMilli() {
			return true
		}
	}
	return false
}

// A few fields with lives of milliseconds, so that commands meet them expiring,
// expired and not yet swept, and hashes that have nothing else.
func TestShortFieldTTLsLeaveTheLogExact(t *testing.T) {
	for seed := range uint64(*seeds) {
		r := newRig(t, seed, "2", traffic.Options{FieldTTLs: true})
		if !r.fieldTTLs {
			t.Skip("the server has no field TTLs")
		}
		pick := func(choices string) string {
			all := strings.Split(choices, ",")
			return all[r.rng.IntN(len(all))]
		}
		var latest int64
		for step := range 6000 {
			line := pick("HSET K F 1,HSET K F 0 F 2,HSETNX K F 1,HINCRBY K F 2,HINCRBYFLOAT K F 1,HDEL K F,HPERSIST K FIELDS 1 F," +
				"HPEXPIRE K T FIELDS 1 F,HPEXPIRE K T FIELDS 3 a b c,HPEXPIRE K T C FIELDS 2 F F,*")
			if line == "*" {
				line = pick("PEXPIRE K T,PEXPIRE K 900000,PEXPIRE K 900000,PERSIST K,RENAME K K,COPY K K REPLACE,DEL K,SETNX K 1,SET K 1 KEEPTTL")
			}
			words := strings.Fields(line)
			for i, word := range words {
				if choices, ok := map[string]string{"K": "x,y,z", "F": "a,b,c", "T": "1,1,2,3,900000", "C": "NX,XX,GT,LT"}[word]; ok {
					words[i] = pick(choices)
				}
			}
			// Redis 7.4.1 may crash after moving a hash that has no field TTL left.
			if held, _ := r.k.Get(0, []byte(words[1])); (words[0] == "RENAME" || words[0] == "COPY") && !hasLongFieldTTL(held.Value) {
				continue
			}
			f := Flight{Sent: time.Now().UnixMilli()}
			reply := r.client.Do(words...)
			latest = max(latest, time.Now().UnixMilli()+r.rng.Int64N(8)/7)
			f.Answered = latest
			args := toArgs(words...)
			r.k.Apply(0, command.Lookup(args), args, reply, f)
			if r.settle(); step%50 == 0 {
				r.k.Expire(f.Sent)
			}
			if step%10 == 0 {
				if diff := redistest.Diff(r.reader.Dump(), contents(r.k)); diff != "" {
					t.Fatalf("seed %d, step %d: %q gave %q:\n%s", seed, step, words, reply, diff)
				}
			}
			if r.k.TypeOf(0, args[1]) == String {
				r.client.Must("DEL", words[1])
				r.k.Drop(0, args[1])
			}
		}
		r.settle()
		if stats := r.k.Stats(); stats.Doubts[Contradiction] > 0 || stats.Doubts[Unmirrored] > 0 || stats.Expired == 0 {
			t.Fatalf("seed %d: %+v", seed, stats)
		}
		r.check()
	}
}

func TestFieldsExpireInBoundedSlices(t *testing.T) {
	const fields, hashes = 1500, 1000
	k := New()
	r := k.Replayer()
	mustReplay(t, r, "HSET", "huge", "lasting", "v")
	for i := range fields {
		n := strconv.Itoa(i)
		mustReplay(t, r, "HSET", "huge", n, "v")
		mustReplay(t, r, "HPEXPIREAT", "huge", strconv.Itoa(1+i), "FIELDS", "1", n)
		if i < hashes {
			mustReplay(t, r, "HSET", n, "early", "v", "late", "v")
			mustReplay(t, r, "HPEXPIREAT", n, "10", "FIELDS", "1", "early")
			mustReplay(t, r, "HPEXPIREAT", n, "9000", "FIELDS", "1", "late")
		}
	}
	if live, _ := k.Live(9001); live != 1 {
		t.Errorf("%d keys are live when only one has a field left", live)
	}
	for _, step := range []struct{ horizon, fields, keys int }{{8000, fields + hashes, 1 + hashes}, {9001, hashes, 1}} {
		total := 0
		for more := true; more; {
			more = k.Expire(int64(step.horizon))
			removed := 0
			for _, args := range splitRecords(t, k.Records()) {
				if string(args[0]) == "HDEL" {
					removed += len(args) - 2
				}
			}
			if total += removed; removed > 2*sweepFields {
				t.Fatalf("one slice removed %d fields", removed)
			}
		}
		if total != step.fields || k.Stats().Keys != step.keys {
			t.Errorf("%+v: %d fields went, and %d keys are left", step, total, k.Stats().Keys)
		}
	}
	if r, _ := k.peek(0, []byte("huge")); r.boxed() {
		t.Error("a small hash without deadlines is not packed again")
	}
}

// Expiry is off in a replay, whatever the time.
func TestReplayOfWhatRedisPropagatesForFields(t *testing.T) {
	k := New()
	r := k.Replayer()
	for _, line := range []string{
		"HSET h a 1 b 2 c 3 d 4", "hpexpireat h 50 NX FIELDS 4 a b c d", "HPEXPIREAT h 70 GT FIELDS 1 a",
		"hincrby h a 1", "hpersist h FIELDS 1 b", "HSET h c 3.5", "HDEL h d",
	} {
		if err := r.Replay(toArgs(strings.Fields(line)...), 1000); err != nil {
			t.Fatalf("%s: %v", line, err)
		}
	}
	want := redistest.Entry{Type: "hash", Value: `"b"="2" "c"="3.5"`, Timed: `"a"="2" 70`, Deadline: -1}
	requireSame(t, "the hash", redistest.Contents{"0 h": want}, contents(k))
	it, _ := k.Get(0, []byte("h"))
	for field, deadline := range it.Value.FieldDeadlines() {
		if !slices.Equal(field, []byte("a")) || deadline != 70 {
			t.Errorf("%q has the deadline %d", field, deadline)
		}
	}
}

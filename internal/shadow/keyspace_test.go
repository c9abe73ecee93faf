package shadow

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/aofproxy/aofproxy/internal/command"
	"github.com/aofproxy/aofproxy/internal/resp"
	"github.com/aofproxy/aofproxy/internal/traffic"
)

var replyOK = resp.Reply("+OK\r\n")

func stringItem(key, value string, deadline int64) Item {
	return Item{Key: []byte(key), Value: StringValue([]byte(value)), Deadline: deadline}
}

func requireRecords(t *testing.T, k *Keyspace, want string) {
	t.Helper()
	var got []string
	for _, args := range splitRecords(t, k.Records()) {
		got = append(got, quote(args))
	}
	if strings.Join(got, "; ") != want {
		t.Fatalf("records %q, want %q", got, want)
	}
}

func TestRecordsLeaveTheOpenTransaction(t *testing.T) {
	k := New()
	applyWords(k, 0, replyOK, Flight{}, "SET", "a", "1")
	k.Begin()
	applyWords(k, 0, replyOK, Flight{}, "SET", "b", "2")
	requireRecords(t, k, "SELECT 0; SET a 1")
	k.Begin()
	applyWords(k, 1, resp.Reply(":7\r\n"), Flight{}, "INCR", "wrong")
	applyWords(k, 1, replyOK, Flight{}, "SET", "c", "3")
	k.End()
	k.End()
	requireRecords(t, k, "")
	k.Settle([]Item{{DB: 1, Key: []byte("wrong"), Value: StringValue([]byte("7"))}})
	requireRecords(t, k, "MULTI; SET b 2; SELECT 1; SET c 3; SET wrong 7; EXEC")
	k.ForgetSelect()
	applyWords(k, 1, replyOK, Flight{}, "SET", "c", "4")
	requireRecords(t, k, "SELECT 1; SET c 4")
}

func TestAnUnknownOptionIsDoubt(t *testing.T) {
	k := New()
	if outcome := applyWords(k, 0, replyOK, Flight{}, "SET", "k", "v", "IFEQ", "u"); outcome != Doubted || k.Stats().Doubts[Unmirrored] != 1 {
		t.Fatalf("outcome %d, %+v", outcome, k.Stats())
	}
}

func TestDoubtAfterTheReadingBeganIsNotSettledByIt(t *testing.T) {
	k := New()
	k.Doubt(0, []byte("k"), Audit)
	k.Doubted()
	k.Doubt(0, []byte("k"), Eviction)
	k.Settle([]Item{stringItem("k", "evicted since", 0)})
	if left := k.Doubted(); !k.Open() || !slices.Equal(left, []Key{{0, "k"}}) {
		t.Fatalf("open %v, doubted %v", k.Open(), left)
	}
	k.Settle([]Item{{Key: []byte("k")}})
	if requireRecords(t, k, ""); k.Open() {
		t.Fatal("still open")
	}
}

func TestExpiryWorksInBoundedSlices(t *testing.T) {
	const n = 30000
	k := New()
	for i := range n {
		it := stringItem(strconv.Itoa(i), "v", int64(i%3*1000))
		it.DB = i % 2
		k.Put(it)
	}
	for horizon, want := range []int{1000: 0, 1001: n / 3, 2000: 0, 2001: n / 3} {
		if horizon%1000 > 1 {
			continue
		}
		before := k.Stats().Keys
		live, _ := k.Live(int64(horizon))
		logged := 0
		for more := true; more; {
			more = k.Expire(int64(horizon))
			slice := strings.Count(string(k.Records()), "DEL")
			if logged += slice; slice > sweepBudget/2+segmentRecords {
				t.Fatalf("one slice expired %d keys", slice)
			}
		}
		if after := k.Stats().Keys; logged != want || before-after != want || live != after {
			t.Fatalf("horizon %d: %d logged, %d to %d keys, %d live; want %d gone", horizon, logged, before, after, live, want)
		}
	}
	if s := k.Stats(); s.Expiring != 0 || s.Expired != 2*n/3 || len(allItems(k)) != n/3 {
		t.Fatalf("%+v", s)
	}
}

func TestScanSurvivesGrowthAndShrinkage(t *testing.T) {
	const stable = 3000
	k := New()
	for i := range stable {
		k.Put(stringItem("stable:"+strconv.Itoa(i), "v", 0))
	}
	seen := map[string]bool{}
	for cursor, step := (Cursor{}), 0; step == 0 || cursor != (Cursor{}); step++ {
		var keys []Key
		keys, cursor = k.Scan(cursor)
		for _, key := range keys {
			if strings.HasPrefix(key.Name, "stable:") {
				seen[key.Name] = true
			}
		}
		for i := 0; i < 5000 && step < 12; i++ {
			it := stringItem(strconv.Itoa(i), strings.Repeat("v", 400), 0)
			if step%4 == 3 {
				it.Value = Value{}
			}
			k.Put(it)
		}
	}
	if len(seen) != stable {
		t.Fatalf("saw %d of %d keys", len(seen), stable)
	}
}

func TestReplayKeepsExpiredKeys(t *testing.T) {
	k := New()
	r := k.Replayer()
	for _, line := range []string{"SET n 10", "PEXPIREAT n 1", "INCR n", "PERSIST n", "set f 1.1 ex 5", "incrbyfloat f 2.2"} {
		if err := r.Replay(toArgs(strings.Fields(line)...), 1000); err != nil {
			t.Fatal(err)
		}
	}
	for _, want := range []Item{stringItem("n", "11", 0), stringItem("f", "3.3", 6000)} {
		if got, _ := k.Get(0, want.Key); !sameItem(got, want) {
			t.Errorf("%s is %q until %d", want.Key, got.Value.Bytes(), got.Deadline)
		}
	}
}

func TestReplayOfRestore(t *testing.T) {
	k := New()
	r := k.Replayer()
	mustReplay(t, r, "RESTORE", "opaque", "0", "payload")
	damaged := errors.New("damaged")
	k.SetDecoder(func(payload []byte) (Value, error) {
		if string(payload) == "bad" {
			return Value{}, damaged
		}
		return StringValue(payload), nil
	})
	mustReplay(t, r, "SET", "k", "old")
	mustReplay(t, r, "restore", "k", "77", "4", "REPLACE", "ABSTTL", "IDLETIME", "5")
	mustReplay(t, r, "INCR", "k")
	if got, _ := k.Get(0, []byte("k")); !sameItem(got, stringItem("k", "5", 77)) || k.TypeOf(0, []byte("opaque")) != Opaque {
		t.Errorf("got %q until %d", got.Value.Bytes(), got.Deadline)
	}
	if err := r.Replay(toArgs("RESTORE", "other", "0", "bad"), 0); !errors.Is(err, damaged) {
		t.Errorf("a damaged payload gave %v", err)
	}
}

func TestReplayNamesWhatItCannotLoad(t *testing.T) {
	r := New().Replayer()
	mustReplay(t, r, "SADD", "set", "a", "b")
	mustReplay(t, r, "RESTORE", "opaque", "0", "payload")
	for line, want := range map[string]string{
		"":                           "empty command",
		"NOSUCH k":                   `"NOSUCH" cannot be loaded`,
		"PFDEBUG TODENSE k":          "pfdebug cannot be loaded",
		"SET k":                      "wrong number of arguments",
		"SELECT -1":                  "select cannot be loaded",
		"INCR set":                   "another type",
		"SPOP set":                   "chance",
		"LPUSH opaque a":             "could not be decoded",
		"RESTORE set 0 p":            "taken",
		"SETRANGE k 9999999999999 v": "not understood",
	} {
		if err := r.Replay(toArgs(strings.Fields(line)...), 0); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gave %v, want %q", line, err, want)
		}
	}
}

// Whatever a log or a backend says, the shadow must not panic, and its log must
// still load to what it holds.
func TestMangledCommandsAndRepliesKeepTheLogInStep(t *testing.T) {
	var (
		rng     = rand.New(rand.NewPCG(8, 9))
		g       = traffic.New(8, traffic.Options{Keys: 2, Databases: databases, ShortTTLs: true, FieldTTLs: true})
		odd     = []string{"", "0", "-1", "3", "9223372036854775807", "-9223372036854775808", "inf", "-0", "(", "COUNT", "DB", "LIMIT", "WEIGHTS"}
		replies = []string{"+OK\r\n", ":0\r\n", ":1\r\n", ":2\r\n", "$-1\r\n", "_\r\n", "*0\r\n", "$1\r\n1\r\n", "*1\r\n$1\r\na\r\n", "-WRONGTYPE x\r\n"}
	)
	k, loose, replayed := New(), New(), New()
	follower := replayed.Replayer()
	for step := range int64(8001) {
		words := g.Next()
		switch i := rng.IntN(len(words)); {
		case i == 0:
		case step%3 == 0:
			words[i] = odd[rng.IntN(len(odd))]
		case step%3 == 1:
			words = slices.Delete(words, i, i+1)
		}
		args := toArgs(words...)
		_ = loose.Replayer().Replay(args, step) // most are refused

		if spec := command.Lookup(args); spec != nil { // else its subcommand was mangled
			k.Apply(0, spec, args, resp.Reply(replies[rng.IntN(len(replies))]), Flight{step, step + 3})
		}
		if step%2 == 0 {
			k.Unmeasured()
			var items []Item
			for _, key := range k.Doubted() {
				it, _ := loose.Get(key.DB, []byte(key.Name))
				items = append(items, it)
			}
			k.Settle(items)
			replayRecords(t, follower, k.Records())
		}
		if step%2000 == 0 {
			requireSame(t, fmt.Sprint("step ", step), contents(k), contents(replayed))
		}
	}
}

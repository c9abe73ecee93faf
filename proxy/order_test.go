package proxy

import (
	"bytes"
	"slices"
	"strconv"
	"testing"

	"pgregory.net/rapid"
)

func keyList(names ...string) (keys [][]byte) {
	for _, name := range names {
		keys = append(keys, []byte(name))
	}
	return keys
}

func TestAReadWaitsOnlyForWritesThatItCouldHaveSeen(t *testing.T) {
	l := newLedger()
	const other = "b"
	l.next()
	l.touch(keyList("a"))
	if a, b, all := l.seenBy(keyList("a")), l.seenBy(keyList(other)), l.seenBy(nil); a != 1 || b != 0 || all != 1 {
		t.Errorf("after a write to a: reads of a, another key and all need %d, %d, %d", a, b, all)
	}
	l.next()
	l.touch(nil)
	if got := l.seenBy(keyList(other)); got != 2 {
		t.Errorf("after a write that names no key, a read needs %d", got)
	}
}

func TestNoReadWaitsForAnotherKeysWrite(t *testing.T) {
	const keys, unsafe = 300_000, 50_000
	l := newLedger()
	name := func(i int) [][]byte { return keyList(strconv.Itoa(i)) }
	for i := range keys {
		l.safe = seq(max(i-unsafe, 0))
		l.next()
		l.touch(name(i))
	}
	for i := range 2 * keys {
		want := seq(i + 1)
		if got := l.seenBy(name(i)); (want > l.safe && i < keys) != (got > l.safe) || (got > l.safe && got != want) {
			t.Fatalf("a read of key %d needs %d, and %d is safe", i, got, l.safe)
		}
	}
	if len(l.recent.slots) > 8*unsafe {
		t.Errorf("%d slots hold %d writes", len(l.recent.slots), unsafe)
	}
}

func TestAWriteThatChangedNothingHoldsNoRead(t *testing.T) {
	l, key := newLedger(), keyList("a")
	l.next()
	l.touch(key)
	l.untouch(key, l.next(), l.touch(key))
	if got := l.seenBy(key); got != 1 {
		t.Errorf("a read needs %d, want the write before", got)
	}
	clean, before := l.next(), l.touch(key)
	l.next()
	l.touch(key)
	if l.untouch(key, clean, before); l.seenBy(key) != 4 {
		t.Errorf("a read needs %d, want the write behind", l.seenBy(key))
	}
}

func TestWritesAreSafeOnceTheirRecordsAreReleased(t *testing.T) {
	l := newLedger()
	l.sent, l.answered = 5, 2
	l.log(100)
	l.answered = 4
	l.log(200)
	if l.release(99) || l.safe != 0 {
		t.Errorf("safe is %d before any release", l.safe)
	}
	if !l.release(199) || l.safe != 2 {
		t.Errorf("safe is %d after the first batch", l.safe)
	}
	if !l.release(300) || l.safe != 4 || l.settled() {
		t.Errorf("safe is %d with one write unanswered", l.safe)
	}
}

// The model is a list of replies, which leave from the front while their need is met.
func TestOutboxReleasesInOrderAndNeverEarly(t *testing.T) {
	type reply struct {
		data []byte
		need seq
	}
	rapid.Check(t, func(t *rapid.T) {
		var o outbox
		var model []reply
		var due []byte
		var safe seq
		t.Repeat(map[string]func(*rapid.T){
			"add": func(t *rapid.T) {
				r := reply{rapid.SliceOfN(rapid.Byte(), 1, 40).Draw(t, "data"), seq(rapid.Uint64Range(0, uint64(safe)+4).Draw(t, "need"))}
				o.add(r.data, r.need)
				model = append(model, r)
			},
			"release": func(*rapid.T) { safe++ },
			"send": func(t *rapid.T) {
				n := rapid.IntRange(0, len(due)).Draw(t, "n")
				if rapid.Bool().Draw(t, "slowly") {
					if got := o.take(n); !bytes.Equal(got, due[:n]) {
						t.Fatalf("took %q, want %q", got, due[:n])
					}
				} else {
					o.discard(n)
				}
				due = due[n:]
			},
			"cut": func(t *rapid.T) {
				i := slices.IndexFunc(model, func(r reply) bool { return r.need > safe+2 })
				if o.cut(safe+2) != (i >= 0) {
					t.Fatalf("cut disagrees with the model, which cuts at %d", i)
				}
				if i >= 0 {
					model = model[:i]
				}
			},
			"": func(t *rapid.T) {
				for ; len(model) > 0 && model[0].need <= safe; model = model[1:] {
					due = append(due, model[0].data...)
				}
				if got := o.ready(safe); !bytes.Equal(got, due) {
					t.Fatalf("ready is %q, want %q", got, due)
				}
			},
		})
	})
}

func TestTheTurnGoesRoundInOrderOfAsking(t *testing.T) {
	var tn turn
	first, second := &link{}, &link{}
	wants := map[*client]*link{}
	var order []*link
	write := func(c *client) {
		if l := wants[c]; tn.admits(l) {
			tn.take(l)
			order = append(order, l)
		} else {
			tn.wait(l, c)
		}
	}
	for _, l := range []*link{first, first, second, first, second} {
		c := &client{}
		wants[c] = l
		write(c)
	}
	open := true
	pass := func() { tn.pass(func() bool { return open }, write) }
	expect := func(when string, want ...*link) {
		t.Helper()
		if pass(); !slices.Equal(order, want) {
			t.Fatalf("%s: %d writes went out, or in the wrong order; want %d", when, len(order), len(want))
		}
	}
	expect("with writes in flight", first, first)
	tn.answered()
	expect("with one in flight", first, first)
	tn.answered()
	open = false
	expect("while writes are not admitted", first, first)
	open = true
	expect("once free", first, first, second, second)
	tn.answered()
	tn.answered()
	expect("at last", first, first, second, second, first)
}

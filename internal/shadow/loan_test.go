package shadow

import (
	"fmt"
	"math/rand/v2"
	"strconv"
	"strings"
	"testing"
)

// Each of the collections h, s and z comes in about three parts.
const loanMembers = 1200

func loanMember(i int) string { return fmt.Sprintf("%04d%0300d", i, 0) }

// lender returns a keyspace with the even members in each collection.
func lender(t *testing.T) *Keyspace {
	k := New()
	r := k.Replayer()
	for i := range loanMembers {
		member := loanMember(2 * i)
		mustReplay(t, r, "HSET", "h", member, strconv.Itoa(i))
		mustReplay(t, r, "SADD", "s", member)
		mustReplay(t, r, "ZADD", "z", strconv.Itoa(i*7%100), member)
		mustReplay(t, r, "SET", "small:"+strconv.Itoa(i%50), "v")
	}
	mustReplay(t, r, "PEXPIREAT", "h", "5000")
	return k
}

// namingWrites has each command that says which members it changes. @ is a member, and # a number.
var namingWrites = []string{
	"HSET h @ # @ #", "HMSET h @ # @ #", "HSETNX h @ #", "HINCRBY h @ #", "HINCRBYFLOAT h @ #", "HDEL h @ @",
	"SADD s @ @", "SREM s @ @", "ZADD z # @ # @", "ZADD z CH # @", "ZADD z XX CH # @", "ZINCRBY z # @", "ZREM z @ @",
	"EXPIRE h 9", "PEXPIRE s 9000", "EXPIREAT z 9", "PEXPIREAT z 9000", "PERSIST h", "SET small:7 #",
}

func replayForm(t *testing.T, k *Keyspace, rng *rand.Rand, form string) {
	words := strings.Fields(form)
	for i, word := range words {
		switch word {
		case "@":
			words[i] = loanMember(rng.IntN(2 * loanMembers))
		case "#":
			words[i] = strconv.Itoa(rng.IntN(1000))
		}
	}
	mustReplay(t, k.Replayer(), words...)
}

// assembly puts the items of a snapshot together.
type assembly struct {
	*Keyspace
	t       *testing.T
	open    *Builder
	missing int
	parts   int
}

func (a *assembly) take(it Item) {
	if (a.missing > 0) != (it.Part != nil && !it.Part.First) && it.Value.Len() > 0 {
		a.t.Fatalf("%q came while %d elements were missing", it.Key, a.missing)
	}
	if it.Part == nil {
		a.Put(it)
		return
	}
	if a.parts++; it.Part.First {
		a.open, a.missing = NewBuilder(it.Value.Type()), it.Part.Total
	}
	for member, value := range it.Value.items.all() {
		if a.missing--; it.Value.Type() == ZSet {
			a.open.AddScored(member, scoreOf(value))
		} else {
			a.open.AddField(member, value)
		}
	}
	it.Value, it.Part = a.open.Value(), nil
	a.Put(it)
}

func TestPartsAreTheStateOfTheirInstant(t *testing.T) {
	t.Parallel()
	var even strings.Builder
	for i := 1; i < loanMembers; i++ {
		even.WriteString(" " + loanMember(2*i))
	}
	all := even.String() + " " + loanMember(0)
	want := lender(t)
	for seed, event := range [][]string{
		nil,
		{"DEL h s z"},
		{"FLUSHALL"},
		{"SWAPDB 0 1"},
		{"PEXPIREAT h 1", "SET s v", "DEL s"},
		{"RENAME h h2", "RENAME s s2", "RENAME z z2", "HSET h2 @ #", "SADD s2 @", "ZADD z2 # @"},
		{"COPY h h2", "COPY s s2", "COPY z z2"},
		{"HPEXPIREAT h 9000 FIELDS 2 @ @", "SMOVE s s2 " + loanMember(2*loanMembers-2), "ZREMRANGEBYRANK z 5 900"},
		{"ZPOPMAX z 70", "SINTERSTORE s s small:none"},
		{"HDEL h" + even.String(), "SREM s" + even.String(), "ZREM z" + even.String()},
		{"HDEL h" + all, "SREM s" + all, "ZREM z" + all},
	} {
		for _, when := range []int{0, 2, 5} {
			k, rng := lender(t), rand.New(rand.NewPCG(uint64(seed), uint64(when)))
			s, got := k.Snapshot(0), assembly{Keyspace: New(), t: t}
			s.InParts()
			var slice Slice
			for step, more := 0, true; more; step++ {
				for i := 0; step == when && i < len(event); i++ {
					replayForm(t, k, rng, event[i])
				}
				for range 100 {
					replayForm(t, k, rng, namingWrites[rng.IntN(len(namingWrites))])
				}
				more = s.Next(&slice)
				for it := range slice.Items() {
					got.take(it)
				}
			}
			s.Close()
			if differences := want.Compare(got.Keyspace, 0); len(differences) > 0 || got.missing != 0 || got.parts < 9 {
				t.Errorf("%.20q at step %d: %d parts, %d elements missing: %.5v", event, when, got.parts, got.missing, differences)
			}
		}
	}
}

func TestNewMembersDoNotKeepALoanFromEnding(t *testing.T) {
	// They come just ahead of the walk, or beyond its end.
	for _, start := range []string{loanMember(loanMembers), "beyond"} {
		k := lender(t)
		s, got := k.Snapshot(0), assembly{Keyspace: New(), t: t}
		s.InParts()
		var slice Slice
		for step, more := 0, true; more; step++ {
			if step > 20 {
				t.Fatalf("it does not end, with new members behind %.8q", start)
			}
			for i := range 2 * partBytes / 4000 {
				mustReplay(t, k.Replayer(), "SADD", "s", fmt.Sprintf("%s%02d%04000d", start, step, i))
			}
			more = s.Next(&slice)
			for it := range slice.Items() {
				got.take(it)
			}
		}
		if differences := lender(t).Compare(got.Keyspace, 0); len(differences) > 0 {
			t.Errorf("%.5v", differences)
		}
	}
}

func TestEachWriteThatNamesItsMembersIsTried(t *testing.T) {
	forms := "\n" + strings.Join(namingWrites, "\n")
	for _, m := range mirrors {
		if m != nil && m.changes != anyMember && !strings.Contains(forms, "\n"+m.verb+" ") {
			t.Errorf("%s is missing from namingWrites", m.verb)
		}
	}
}

func TestNeitherALoanNorAnOutlineMakesWritesCopyLeaves(t *testing.T) {
	k := New()
	r := k.Replayer()
	const fields = 20_000
	var writes [][][]byte
	for i := range fields {
		mustReplay(t, r, "HSET", "h", strconv.Itoa(i), strings.Repeat("x", 100))
		if i%10 == 0 {
			writes = append(writes, toArgs("HSET", "h", strconv.Itoa(i), strings.Repeat("y", 100)))
		}
	}
	held, seg := k.peek(0, []byte("h"))
	b := seg.boxes[held.boxNumber()]
	leaf := &b.value.items.tail(0)[0]
	s := k.Snapshot(0)
	s.InParts()
	if b := k.Believes(Key{Name: "h"}, false); !b.Outline || b.Value.Type() != Hash || b.Value.Len() != fields {
		t.Errorf("the belief is %+v", b)
	}
	for _, args := range writes {
		if err := r.Replay(args, 0); err != nil {
			t.Fatal(err)
		}
	}
	// A copied leaf would be a new one.
	if &b.value.items.tail(0)[0] != leaf {
		t.Error("the hash was frozen")
	}
	if !s.Pressed() {
		t.Error("a tenth of the data waits, and the snapshot is not pressed")
	}
	if s.Close(); b.loan != nil {
		t.Error("the loan outlasts its snapshot")
	}
}

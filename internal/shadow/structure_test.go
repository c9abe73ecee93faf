package shadow

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strconv"
	"testing"
)

func elementsOf(t *tree) (all []string) {
	for element := range t.all() {
		all = append(all, string(element))
	}
	return all
}

func depthOf(t *tree) int {
	if t.leaf() {
		return 1
	}
	return 1 + depthOf(&t.kids[0])
}

func TestTreeAgreesWithASliceAndKeepsItsFrozenCopies(t *testing.T) {
	type frozen struct {
		tree tree
		want []string
	}
	var (
		rng     = rand.New(rand.NewPCG(1, 2))
		live    tree
		want    []string
		copies  []frozen
		deepest int
	)
	for step := range 30000 {
		element := strconv.Itoa(step) + string(make([]byte, []int{0, 0, 40, 150, 150, 300, 2000}[rng.IntN(7)]))
		rank := []int{0, len(want), rng.IntN(len(want) + 1)}[rng.IntN(3)]
		switch op := rng.IntN(2000); {
		case op < 1300 && step%15000 < 10000 || rank == len(want):
			live.insert(rank, []byte(element), nil)
			want = slices.Insert(want, rank, element)
		case op < 1500:
			live.replace(rank, []byte(element), nil)
			want[rank] = element
		case op < 1996:
			to := min(rank+1+rng.IntN(3)*(step%15000/1000), len(want), rank+1+step%15000/10000*30)
			live.remove(rank, to)
			want = slices.Delete(want, rank, to)
		case op < 1997:
			to := rank + rng.IntN(len(want)-rank)/4
			live.remove(rank, to)
			want = slices.Delete(want, rank, to)
		default:
			copies = append(copies, frozen{live.freeze(), slices.Clone(want)})
		}
		deepest = max(deepest, depthOf(&live))
	}
	for i, c := range append(copies, frozen{live, want}) {
		if !slices.Equal(elementsOf(&c.tree), c.want) {
			t.Fatalf("copy %d of %d is wrong", i, len(copies))
		}
	}
	if deepest < 3 || len(copies) < 10 {
		t.Fatalf("the test is too weak: depth %d, %d copies", deepest, len(copies))
	}
}

func TestTextAgreesWithASliceAndKeepsItsFrozenCopies(t *testing.T) {
	rng := rand.New(rand.NewPCG(3, 4))
	for round := range 40 {
		want := bytes.Repeat([]byte("s"), []int{0, 600, pageSize, 3*pageSize + 5}[round%4])
		live := StringValue(bytes.Clone(want))
		copies, wants := []Value{live}, [][]byte{bytes.Clone(want)}
		for step := range 20 {
			patch := bytes.Repeat([]byte{byte(step + 1)}, 1+rng.IntN([]int{10, 2 * pageSize}[rng.IntN(2)]))
			offset := []int{len(want), rng.IntN(len(want) + 1), len(want) + rng.IntN(2*pageSize)}[rng.IntN(3)]
			textOf(&live).write(offset, patch)
			want = append(want, make([]byte, max(0, offset+len(patch)-len(want)))...)
			copy(want[offset:], patch)
			if step%4 == 3 {
				copies, wants = append(copies, freeze(&live)), append(wants, bytes.Clone(want))
			}
		}
		for i, v := range copies {
			chunks := bytes.Join(slices.Collect(v.Chunks()), nil)
			if !bytes.Equal(v.Bytes(), wants[i]) || !bytes.Equal(chunks, wants[i]) || !v.Equal(StringValue(wants[i])) {
				t.Fatalf("round %d: copy %d is wrong", round, i)
			}
		}
	}
	if zeroPage != [pageSize]byte{} {
		t.Fatal("the shared page of zeros was written")
	}
}

func TestAppendCommandsBoundsEachCommand(t *testing.T) {
	small, large, scores := NewBuilder(Hash), NewBuilder(List), NewBuilder(ZSet)
	for i := range 130 {
		small.AddField([]byte(strconv.Itoa(i)), []byte("v"))
		scores.AddScored([]byte(strconv.Itoa(i)), float64(i+1))
	}
	scores.AddScored([]byte("0"), math.Copysign(0, -1))
	for _, size := range []int{400 << 10, 400 << 10, 400 << 10, 2 << 20, 1} {
		large.Add(make([]byte, size))
	}
	for want, value := range map[string]Value{
		"[HSET:128 HSET:128 HSET:4 PEXPIREAT:1]":        small.Value(),
		"[RPUSH:2 RPUSH:1 RPUSH:1 RPUSH:1 PEXPIREAT:1]": large.Value(),
		"[ZADD:128 ZADD:128 ZADD:2 ZADD:2 PEXPIREAT:1]": scores.Value(),
		"[RESTORE:2 PEXPIREAT:1]":                       OpaqueValue([]byte("payload")),
		"[]":                                            NewBuilder(Set).Value(),
	} {
		it, k := Item{Key: []byte("k"), Deadline: 5, Value: value}, New()
		var got []string
		_, err := it.AppendCommands(nil, func(buf []byte) ([]byte, error) {
			args := splitRecords(t, buf)[0]
			got = append(got, fmt.Sprintf("%s:%d", args[0], len(args)-2))
			return buf[:0], k.Replayer().Replay(args, 0)
		})
		if back, _ := k.Get(0, it.Key); err != nil || fmt.Sprint(got) != want || !back.Value.Equal(value) {
			t.Errorf("got %v, error %v, equal %v; want %s", got, err, back.Value.Equal(value), want)
		}
	}

	calls, full := 0, errors.New("full")
	_, err := Item{Deadline: 5, Value: small.Value()}.AppendCommands(nil, func([]byte) ([]byte, error) {
		calls++
		return nil, full
	})
	if !errors.Is(err, full) || calls != 1 {
		t.Errorf("after an error: %v, %d calls", err, calls)
	}
}

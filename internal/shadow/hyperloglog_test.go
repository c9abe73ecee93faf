package shadow

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"strconv"
	"strings"
	"testing"

	"github.com/aofproxy/aofproxy/internal/redistest"
	"github.com/aofproxy/aofproxy/internal/resp"
)

// elementFor returns an element that offers a register this rank, by undoing the hash.
func elementFor(index, rank int) string {
	factor, inverse := uint64(murmurFactor), uint64(1)
	for range 6 {
		inverse *= 2 - factor*inverse
	}
	unshift := func(x uint64) uint64 { return x ^ x>>murmurShift }
	h := uint64(index) | uint64(1)<<hllIndexBits<<(rank-1)
	k := unshift(unshift(h)*inverse)*inverse ^ murmurSeed ^ 8*factor
	return string(binary.LittleEndian.AppendUint64(nil, unshift(k*inverse)*inverse))
}

// A stringTwin sends commands to a server, to Apply and to Replay, and holds all
// three to the same bytes after each.
type stringTwin struct {
	t                 *testing.T
	client            *redistest.Client
	applied, replayed *Keyspace
	log               []byte
}

func newStringTwin(t *testing.T) *stringTwin {
	return &stringTwin{t: t, client: redistest.Start(t).Client(t), applied: New(), replayed: New()}
}

func (w *stringTwin) do(key string, words ...string) {
	w.t.Helper()
	reply := w.client.Must(words...)
	if applyWords(w.applied, 0, reply, Flight{1, 1}, words...) == Doubted {
		w.t.Fatalf("%.40q gave %q, and doubt", words, reply)
	}
	w.log = append(w.log, w.applied.Records()...)
	mustReplay(w.t, w.replayed.Replayer(), words...)
	want := w.client.Must("GET", key).Bytes()
	for _, k := range []*Keyspace{w.applied, w.replayed} {
		if got, _ := k.Get(0, []byte(key)); !bytes.Equal(got.Value.Bytes(), want) {
			w.t.Fatalf("after %.40q:\n got %.300q\nwant %.300q", words, got.Value.Bytes(), want)
		}
	}
}

// Random elements are almost never neighbours, or of a high rank. These are.
func TestHyperLogLogsHaveTheServersBytes(t *testing.T) {
	w := newStringTwin(t)
	rng := rand.New(rand.NewPCG(1, 2))
	for round := range 30 * *seeds {
		limit := []int{0, 24, 60, 200, 3000, 20000}[round%6]
		w.client.Must("CONFIG", "SET", "hll-sparse-max-bytes", strconv.Itoa(limit))
		w.applied.SetHLLSparseLimit(limit)
		w.replayed.SetHLLSparseLimit(limit)
		key := func() string { return fmt.Sprint(round, ":", rng.IntN(3)) }
		spread := 8 << rng.IntN(7)
		for range 60 {
			target := key()
			switch n := rng.IntN(10); n {
			case 0:
				w.do(target, "PFMERGE", target, key(), key())
			case 1:
				w.do(target, "PFCOUNT", target)
			default:
				words := []string{"PFADD", target}
				for range n {
					rank := 1 + rng.IntN(2)
					if rng.IntN(150) == 0 {
						rank = []int{32, 32, 33, hllMaxRank}[rng.IntN(4)]
					}
					words = append(words, elementFor((hllRegisters+rng.IntN(spread)-spread/2)%hllRegisters, rank))
				}
				w.do(target, words...)
			}
		}
	}
	// That server has the default limit.
	requireSame(t, "a server that loaded the log", w.client.Dump(), loadedByServer(t, w.log))
}

func TestCountsAreTheServersAtEverySize(t *testing.T) {
	w := newStringTwin(t)
	for size := 1; size < 60000; size += 1 + size/2 {
		words := []string{"PFADD", "h"}
		for i := range 1 + size/2 {
			words = append(words, strings.Repeat("x", i%19)+strconv.Itoa(size+i))
		}
		w.do("h", words...)
		w.do("h", "PFCOUNT", "h")
	}
	for _, rank := range []int{20, 40} {
		words := []string{"PFADD", "h"}
		for index := range hllRegisters {
			words = append(words, elementFor(index, []int{rank, hllMaxRank}[index%2]))
		}
		w.do("h", words...)
		w.do("h", "PFCOUNT", "h")
	}
}

func TestAddingToADenseHyperLogLogLogsLittleAndSparesFrozenCopies(t *testing.T) {
	k := New()
	k.SetHLLSparseLimit(0)
	applyWords(k, 0, resp.Reply(":1\r\n"), Flight{}, "PFADD", "h", "a")
	k.Records()
	before, _ := k.Get(0, []byte("h"))
	kept := bytes.Clone(before.Value.Bytes())
	applyWords(k, 0, resp.Reply(":1\r\n"), Flight{}, "PFADD", "h", "a", "b")
	if got, want := k.Records(), resp.AppendCommand(nil, "PFADD", "h", "b"); !bytes.Equal(got, want) {
		t.Errorf("logged %.80q, want %q", got, want)
	}
	if !bytes.Equal(before.Value.Bytes(), kept) {
		t.Error("the write shows in a frozen value")
	}
}

func TestCorruptHyperLogLogsAreDoubted(t *testing.T) {
	const header = "HYLL\x01\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x80"
	for name, runs := range map[string]string{
		"no runs":         "",
		"a run cut off":   "\x7f\xfe\x40",
		"too few":         "\x7f\xfe",
		"too many":        "\x7f\xfe\x83",
		"bytes behind":    "\x7f\xff\x00",
		"far too many":    strings.Repeat("\x7f\xff", 9000),
		"longer than any": strings.Repeat("\x80", 3*pageSize),
	} {
		for line, reply := range map[string]string{"PFADD h a": ":1", "PFCOUNT h": ":1", "PFMERGE h": "+OK", "PFMERGE out h": "+OK"} {
			k, words := New(), strings.Fields(line)
			k.Put(stringItem("h", header+runs, 0))
			if err := k.Replayer().Replay(toArgs(words...), 0); err == nil || !strings.Contains(err.Error(), "corrupt") {
				t.Errorf("%s: replaying %s gave %v", name, line, err)
			}
			applyWords(k, 0, resp.Reply(reply+"\r\n"), Flight{}, words...)
			if got := k.Doubted(); len(got) != 1 || got[0].Name != words[1] || k.Stats().Doubts[Unmirrored] != 1 {
				t.Errorf("%s: %s put %v in doubt", name, line, got)
			}
		}
	}
}

package shadow

import (
	"bytes"
	"fmt"
	"runtime"
	"strconv"
	"strings"
	"testing"

	"github.com/aofproxy/aofproxy/internal/command"
	"github.com/aofproxy/aofproxy/internal/resp"
)

type exchange struct {
	spec  *command.Spec
	args  [][]byte
	reply resp.Reply
}

// exchanges reads lines of a command and, as the last word, its reply.
func exchanges(lines ...string) (all []exchange) {
	for _, line := range lines {
		words := strings.Fields(line)
		args, reply := toArgs(words[:len(words)-1]...), words[len(words)-1]
		all = append(all, exchange{command.Lookup(args), args, resp.Reply(strings.ReplaceAll(reply, "|", "\r\n") + "\r\n")})
	}
	return all
}

func TestSteadyWritesAllocateNothing(t *testing.T) {
	k := New()
	r := k.Replayer()
	mustReplay(t, r, "SET", "n", "9")
	for i := range 2000 {
		n := strconv.Itoa(i)
		mustReplay(t, r, "HSET", "bighash", n, "a")
		mustReplay(t, r, "ZADD", "bigzset", n, n)
		mustReplay(t, r, "RPUSH", "biglist", n)
		mustReplay(t, r, "SET", "key:"+n, n)
	}
	cycle := exchanges(
		"SET k short +OK", "SET k "+strings.Repeat("long", 50)+" EX 100 +OK", "SET k x KEEPTTL +OK", "DEL k :1",
		"INCR n :10", "DECR n :9",
		"HSET h f 1 g 2 :2", "HSET h f 22 :0", "HDEL h f g :2", "HSET bighash 7 b :0", "HSET bighash 7 cc :0",
		"LPUSH l a b :2", "RPOP l $1|a", "LPOP l $1|b", "LPUSH biglist x :2001", "LPOP biglist $1|x",
		"ZADD z 1 a 2.5 b :2", "ZADD z 3 a :0", "ZREM z a b :2", "ZADD bigzset 7.5 7 :0", "ZADD bigzset 7 7 :0",
		"SADD s a :1", "SPOP s $1|a",
	)
	for range leafPairs {
		mustReplay(t, r, "RPUSH", "queue", "x", "x", "x", "x")
	}
	cycle = append(cycle, exchanges(fmt.Sprintf("LPUSH queue x :%d", 4*leafPairs+1), "RPOP queue $1|x")...)
	rounds := func() {
		for range 200 {
			for _, x := range cycle {
				if k.Apply(0, x.spec, x.args, x.reply, Flight{1, 2}) != Dirty {
					t.Fatalf("%q was not dirty", x.args)
				}
			}
			k.Records()
		}
	}
	rounds()
	if n := testing.AllocsPerRun(5, rounds); n > 0 {
		t.Errorf("%v allocations in 200 rounds", n)
	}
}

func heapInUse() int {
	var m runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&m)
	return int(m.HeapInuse)
}

func TestMemoryFollowsTheData(t *testing.T) {
	// Redis takes 216 bytes for such a key.
	const keys, budget = 50_000, 216 * 3 / 4
	start := heapInUse()
	k := New()
	for _, size := range []int{100, 100, 90, 100, 0} {
		value := StringValue(make([]byte, size))
		for i := range keys {
			it := Item{Key: fmt.Appendf(nil, "key:%012d", i), Value: value}
			if size == 0 && i%50 != 0 {
				it.Value = Value{}
			}
			k.Put(it)
		}
		perKey, limit := (heapInUse()-start)/keys, budget
		if size == 0 {
			limit = budget / 10
		}
		t.Logf("values of %d bytes: %d bytes for each key, %d estimated", size, perKey, k.Stats().Bytes/keys)
		if perKey > limit {
			t.Errorf("values of %d bytes: %d bytes for each key, want at most %d", size, perKey, limit)
		}
	}
	runtime.KeepAlive(k)
}

func TestASnapshotCopiesLittleOfAHugeKey(t *testing.T) {
	k := New()
	r := k.Replayer()
	mustReplay(t, r, "SET", "text", string(bytes.Repeat([]byte("x"), 8<<20)))
	for i := range 20_000 {
		n, filler := strconv.Itoa(i), strings.Repeat("x", 100)
		mustReplay(t, r, "HSET", "hash", n, filler)
		mustReplay(t, r, "RPUSH", "list", filler)
		mustReplay(t, r, "ZADD", "zset", n, n+filler)
	}
	for i := range 1500 {
		n := strconv.Itoa(i)
		name := n + strings.Repeat("x", 200)
		mustReplay(t, r, "HSET", "hash", name, "v")
		mustReplay(t, r, "HPEXPIREAT", "hash", n, "FIELDS", "2", n, name)
		mustReplay(t, r, "XADD", "stream", n+"-1", "f", name)
		mustReplay(t, r, "XGROUP", "CREATE", "stream", n, "0")
		mustReplay(t, r, "XREADGROUP", "GROUP", "0", name, "STREAMS", "stream", ">")
	}
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	s := k.Snapshot(0)
	defer s.Close()
	for _, line := range []string{
		"SETRANGE text 5000000 y", "APPEND text y", "HSET hash 7 y", "LSET list 9000 y", "ZADD zset 7 y", "COPY hash twin",
		"XADD stream MAXLEN 900 * f v", "XACK stream 0 7-1", "XREADGROUP GROUP 9 new COUNT 1 STREAMS stream >", "XGROUP DESTROY stream 0",
	} {
		mustReplay(t, r, strings.Fields(line)...)
	}
	for slice := new(Slice); s.Next(slice); {
	}
	runtime.ReadMemStats(&after)
	if copied := after.TotalAlloc - before.TotalAlloc; copied > 256<<10 {
		t.Errorf("%d bytes were allocated for %d of data", copied, k.Stats().Bytes)
	}
}

func BenchmarkSet(b *testing.B) {
	k := New()
	x := exchanges("SET key:000000000000 " + strings.Repeat("v", 100) + " +OK")[0]
	b.ReportAllocs()
	for i := 0; b.Loop(); i++ {
		strconv.AppendInt(x.args[1][:10], int64(100_000+i*7919%100_000), 10)
		strconv.AppendInt(x.args[2][:0], int64(i), 10)
		if k.Apply(0, x.spec, x.args, x.reply, Flight{}); i%16 == 0 {
			k.Records()
		}
	}
}

func BenchmarkHSetOfAHugeHash(b *testing.B) {
	const fields = 1_000_000
	k := New()
	x := exchanges("HSET huge key:000000000000 " + strings.Repeat("v", 100) + " :0")[0]
	for i := range fields {
		strconv.AppendInt(x.args[2][:9], int64(fields+i), 10)
		if err := k.Replayer().Replay(x.args, 0); err != nil {
			b.Fatal(err)
		}
	}
	for i := 0; b.Loop(); i++ {
		strconv.AppendInt(x.args[2][:9], int64(fields+i*611_953%fields), 10)
		strconv.AppendInt(x.args[3][:0], int64(i), 10)
		if k.Apply(0, x.spec, x.args, x.reply, Flight{}); i%16 == 0 {
			k.Records()
		}
	}
}

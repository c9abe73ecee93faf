package main

import (
	"crypto/sha1"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"math/rand/v2"
	"strconv"

	"github.com/aofproxy/aofproxy/internal/resp"
)

const (
	hotKeys   = 100_000
	valueSize = 100
	// Collections hold hotKeys elements of each type, this many in a key.
	perCollection = 10
)

// mix is a kind of traffic.
type mix struct {
	// greeting, if set, is the first command of each client.
	greeting func(client int) []string
	next     func(*generator)
}

// generator appends commands. No two of its values are alike, nor do they compress.
type generator struct {
	out   []byte
	count int
	value [valueSize]byte
}

func (g *generator) command(name string, args int) *generator {
	g.out = resp.AppendBulk(resp.AppendArray(g.out, 1+args), name)
	return g
}

func (g *generator) word(s string) *generator {
	g.out = resp.AppendBulk(g.out, s)
	return g
}

// name appends a prefix of four bytes and twelve digits, as redis-benchmark's keys have.
func (g *generator) name(prefix string, n int) *generator {
	var name [16]byte
	copy(name[:], prefix)
	for i := len(name) - 1; i >= len(prefix); i, n = i-1, n/10 {
		name[i] = byte('0' + n%10)
	}
	g.out = resp.AppendBulk(g.out, name[:])
	return g
}

func (g *generator) number(n int) *generator {
	g.out = resp.AppendBulkInt(g.out, int64(n))
	return g
}

func (g *generator) fresh() {
	if g.value[0] == 0 {
		for i := range g.value {
			g.value[i] = byte('0' + rand.IntN(75))
		}
	}
	const sixBits, printable = 0x3f3f3f3f3f3f3f3f, 0x3030303030303030
	binary.LittleEndian.PutUint64(g.value[valueSize-8:], rand.Uint64()&sixBits+printable)
	g.out = resp.AppendBulk(g.out, g.value[:])
}

func (g *generator) inTurn(n int) int {
	g.count++
	return (g.count - 1) % n
}

func sets(keys int) mix {
	return mix{next: func(g *generator) { g.command("SET", 2).name("key:", rand.IntN(keys)).fresh() }}
}

func gets(keys int) mix {
	return mix{next: func(g *generator) { g.command("GET", 1).name("key:", rand.IntN(keys)) }}
}

// fill writes each key once.
func fill(to *process, keys int) error {
	_, err := load{pipeline: 16, done: upTo(keys), mix: mix{next: func(g *generator) {
		g.command("SET", 2).name("key:", g.inTurn(keys)).fresh()
	}}}.run(to)
	return err
}

// collections is two writes and a read each for hashes, lists and sorted sets.
var collections = mix{next: func(g *generator) {
	key, element := rand.IntN(hotKeys/perCollection), rand.IntN(perCollection)
	switch g.inTurn(9) {
	case 0, 1:
		g.command("HSET", 3).name("hash", key).number(element).fresh()
	case 2:
		g.command("HGET", 2).name("hash", key).number(element)
	case 3:
		g.command("LPUSH", 2).name("list", key).fresh()
	case 4:
		g.command("LTRIM", 3).name("list", key).number(0).number(perCollection - 1)
	case 5:
		g.command("LINDEX", 2).name("list", key).number(element)
	case 6, 7:
		g.command("ZADD", 3).name("zset", key).number(rand.IntN(1 << 30)).number(element)
	default:
		g.command("ZRANGE", 3).name("zset", key).number(0).number(2)
	}
}}

const swapScript = "local old = redis.call('GET', KEYS[1]) redis.call('SET', KEYS[1], ARGV[1]) return old and #old"

// scripts calls one that reads a key and writes it. EVAL loads it, since twemproxy has no SCRIPT.
var scripts = func() mix {
	sum := sha1.Sum([]byte(swapScript))
	sha := hex.EncodeToString(sum[:])
	return mix{
		greeting: func(client int) []string { return []string{"EVAL", swapScript, "1", "greeting", fmt.Sprint(client)} },
		next: func(g *generator) {
			g.command("EVALSHA", 4).word(sha).word("1").name("key:", rand.IntN(hotKeys)).fresh()
		},
	}
}()

// protocols has half the clients speak RESP3. All of them SET and GET in equal parts.
var protocols = mix{
	greeting: func(client int) []string { return []string{"HELLO", strconv.Itoa(2 + client%2)} },
	next: func(g *generator) {
		if key := rand.IntN(hotKeys); rand.IntN(2) == 0 {
			g.command("SET", 2).name("key:", key).fresh()
		} else {
			g.command("GET", 1).name("key:", key)
		}
	},
}

// hugeHash writes to fields of one hash, in turn if it is being filled.
func hugeHash(fields int, filling bool) mix {
	return mix{next: func(g *generator) {
		field := rand.IntN(fields)
		if filling {
			field = g.inTurn(fields)
		}
		g.command("HSET", 3).word("huge").name("key:", field).fresh()
	}}
}

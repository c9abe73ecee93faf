package test

import (
	"crypto/sha1"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"

	"github.com/aofproxy/aofproxy/internal/redistest"
	"github.com/aofproxy/aofproxy/internal/resp"
)

// This file adds to package traffic what needs a proxy: scripts, functions and
// commands that wait.

// split takes a command apart at its spaces, with quotes as in redis-cli.
func split(command string) (args []string) {
	words, ok := resp.Words([]byte(command))
	if !ok {
		panic("unbalanced quotes in " + command)
	}
	for _, word := range words {
		args = append(args, string(word))
	}
	return args
}

func pick[T any](dice *rand.Rand, choices ...T) T { return choices[dice.IntN(len(choices))] }

// interpreter runs the commands in ARGV, each preceded by its length, on keys that
// it does not declare. ARGV[1] picks call or pcall, and ARGV[2] the protocol.
const interpreter = `redis.setresp(tonumber(ARGV[2]))
local replies, at = {}, 3
while at <= #ARGV do
  local last = at + tonumber(ARGV[at])
  replies[#replies + 1] = redis[ARGV[1]](unpack(ARGV, at + 1, last)) or false
  at = last + 1
end
return replies`

// loadScripts readies a server for the commands of scripted.
func loadScripts(c *redistest.Client) {
	c.Must("SCRIPT", "LOAD", interpreter)
	c.Must("FUNCTION", "LOAD", "REPLACE", "#!lua name=interpreter\nredis.register_function('interpret', function(KEYS, ARGV)\n"+interpreter+"\nend)")
}

// scripted returns a script or function call that runs a few commands from next.
func scripted(dice *rand.Rand, next func() []string) []string {
	args := pick(dice,
		[]string{"EVAL", interpreter}, []string{"EVAL", "#!lua\n" + interpreter},
		[]string{"EVALSHA", fmt.Sprintf("%x", sha1.Sum([]byte(interpreter)))}, []string{"FCALL", "interpret"})
	args = append(args, "0", pick(dice, "call", "pcall"), pick(dice, "2", "2", "3"))
	for range 1 + dice.IntN(4) {
		command := next()
		args = append(append(args, strconv.Itoa(len(command))), command...)
	}
	return args
}

func givesHugeIntegers(name string) bool {
	return slices.Contains([]string{"INCR", "DECR", "INCRBY", "DECRBY", "HINCRBY", "BITFIELD"}, strings.ToUpper(name))
}

// unrepeatableScripts would leave other data if they were run again.
var unrepeatableScripts = []string{
	`EVAL "local t = redis.call('TIME') return redis.call('SET', 'clock', t[1] .. t[2], 'EX', 20000)" 0`,
	`EVAL "local m = redis.call('SPOP', KEYS[1]) if m then redis.call('RPUSH', 'list:0', m) end" 1 set:0`,
	`EVAL "return redis.call('ZINCRBY', 'fractions', redis.call('TIME')[2] / 7, 0.1 + 0.2)" 0`,
	`EVAL "redis.call('SELECT', 1) redis.call('XADD', 'events', 'MAXLEN', 5, '*', 'f', 0.3) error('halfway')" 0`,
}

var libraryChanges = []string{
	`FUNCTION LOAD REPLACE "#!lua name=passing\nredis.register_function('bump', function() return redis.call('INCR', 'bumped') end)"`,
	`FUNCTION LOAD "#!lua name=passing\nredis.register_function('bump', function() return redis.call('DECRBY', 'bumped', 3) end)"`,
	`FUNCTION DELETE passing`,
	`FCALL bump 0`, `FCALL bump 0`,
}

// blockingCommand waits a few milliseconds at most, often on a key that only
// wakingCommands fill.
func blockingCommand(dice *rand.Rand) []string {
	list, zset := pick(dice, "queue", "queue", "list:0", "list:1"), pick(dice, "ranked", "ranked", "zset:0")
	return split(pick(dice,
		"BLPOP queue "+list+" 0.005", "BRPOP "+list+" 0.005", "BLMOVE "+list+" list:2 LEFT RIGHT 0.005",
		"BRPOPLPUSH "+list+" queue 0.005", "BLMPOP 0.005 2 queue "+list+" RIGHT COUNT 2",
		"BZPOPMIN "+zset+" 0.005", "BZPOPMAX ranked "+zset+" 0.005", "BZMPOP 0.005 1 "+zset+" MIN COUNT 3",
		"XREAD BLOCK 5 STREAMS feed $", "XREADGROUP GROUP g "+pick(dice, "ann", "bob")+" BLOCK 5 STREAMS feed >"))
}

var wakingCommands = []string{
	"RPUSH queue job", "LPUSH queue a b", "ZADD ranked 1.5 a", "XADD feed MAXLEN 20 7-* f v", "XGROUP CREATE feed g $ MKSTREAM",
	`EVAL "return redis.call('RPUSH', 'queue', 'scripted')" 0`,
}

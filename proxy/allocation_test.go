package proxy

import (
	"fmt"
	"runtime"
	"strings"
	"testing"

	"github.com/aofproxy/aofproxy/internal/redistest"
	"github.com/aofproxy/aofproxy/internal/resp"
)

// allocationsOnThePath counts the objects that were allocated to forward and log,
// by the function that did so. gnet's own, two for each round, are left out.
func allocationsOnThePath() map[string]int64 {
	runtime.GC()
	runtime.GC()
	n, _ := runtime.MemProfile(nil, true)
	records := make([]runtime.MemProfileRecord, 2*n)
	n, _ = runtime.MemProfile(records, true)
	counts := map[string]int64{}
	for _, record := range records[:n] {
		var names []string
		for frames, more := runtime.CallersFrames(record.Stack()), true; more; {
			var frame runtime.Frame
			frame, more = frames.Next()
			names = append(names, frame.Function)
		}
		stack := strings.Join(names, " < ")
		for _, entry := range []string{".received", ".process", ".commit", ".flushLinks", ".flushClients", ".writeRound"} {
			if strings.Contains(stack, ")"+entry+" ") && !strings.Contains(stack, ".askRound ") {
				counts[strings.Join(names[:min(len(names), 4)], " < ")] += record.AllocObjects
				break
			}
		}
	}
	return counts
}

// It is not parallel, since it reads the profile of the whole process.
func TestNothingIsAllocatedPerCommand(t *testing.T) {
	defer func(rate int) { runtime.MemProfileRate = rate }(runtime.MemProfileRate)
	runtime.MemProfileRate = 1
	c := newRig(t, nil).clients(2)
	const body = "return redis.call('SET', KEYS[1], ARGV[1])"
	sha := c[0].Must("SCRIPT", "LOAD", body).Text()
	c[0].Must("FUNCTION", "LOAD", "#!lua name=lib\nredis.register_function('put', function(KEYS, ARGV) "+body+" end)")
	const each = 500
	send := func(c *redistest.Client, round int) {
		for i := range each {
			var pipeline []byte
			commands := []string{"SET s# @", "SET t# @ EX 1000", "GET s#", "INCR n#", "HSET h# f @", "LPUSH l# @", "RPOP l#", "ZADD z# @ m", "EVALSHA " + sha + " 1 s# @", "FCALL put 1 t# @"}
			filler := strings.NewReplacer("#", fmt.Sprint(i%5), "@", fmt.Sprint(1e6+round*each+i))
			for _, command := range commands {
				pipeline = resp.AppendCommand(pipeline, strings.Fields(filler.Replace(command))...)
			}
			c.SendRaw(string(pipeline))
			for _, command := range commands {
				if reply := c.Receive(); reply.IsError() {
					t.Fatalf("%s: %s", command, reply.Text())
				}
			}
		}
	}
	send(c[0], 0)
	before := allocationsOnThePath()
	if len(before) == 0 {
		t.Fatal("the profile does not even show the buffers being made")
	}
	send(c[0], 1)
	for where, n := range allocationsOnThePath() {
		if n -= before[where]; n > each/10 {
			t.Errorf("%d allocations for %d of each command, in %s", n, each, where)
		}
	}
}

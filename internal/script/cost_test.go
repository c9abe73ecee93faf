package script_test

import (
	"strconv"
	"strings"
	"testing"

	"github.com/aofproxy/aofproxy/internal/redistest"
	"github.com/aofproxy/aofproxy/internal/resp"
	"github.com/aofproxy/aofproxy/internal/script"
)

// BenchmarkWrapper reports the processor time that the server spends on an EVALSHA.
func BenchmarkWrapper(b *testing.B) {
	const batch = 200
	c := redistest.Start(b).Client(b)
	cpu := func() float64 {
		user, _ := strconv.ParseFloat(c.Info("used_cpu_user"), 64)
		system, _ := strconv.ParseFloat(c.Info("used_cpu_sys"), 64)
		return user + system
	}
	for _, body := range [][2]string{
		{"one-write", "return redis.call('incr', 'n')"},
		{"job", `local call = redis.call local id = call('incr', 'id') call('exists', 'paused') call('hset', 'job', 'id', id, 'data', 'x')
			call('lpush', 'wait', id) call('rpoplpush', 'wait', 'active') call('hget', 'job', 'data') call('lrem', 'active', 1, id) return id`},
	} {
		for _, form := range [][2]string{{"bare", body[1]}, {"wrapped", string(script.Wrap([]byte(body[1])))}} {
			b.Run(body[0]+"/"+form[0], func(b *testing.B) {
				frames := strings.Repeat(string(resp.AppendCommand(nil, "EVALSHA", c.Must("SCRIPT", "LOAD", form[1]).Text(), "0")), batch)
				before := cpu()
				for b.Loop() {
					c.SendRaw(frames)
					for range batch {
						c.Receive()
					}
				}
				b.ReportMetric((cpu()-before)*1e6/float64(b.N*batch), "server-µs/call")
				b.ReportMetric(float64(len(form[1])), "bytes")
			})
		}
	}
}

package test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/aofproxy/aofproxy/internal/redistest"
)

func TestFullBackendIsRestoredWhole(t *testing.T) {
	t.Parallel()
	value := strings.Repeat("v", 900)
	for name, write := range map[string]func(i string) []string{
		"strings": func(i string) []string { return []string{"SET", "k" + i, value} },
		"queue":   func(i string) []string { return []string{"RPUSH", "queue", i + value} },
		"stream":  func(i string) []string { return []string{"XADD", "stream", "*", i, value} },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			backend := redistest.Start(t, "--maxmemory", "6mb")
			p := startProxy(t, backend.Addr)
			c := p.client()
			writeSample(t, c)
			for i := 0; ; i++ {
				if r := c.Do(write(fmt.Sprint(i))...); r.IsError() {
					equal(t, r.Text(), r.HasCode("OOM"), true)
					break
				}
			}
			want := redistest.Dump(t, backend.Addr)
			p.kill()

			// A little less room makes sure that the data does not fit.
			next := redistest.Start(t, "--maxmemory", "5500kb")
			p.args = []string{"--backend", next.Addr}
			p.start()
			sameData(t, "the restored backend", want, redistest.Dump(t, next.Addr))
			c = p.client()
			equal(t, "a write is refused", c.Do("SET", "more", value).HasCode("OOM"), true)
			run(t, c, "FLUSHALL SYNC", "SET more v")
			p.expectLogIsBackend(next)
		})
	}
}

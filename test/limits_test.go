package test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/aofproxy/aofproxy/internal/redistest"
)

// goMetric reads a series that has no prefix of ours.
func (p *proxy) goMetric(name string) float64 {
	p.t.Helper()
	_, body := p.get("/metrics")
	_, line, _ := strings.Cut(body, "\n"+name+" ")
	var value float64
	_, err := fmt.Sscan(line, &value)
	check(p.t, err)
	return value
}

func (p *proxy) allocated() float64 { return p.goMetric("go_memstats_alloc_bytes_total") }

func TestHostileFramesGetAQuickErrorAndNoMemory(t *testing.T) {
	t.Parallel()
	p, _ := startPair(t)
	before := p.allocated()
	for input, want := range map[string]string{
		"*2147483648\r\n":                 "invalid multibulk length",
		"*1\r\n$536870913\r\n":            "invalid bulk length",
		"*1\r\n$-2\r\n":                   "invalid bulk length",
		strings.Repeat("x", 64<<10+1):     "too big inline request",
		strings.Repeat("*1\r\n", 1000):    "expected '$', got '*'",
		"*" + strings.Repeat("9", 64<<10): "too big mbulk count string",
	} {
		c := p.client()
		c.SendRaw(input)
		equal(t, "the reply", c.Receive().Text(), "ERR Protocol error: "+want)
		expectClosed(t, c)
	}
	for range 20 {
		c := p.client()
		c.SendRaw("PING\r\n*2147483647\r\n$536870912\r\nonly the start")
		equal(t, "the reply", c.Receive().Text(), "PONG")
	}
	if grown := p.allocated() - before; grown > 20<<20 {
		t.Errorf("announced lengths cost %.0f bytes", grown)
	}
}

func TestAClientThatNeverReadsCostsBoundedMemory(t *testing.T) {
	t.Parallel()
	p, _ := startPair(t, "--client-output-buffer-limit", "16mb")
	greedy, other := p.client(), p.client()
	other.Must("SET", "large", strings.Repeat("v", 1<<20))
	greedy.SendRaw(strings.Repeat("GET large\r\n", 2500))
	p.await("it is closed", func() bool {
		other.Must("INCR", "n")
		return p.metric("clients") == 1
	})
	contains(t, p.output(), "client-output-buffer-limit")
	if peak := p.goMetric("go_memstats_heap_sys_bytes"); peak > 200<<20 {
		t.Errorf("the heap grew to %.0f bytes", peak)
	}
}

// Allocated bytes stand for time, which is too noisy to test: copying a frame
// again for each piece that arrives would show in them.
func TestTheCostOfAValueIsLinearInItsSize(t *testing.T) {
	t.Parallel()
	p, backend := startPair(t, "--auto-aof-rewrite-percentage", "0")
	c := p.client()
	cost := func(size int) float64 {
		before := p.allocated()
		c.Must("SET", "k", strings.Repeat("v", size))
		equal(t, "the length", len(c.Must("GET", "k").Bytes()), size)
		return p.allocated() - before
	}
	if small, large := cost(10<<20), cost(100<<20); large > 15*small {
		t.Errorf("10 MB cost %.0f bytes, and 100 MB cost %.0f", small, large)
	}
	c.Must("DEL", "k")
	equal(t, "keys", len(redistest.Dump(t, backend.Addr)), 0)
}

func TestConnectionsBeyondTheDescriptorLimitAreRefused(t *testing.T) {
	t.Parallel()
	backend := redistest.Start(t)
	p := newProxy(t, "--backend", backend.Addr)
	p.wrapper = []string{"sh", "-c", `ulimit -n 128 && exec "$@"`, "sh"}
	p.start()
	first := p.client()
	first.Must("SET", "k", "1")
	var crowd []*redistest.Client
	for range 400 {
		crowd = append(crowd, p.client())
	}
	expect(t, first, "INCR k", ":2")
	p.rewrite(first)
	equal(t, "the last one", crowd[len(crowd)-1].Receive().Text(), "ERR max number of clients reached")
	for _, c := range crowd {
		c.Close()
	}
	p.await("the crowd is gone", func() bool { return p.metric("clients") == 1 })
	expect(t, p.client(), "INCR k", ":3")
	p.expectLogIsBackend(backend)
}

package test

import (
	"net"
	"sync"
	"testing"

	"github.com/aofproxy/aofproxy/internal/redistest"
)

// gate stands between a proxy and its backend. It can stall a bulk transfer, so
// that a test can act in the middle of a restore without racing it, and it can
// cut the two apart while both live.
type gate struct {
	addr string

	mu      sync.Mutex
	changed *sync.Cond
	limit   int // bytes that one direction of one connection may carry; 0 for any number
	stalled int
	severed bool
	conns   map[net.Conn]bool
}

func newGate(t *testing.T, backend string) *gate {
	t.Helper()
	g := &gate{addr: redistest.FreeAddr(t), conns: map[net.Conn]bool{}}
	g.changed = sync.NewCond(&g.mu)
	listener, err := net.Listen("tcp", g.addr)
	check(t, err)
	var running sync.WaitGroup
	running.Go(func() {
		for {
			near, err := listener.Accept()
			if err != nil {
				return
			}
			far, err := net.Dial("tcp", backend)
			if err != nil || !g.admit(near, far) {
				near.Close()
				continue
			}
			running.Go(func() { g.relay(near, far) })
			running.Go(func() { g.relay(far, near) })
		}
	})
	t.Cleanup(func() {
		listener.Close()
		g.cut()
		running.Wait()
	})
	return g
}

func (g *gate) admit(near, far net.Conn) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.severed {
		far.Close()
		return false
	}
	g.conns[near], g.conns[far] = true, true
	return true
}

func (g *gate) relay(from, to net.Conn) {
	defer from.Close()
	defer to.Close()
	buf := make([]byte, 16<<10)
	for carried := 0; ; {
		n, err := from.Read(buf)
		if err != nil {
			return
		}
		carried += n
		g.mu.Lock()
		for g.limit > 0 && carried > g.limit && g.conns[from] {
			g.stalled++
			g.changed.Wait()
			g.stalled--
		}
		g.mu.Unlock()
		if _, err := to.Write(buf[:n]); err != nil {
			return
		}
	}
}

func (g *gate) change(fn func()) {
	g.mu.Lock()
	defer g.mu.Unlock()
	fn()
	g.changed.Broadcast()
}

// stallAfter stops each connection that has carried n bytes either way.
func (g *gate) stallAfter(n int) { g.change(func() { g.limit = n }) }

func (g *gate) stalling() bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.stalled > 0
}

// cut closes all connections, and turns new ones away until mend.
func (g *gate) cut() {
	g.change(func() {
		g.severed = true
		for conn := range g.conns {
			conn.Close()
		}
		clear(g.conns)
	})
}

func (g *gate) mend() { g.change(func() { g.severed = false }) }

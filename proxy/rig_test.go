package proxy

import (
	"context"
	"errors"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"github.com/aofproxy/aofproxy/internal/config"
	"github.com/aofproxy/aofproxy/internal/faultfs"
	"github.com/aofproxy/aofproxy/internal/redistest"
	"github.com/aofproxy/aofproxy/persist/vfs"
)

// rig is a proxy inside the test's process, so that its disk can be made to
// stall and fail, before a real backend.
type rig struct {
	t        *testing.T
	server   *Server
	backend  *redistest.Server
	disk     *faultfs.Faulty
	settings config.Settings
	stop     func() error
	warnings transcript
}

func newRig(t *testing.T, adjust func(*config.Settings), backendArgs ...string) *rig {
	t.Helper()
	r := &rig{t: t, backend: redistest.Start(t, backendArgs...), disk: faultfs.Wrap(vfs.OS()), settings: config.Default()}
	r.settings.Listen = redistest.FreeAddr(t)
	r.settings.Backend = config.Endpoint{Network: "tcp", Address: r.backend.Addr}
	r.settings.Persistence.Dir = t.TempDir()
	if adjust != nil {
		adjust(&r.settings)
	}
	r.start()
	return r
}

func always(s *config.Settings) { s.Persistence.Fsync = config.FsyncAlways }

func (r *rig) start() {
	r.t.Helper()
	server, err := open(r.settings, zerolog.New(zerolog.MultiLevelWriter(zerolog.NewTestWriter(r.t), &r.warnings)).Level(zerolog.WarnLevel), r.disk)
	if err != nil {
		r.t.Fatal(err)
	}
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan error, 1)
	go func() { done <- server.Run(ctx) }()
	stop := sync.OnceValue(func() error {
		cancel()
		return <-done
	})
	r.server, r.stop = server, stop
	r.t.Cleanup(func() {
		r.disk.SetHook(nil)
		if err := stop(); err != nil {
			r.t.Errorf("the proxy failed: %v", err)
		}
	})
	redistest.Eventually(r.t, "the proxy is ready", server.Ready)
}

func (r *rig) client() *redistest.Client {
	r.t.Helper()
	return redistest.Dial(r.t, r.settings.Listen)
}

// clients returns n clients whose lane is open.
func (r *rig) clients(n int) []*redistest.Client {
	r.t.Helper()
	clients := make([]*redistest.Client, n)
	for i := range clients {
		clients[i] = r.client()
		clients[i].Must("PING")
	}
	redistest.Eventually(r.t, "the lane is open", func() (open bool) {
		clients[0].Must("PING")
		r.server.onLoop(func() {
			for _, n := range r.server.lanes {
				open = open || n.link != nil
			}
		})
		return open
	})
	return clients
}

// stall holds up one kind of operation on the incr file, until the result is called.
func (r *rig) stall(kind faultfs.Kind) (release func()) {
	gate := make(chan struct{})
	r.disk.SetHook(func(op faultfs.Op) error {
		if op.Kind == kind && strings.Contains(op.Path, "incr") {
			<-gate
		}
		return nil
	})
	release = sync.OnceFunc(func() { close(gate) })
	r.t.Cleanup(release)
	return release
}

// executed waits until the backend itself holds value at key.
func (r *rig) executed(key, value string) {
	r.t.Helper()
	direct := r.backend.Client(r.t)
	redistest.Eventually(r.t, "the backend has run the write", func() bool { return direct.Do("GET", key).Text() == value })
}

// logEqualsBackend stops the proxy, and has a stock server load its folder.
func (r *rig) logEqualsBackend() {
	r.t.Helper()
	if err := r.stop(); err != nil {
		r.t.Fatal(err)
	}
	stock := redistest.StartIn(r.t, r.settings.Persistence.Dir, "--appendonly", "yes")
	defer stock.Kill()
	if diff := redistest.Diff(redistest.Dump(r.t, r.backend.Addr), redistest.Dump(r.t, stock.Addr)); diff != "" {
		r.t.Errorf("the log is not the backend:\n%s", diff)
	}
}

// silent fails if any of the clients gets a byte within a short while.
func silent(t *testing.T, why string, clients ...*redistest.Client) {
	t.Helper()
	time.Sleep(100 * time.Millisecond)
	for i, c := range clients {
		_ = c.Conn.SetReadDeadline(time.Now().Add(5 * time.Millisecond))
		if n, err := c.Conn.Read(make([]byte, 1)); n > 0 || !errors.Is(err, os.ErrDeadlineExceeded) {
			t.Fatalf("client %d got %d bytes (%v) %s", i, n, err, why)
		}
	}
}

// expect reads one reply for each of want, given as on the wire without the last CRLF.
func expect(t *testing.T, c *redistest.Client, want ...string) {
	t.Helper()
	for _, w := range want {
		if got := c.Receive().String(); got != w+"\r\n" {
			t.Fatalf("got %.200q, want %.200q", got, w)
		}
	}
}

func expectClosed(t *testing.T, c *redistest.Client) {
	t.Helper()
	if reply, err := c.TryReceive(); err == nil || errors.Is(err, os.ErrDeadlineExceeded) {
		t.Fatalf("the connection is not closed: %.200q, %v", reply, err)
	}
}

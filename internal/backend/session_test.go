package backend

import (
	"context"
	"errors"
	"net"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"github.com/aofproxy/aofproxy/internal/config"
	"github.com/aofproxy/aofproxy/internal/redistest"
	"github.com/aofproxy/aofproxy/internal/resp"
	"github.com/aofproxy/aofproxy/internal/shadow"
)

func TestConnectRefuses(t *testing.T) {
	t.Parallel()
	for name, tc := range map[string]struct {
		args     []string
		password string
		want     string
	}{
		"no password":    {[]string{"--requirepass", "right"}, "", "--backend-password"},
		"wrong password": {[]string{"--requirepass", "right"}, "secret", "WRONGPASS"},
		"no AUTH":        {[]string{"--rename-command", "AUTH", ""}, "secret", "unknown command"},
		"no INFO":        {[]string{"--user", "default", "on", "nopass", "+@all", "-info"}, "", "+info"},
	} {
		t.Run(name, func(t *testing.T) {
			ep := overTCP(redistest.Start(t, tc.args...))
			ep.Password = tc.password
			_, err := Connect(patient(t), ep, testFolder, zerolog.Nop())
			wantFatal(t, err, tc.want, ep.Address)
		})
	}
}

func portOf(addr string) string {
	_, port, _ := net.SplitHostPort(addr)
	return port
}

func TestConnectRefusesOtherPeers(t *testing.T) {
	t.Parallel()
	old := "*2\r\n$2\r\nid\r\n:1\r\n" + string(resp.AppendBulk(nil, "redis_version:6.2.16\r\nrun_id:a\r\nrole:master\r\n"))
	for answer, want := range map[string]string{
		"-DENIED Redis is running in protected mode\r\n": "protected mode",
		"HTTP/1.1 400 Bad Request\r\n":                   "not valid RESP",
		old:                                              "7.0 or later",
	} {
		listener, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			t.Fatal(err)
		}
		failed := make(chan error)
		go func() {
			_, err := Connect(patient(t), config.Endpoint{Network: "tcp", Address: listener.Addr().String()}, testFolder, zerolog.Nop())
			failed <- err
		}()
		peer, err := listener.Accept()
		if err != nil {
			t.Fatal(err)
		}
		_, _ = peer.Write([]byte(answer))
		wantFatal(t, <-failed, want)
		_, _ = peer.Close(), listener.Close()
	}
}

// later runs f in the background. The result arrives on the channel.
func later(f func() error) <-chan error {
	result := make(chan error, 1)
	go func() { result <- f() }()
	return result
}

func stillWaiting(t *testing.T, result <-chan error) {
	t.Helper()
	select {
	case err := <-result:
		t.Fatalf("returned %v, where it should wait", err)
	case <-time.After(150 * time.Millisecond):
	}
}

func succeeds(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestConnectWaits(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	attempt := func() error {
		s, err := Connect(patient(t), overTCP(server), testFolder, zerolog.Nop())
		if err == nil {
			s.Close()
		}
		return err
	}
	server.Kill()
	result := later(attempt)
	stillWaiting(t, result)
	server.Restart()
	succeeds(t, <-result)

	runaway(t, server)
	result = later(attempt)
	stillWaiting(t, result)
	server.Client(t).Must("SCRIPT", "KILL")
	succeeds(t, <-result)

	c := server.Client(t)
	c.Must("DEBUG", "POPULATE", "300")
	c.Must("CONFIG", "SET", "key-load-delay", "2000", "loading-process-events-interval-bytes", "1024")
	watcher := server.Client(t)
	c.Send("DEBUG", "RELOAD")
	redistest.Eventually(t, "the server loads", func() bool { return watcher.Info("loading") == "1" })
	succeeds(t, attempt())
	if watcher.Info("loading") != "0" {
		t.Error("connected to a server that is loading")
	}
}

func TestWarnsOfOwnPersistence(t *testing.T) {
	t.Parallel()
	for args, want := range map[string]bool{"--appendonly no": false, "--appendonly yes": true, "--save 900 1": true} {
		_, j := connectTo(t, overTCP(redistest.Start(t, strings.Fields(args)...)))
		if got := j.has("its own persistence"); got != want {
			t.Errorf("%s: warned: %t", args, got)
		}
	}
}

// everyCall makes each call that talks to the backend.
func everyCall(s *Session) map[string]func(context.Context) error {
	return map[string]func(context.Context) error{
		"Verify": s.Verify,
		"Do": func(ctx context.Context) error {
			_, err := s.Do(ctx, []byte("PING"))
			return err
		},
		"Reread": func(ctx context.Context) error {
			_, err := s.Reread(ctx, []shadow.Key{{Name: "k"}})
			return err
		},
		"Open": func(ctx context.Context) error {
			conn, _, err := s.Open(ctx, "client", Login{Protocol: 2})
			if err == nil {
				err = conn.Close()
			}
			return err
		},
		"Reconcile": func(ctx context.Context) error {
			_, err := s.Reconcile(ctx, &notebook{}, shadow.New(), config.ConflictRefuse, nil)
			return err
		},
	}
}

func TestKilledConnectionsAreReplacedAndRestartsNoticed(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	s, c := sessionOn(t, server), server.Client(t)
	if s.RunID() != c.Info("run_id") || s.Version() == "" {
		t.Errorf("run_id %q, version %q", s.RunID(), s.Version())
	}
	for name, call := range everyCall(s) {
		c.Must("CLIENT", "KILL", "TYPE", "normal")
		if err := call(patient(t)); err != nil {
			t.Errorf("%s after CLIENT KILL: %v", name, err)
		}
	}
	for _, event := range []func(){server.Restart, server.Kill} {
		event()
		for name, call := range everyCall(s) {
			if err := call(patient(t)); !errors.Is(err, ErrGone) {
				t.Errorf("%s: got %v, want ErrGone", name, err)
			}
		}
	}
}

func TestControlConnectionsOutlastIdleTimeout(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t, "--timeout", "1")
	s := sessionOn(t, server)
	if _, err := server.Client(t).TryReceive(); err == nil {
		t.Fatal("an idle client was not closed")
	}
	// With INFO turned away, only connections that were kept can be trusted.
	runaway(t, server)
	succeeds(t, s.Verify(patient(t)))
	r, err := s.Do(patient(t), []byte("SCRIPT"), []byte("KILL"))
	if err != nil || r.IsError() {
		t.Fatalf("SCRIPT KILL: %q, %v", r, err)
	}
}

func TestSilentBackendIsWaitedForUntilCancelled(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	s := sessionOn(t, server)
	server.Signal(syscall.SIGSTOP)
	calls := everyCall(s)
	calls["Connect"] = func(ctx context.Context) error {
		_, err := Connect(ctx, overTCP(server), testFolder, zerolog.Nop())
		return err
	}
	for name, call := range calls {
		ctx, cancel := context.WithCancel(t.Context())
		result := later(func() error { return call(ctx) })
		stillWaiting(t, result)
		cancel()
		if err := <-result; !errors.Is(err, context.Canceled) {
			t.Errorf("%s: got %v", name, err)
		}
	}
	server.Signal(syscall.SIGCONT)
	var results []<-chan error
	for _, call := range everyCall(s) {
		succeeds(t, call(patient(t)))
	}

	server.Signal(syscall.SIGSTOP)
	for _, call := range everyCall(s) {
		results = append(results, later(func() error { return call(t.Context()) }))
	}
	stillWaiting(t, results[0])
	s.Close()
	for _, result := range results {
		wantGone(t, <-result)
	}
}

func TestVerifiesShareRoundTrips(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	s, c := sessionOn(t, server), server.Client(t)
	c.Must("CONFIG", "RESETSTAT")
	server.Signal(syscall.SIGSTOP)
	// A caller who has given up still leaves a request, so these all ask in turn.
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	var callers sync.WaitGroup
	for range 100 {
		callers.Go(func() { _ = s.Verify(ctx) })
	}
	callers.Wait()
	server.Signal(syscall.SIGCONT)
	succeeds(t, s.Verify(patient(t)))
	stats := parseInfo(c.Must("INFO", "commandstats").Text())["cmdstat_ping"]
	if calls, _, _ := strings.Cut(stats, ","); calls != "calls=1" && calls != "calls=2" && calls != "calls=3" {
		t.Errorf("101 calls cost %s", stats)
	}
}

func TestReread(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	s, c := sessionOn(t, server), server.Client(t)
	c.Must("SET", "a", "zero", "PXAT", "99999999999999")
	c.Must("SELECT", "3")
	c.Must("SET", "a", "three")
	keys := []shadow.Key{{DB: 3, Name: "a"}, {DB: 0, Name: "absent"}, {DB: 99, Name: "a"}, {DB: 0, Name: "a"}}
	want := []shadow.Item{stringItem(3, "a", "three"), {Key: []byte("absent")}, {DB: 99, Key: []byte("a")}, stringItem(0, "a", "zero")}
	want[3].Deadline = 99999999999999

	runaway(t, server)
	var got []shadow.Item
	result := later(func() (err error) {
		got, err = s.Reread(patient(t), keys)
		return err
	})
	stillWaiting(t, result)
	// Neither BUSY nor the waiting Reread keeps out the client that can end both.
	conn, g, err := s.Open(patient(t), "client", Login{Protocol: 2})
	if err != nil || !g.LoggedIn {
		t.Fatalf("got %+v, %v", g, err)
	}
	defer conn.Close()
	askOver(t, conn, "SCRIPT", "KILL")
	succeeds(t, <-result)
	for i, w := range want {
		if g := got[i]; g.DB != w.DB || string(g.Key) != string(w.Key) || g.Deadline != w.Deadline || !g.Value.Equal(w.Value) {
			t.Errorf("item %d: got %+v, want %+v", i, g, w)
		}
	}
}

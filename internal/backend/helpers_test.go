package backend

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"testing"

	"github.com/rs/zerolog"

	"github.com/aofproxy/aofproxy/internal/config"
	"github.com/aofproxy/aofproxy/internal/redistest"
	"github.com/aofproxy/aofproxy/internal/shadow"
)

const testFolder = "/data"

// journal collects what a session logs.
type journal struct {
	mu   sync.Mutex
	text strings.Builder
}

func (j *journal) Write(p []byte) (int, error) {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.text.Write(p)
}

func (j *journal) has(part string) bool {
	j.mu.Lock()
	defer j.mu.Unlock()
	return strings.Contains(j.text.String(), part)
}

// patient bounds a call, so that a hang fails its own test.
func patient(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), redistest.Patience)
	t.Cleanup(cancel)
	return ctx
}

func overTCP(server *redistest.Server) config.Endpoint {
	return config.Endpoint{Network: "tcp", Address: server.Addr}
}

func connectTo(t *testing.T, ep config.Endpoint) (*Session, *journal) {
	t.Helper()
	j := new(journal)
	s, err := Connect(patient(t), ep, testFolder, zerolog.New(j))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(s.Close)
	return s, j
}

func sessionOn(t *testing.T, server *redistest.Server) *Session {
	t.Helper()
	s, _ := connectTo(t, overTCP(server))
	return s
}

// limited adds a user with all permissions but as rules say, and returns its login.
func limited(t *testing.T, server *redistest.Server, rules ...string) config.Endpoint {
	t.Helper()
	server.Client(t).Must(append([]string{"ACL", "SETUSER", "proxy", "on", ">sesame", "~*", "+@all"}, rules...)...)
	ep := overTCP(server)
	ep.User, ep.Password = "proxy", "sesame"
	return ep
}

// wantFatal checks that err needs an operator, says each part, and shows no secret.
func wantFatal(t *testing.T, err error, parts ...string) {
	t.Helper()
	if err == nil || errors.Is(err, ErrGone) {
		t.Fatalf("got %v, want a fatal error", err)
	}
	for _, part := range parts {
		if !strings.Contains(err.Error(), part) {
			t.Errorf("the error does not say %q: %v", part, err)
		}
	}
	if strings.Contains(err.Error(), "secret") {
		t.Errorf("the error shows a value or password: %v", err)
	}
}

func wantGone(t *testing.T, err error) {
	t.Helper()
	if !errors.Is(err, ErrGone) {
		t.Fatalf("got %v, want ErrGone", err)
	}
}

// runaway starts a script that never ends, and waits until the server is BUSY.
func runaway(t *testing.T, server *redistest.Server) {
	t.Helper()
	c := server.Client(t)
	c.Must("CONFIG", "SET", "busy-reply-threshold", "5")
	server.Client(t).Send("EVAL", "while true do end", "0")
	redistest.Eventually(t, "the server is busy", func() bool { return c.Do("PING").HasCode("BUSY") })
}

// notebook is a Store that notes what is done to it.
type notebook struct {
	exists, foreign, restoring bool
	runID                      string
	calls                      []string
	aside                      *shadow.Keyspace
	// before runs ahead of each change, and may fail it.
	before func(call string) error
}

func (n *notebook) Exists() bool            { return n.exists }
func (n *notebook) Foreign() bool           { return n.foreign }
func (n *notebook) Binding() (string, bool) { return n.runID, n.restoring }

func (n *notebook) Stale() bool                { return false }
func (n *notebook) Migrations() map[int]string { return nil }

func (n *notebook) NoteMigrations(map[int]string) error { return n.note("migrations") }

func (n *notebook) SetAsideSlots(ctx context.Context, ks *shadow.Keyspace) (string, error) {
	return n.SetAside(ctx, ks)
}

func (n *notebook) note(call string) error {
	if n.before != nil {
		if err := n.before(call); err != nil {
			return err
		}
	}
	n.calls = append(n.calls, call)
	return nil
}

func (n *notebook) Bind(runID string, restoring bool) error {
	err := n.note(fmt.Sprintf("bind(restoring=%t)", restoring))
	if err == nil {
		n.runID, n.restoring, n.foreign = runID, restoring, false
	}
	return err
}

func (n *notebook) Replace(_ context.Context, _ *shadow.Keyspace, runID string, keep bool) error {
	err := n.note(fmt.Sprintf("replace(keep=%t)", keep))
	if err == nil {
		n.exists, n.runID, n.restoring, n.foreign = true, runID, false, false
	}
	return err
}

func (n *notebook) SetAside(_ context.Context, ks *shadow.Keyspace) (string, error) {
	n.aside = ks
	return "history/aside", n.note("aside")
}

func (n *notebook) want(t *testing.T, calls ...string) {
	t.Helper()
	if got, want := strings.Join(n.calls, " "), strings.Join(calls, " "); got != want {
		t.Errorf("the log saw %q, want %q", got, want)
	}
}

const (
	began    = "bind(restoring=true)"
	bound    = "bind(restoring=false)"
	replaced = "replace(keep=false)"
)

func stringItem(db int, key, value string) shadow.Item {
	return shadow.Item{DB: db, Key: []byte(key), Value: shadow.StringValue([]byte(value))}
}

func keyspaceOf(items ...shadow.Item) *shadow.Keyspace {
	ks := shadow.New()
	for _, it := range items {
		ks.Put(it)
	}
	return ks
}

func manyStrings(n, size int) *shadow.Keyspace {
	ks := shadow.New()
	value := strings.Repeat("secret", size/6)
	for i := range n {
		ks.Put(stringItem(0, fmt.Sprint("key:", i), value))
	}
	return ks
}

// midway returns a Progress that calls f once, when some keys are done and some not.
func midway(f func()) Progress {
	var once sync.Once
	return func(_ string, done, total int64) {
		if done > total/4 && done < total {
			once.Do(f)
		}
	}
}

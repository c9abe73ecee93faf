package test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/aofproxy/aofproxy/internal/redistest"
)

func TestClientsLogInAsThemselves(t *testing.T) {
	t.Parallel()
	backend := redistest.Start(t, "--requirepass", "pw")
	w := twins{startProxy(t, backend.Addr, "--backend-password", "pw"), backend, redistest.Start(t, "--requirepass", "pw")}
	member, stranger := w.pair(), w.pair()
	member.same("SET k early", "AUTH wrong", "SET k wrong", "AUTH pw", "SET k member", "AUTH wrong", "INCR n")
	stranger.same("GET k", "SET k stranger", "PING", "SELECT 1", "MULTI", "FLUSHALL", "EXEC", "INFO persistence",
		"BGREWRITEAOF", "CONFIG GET dir", "CONFIG SET appendfsync no", "AUTH nobody pw", "DEL k")
	equal(t, "appendfsync", member.proxied.Must("CONFIG", "GET", "appendfsync").At(1).Text(), "everysec")
	w.expectSameData("AUTH pw")

	// A client that stays through a restart of the backend gains no login by it.
	w.restartBackend(backend)
	if reply, err := stranger.proxied.Try("GET", "k"); err == nil && !reply.HasCode("NOAUTH") {
		t.Errorf("the stranger got %q", reply)
	}
	w.pair().same("GET k", "AUTH pw", "GET k")
}

func TestRequirepassSetLater(t *testing.T) {
	t.Parallel()
	for name, direct := range map[string]bool{"through the proxy": false, "on the backend": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w := startTwins(t)
			old := w.pair()
			old.same("SET k old")
			admin := w.pair()
			if direct {
				admin.proxied = w.backend.Client(t)
			}
			admin.same("CONFIG SET requirepass pw")
			w.pair().same("GET k", "SET k new", "AUTH pw", "INCR n")
			old.same("APPEND k -still")
			w.expectSameData("AUTH pw")
		})
	}
}

func TestACL(t *testing.T) {
	t.Parallel()
	w := startTwins(t)
	admin := w.pair()
	as := func(user, rules string) pair {
		admin.same("ACL SETUSER " + user + " on >pw " + rules)
		c := w.pair()
		c.same("AUTH " + user + " pw")
		return c
	}
	as("confined", "~mine:* +@all").same("SET mine:1 a", "SET other a", "MULTI", "SET mine:2 a", "SET other a", "EXEC", "ACL WHOAMI")
	as("reader", "~* +@read").same("GET mine:1", "DEL mine:1", "FLUSHALL")
	as("noselect", "~* +@all -select").same("SELECT 1", "SET where 0", "MULTI", "SELECT 2", "INCR where", "EXEC", "INCR where")
	as("nomulti", "~* +@all -multi").same("MULTI", "INCR bare", "EXEC", "INCR bare")
	as("noexec", "~* +@all -exec").same("MULTI", "INCR queued", "EXEC", "INCR queued", "DISCARD")

	// The proxy answers these itself, so it must ask the backend's ACL.
	rewrites := w.metric("rewrites_total")
	as("app", "~* +@all -@dangerous").same("BGREWRITEAOF", "CONFIG SET appendfsync no", "CONFIG GET appendfsync", "INFO persistence", "INCR n")
	expect(t, admin.proxied, "CONFIG GET appendfsync", "*2\r\n$11\r\nappendfsync\r\n$8\r\neverysec")
	equal(t, "rewrites", w.metric("rewrites_total")+w.metric("rewrite_in_progress"), rewrites)
	operator := as("operator", "+bgrewriteaof +config|set").proxied
	w.rewrite(operator)
	expect(t, operator, "CONFIG SET appendfsync no", "+OK")

	// A failed login keeps the old user, and a change of rules applies at once.
	c := as("changing", "~* +@all")
	c.same("AUTH reader wrong", "INCR n", "AUTH reader pw", "INCR n", "AUTH changing pw", "INCR n")
	admin.same("ACL SETUSER changing -incr")
	c.same("INCR n")
	w.expectSameData()
}

func TestProxyLogsInWithItsOwnUser(t *testing.T) {
	t.Parallel()
	backend := redistest.Start(t, "--user", "default", "off", "--user", "sidecar", "on", ">own-secret", "~*", "&*", "+@all",
		"--user", "app", "on", ">pw", "~*", "+@all")
	file := filepath.Join(t.TempDir(), "password")
	check(t, os.WriteFile(file, []byte("own-secret\n"), 0o600))
	p := startProxy(t, backend.Addr, "--backend-user", "sidecar", "--backend-password-file", file)
	c := p.client()
	expect(t, c, "INCR n", "-NOAUTH")
	run(t, c, "AUTH app pw", "INCR n")
	expect(t, c, "ACL WHOAMI", "$3\r\napp")
	p.stop()

	backend.Restart()
	p.args = []string{"--backend", "redis://sidecar:own-secret@" + backend.Addr}
	p.start()
	c = p.client()
	run(t, c, "AUTH app pw")
	expect(t, c, "INCR n", ":2")
	p.stop()

	for _, url := range []string{"redis://sidecar:wrong-secret@", "redis://"} {
		p.args = []string{"--backend", url + backend.Addr}
		p.launch()
		p.expectExit(1, "backend-password")
		expectNoSecrets(p)
	}
}

// expectNoSecrets checks all that the proxy has printed. The tests put "secret"
// into each value and password that must not appear.
func expectNoSecrets(p *proxy) {
	p.t.Helper()
	for _, path := range p.outputs {
		text, err := os.ReadFile(path)
		check(p.t, err)
		for line := range strings.Lines(string(text)) {
			if strings.Contains(line, "-secret") {
				p.t.Errorf("the proxy printed %s", line)
			}
		}
	}
}

func TestNothingPrintedHoldsAValueOrPassword(t *testing.T) {
	t.Parallel()
	backend := redistest.Start(t, "--requirepass", "own-secret")
	p := startProxy(t, "redis://:own-secret@"+backend.Addr, "--log-level", "trace")
	c := p.client()
	for _, command := range []string{
		"AUTH wrong-secret", "AUTH own-secret", "SET k value-secret", "INCR k", "RPUSH list item-secret", "HSET h field-secret value-secret",
		"XADD stream * f value-secret", "NOSUCHCOMMAND value-secret", "EVAL value-secret 0", "ACL SETUSER u on >user-secret",
		"CONFIG SET appendfsync value-secret", "HELLO 2 AUTH u wrong-secret",
	} {
		c.Do(strings.Fields(command)...)
	}
	p.rewrite(c)
	c.SendRaw("SET k \"value-secret\r\n")
	contains(t, c.Receive().Text(), "Protocol error")
	p.restartBackend(backend)
	if _, page := p.get("/metrics"); strings.Contains(page, "secret") {
		t.Errorf("/metrics shows a secret:\n%s", page)
	}
	p.stop()

	// Redis quotes the arguments of a command that it does not know.
	p.args = []string{"--log-level", "trace", "--backend", redistest.Start(t, "--rename-command", "RPUSH", "").Addr}
	p.launch()
	p.expectExit(1, "RPUSH")
	expectNoSecrets(p)
}

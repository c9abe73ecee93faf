package test

import (
	"maps"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/aofproxy/aofproxy/internal/redistest"
	"github.com/aofproxy/aofproxy/internal/resp"
)

// refused is all that the proxy turns down of the commands in the walk.
const refused = "script|debug"

// refusedInMulti is what it turns down besides, inside a transaction, after Redis 7.0.
const refusedInMulti = "auth"

// ownReplies tell of the process, the connection, the time or chance, or come in
// the order of a hash table. Only their types are compared.
const ownReplies = `acl|genpass bgrewriteaof client|id client|info client|list command command|docs command|info command|list
	info lastsave latency|histogram lolwut memory|doctor memory|malloc-stats memory|stats monitor slowlog|get slowlog|len time`

// arities maps each command and subcommand of a server to its arity.
func arities(c *redistest.Client) map[string]int {
	table := map[string]int{}
	var add func(commands resp.Reply)
	add = func(commands resp.Reply) {
		for command := range commands.Elements() {
			arity, _ := command.At(1).Int()
			table[command.At(0).Text()] = int(max(arity, -arity))
			add(command.At(9))
		}
	}
	add(c.Must("COMMAND"))
	return table
}

// forms returns the command with words for arguments, with numbers, and one short.
func forms(name string, arity int) []string {
	command := strings.ReplaceAll(name, "|", " ")
	blanks := arity - len(strings.Fields(command))
	if blanks == 0 {
		return []string{command}
	}
	number := " 1"
	switch name {
	case "migrate", "replicaof", "slaveof", "psync":
		number = " y" // it must not make up an address, or begin a sync
	case "waitaof":
		number = " 2" // with 0 or 1, it shows that only the proxy has a log
	case "blpop", "brpop", "brpoplpush", "bzpopmin", "bzpopmax":
		number = " 0.001"
	}
	return []string{command + strings.Repeat(" x", blanks), command + strings.Repeat(number, blanks), command + strings.Repeat(" x", blanks-1)}
}

func kinds(frames []string) string {
	var text []byte
	for _, frame := range frames {
		if !monitorStamp.MatchString(frame) {
			text = append(text, frame[0])
		}
	}
	return string(text)
}

func TestEveryCommandOfTheBackend(t *testing.T) {
	t.Parallel()
	for name, walk := range map[string]struct{ hello, before, after string }{
		"RESP2":    {"HELLO 2", "", ""},
		"RESP3":    {"HELLO 3", "", ""},
		"in MULTI": {"HELLO 2", "MULTI\r\n", "EXEC\r\n"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w := startTwins(t, "--hz", "500")
			w.openLane(walk.hello)
			l := newLoad(w.proxy)
			l.addBystanders()
			table := arities(w.backend.Client(t))
			if len(table) < 300 {
				t.Fatalf("COMMAND lists only %d", len(table))
			}
			// It takes the server seconds, so only its error is tried.
			table["pfselftest"]++
			// These would end the server or the connection, or depend on whether an earlier job has.
			table["shutdown"] += 2
			table["bgsave"] += 2
			table["sync"] += 2
			turnedDown := map[string]bool{}
			for _, name := range slices.Sorted(maps.Keys(table)) {
				c := w.pair(walk.hello, "FLUSHDB")
				commands := forms(name, table[name])
				if walk.before != "" {
					commands = commands[:min(2, len(commands))] // the short one would keep EXEC from running any
				}
				input := walk.before + encode(commands...) + walk.after
				if name == "multi" {
					input += "DISCARD\r\n"
				}
				got := transcript(t, c.proxied, input)
				if strings.Contains(strings.Join(got, ""), "-ERR aofproxy refuses") {
					turnedDown[name] = true
					equal(t, "frames for "+name, len(got), len(commands)+strings.Count(walk.before+walk.after, "\n"))
				} else if want := transcript(t, c.bare, input); kinds(got) != kinds(want) || (!slices.Contains(strings.Fields(ownReplies), name) && !slices.Equal(got, want)) {
					t.Errorf("%q:\n got  %.300q\n want %.300q", commands, got, want)
				}
				c.close()
			}
			want := refused
			if walk.before != "" && !strings.HasPrefix(w.backend.Client(t).Info("redis_version"), "7.0.") {
				want += " " + refusedInMulti
			}
			equal(t, "refused", strings.Join(slices.Sorted(maps.Keys(turnedDown)), " "), strings.Join(slices.Sorted(strings.FieldsSeq(want)), " "))
			l.stop()
			w.expectLogIsBackend(w.backend)
		})
	}
}

func TestRenamedCommands(t *testing.T) {
	t.Parallel()
	var args []string
	for _, name := range []string{"INCR", "SPOP", "GETDEL", "BLPOP", "FLUSHDB", "SUBSCRIBE", "WATCH", "EVAL"} {
		args = append(args, "--rename-command", name, "MY"+name)
	}
	w := startTwins(t, append(args, "--rename-command", "APPEND", "")...)
	w.openLane()
	c := w.pair("SET gone 1", "MYFLUSHDB", "MYINCR n", "INCR n", "APPEND n 0", "SADD s a", "myspop s", "MYINCR", "SET k v", "MYGETDEL k",
		"RPUSH l a b", "MYBLPOP l 0", "BLPOP l 0", "MYBLPOP none 0.01", "BLPOP none 0", "MYWATCH n", "MULTI", "MYINCR n", "EXEC", "MULTI", "INCR n", "EXEC",
		`MYEVAL "return redis.call('MYINCR', 'scripted')" 0`, `EVAL "return 1" 0`, "SUBSCRIBE a b")
	c.flow("MYSUBSCRIBE a b")
	w.pair("PUBLISH a message")
	c.hears("message")
	w.expectSameData()
}

func buildLibrary(t *testing.T, name string) string {
	t.Helper()
	needs(t, "a C compiler", "cc", "--version")
	module := filepath.Join(t.TempDir(), name+".so")
	if out, err := exec.Command("cc", "-shared", "-fPIC", "-o", module, "testdata/"+name+".c").CombinedOutput(); err != nil {
		t.Fatalf("cc: %v\n%s", err, out)
	}
	return module
}

func TestCommandsOfAModule(t *testing.T) {
	t.Parallel()
	w := startTwins(t, "--loadmodule", buildLibrary(t, "tiny"))
	w.openLane()
	c := w.pair("TINY.PUSH l a", "RPUSH l b", "tiny.push l c", "TINY.LEN l", "TINY.PUSH l", "SET s v", "TINY.PUSH s a",
		"MULTI", "TINY.PUSH l d", "LPOP l", "SELECT 1", "TINY.PUSH l e", "TINY.LEN l", "EXEC", "SELECT 0", "TINY.NOSUCH",
		`EVAL "return redis.call('TINY.PUSH', 'undeclared', 'a')" 0`, `EVAL "return redis.call('TINY.LEN', 'l')" 0`,
		"ACL SETUSER ann on >pw ~mine +@all")
	w.pair("AUTH ann pw", "TINY.PUSH l a", "TINY.LEN l", "TINY.PUSH mine a")
	contains(t, c.proxied.Do("TINY.WIPE").Text(), "aofproxy refuses 'TINY.WIPE'", "no keys")
	// The backend knows no arity for it, so without a key it is one more such write.
	contains(t, c.proxied.Do("TINY.PUSH").Text(), "aofproxy refuses 'TINY.PUSH'", "no keys")
	contains(t, c.proxied.Do("TINY.TAKE", "l").Text(), "aofproxy refuses 'TINY.TAKE'", "blocking")
	run(t, c.proxied, "MULTI", "TINY.PUSH l aborted")
	expect(t, c.proxied, "TINY.WIPE", "-ERR aofproxy refuses")
	expect(t, c.proxied, "EXEC", "-EXECABORT")
	w.expectSameData()

	// What a module pushes wakes a client that waits in the proxy.
	waiter := w.client()
	waiter.Send("BLPOP", "queue", "0")
	w.await("the client waits", func() bool { return c.proxied.Info("blocked_clients") == "1" })
	run(t, c.proxied, "TINY.PUSH queue job")
	equal(t, "the element", waiter.Receive().At(1).Text(), "job")

	l := newLoad(w.proxy)
	l.addTraffic(6, false)
	l.add(waiter, func() error {
		_, err := exchange(waiter, []string{"TINY.PUSH", "list:0", "tiny"}, []string{"TINY.LEN", "list:0"})
		return err
	})
	l.await(1000, 0)
	l.stop()
	w.expectLogIsBackend(w.backend)

	// A script can reach the write that has no keys. It then goes unacknowledged,
	// and the proxy reads the whole backend again.
	c.proxied.Send("EVAL", "return redis.call('TINY.WIPE')", "0")
	expectClosed(t, c.proxied)
	w.await("the backend is adopted again", func() bool { return strings.Count(w.output(), "adopted the backend") == 2 })
	w.awaitReady()
	w.expectLogIsBackend(w.backend)
}

package backend

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"github.com/aofproxy/aofproxy/internal/config"
	"github.com/aofproxy/aofproxy/internal/redistest"
	"github.com/aofproxy/aofproxy/internal/shadow"
)

const testLibrary = "#!lua name=lib\nredis.register_function('answer', function() return 42 end)"

func fillWithEverything(c *redistest.Client) {
	c.Must("FUNCTION", "LOAD", testLibrary)
	for _, db := range []string{"0", "7", "15"} {
		c.Must("SELECT", db)
		c.Must("DEBUG", "POPULATE", "1200", "db"+db)
		c.Must("SET", "", "")
		c.Must("SET", "binary\r\n\x00", "\xff\r\n", "EX", "1000")
		c.Must("SET", "large", strings.Repeat("0123456789", 150_000), "EX", "1000")
		c.Must("EVAL", `for i = 1, 700 do
			redis.call('RPUSH', 'list', i) redis.call('SADD', 'set', i)
			redis.call('HSET', 'hash', i, -i) redis.call('ZADD', 'zset', i / 7, i) end`, "0")
		c.Must("EXPIRE", "hash", "1000")
		c.Must("XADD", "stream", "1-1", "f", "v")
		c.Must("XGROUP", "CREATE", "stream", "group", "0")
		c.Must("XREADGROUP", "GROUP", "group", "reader", "STREAMS", "stream", ">")
		c.Must("EXPIRE", "stream", "1000")
	}
}

func TestAdoptThenRestore(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t, "--rename-command", "CONFIG", "", "--rename-command", "MONITOR", "", "--rename-command", "PSYNC", "")
	fillWithEverything(server.Client(t))
	want := redistest.Dump(t, server.Addr)
	last := map[string][2]int64{}
	progress := func(phase string, done, total int64) { last[phase] = [2]int64{done, total} }

	store := &notebook{}
	s, j := connectTo(t, limited(t, server, "-@dangerous", "+info"))
	ks, err := s.Reconcile(patient(t), store, shadow.New(), config.ConflictRefuse, progress)
	succeeds(t, err)
	if j.has(`"warn"`) {
		t.Errorf("warned: %s", j.text.String())
	}

	server.Restart()
	c := server.Client(t)
	store.before = func(call string) error {
		if call == began && len(c.Dump()) > 0 {
			t.Error("pushed before the restore was recorded")
		}
		return nil
	}
	s, _ = connectTo(t, config.Endpoint{Network: "unix", Address: server.Socket})
	served, err := s.Reconcile(patient(t), store, ks, config.ConflictRefuse, progress)
	succeeds(t, err)
	store.want(t, replaced, began, bound)
	if diff := redistest.Diff(want, c.Dump()); diff != "" || served != ks || store.runID != c.Info("run_id") {
		t.Errorf("bound to %s:\n%s", store.runID, diff)
	}
	if n := int64(len(want) - 1); last["adopt"] != [2]int64{n, n} || last["restore"] != [2]int64{n, n} {
		t.Errorf("progress ended at %v, want %d keys", last, n)
	}
}

func TestStartUpTable(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	c := server.Client(t)
	c.Must("DEBUG", "SET-ACTIVE-EXPIRE", "0")
	recorded := c.Info("run_id")
	expired := stringItem(0, "log", "v")
	expired.Deadline = 1
	logs := map[string][]shadow.Item{"data": {stringItem(0, "log", "v"), stringItem(1, "log", "v")}, "expired": {expired}}
	backends := map[string][][]string{
		"data":     {{"SET", "backend", "v"}, {"FUNCTION", "LOAD", testLibrary}},
		"library":  {{"FUNCTION", "LOAD", testLibrary}},
		"expiring": {{"SET", "backend", "v", "EX", "1000"}},
		"expired":  {{"SET", "backend", "v", "PX", "1"}, {"DEBUG", "SLEEP", "0.005"}},
	}
	fromLog, fromBackend := size{keys: 2}, size{keys: 1, libraries: 1}
	for _, tc := range []struct {
		name, log, backend string
		store              notebook
		choice             config.Conflict
		calls              []string
		// ends is what both sides hold afterwards. With a refusal, it is the backend's.
		ends    size
		refusal string
	}{
		{name: "first start", calls: []string{replaced}},
		{name: "no log", backend: "data", calls: []string{replaced}, ends: fromBackend},
		{name: "nothing anywhere", log: "expired", store: notebook{exists: true}, calls: []string{bound}},
		{name: "log without data", log: "expired", backend: "data", store: notebook{exists: true}, calls: []string{replaced}, ends: fromBackend},
		{name: "new", log: "data", backend: "expired", store: notebook{exists: true}, calls: []string{began, bound}, ends: fromLog},
		{
			name: "restore under way", log: "data", backend: "data", store: notebook{exists: true, runID: recorded, restoring: true},
			choice: config.ConflictBackend, calls: []string{began, bound}, ends: fromLog,
		},
		{name: "recorded", log: "data", backend: "data", store: notebook{exists: true, runID: recorded}, calls: []string{replaced}, ends: fromBackend},
		{name: "new with a library", log: "data", backend: "library", store: notebook{exists: true}, ends: size{libraries: 1}, refusal: "not the process"},
		{name: "new with a TTL", log: "data", backend: "expiring", store: notebook{exists: true}, ends: size{keys: 1}, refusal: "not the process"},
		{name: "recorded but empty", log: "data", backend: "expired", store: notebook{exists: true, runID: recorded}, refusal: "it is empty"},
		{
			name: "foreign", log: "data", backend: "data", store: notebook{exists: true, runID: recorded, foreign: true},
			ends: fromBackend, refusal: "another program",
		},
		{
			name: "perhaps half a restore", log: "data", backend: "data", store: notebook{exists: true, restoring: true},
			choice: config.ConflictBackend, ends: fromBackend, refusal: "did not finish",
		},
		{
			name: "log wins", log: "data", backend: "data", store: notebook{exists: true},
			choice: config.ConflictLog, calls: []string{"aside", began, bound}, ends: fromLog,
		},
		{
			name: "log wins over nothing", log: "data", store: notebook{exists: true, runID: recorded},
			choice: config.ConflictLog, calls: []string{began, bound}, ends: fromLog,
		},
		{
			name: "backend wins", log: "data", backend: "data", store: notebook{exists: true},
			choice: config.ConflictBackend, calls: []string{"replace(keep=true)"}, ends: fromBackend,
		},
	} {
		t.Run(tc.name, func(t *testing.T) {
			c := server.Client(t)
			c.Must("FLUSHALL")
			c.Must("FUNCTION", "FLUSH")
			for _, command := range backends[tc.backend] {
				c.Must(command...)
			}
			s, j := connectTo(t, overTCP(server))
			ks, err := s.Reconcile(patient(t), &tc.store, keyspaceOf(logs[tc.log]...), tc.choice, nil)
			tc.store.want(t, tc.calls...)
			if held := c.Dump(); len(held) != tc.ends.keys+tc.ends.libraries || (held["0 log"].Type != "") != (tc.ends == fromLog) {
				t.Errorf("the backend holds %v, want %v", held, tc.ends)
			}
			if tc.refusal != "" {
				wantFatal(t, err, tc.refusal, "--on-conflict", "log holds "+fromLog.String(), "holds "+tc.ends.String())
				return
			}
			succeeds(t, err)
			if got := liveSize(ks, time.Now()); got != tc.ends || tc.store.runID != recorded {
				t.Errorf("serving %v, bound to %q", got, tc.store.runID)
			}
			if j.has("CONFLICT") != strings.Contains(tc.name, "wins") {
				t.Errorf("logged: %s", j.text.String())
			}
			if tc.store.aside != nil && liveSize(tc.store.aside, time.Now()) != fromBackend {
				t.Error("not all of the backend was set aside")
			}
		})
	}
}

func TestNothingIsEmptiedUnlessSavedAndRecorded(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	s, c := sessionOn(t, server), server.Client(t)
	c.Must("SET", "backend", "v")
	for _, failing := range []string{"aside", began} {
		store := &notebook{exists: true, before: func(call string) error {
			if call == failing {
				return errors.New("disk full")
			}
			return nil
		}}
		_, err := s.Reconcile(patient(t), store, manyStrings(1, 6), config.ConflictLog, nil)
		wantFatal(t, err, "disk full")
		if held := c.Dump(); len(held) != 1 || held["0 backend"].Type == "" {
			t.Errorf("after a failed %s the backend holds %v", failing, held)
		}
	}
}

func TestInterruptedRestore(t *testing.T) {
	t.Parallel()
	const keys = 30_000
	server := redistest.Start(t, "--rename-command", "FLUSHALL", "")
	ks := manyStrings(keys, 60)
	list := shadow.NewBuilder(shadow.List)
	list.Add([]byte("once"))
	ks.Put(shadow.Item{DB: 1, Key: []byte("list"), Value: list.Value()})
	succeeds(t, ks.PutLibrary([]byte(testLibrary)))
	store := &notebook{exists: true}
	for _, interrupt := range []func(){
		server.Restart,
		func() { server.Client(t).Must("CLIENT", "KILL", "TYPE", "normal") },
	} {
		_, err := sessionOn(t, server).Reconcile(patient(t), store, ks, config.ConflictBackend, midway(interrupt))
		wantGone(t, err)
	}
	_, err := sessionOn(t, server).Reconcile(patient(t), store, ks, config.ConflictBackend, nil)
	succeeds(t, err)
	store.want(t, began, began, began, bound)
	c := server.Client(t)
	if n, _ := c.Must("DBSIZE").Int(); n != keys {
		t.Errorf("restored %d keys", n)
	}
	c.Must("SELECT", "1")
	if n, _ := c.Must("LLEN", "list").Int(); n != 1 {
		t.Errorf("the list has %d elements", n)
	}
}

func TestInterruptedAdoption(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	adoptWith := func(event func()) (*notebook, *journal, error) {
		server.Client(t).Must("DEBUG", "POPULATE", "4000")
		s, j := connectTo(t, overTCP(server))
		store := &notebook{exists: true, runID: s.RunID()}
		ks, err := s.Reconcile(patient(t), store, manyStrings(1, 6), config.ConflictRefuse, midway(event))
		if err == nil {
			if n, _ := server.Client(t).Must("DBSIZE").Int(); liveSize(ks, time.Now()).keys != int(n) {
				t.Errorf("adopted %v of %d keys", liveSize(ks, time.Now()), n)
			}
		}
		return store, j, err
	}
	do := func(args ...string) func() { return func() { server.Client(t).Must(args...) } }

	store, _, err := adoptWith(server.Restart)
	wantGone(t, err)
	store.want(t)

	store, _, err = adoptWith(do("FLUSHALL"))
	wantFatal(t, err, "it is empty")
	store.want(t)

	for _, event := range []func(){do("CLIENT", "KILL", "TYPE", "normal"), do("XADD", "late", "*", "f", "v")} {
		store, j, err := adoptWith(event)
		succeeds(t, err)
		store.want(t, replaced)
		if j.has("bypasses") {
			t.Error("warned, though the second reading was exact")
		}
	}
}

func TestAdoptionWarnsOfBypass(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	s, j := connectTo(t, overTCP(server))
	c, store := server.Client(t), &notebook{}
	_, err := s.Reconcile(patient(t), store, shadow.New(), config.ConflictRefuse, func(string, int64, int64) { c.Must("INCR", "n") })
	succeeds(t, err)
	store.want(t, replaced)
	if !j.has("bypasses the proxy") {
		t.Error("no warning")
	}
}

func TestOldConnectionsAreKilledFirst(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	other, err := Connect(patient(t), overTCP(server), "/another/folder", zerolog.Nop())
	succeeds(t, err)
	defer other.Close()
	s := sessionOn(t, server)
	for owner, survives := range map[*Session]bool{sessionOn(t, server): false, other: true, s: true} {
		conn, g, err := owner.Open(patient(t), "lane", Login{Protocol: 2})
		succeeds(t, err)
		defer conn.Close()
		if !survives {
			owner.Close()
		}
		_, err = s.Reconcile(patient(t), &notebook{exists: true, runID: s.RunID()}, shadow.New(), config.ConflictRefuse, nil)
		succeeds(t, err)
		if listed := server.Client(t).Must("CLIENT", "LIST", "ID", fmt.Sprint(g.ID)).Text(); (listed != "") != survives {
			t.Errorf("%s is listed as %q", owner.Name("lane"), listed)
		}
	}
}

func TestWaitsForQuietWhereKillIsDenied(t *testing.T) {
	t.Parallel()
	for _, rule := range []string{"-client|list", "-client|kill"} {
		server := redistest.Start(t)
		s, j := connectTo(t, limited(t, server, rule))
		old := server.Client(t)
		old.Must("CLIENT", "SETNAME", s.folderPrefix+"earlier-lane")
		// A command that is still arriving has changed nothing yet.
		const size = 100
		old.SendRaw(fmt.Sprintf("*3\r\n$3\r\nSET\r\n$4\r\nlate\r\n$%d\r\n", size))
		var ks *shadow.Keyspace
		result := later(func() (err error) {
			ks, err = s.Reconcile(patient(t), &notebook{exists: true, runID: s.RunID()}, shadow.New(), config.ConflictRefuse, nil)
			return err
		})
		for range size {
			old.SendRaw("x")
			time.Sleep(3 * quietPeriod / size)
		}
		old.SendRaw("\r\n")
		succeeds(t, <-result)
		if liveSize(ks, time.Now()).keys != 1 || j.has("never fell quiet") {
			t.Errorf("%s: adopted %v, and logged %s", rule, liveSize(ks, time.Now()), j.text.String())
		}
	}
}

func TestRejectedRestore(t *testing.T) {
	t.Parallel()
	hash := shadow.NewBuilder(shadow.Hash)
	hash.AddField([]byte("secret"), []byte("secret"))
	oneHash := keyspaceOf(shadow.Item{DB: 2, Key: []byte("h"), Value: hash.Value()})
	badLibrary := shadow.New()
	succeeds(t, badLibrary.PutLibrary([]byte("#!lua name=hollow\nlocal secret")))
	huge := keyspaceOf(stringItem(0, "huge", strings.Repeat("secret", 500_000)))
	for name, tc := range map[string]struct {
		args, rules []string
		ks          *shadow.Keyspace
		want        []string
	}{
		"out of memory": {args: []string{"--maxmemory", "3mb"}, ks: manyStrings(2000, 3000), want: []string{"OOM", "too small", `key "key:`}},
		"eviction": {
			args: []string{"--maxmemory", "3mb", "--maxmemory-policy", "allkeys-random"},
			ks:   manyStrings(2000, 3000), want: []string{"evicted", "too small"},
		},
		"too few databases": {args: []string{"--databases", "2"}, ks: oneHash, want: []string{"db 2", "out of range", "databases setting"}},
		"SELECT denied":     {rules: []string{"-select"}, ks: oneHash, want: []string{"db 2", "+select"}},
		"command denied":    {rules: []string{"-hset"}, ks: oneHash, want: []string{`key "h" in db 2`, "NOPERM", "+hset"}},
		"command renamed":   {args: []string{"--rename-command", "HSET", ""}, ks: oneHash, want: []string{`key "h" in db 2`, "unknown command"}},
		"key denied": {
			rules: []string{"resetkeys", "~key:[0-68-9]"}, ks: manyStrings(10, 6), want: []string{`key "key:7" in db 0`, "NOPERM"},
		},
		"library":      {ks: badLibrary, want: []string{"name=hollow", "FUNCTION LOAD"}},
		"bulk limit":   {args: []string{"--proto-max-bulk-len", "1mb"}, ks: huge, want: []string{`key "huge"`, "proto-max-bulk-len"}},
		"buffer limit": {args: []string{"--client-query-buffer-limit", "1mb"}, ks: huge, want: []string{`key "huge"`, "client-query-buffer-limit"}},
	} {
		t.Run(name, func(t *testing.T) {
			server := redistest.Start(t, tc.args...)
			s, _ := connectTo(t, limited(t, server, tc.rules...))
			store := &notebook{exists: true}
			_, err := s.Reconcile(patient(t), store, tc.ks, config.ConflictRefuse, nil)
			wantFatal(t, err, tc.want...)
			store.want(t, began)
			if n, _ := server.Client(t).Must("DBSIZE").Int(); tc.ks == oneHash && n > 0 {
				t.Error("a key landed in the wrong database")
			}
		})
	}
}

func TestMissingPermissionIsNamed(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	server.Client(t).Must("SET", "k", "v")
	for _, command := range []string{"scan", "dump", "pexpiretime", "function|list"} {
		s, _ := connectTo(t, limited(t, server, "-"+command))
		store := &notebook{}
		_, err := s.Reconcile(patient(t), store, shadow.New(), config.ConflictRefuse, nil)
		wantFatal(t, err, "+"+command)
		store.want(t)
	}
}

func TestBackendThatBecameAReplicaIsNotRestored(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t, "--replica-read-only", "no")
	s, store := sessionOn(t, server), &notebook{exists: true}
	server.Client(t).Must("REPLICAOF", "127.0.0.1", portOf(redistest.FreeAddr(t)))
	_, err := s.Reconcile(patient(t), store, manyStrings(1, 6), config.ConflictRefuse, nil)
	if !errors.Is(err, ErrReplica) {
		t.Errorf("got %v, want ErrReplica", err)
	}
	store.want(t)
}

func TestARestoreFitsALimitOnTheBuffersOfClients(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t, "--maxmemory-clients", "256kb")
	store, ks := &notebook{exists: true, runID: "earlier"}, manyStrings(4000, 1000)
	_, err := sessionOn(t, server).Reconcile(patient(t), store, ks, config.ConflictRefuse, nil)
	if errors.Is(err, ErrGone) {
		_, err = sessionOn(t, server).Reconcile(patient(t), store, ks, config.ConflictRefuse, nil)
	}
	succeeds(t, err)
	if n, _ := server.Client(t).Must("DBSIZE").Int(); n != 4000 {
		t.Errorf("%d keys were restored", n)
	}
}

package proxy

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/aofproxy/aofproxy/internal/faultfs"
	"github.com/aofproxy/aofproxy/internal/redistest"
	"github.com/aofproxy/aofproxy/internal/resp"
	"github.com/aofproxy/aofproxy/internal/shadow"
	"github.com/aofproxy/aofproxy/internal/traffic"
)

// logged returns the records that act adds to the incr file, less SELECT.
func (r *rig) logged(act func()) string {
	r.t.Helper()
	read := func() []byte {
		paths, _ := filepath.Glob(filepath.Join(r.settings.Persistence.Dir, "appendonlydir", "*.incr.aof"))
		data, err := os.ReadFile(paths[len(paths)-1])
		if err != nil {
			r.t.Fatal(err)
		}
		return data
	}
	before := len(read())
	act()
	var records []string
	for rest := read()[before:]; len(rest) > 0; {
		if rest[0] == '#' {
			_, rest, _ = bytes.Cut(rest, []byte("\n"))
			continue
		}
		var scanner resp.Scanner
		n, _ := scanner.Scan(rest)
		if n == 0 {
			r.t.Fatalf("the log ends in %q", rest)
		}
		if record := string(bytes.Join(resp.Split(rest[:n], nil), []byte(" "))); !strings.HasPrefix(record, "SELECT") {
			records = append(records, record)
		}
		rest = rest[n:]
	}
	return strings.Join(records, "; ")
}

func (r *rig) doubts() (byCause [shadow.NumCauses]int64) {
	r.server.onLoop(func() { byCause = r.server.shadow.Stats().Doubts })
	return byCause
}

func TestScriptsAreLoggedByTheirEffects(t *testing.T) {
	t.Parallel()
	r := newRig(t, nil)
	c := r.client()
	c.Must("EVAL", "for i = 0, 99 do local t = {} for j = 1, 2000 do t[j] = i * 2000 + j end redis.call('zadd', 'big', unpack(t)) end", "0")
	for _, step := range [][2]string{
		{"redis.call('zadd', 'big', 0.5, 'one')", "ZADD big 0.5 one"},
		{"return redis.call('zrange', 'big', 0, 5)", ""},
		{"redis.call('set', 'a', 1) redis.call('rpush', 'l', 'x') error('halfway')", "MULTI; SET a 1; RPUSH l x; EXEC"},
		{"redis.call('set', 'a', 1) redis.pcall('incr', 'l')", ""},
		{"redis.set_repl(redis.REPL_NONE) redis.call('set', 'a', 2)", "SET a 2"},
		{"redis.call('set', 'a', 3) local t = {} t[1] = t return t", "SET a 3"},
		{"redis.call('set', 'a', 4) error({})", "SET a 4"},
		{"redis.call('set', 'a', 5) error(setmetatable({}, {__index = error}))", "SET a 5"},
		{"redis.call('sadd', 's', 'm') redis.call('spop', 's', 1)[1] = 'other'", "MULTI; SADD s m; SREM s m; EXEC"},
		{"redis.setresp(3) redis.call('sadd', 's', 'm') redis.call('spop', 's', 1)", "MULTI; SADD s m; SREM s m; EXEC"},
		{"redis.call('select', 1) redis.pcall('select', 99) redis.call('set', 'a', 1)", "SET a 1"},
		{"redis.call('set', 'a', 5)", ""},
		// Redis 7.0 lets no script call BLPOP.
		{"if redis.pcall('blpop', 'l', 0).err then redis.call('lpop', 'l') end redis.pcall('blpop', 'l', 0)", "LPOP l"},
		{"redis.call('set', 'a', 'b') redis.call('mset', unpack({'a', 'c'}))", "MULTI; SET a b; MSET a c; EXEC"},
	} {
		if got := r.logged(func() { c.Do("EVAL", step[0], "0") }); got != step[1] {
			t.Errorf("%s\n got %s\nwant %s", step[0], got, step[1])
		}
	}
	for _, body := range []string{
		"redis.call('set', 'time', redis.call('time')[2], 'ex', 1000)",
		"redis.call('mset', 'z', -ARGV[1], 'f', 0.1 + 0.2, 'e', 1e21, 'i', 2^60, 'inf', -1/0, 'nan', 0/0, 7, 7)",
		"redis.setresp(3) redis.call('zincrby', 'big', 0.1, 'one') redis.call('zpopmin', 'big', 2) redis.call('zadd', 'big', 'incr', 1/0, 'x')",
		"redis.setresp(3) redis.call('bitfield', 'bits', 'overflow', 'fail', 'incrby', 'u2', 0, 9, 'incrby', 'u2', 0, 1)",
		"for i = 1, 350 do redis.call('xadd', 'x', 'maxlen', '~', 120, '*', 'i', i) end redis.call('xtrim', 'x', 'maxlen', '~', 1)",
		"for _, k in ipairs({'p', 'q', 'r'}) do redis.call('xadd', k, '*', 'a', 1) redis.call('xgroup', 'create', k, 'g', 0) end " +
			"redis.setresp(3) redis.call('xreadgroup', 'group', 'g', 'me', 'streams', 'r', 'p', 'q', '>', '>', '>')",
		"local t = {} for i = 1, 7000 do t[i] = i end redis.call('rpush', 'long', unpack(t))",
		"local function f() redis.call('incr', 'deep') f() end pcall(f)",
	} {
		c.Must("EVAL", body, "0", "0")
		n := r.doubts()
		// A busy machine may answer too late to date a TTL.
		if n[shadow.LateReply] = 0; n != [shadow.NumCauses]int64{} {
			t.Fatalf("%s\nraised doubts: %v", body, n)
		}
	}
	for _, body := range []string{
		"redis.call('set', 'huge', '9007199254740993') redis.call('incrby', 'huge', 2) redis.call('rename', 'huge', 'moved')",
		"redis.call('select', 2) redis.call('rpush', 'l', 3, 1, 2) redis.call('sort', 'l', 'store', 'sorted') redis.call('lpop', 'sorted')",
		"redis.setresp(3) redis.call('bitfield', 'bits', 'overflow', 'fail', 'incrby', 'u2', 0, 1, 'incrby', 'u2', 0, 9)",
		"redis.call('zremrangebyrank', 'big', 10, -10)",
		"redis.call('set', 'brief', 1, 'px', 1) for i = 1, 2e5 do end redis.call('incr', 'brief') redis.call('persist', 'brief')",
	} {
		c.Must("EVAL", body, "0")
	}
	r.logEqualsBackend()
}

func TestScriptsCannotReachAroundTheWrapper(t *testing.T) {
	t.Parallel()
	eachSandbox(t, func(r *rig, w scriptTwins) {
		for i, reach := range []string{
			"_G.redis.call", "_G['redis'].pcall", "rawget(_G, 'redis').call", "rawget(redis, 'call')", "_G._G.redis.call", "server.call",
			"(redis).call", "_G.server.pcall", "loadstring('return redis.call')()", "loadstring('return server.call')()",
			"loadstring([[return loadstring('return _G.redis.call')]])()()", "_G.loadstring('return redis.call')()",
			"load(coroutine.wrap(function() coroutine.yield('return redis.call') end))()", "getfenv().redis.call", "getfenv(0).redis.call",
			"getfenv(type).redis.call", "getfenv(redis.call).redis.call", "getfenv(2).redis.call", "loadstring('return getfenv(0).redis.call')()",
			"getmetatable(getfenv(1)).__index.redis.call", "getmetatable(_G).__newindex.redis.call", "setfenv(0, _G) or redis.call",
			"setfenv(loadstring('return redis.call'), getfenv(0))()", "setfenv(redis.call, {})", "coroutine.wrap(function() return redis.call end)()",
			"(function() for k, v in pairs(_G) do if k == 'redis' then return v.call end end end)()",
		} {
			body := fmt.Sprintf("local call = %s return call('incr', 'n%d')", reach, i)
			w.behind.Must("FUNCTION", "LOAD", "REPLACE", "#!lua name=lib\nredis.register_function('f', function() "+body+" end)")
			reached := !w.behind.Do("EVAL", body, "0").IsError()
			w.behind.Do("FCALL", "f", "0")
			// This one would change a function that the bare server shares among scripts.
			if !strings.HasPrefix(reach, "setfenv(redis.call") && reached == w.bare.Do("EVAL", body, "0").IsError() && !strings.Contains(reach, "(2)") {
				t.Errorf("%s: reached is %t, unlike on a bare server", reach, reached)
			}
		}
		// A call that is put aside must not write into a trace that has been sent.
		w.behind.Do("EVAL", "getmetatable('').kept = redis.call", "0")
		if reply := w.behind.Do("EVAL", "return getmetatable('').kept('incr', 'kept')", "0"); !reply.IsError() {
			t.Errorf("a call outlived its script: %q", reply)
		}
		if reply := w.behind.Do("EVAL", "setfenv(0, {})", "0"); !reply.IsError() {
			t.Errorf("the globals of later scripts were replaced: %q", reply)
		}
		r.logEqualsBackend()
	})
}

func TestSeededCommandsThroughScripts(t *testing.T) {
	t.Parallel()
	const body = "redis.setresp(KEYS[1] + 0) local reply = redis.pcall(unpack(ARGV)) return type(reply) == 'table' and reply.err or 0"
	r := newRig(t, nil)
	clients := r.clients(4)
	clients[0].Must("SCRIPT", "LOAD", body)
	clients[0].Must("FUNCTION", "LOAD", "#!lua name=lib\nredis.register_function('f', function(KEYS, ARGV) "+body+" end)")
	var running sync.WaitGroup
	for i, c := range clients {
		running.Go(func() {
			commands := traffic.New(uint64(i), traffic.Options{Databases: 2})
			run := [][]string{{"EVALSHA", shaOf(body), "1", "2"}, {"FCALL", "f", "1", "3"}, {"EVAL", body, "1", "3"}, nil}[i]
			for round := range 150 {
				var batch [][]string
				for range 10 {
					args := commands.Next()
					if run != nil {
						args = append(run[:4:4], args...)
					}
					batch = append(batch, args)
				}
				if run != nil && round%5 == 0 {
					batch = append(append([][]string{{"MULTI"}, {"SELECT", strconv.Itoa(round % 2)}}, batch...), []string{"EXEC"})
				}
				var frames []byte
				for _, args := range batch {
					frames = resp.AppendCommand(frames, args...)
				}
				_, _ = c.Conn.Write(frames)
				for _, args := range batch {
					if reply, err := c.TryReceive(); err != nil || (run != nil && reply.IsError()) {
						t.Errorf("%q: %q, %v", args, reply, err)
						return
					}
				}
			}
		})
	}
	running.Wait()
	t.Log("doubts by cause:", r.doubts())
	r.logEqualsBackend()
}

func TestReadsWaitOnlyForTheKeysThatAScriptWrote(t *testing.T) {
	t.Parallel()
	r := newRig(t, always)
	c := r.clients(5)
	release := r.stall(faultfs.Sync)
	c[0].Send("EVAL", "return redis.call('set', 'undeclared', 'new')", "1", "declared")
	r.executed("undeclared", "new")
	redistest.Eventually(t, "the script is mirrored", func() (mirrored bool) {
		r.server.onLoop(func() { mirrored = r.server.turn.holder == nil })
		return mirrored
	})
	c[1].Send("GET", "undeclared")
	c[2].Send("EVAL_RO", "return redis.call('get', 'undeclared')", "0")
	c[3].Send("EVAL", "return redis.call('get', 'undeclared')", "0")
	c[4].Send("GET", "declared")
	expect(t, c[4], "$-1")
	silent(t, "while the disk stalls", c[:4]...)
	release()
	expect(t, c[0], "+OK")
	for _, reader := range c[1:4] {
		expect(t, reader, "$3\r\nnew")
	}
}

func TestAScriptWakesBlockedClients(t *testing.T) {
	t.Parallel()
	r := newRig(t, nil)
	c := r.clients(2)
	c[0].Send("BLPOP", "undeclared", "0")
	silent(t, "from an empty list", c[0])
	c[1].Must("EVAL", "redis.call('rpush', 'undeclared', 'job')", "0")
	expect(t, c[0], "*2\r\n$10\r\nundeclared\r\n$3\r\njob")
	r.logEqualsBackend()
}

// adopts sends a command whose effect the proxy cannot follow, and waits for the backend to be adopted.
func (r *rig) adopts(args ...string) *redistest.Client {
	r.t.Helper()
	c := r.client()
	c.Send(args...)
	expectClosed(r.t, c)
	redistest.Eventually(r.t, "the backend is adopted", r.server.Ready)
	return r.client()
}

func TestRenamedCommandsInScripts(t *testing.T) {
	t.Parallel()
	r := newRig(t, nil, "--rename-command", "rpush", "put", "--rename-command", "llen", "size", "--rename-command", "swapdb", "flip")
	c := r.client()
	for range 3 {
		c.Must("EVAL", "redis.call('put', 'l', 'a', 'b') redis.call('lmove', 'l', 'm', 'left', 'left') return redis.call('size', 'l')", "0")
	}
	before := r.doubts()
	c.Must("EVAL", "redis.pcall('rpush', 'l', 1) redis.pcall('nothing', 'l') return redis.call('size', 'l')", "0")
	if r.doubts() != before {
		t.Error("a read, or a command that does not exist, raised doubt")
	}
	c.Must("EVAL", "redis.call('put', 'l', 'c')", "0")
	if got := r.logged(func() { c.Must("EVAL", "redis.call('put', 'n', 'c')", "0") }); !strings.Contains(got, "RPUSH n c") {
		t.Errorf("the log got %q", got)
	}
	r.adopts("EVAL", "redis.call('flip', 0, 1)", "0")
	r.logEqualsBackend()
}

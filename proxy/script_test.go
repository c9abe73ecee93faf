package proxy

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/aofproxy/aofproxy/internal/redistest"
	"github.com/aofproxy/aofproxy/internal/resp"
	"github.com/aofproxy/aofproxy/internal/script"
)

// scriptTwins is a client of the proxy and one of a bare server, which must be told the same.
type scriptTwins struct {
	t            *testing.T
	bare, behind *redistest.Client
}

func newScriptTwins(t *testing.T, args ...string) (*rig, *redistest.Server, scriptTwins) {
	t.Helper()
	r, bare := newRig(t, nil, args...), redistest.Start(t, args...)
	return r, bare, scriptTwins{t, bare.Client(t), r.clients(2)[0]}
}

func (w scriptTwins) do(args ...string) resp.Reply {
	w.t.Helper()
	return w.pipeline(args)
}

// pipeline returns the last reply.
func (w scriptTwins) pipeline(commands ...[]string) (got resp.Reply) {
	w.t.Helper()
	var frames []byte
	for _, args := range commands {
		frames = resp.AppendCommand(frames, args...)
	}
	w.bare.SendRaw(string(frames))
	w.behind.SendRaw(string(frames))
	for _, args := range commands {
		want := w.bare.Receive()
		if got = w.behind.Receive(); got.String() != want.String() {
			w.t.Errorf("%.300q\n got %.400q\nwant %.400q", args, got, want)
		}
	}
	return got
}

func shaOf(body string) string {
	sha := script.Sum([]byte(body))
	return string(sha[:])
}

var bodies = []string{
	// Results.
	"", "return", "return nil", "return 1, 2", "return 3.99", "return -2^53", "return 'a\\0\\r\\n'", "return true", "return false",
	"return {}", "return {1, {2, {false, true}}, nil, 4}", "return {ok='fine'}", "return {err='MY own'}", "return {{err='in'}, 1}",
	"return {double=0.1}", "return {big_number='123'}", "return {map={a=1}}", "return {set={a=true}}", "return type",
	"return {verbatim_string={format='txt', string='v'}}", "return redis.status_reply('x')", "return redis.error_reply('x')",
	"redis.setresp(3) return {true, false, redis.call('get', 'none') == nil}", "redis.setresp(3) return false",
	"redis.setresp(3) redis.call('hset', 'h', 'a', 1) return redis.call('hgetall', 'h')", "return {KEYS, ARGV}",
	"return redis.call('set', KEYS[1], ARGV[1])", "return redis.call(ARGV[2], KEYS[1])", "return redis.sha1hex('')",
	"return select('#', redis.call('incr', 'n'))", "return select('#', redis.pcall('get', 'none'))", "return type(redis.call)",
	"return redis.call'ping'", "return redis.call == redis['call']", "return {'aofproxy trace 1:', 1}",
	// Errors, with their lines.
	"error('plain')", "\n\nerror('bare', 0)", "error('up', 2)", "error()", "error(12)", "\nerror({err='MY table'})", "error({err=5})",
	"error(redis.error_reply('X y'))", "local t\n\nreturn t.x", "return 1 + {}", "return missing", "\nx = 1", "return body", "return swap",
	"return arg", "return server", "return redis.nothing()", "return ('x'):rep()", "assert(false, 'no')", "\ntable.sort({1, 2}, error)",
	"redis.call('set', 's', 'x')\nredis.call('incr', 's')\nreturn 1", "\n\nreturn redis.call('lpush', 's', 1)", "\nreturn redis.call('llen', 's');",
	"local call = redis.call\nlocal function f()\nreturn call('incr', 's')\nend\nreturn f()", "local r = redis\n\nreturn r.call('incr', 's')",
	"\nredis.call(\n'incr',\n's'\n)", "\r\n\n\rredis.call('nothing')", "\nredis.call()", "redis.call('set', 'k', {})", "redis.call('set', 'k', nil)",
	"redis.call(nil, 1)", "redis.call(1)", "redis.call(true)", "redis.call('set', 'k')", "redis.call('multi')", "redis.call('select', 99)",
	"local t = {} t[1], t[2], t[3], t[4] = t, t, t, t return redis.pcall('set', 'k', t)", "redis.call('function', 'flush')",
	"return redis.pcall('incr', 's')", "return redis.pcall()", "return {redis.pcall('incr', 's')}", "redis.setresp(4)",
	"return {pcall(redis.call, 'incr', 's')}", "return {pcall(function() return redis.call('incr', 's') end)}",
	"return {xpcall(function() redis.call('incr', 's') end, function(e) return e.err end)}", "return {pcall(error, 'x')}",
	"local ok, e = pcall(redis.call, 'incr', 's')\nerror(e)", "local function f() return 1 + f() end\nreturn f()",
	"return coroutine.wrap(function() return redis.call('incr', 'n') end)()", "\ncoroutine.wrap(function() redis.call('incr', 's') end)()",
	"local function f(n) if n == 0 then return redis.call('incr', 'n') end return f(n - 1) end return f(50000)",
	// Syntax.
	"return 1 -- comment", "return 1 --[[ long ]]", "--[==[ ]] redis.call ]==] return [[redis.call]]", "return 'redis.call\\\n'", "return ...",
	"return select('#', ...)", "return (function(...) return arg.n end)(1)", "local redis = {call = tostring} return redis.call(1)",
	"local t = {redis = 1; load = 2, [3] = redis.LOG_DEBUG} return t.redis", "for server = 1, 1 do return server end",
	"local i = 0 repeat local load = 1 i = i + load until load return i", "return 1e2 .. .5 .. 0x10", "while true do break end",
	"return 1 +", "return 1 end", "end return (function()", "end, function()", "return 1 2", "if x then", "return 'open", "return [[open",
	"--[[ open", ";", "return 1;;", "break", "x", "f() = 1", "return 1x", "return function() return ... end", "return {", "\x1bLua", "return \x00",
	"local f = type\n(1)", "for i = 1 do end", "function f(a,) end", "return 'a\nb'", "local " + strings.Repeat("a, ", 200) + "b",
	"return " + strings.Repeat("(", 300) + "1" + strings.Repeat(")", 300),
	// The sandbox.
	"redis = 1", "redis.call = 1", "redis.other = 1", "function redis.call() end", "_G.x = 1", "_G.redis = 1", "local g = _G g.x = 1",
	"rawset(_G, 'x', 1)", "setmetatable(_G, {})", "rawset(redis, 'call', 1)", "return _G.missing", "return rawget(_G, 'missing')",
	"local n = 0 for _ in pairs(redis) do n = n + 1 end return n", "return _G._G.redis == redis", "return getmetatable(_G).__newindex",
	"return loadstring('return 1 + ...')(2)", "return {loadstring('return +')}", "loadstring('error(1)')()", "return getfenv() == getfenv(0)",
	"local parts = {'n 7', 'retur'} return load(function() return table.remove(parts) end)()", "return getfenv(1).type(1)",
	"local f = function() return redis.call() end setfenv(f, {redis = {call = function() return 5 end}}) return f()",
}

var shebangs = []string{
	"#!lua\nreturn redis.call('incr', 'n')", "#!lua\n\nerror('x')", "#!lua\r\nerror('x')", "#!lua\n\rerror('x')", "#!lua", "#!python\nreturn 1",
	"#!lua flags=no-writes\nreturn redis.call('incr', 'n')", "#!lua flags=allow-oom,no-writes\nreturn redis.call('get', 'n')",
	"#!lua flags=odd\nreturn 1", "#!lua\nreturn +", " #!lua\nreturn 1",
}

// eachSandbox also runs test with getfenv and setfenv, where the server hides them by default.
func eachSandbox(t *testing.T, test func(*rig, scriptTwins), args ...string) {
	t.Helper()
	r, _, w := newScriptTwins(t, args...)
	test(r, w)
	if w.bare.Do("CONFIG", "GET", "lua-enable-deprecated-api").At(1).Text() == "no" {
		r, _, w = newScriptTwins(t, append(args, "--lua-enable-deprecated-api", "yes")...)
		test(r, w)
	}
}

func TestScriptsAnswerAsOnABareServer(t *testing.T) {
	t.Parallel()
	eachSandbox(t, func(r *rig, w scriptTwins) {
		for _, protocol := range []string{"2", "3"} {
			w.bare.Must("HELLO", protocol)
			w.behind.Must("HELLO", protocol)
			for _, body := range slices.Concat(shebangs, bodies) {
				w.pipeline(
					[]string{"EVAL", body, "1", "key", "value", "GeT"},
					[]string{"EVALSHA", strings.ToUpper(shaOf(body)), "1", "key", "other", "del"},
					[]string{"EVAL_RO", body, "1", "key", "value", "get"},
					[]string{"SCRIPT", "LOAD", body},
					[]string{"SCRIPT", "SHOW", shaOf(body)},
				)
			}
		}
		r.logEqualsBackend()
	})
}

func TestFunctionsAnswerAsOnABareServer(t *testing.T) {
	t.Parallel()
	eachSandbox(t, func(r *rig, w scriptTwins) {
		for i, body := range bodies {
			protocol := strconv.Itoa(2 + i%2)
			w.bare.Must("HELLO", protocol)
			w.behind.Must("HELLO", protocol)
			w.pipeline(
				[]string{"FUNCTION", "LOAD", "REPLACE", "#!lua name=lib\nredis.register_function('Fn', function(KEYS, ARGV) " + body + "\nend)"},
				[]string{"FCALL", "fN", "1", "key", "value", "get"},
				[]string{"FCALL_RO", "fn", "0"},
				[]string{"FUNCTION", "LIST", "WITHCODE"},
			)
		}
		r.logEqualsBackend()
	})
}

func TestScriptCacheFollowsTheBackend(t *testing.T) {
	t.Parallel()
	r, bare, w := newScriptTwins(t)
	const one, two, three = "return redis.call('incr', 'n')", "return redis.call('incrby', 'n', 2)", "return redis.call('incrby', 'n', 3)"
	run := func(body string) []string { return []string{"EVALSHA", shaOf(body), "0"} }
	exists := []string{"SCRIPT", "EXISTS", shaOf(one), strings.ToUpper(shaOf(two)), shaOf(three), "short"}
	w.pipeline(run(one), exists, []string{"SCRIPT", "LOAD", one}, run(one), []string{"EVAL", two, "0"}, run(two), exists)
	w.pipeline([]string{"MULTI"}, []string{"SCRIPT", "LOAD", three}, []string{"DISCARD"}, run(three), exists)
	w.pipeline([]string{"MULTI"}, run(three), []string{"SCRIPT", "LOAD", three}, run(three), []string{"SCRIPT", "FLUSH"}, run(one), []string{"EXEC"})
	w.pipeline(exists, run(two), []string{"SCRIPT", "FLUSH", "odd"}, []string{"SCRIPT", "LOAD", one}, []string{"EVALSHA_RO", shaOf(one), "0"})
	w.pipeline([]string{"EVALSHA", "short", "0"}, []string{"EVALSHA", shaOf(two), "x"}, []string{"EVAL", one, "2", "k"}, []string{"EVAL", one})

	for i := range 600 {
		w.do("EVAL", fmt.Sprint("return ", i), "0")
	}
	w.pipeline(run("return 0"), run("return 599"), run(one))

	// The backend has this script unwrapped.
	r.backend.Client(t).Must("SCRIPT", "LOAD", two)
	if reply := w.behind.Do(run(two)...); !reply.HasCode("NOSCRIPT") {
		t.Errorf("a script that came past the proxy gave %q", reply)
	}

	r.backend.Restart()
	w.behind, w.bare = r.client(), bare.Client(t)
	w.bare.Must("SCRIPT", "FLUSH")
	redistest.Eventually(t, "the backend is restored", func() bool {
		c := r.client()
		defer c.Close()
		reply, err := c.Try("EXISTS", "n")
		return err == nil && reply.Text() == "1"
	})
	w.behind = r.client()
	w.pipeline(run(one), exists, []string{"EVAL", one, "0"})
	r.logEqualsBackend()
}

func TestScriptCacheIsBounded(t *testing.T) {
	t.Parallel()
	var c scriptCache
	c.follow("one")
	loaded, _ := c.wrap([]byte("return 'loaded'"))
	c.hold(loaded)
	used, _ := c.wrap([]byte("return 'used'"))
	unused, _ := c.wrap([]byte("return 'unused'"))
	for i := range 20 {
		c.wrap([]byte("--[[" + strings.Repeat("x", generationBytes/8) + "]] return " + strconv.Itoa(i)))
		if c.find(used.sha[:]) != used {
			t.Fatal("a script in use was dropped")
		}
	}
	if c.find(unused.sha[:]) != nil || c.find(loaded.sha[:]) != loaded || len(c.young)+len(c.old) > 18 {
		t.Errorf("the cache holds %d and %d recent scripts, and %d others", len(c.young), len(c.old), len(c.held))
	}
	if c.follow("two"); c.find(loaded.sha[:]) != nil {
		t.Error("a script outlived its backend")
	}
}

func TestScriptsUnderACLAndMaxmemory(t *testing.T) {
	t.Parallel()
	r, bare, w := newScriptTwins(t)
	w.do("ACL", "SETUSER", "narrow", "on", "nopass", "~mine:*", "+evalsha", "+fcall", "+set", "+xadd")
	const body = "return redis.call(unpack(ARGV))"
	w.do("SCRIPT", "LOAD", body)
	w.do("FUNCTION", "LOAD", "#!lua name=lib\nredis.register_function('f', function(_, ARGV) "+body+" end)")
	narrow := scriptTwins{t, bare.Client(t), r.client()}
	narrow.do("AUTH", "narrow", "")
	for _, run := range [][]string{{"EVALSHA", shaOf(body)}, {"FCALL", "f"}, {"EVAL", body}} {
		for _, rest := range []string{"0 set mine:a 1", "0 set other 1", "0 del mine:a", "1 other set mine:a 2", "0 xadd mine:s maxlen ~ 0 9-* a b"} {
			narrow.do(append(run, strings.Fields(rest)...)...)
		}
	}
	narrow.do("SCRIPT", "LOAD", body)

	w.do("CONFIG", "SET", "maxmemory", "1")
	for _, shebang := range []string{"", "#!lua\n", "#!lua flags=allow-oom\n", "#!lua flags=no-writes\n"} {
		w.do("EVAL", shebang+"return redis.call('incr', 'n')", "0")
		w.do("EVAL", shebang+"redis.call('del', 'none') return redis.call('incr', 'n')", "0")
	}
	w.do("FCALL", "f", "0", "incr", "n")
	r.logEqualsBackend()
}

func TestSlowScriptsCanBeKilled(t *testing.T) {
	t.Parallel()
	r, bare, w := newScriptTwins(t, "--busy-reply-threshold", "20")
	other := scriptTwins{t, bare.Client(t), r.client()}
	other.do("FUNCTION", "LOAD", "#!lua name=lib\nredis.register_function('spin', function()\nwhile true do end\nend)")
	for _, slow := range [][]string{
		{"SCRIPT", "EVAL", "\nwhile true do redis.call('get', 'k') end", "0"},
		{"SCRIPT", "EVAL", "\n\nwhile true do pcall(function() while true do end end) end", "0"},
		{"SCRIPT", "EVAL_RO", "while true do end", "0"},
		{"FUNCTION", "FCALL", "spin", "0"},
	} {
		w.bare.Send(slow[1:]...)
		w.behind.Send(slow[1:]...)
		for _, server := range []*redistest.Server{bare, r.backend} {
			direct := server.Client(t)
			redistest.Eventually(t, "the server is busy", func() bool { return direct.Do("GET", "k").HasCode("BUSY") })
		}
		// Until the lane has stalled for a while, commands queue on it.
		silent(t, "from a script that never ends", w.behind)
		silent(t, "from a script that never ends", w.behind)
		other.do("GET", "k")
		other.do("SET", "k", "v")
		other.do("EVAL", "return 1", "0")
		if slow[0] == "FUNCTION" && other.behind.Must("FUNCTION", "STATS").Field("running_script").Field("name").Text() != "spin" {
			t.Error("FUNCTION STATS does not show the function")
		}
		other.do(slow[0], "KILL")
		if got, want := w.behind.Receive(), w.bare.Receive(); got.String() != want.String() {
			t.Errorf("%q\n got %q\nwant %q", slow, got, want)
		}
		other.do("INCR", "n")
	}
	r.logEqualsBackend()
}

package proxy

import (
	"strings"
	"testing"

	"github.com/aofproxy/aofproxy/internal/redistest"
)

func library(name, function string) string {
	return "#!lua name=" + name + "\nredis.register_function('" + function + "', function() return redis.call('incr', '" + name + "') end)"
}

func TestLibrariesLoadAsOnABareServer(t *testing.T) {
	t.Parallel()
	r, _, w := newScriptTwins(t)
	const incr = "function(keys) return redis.call('incr', keys[1]) end"
	for _, body := range []string{
		"", "return", "local x = = 1", "end, function()", "\nerror('x')", "redis.call('ping')", "x = 1", "return _G", "local t = nil\nt.x = 1",
		"redis.register_function()", "redis.register_function('f')", "redis.register_function(1)", "redis.register_function('f', 1)",
		"redis.register_function('f', {})", "redis.register_function('f', false)", "redis.register_function('f', " + incr + ", 1)",
		"redis.register_function({}, " + incr + ")", "redis.register_function('bad name', " + incr + ")", "redis.register_function{}",
		"redis.register_function{function_name='f', callback='x'}", "redis.register_function{function_name='f', callback=" + incr + ", odd=1}",
		"redis.register_function{function_name='f', callback=" + incr + ", description='d', flags={'no-writes'}}",
		"redis.register_function{FUNCTION_NAME='f', CallBack=" + incr + "} -- comment",
		"local t = {callback=" + incr + "} t.function_name = 'g' redis.register_function(t) t.function_name = 'f' " +
			"return redis.register_function('f', t.callback)",
		"local r = redis r.log(r.LOG_DEBUG, r.REDIS_VERSION) r.register_function('f', function() return r.call('ping') end)",
		"local n = 0 redis.register_function('f', function() n = n + 1 return redis.call('incrby', 'k', n) end)",
		"redis.register_function('f', function() redis.register_function('g', function() end) end)",
		"server.register_function('f', function() return server.call('incr', 'k') end)",
	} {
		w.pipeline(
			[]string{"FUNCTION", "FLUSH"}, []string{"FUNCTION", "LOAD", "#!lua name=lib\n" + body},
			[]string{"FCALL", "f", "1", "k"}, []string{"FCALL", "f", "1", "k"}, []string{"FCALL_RO", "f", "1", "k"}, []string{"FUNCTION", "STATS"},
		)
	}
	for _, line := range []string{
		"FUNCTION LOAD", "FUNCTION LOAD code", "FUNCTION LOAD #!lua", "FUNCTION LOAD ODD code", "FUNCTION LOAD REPLACE", "FUNCTION DELETE none",
		"FUNCTION LIST ODD", "FUNCTION LIST LIBRARYNAME none WITHCODE", "FUNCTION RESTORE junk", "FUNCTION RESTORE long-enough-junk ODD", "FUNCTION DUMP x",
		"FCALL none 0", "FCALL f x", "FCALL f -1", "FCALL f", "FUNCTION FLUSH ODD", "FUNCTION FLUSH", "FUNCTION DUMP", "FUNCTION KILL",
	} {
		w.do(strings.Fields(line)...)
	}
	w.pipeline([]string{"MULTI"}, []string{"FUNCTION", "LOAD", library("a", "f")}, []string{"FCALL", "f", "0"},
		[]string{"FUNCTION", "LOAD", library("a", "f")}, []string{"FUNCTION", "LIST", "WITHCODE"}, []string{"EXEC"})
	r.logEqualsBackend()
}

func TestLibrariesAreLoggedAsTheirSource(t *testing.T) {
	t.Parallel()
	r := newRig(t, nil)
	c, bare := r.client(), redistest.Start(t).Client(t)
	first, long := library("a", "f"), library("b", "g")+"--"+strings.Repeat("compressible ", 2000)
	if got := r.logged(func() { c.Must("FUNCTION", "LOAD", first) }); got != "FUNCTION LOAD REPLACE "+first {
		t.Errorf("the log got %q", got)
	}
	c.Must("FUNCTION", "LOAD", long)

	bare.Must("FUNCTION", "RESTORE", c.Must("FUNCTION", "DUMP").Text())
	if got := bare.Must("FUNCTION", "LIST", "LIBRARYNAME", "b", "WITHCODE").At(0).Field("library_code").Text(); got != long {
		t.Errorf("a bare server restored %.200q", got)
	}
	for _, same := range []*redistest.Client{bare, r.backend.Client(t)} {
		dump := same.Must("FUNCTION", "DUMP").Text()
		if got := r.logged(func() { c.Must("FUNCTION", "RESTORE", dump, "FLUSH") }); got != "" {
			t.Errorf("restoring the same libraries logged %.200q", got)
		}
		if !c.Do("FUNCTION", "RESTORE", dump).IsError() {
			t.Error("a library was appended twice")
		}
	}

	// The functions change places, which no order of plain loads could replay.
	bare.Must("FUNCTION", "FLUSH")
	bare.Must("FUNCTION", "LOAD", library("a", "g"))
	bare.Must("FUNCTION", "LOAD", library("b", "f"))
	c.Must("FUNCTION", "LOAD", library("c", "h"))
	dump := bare.Must("FUNCTION", "DUMP").Text()
	c.Must("FUNCTION", "RESTORE", dump, "REPLACE")
	c.Must("FCALL", "h", "0")
	if got := r.logged(func() { c.Must("FUNCTION", "RESTORE", dump, "flush") }); got != "FUNCTION DELETE c" {
		t.Errorf("the log got %q", got)
	}

	if err := r.stop(); err != nil {
		t.Fatal(err)
	}
	r.backend.Restart()
	r.start()
	c = r.client()
	if got := r.logged(func() { c.Must("FCALL", "f", "0") }); got != "INCR b" {
		t.Errorf("after a restore, the log got %q", got)
	}
	r.logEqualsBackend()
}

func TestLibrariesThatCamePastTheProxyAreWrapped(t *testing.T) {
	t.Parallel()
	r := newRig(t, nil)
	r.client().Must("FUNCTION", "LOAD", library("ours", "f"))
	if err := r.stop(); err != nil {
		t.Fatal(err)
	}
	direct := r.backend.Client(t)
	direct.Must("FUNCTION", "LOAD", library("found", "g"))
	r.start()
	c := r.client()
	c.Send("FCALL", "f", "0")
	c.Send("FCALL", "g", "0")
	expect(t, c, ":1", ":1")

	// The source is the same, so that the audit has nothing to find first.
	direct.Must("FUNCTION", "LOAD", "REPLACE", library("found", "g"))
	c = r.adopts("FCALL", "g", "0")
	c.Send("FCALL", "g", "0")
	expect(t, c, ":3")

	if err := r.stop(); err != nil {
		t.Fatal(err)
	}
	stock := redistest.StartIn(t, r.settings.Persistence.Dir, "--appendonly", "yes").Client(t)
	stock.Send("FCALL", "f", "0")
	stock.Send("FCALL", "g", "0")
	expect(t, stock, ":2", ":4")
}

package script_test

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"math"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/aofproxy/aofproxy/internal/redistest"
	"github.com/aofproxy/aofproxy/internal/resp"
	"github.com/aofproxy/aofproxy/internal/script"
)

type server struct {
	*redistest.Client
	t       *testing.T
	dialect script.Dialect
}

func start(t *testing.T) server {
	t.Helper()
	c := redistest.Start(t).Client(t)
	valkey := c.Info("valkey_version")
	return server{c, t, script.DialectOf(cmp.Or(valkey, c.Info("redis_version")), valkey != "")}
}

func (s server) run(body string, args ...string) (trace []byte, result resp.Reply) {
	s.t.Helper()
	reply := s.Do(append([]string{"EVAL", string(script.Wrap([]byte(body))), "0"}, args...)...)
	trace, result, ok := script.Open(reply, nil)
	if !ok {
		s.t.Fatalf("%s gave no trace: %q", body, reply)
	}
	return trace, result
}

func TestNumbersAreTheServersStrings(t *testing.T) {
	t.Parallel()
	s := start(t)
	numbers := []float64{0, math.Copysign(0, -1), math.Inf(1), math.NaN(), math.MaxFloat64, math.SmallestNonzeroFloat64, 0.1, 0.3}
	for n := -330; n < 310; n++ {
		numbers = append(numbers, math.Pow10(n), -math.Pow10(n)*123, math.Ldexp(1, n), -math.Ldexp(1, n), math.Ldexp(1, 3*n))
	}
	rng := rand.New(rand.NewPCG(1, 2))
	for range 10000 {
		numbers = append(numbers, math.Float64frombits(rng.Uint64()), rng.NormFloat64()*math.Pow10(rng.IntN(40)-15),
			float64(rng.IntN(1e6))/1000, float64(rng.Int64()>>rng.IntN(63)), float64(rng.Float32()))
	}
	var packed []byte
	for _, f := range numbers {
		packed = binary.BigEndian.AppendUint64(packed, math.Float64bits(f))
	}
	trace, result := s.run(`for at = 1, #ARGV[1], 8 do redis.call('rpush', 'l', (struct.unpack('>d', ARGV[1], at))) end
		return redis.call('lrange', 'l', 0, -1)`, string(packed))
	stored, i := result.Slice(), 0
	err := new(script.Reader).Read(trace, s.dialect, func(c *script.Call) {
		if want := stored[i].Bytes(); !bytes.Equal(c.Args[2], want) {
			t.Errorf("%b is %s, but the server stored %s", numbers[i], c.Args[2], want)
		}
		i++
	})
	if err != nil || i != len(numbers) {
		t.Errorf("read %d of %d calls: %v", i, len(numbers), err)
	}
}

func TestTraceHoldsWritesAndTheirReplies(t *testing.T) {
	t.Parallel()
	s := start(t)
	for _, step := range [][2]string{
		{"redis.call('get', 'k') redis.call('XINFO', 'help') redis.pcall('LLEN', 'k')", ""},
		{"redis.call('G' .. 'et', 'k') local call = redis.call call(ARGV[1], 'k')", ""},
		{"redis.call('set', 'k', -7) redis.call('getset', 'k', 2^53) redis.call('get', 'k')", "set k -7: +OK; getset k 9007199254740992: $2 -7"},
		{"redis.call('incr', 'k') redis.call('lpop', 'none')", "incr k: :9007199254740992 inexact; lpop none: $-1"},
		{"redis.pcall('select', 'x') redis.pcall('set', {})", "select x: -ERR value is not an integer or out of range"},
		{"redis.setresp(3) redis.call('zincrby', 'z', 0.5, 'm') redis.call('spop', 'none', 1)", "zincrby z 0.5 m: ,0.5; spop none 1: ~0"},
		{"redis.call('xadd', 'x', 'maxlen', '~', 5, '1-1', 'a', '~')", "xadd x maxlen ~ 5 1-1 a ~: $3 1-1 :1"},
	} {
		trace, _ := s.run(step[0], "ttl")
		var calls []string
		err := new(script.Reader).Read(trace, s.dialect, func(c *script.Call) {
			line := string(bytes.Join(c.Args, []byte(" "))) + ": " + strings.Join(strings.Fields(c.Reply.String()+c.Length.String()), " ")
			if c.Inexact {
				line += " inexact"
			}
			calls = append(calls, line)
		})
		if got := strings.Join(calls, "; "); err != nil || got != step[1] {
			t.Errorf("%s\n got %s (%v)\nwant %s", step[0], got, err, step[1])
		}
		if len(trace) > 0 && new(script.Reader).Read(trace[:len(trace)-1], s.dialect, func(*script.Call) {}) == nil {
			t.Errorf("%s: a cut trace was accepted", step[0])
		}
	}
}

// Random words make many bodies that are nearly right.
func TestSyntaxIsJudgedAsByTheServer(t *testing.T) {
	t.Parallel()
	s := start(t)
	pieces := strings.Split("if x then|else|elseif y then|end|end|do|for i=1,2 do|for k,v in x do|while x do|repeat|until x|break|return|return |"+
		"local a|local redis|local function f(a,...)|function t.a:b()|function()|x=|x,y.z=|=|,|;|(|)|{|}|[|]|.|:|..|...|-|not|#|and|<=|~=|~|1|1e+2|"+
		"'s'|\"|[[|]]|[=[|]=]|--|--[[|\n|\r|\\|redis|redis.call|redis.call('a')|_G|rawset(_G,|load|f()|f{a=1;[2]=3}|x=1|nil", "|")
	rng := rand.New(rand.NewPCG(3, 4))
	valid := 0
	for range 8000 {
		var body string
		for range 1 + rng.IntN(5) {
			body += pieces[rng.IntN(len(pieces))] + " "[:min(1, rng.IntN(4))]
		}
		wrapped := script.Wrap([]byte(body))
		s.Send("SCRIPT", "LOAD", body)
		s.Send("SCRIPT", "LOAD", string(wrapped))
		want, got := s.Receive(), s.Receive()
		switch {
		case want.IsError() && got.String() != want.String(), got.IsError() && !want.IsError():
			t.Errorf("%q\n got %q\nwant %q", body, got, want)
		case !want.IsError() && string(script.Unwrap(wrapped)) != body:
			t.Errorf("%q was not wrapped, or does not unwrap", body)
		case !want.IsError():
			valid++
		}
	}
	if valid < 400 {
		t.Errorf("only %d bodies were valid", valid)
	}
}

func FuzzUnwrapUndoesWrap(f *testing.F) {
	f.Add([]byte("#!lua name=a\r\nlocal c = redis.call return c(_G.x, ...) --"))
	f.Add(script.WrapLibrary([]byte("#!lua name=a\nreturn redis.call()")))
	f.Add([]byte("local aofproxy_0123456789abcdefg = f() return +"))
	f.Fuzz(func(t *testing.T, source []byte) {
		wrapped := script.WrapLibrary(source)
		refused := len(wrapped) <= len(source)+len("do return end;")
		if got := script.Unwrap(wrapped); !refused && !bytes.Equal(got, source) {
			t.Errorf("got %q", got)
		}
		_ = new(script.Reader).Read(source, script.Dialect{}, func(*script.Call) {})
	})
}

func TestUnwrapLeavesOtherCodeAlone(t *testing.T) {
	t.Parallel()
	edited := bytes.Replace(script.WrapLibrary([]byte("#!lua name=a\nreturn 'one'")), []byte("'one'"), []byte("'two'"), 1)
	for _, code := range [][]byte{edited, []byte("#!lua name=a\nlocal aofproxy_"), []byte("#!"), nil} {
		if got := script.Unwrap(code); !bytes.Equal(got, code) {
			t.Errorf("%.80q became %.80q", code, got)
		}
	}
}

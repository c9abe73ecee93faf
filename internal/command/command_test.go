package command_test

import (
	"slices"
	"strings"
	"testing"

	"github.com/aofproxy/aofproxy/internal/command"
	"github.com/aofproxy/aofproxy/internal/redistest"
	"github.com/aofproxy/aofproxy/internal/resp"
)

func split(line string) [][]byte {
	args, _ := resp.Words([]byte(line))
	return args
}

func keysOf(spec *command.Spec, args [][]byte) (keys []string) {
	for _, key := range spec.Keys(args, nil) {
		keys = append(keys, string(key))
	}
	return keys
}

// serverKeys returns nothing for arguments that the server cannot make sense of.
func serverKeys(c *redistest.Client, line string) (keys []string) {
	for key := range c.Do(append([]string{"COMMAND", "GETKEYS"}, strings.Fields(line)...)...).Elements() {
		keys = append(keys, key.Text())
	}
	return keys
}

func TestEveryCommandOfTheServerHasItsRoute(t *testing.T) {
	c := redistest.Start(t).Client(t)
	var check func(entry resp.Reply)
	check = func(entry resp.Reply) {
		for sub := range entry.At(9).Elements() {
			check(sub)
		}
		name := entry.At(0).Text()
		line := strings.ReplaceAll(name, "|", " ")
		spec := command.Lookup(split(strings.ToUpper(line)))
		if spec == nil {
			t.Errorf("%s has no route", name)
			return
		}
		if strings.HasSuffix(name, "|help") {
			return
		}
		has := func(flag string) bool {
			return slices.ContainsFunc(entry.At(2).Slice(), func(f resp.Reply) bool { return f.Text() == flag })
		}
		mayWrite := spec.Route == command.Write || spec.Route == command.Block || spec.Route == command.Script
		switch {
		case has("write") && !mayWrite:
			t.Errorf("%s writes, but its route does not", name)
		case has("blocking") && spec.Route != command.Block && spec.Route != command.Private:
			t.Errorf("%s blocks, but may enter a lane", name)
		case has("readonly") && spec.Route != command.Read && !mayWrite && name != "lolwut":
			t.Errorf("%s shows data, but its reply is not held", name)
		}
		// The table holds the laxest arity of all versions.
		arity, _ := entry.At(1).Int()
		least := int(max(arity, -arity))
		if !spec.Accepts(least) || (arity < 0 && !spec.Accepts(least+2)) {
			t.Errorf("%s has the arity %d, the table says %d", name, arity, spec.Arity)
		}
		if has("movablekeys") || has("pubsub") || spec.IsContainer() {
			return
		}
		if arity < 0 {
			least += 2
		}
		for i := len(strings.Fields(line)); i < least; i++ {
			line += " " + string(rune('a'+i))
		}
		if got, want := keysOf(spec, split(line)), serverKeys(c, line); !slices.Equal(got, want) {
			t.Errorf("%s: keys %q, the server says %q", line, got, want)
		}
	}
	table := c.Must("COMMAND")
	if table.Len() < 200 {
		t.Fatalf("the server lists only %d commands", table.Len())
	}
	for entry := range table.Elements() {
		check(entry)
	}
}

func TestKeysThatMove(t *testing.T) {
	c := redistest.Start(t).Client(t)
	for _, line := range []string{
		"EVAL body 2 a b c", "FCALL f 0 a", "LMPOP 2 a b LEFT", "BLMPOP 0 2 a b LEFT", "ZMPOP 1 a MIN", "BZMPOP 0 1 a MIN",
		"SINTERCARD 2 a b", "ZUNION 2 a b WEIGHTS 1 2", "ZINTERSTORE d 2 a b", "ZDIFFSTORE d 1 a",
		"SORT a", "SORT a BY store LIMIT 0 1 STORE x STORE d",
		"GEORADIUS a 1 2 3 km STOREDIST d", "GEORADIUSBYMEMBER a store 3 km STORE d", "GEORADIUSBYMEMBER a store 3 km",
		"XREAD COUNT 1 BLOCK 0 STREAMS a b 0 0", "XREADGROUP GROUP g c NOACK STREAMS a >",
		"MIGRATE host 1 a 0 1 COPY",
	} {
		args := split(line)
		if got, want := keysOf(command.Lookup(args), args), serverKeys(c, line); !slices.Equal(got, want) {
			t.Errorf("%s: keys %q, the server says %q", line, got, want)
		}
	}
	for line, want := range map[string][]string{
		`MIGRATE host 1 "" 0 1 AUTH2 keys keys KEYS a b`: {"a", "b"},
		"XREADGROUP GROUP streams streams STREAMS a >":   {"a"},
		"EVAL body 9 a": nil,
		"XREAD COUNT":   nil,
	} {
		args := split(line)
		if got := keysOf(command.Lookup(args), args); !slices.Equal(got, want) {
			t.Errorf("%s: keys %q, want %q", line, got, want)
		}
	}
}

func TestLookupKnowsOnlyWholeNames(t *testing.T) {
	for _, line := range []string{"nosuch", "config|get x", "CONFIG nosuch", strings.Repeat("x", 100), `""`} {
		if spec := command.Lookup(split(line)); spec != nil {
			t.Errorf("%s is taken for %s", line, spec.Name)
		}
	}
}

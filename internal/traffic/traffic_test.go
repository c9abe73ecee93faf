package traffic

import (
	"slices"
	"testing"

	"github.com/aofproxy/aofproxy/internal/command"
)

func TestASeedFixesTheCommands(t *testing.T) {
	o := Options{Keys: 3, Databases: 2, ShortTTLs: true}
	a, b, other := New(1, o), New(1, o), New(2, o)
	differs := false
	for range 2000 {
		next := a.Next()
		if again := b.Next(); !slices.Equal(next, again) {
			t.Fatalf("%.40q, then %.40q", next, again)
		}
		differs = differs || !slices.Equal(next, other.Next())
	}
	if !differs {
		t.Error("two seeds gave the same commands")
	}
}

func TestCommandsArePlainReadsAndWrites(t *testing.T) {
	g := New(3, Options{})
	for range 5000 {
		var args [][]byte
		for _, word := range g.Next() {
			args = append(args, []byte(word))
		}
		spec := command.Lookup(args)
		if spec != nil && spec.Name == "xreadgroup" && command.StreamOption(args, "block") == 0 {
			continue
		}
		if spec == nil || spec.Route != command.Read && spec.Route != command.Write {
			t.Fatalf("%.40q", args)
		}
	}
}

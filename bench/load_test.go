package main

import (
	"errors"
	"testing"

	"github.com/aofproxy/aofproxy/internal/redistest"
)

func TestEachMixIsAnsweredAndCounted(t *testing.T) {
	server := redistest.Start(t)
	to, c := &process{lab: &lab{ctx: t.Context()}, addr: server.Addr}, server.Client(t)
	for name, m := range map[string]mix{"SET": sets(10), "GET": gets(10), "collections": collections, "scripts": scripts, "protocols": protocols, "hash": hugeHash(10, true)} {
		o, err := load{mix: m, pipeline: 4, done: upTo(1000), timed: true}.run(to)
		if err != nil || o.commands != 1000 || len(o.samples) != 250 {
			t.Errorf("%s: %d commands in %d pipelines: %v", name, o.commands, len(o.samples), err)
		}
	}
	c.Must("CONFIG", "SET", "maxmemory", "1")
	if err := fill(to, 1000); !errors.Is(err, errRefused) {
		t.Errorf("refused writes gave %v", err)
	}
}

// The proxy would skip a value that is already there.
func TestNoValueRepeats(t *testing.T) {
	g, seen := new(generator), map[string]bool{}
	for range 100_000 {
		g.out = g.out[:0]
		if g.fresh(); seen[string(g.out)] || len(g.out) != len("$100\r\n\r\n")+valueSize {
			t.Fatalf("got %q", g.out)
		}
		seen[string(g.out)] = true
	}
}

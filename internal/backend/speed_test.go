package backend

import (
	"fmt"
	"testing"

	"github.com/rs/zerolog"

	"github.com/aofproxy/aofproxy/internal/config"
	"github.com/aofproxy/aofproxy/internal/redistest"
	"github.com/aofproxy/aofproxy/internal/shadow"
)

// BenchmarkMillionKeys sets restore and adoption beside the server's own load.
func BenchmarkMillionKeys(b *testing.B) {
	ks := shadow.New()
	for i := range 1_000_000 {
		ks.Put(stringItem(0, fmt.Sprint("key:", i), fmt.Sprintf("%0100d", i)))
	}
	server := redistest.Start(b, "--rdbcompression", "no")
	c := server.Client(b)
	s, err := Connect(b.Context(), overTCP(server), testFolder, zerolog.Nop())
	if err != nil {
		b.Fatal(err)
	}
	defer s.Close()
	reconcile := func(b *testing.B, store *notebook) {
		if _, err := s.Reconcile(b.Context(), store, ks, config.ConflictRefuse, nil); err != nil {
			b.Fatal(err)
		}
	}
	reconcile(b, &notebook{exists: true})
	c.Must("SAVE")
	fill := func(name string, f func(*testing.B)) {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				b.StopTimer()
				c.Must("FLUSHDB")
				b.StartTimer()
				f(b)
			}
		})
	}
	b.Run("adopt", func(b *testing.B) {
		for b.Loop() {
			reconcile(b, &notebook{})
		}
	})
	fill("restore", func(b *testing.B) { reconcile(b, &notebook{exists: true}) })
	fill("own RDB load", func(*testing.B) { c.Must("DEBUG", "RELOAD", "NOSAVE") })
}

package shadow

import (
	"crypto/rand"
	"encoding/binary"

	"github.com/dchest/siphash"
)

// A Seed is the secret that a keyspace hashes its keys with. A snapshot gives keys
// in the order of their hashes, so a keyspace with the same seed takes them in one
// segment after the other, and need not wait for memory at each key.
type Seed [16]byte

func newSeed() (s Seed) {
	_, _ = rand.Read(s[:]) // It never fails.
	return s
}

func (s *Seed) hash(key []byte) uint64 {
	return siphash.Hash(binary.LittleEndian.Uint64(s[:]), binary.LittleEndian.Uint64(s[8:]), key)
}

// UseSeed applies to the databases that have no table yet.
func (k *Keyspace) UseSeed(s Seed) { k.seed = s }

// Seed returns that of the keyspace. Any goroutine may call it.
func (s *Snapshot) Seed() Seed { return s.seed }

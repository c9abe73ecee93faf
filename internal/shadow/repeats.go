package shadow

import (
	"hash/maphash"
	"slices"
)

// A command that names a field twice may change it and change it back. These
// find such commands, so that they are logged by their net effect.

var repeatSeed = maphash.MakeSeed()

// mayRepeat reports whether two of words[0], words[2], ... may be equal.
func (c *call) mayRepeat(words [][]byte) bool {
	if len(words) <= 2 {
		return false
	}
	c.hashes = c.hashes[:0]
	for i := 0; i < len(words); i += 2 {
		c.hashes = append(c.hashes, maphash.Bytes(repeatSeed, words[i]))
	}
	slices.Sort(c.hashes)
	return len(slices.Compact(c.hashes)) < len(c.hashes)
}

// lastOfEach leaves out the pairs of name and value that a later one overrides.
func (c *call) lastOfEach(pairs [][]byte) [][]byte {
	if !c.mayRepeat(pairs) {
		return pairs
	}
	var kept [][]byte
	place := map[string]int{}
	for pair := range slices.Chunk(pairs, 2) {
		if i, seen := place[string(pair[0])]; seen {
			kept[i+1] = pair[1]
		} else {
			place[string(pair[0])] = len(kept)
			kept = append(kept, pair...)
		}
	}
	return kept
}

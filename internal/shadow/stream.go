package shadow

import "github.com/aofproxy/aofproxy/internal/resp"

// LastStreamID returns the last id that a stream has generated, and whether the key is a stream.
func (k *Keyspace) LastStreamID(db int, key []byte) (StreamID, bool) { return StreamID{}, false }

// GroupIsBehind reports whether a stream has entries that were not delivered to
// the group, and whether stream and group exist.
func (k *Keyspace) GroupIsBehind(db int, key, group []byte) (behind, exists bool) {
	return false, false
}

// Measure takes the reply to an XLEN that ran right behind an approximate trim.
func (k *Keyspace) Measure(db int, key []byte, reply resp.Reply) {}

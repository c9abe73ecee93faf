// Package shadow keeps a copy of the backend's keyspace, and turns each write
// that the backend executed into the records that the log needs. It does no I/O
// and reads no clock. One goroutine owns a Keyspace; a Value, an Item and a
// Slice may be read from any.
//
// # Mirrors
//
// A mirror executes a command on the copy, logs its effect and checks the reply
// against what it did. Commands with a condition, a relative time or a random
// choice are logged as the plain command that they came to, so the records give
// the same data whenever they are loaded. A write that changed nothing gives no
// record.
//
// # Time
//
// The backend dates a TTL at some instant of the command's flight, so a deadline
// is an interval [lo, hi], and hi is what is logged. A server takes a key for
// expired once its clock is past the deadline. A later command therefore surely
// met the key if it was answered by lo, and surely did not if it was sent after
// hi. In between, the command is tried both ways on frozen copies of its keys,
// and the reply picks the way. All of this happens before the mirror runs:
// mirrors see live keys only.
//
// The fields of a hash have intervals too, and so has the time at which a stream's
// entry was delivered. Expired fields are removed before a mirror runs, but one
// that may expire within the flight is the mirror's to settle by the reply. A
// server goes on counting expired fields for a while, as linger.go describes.
//
// # Doubt
//
// Whatever cannot be known puts keys in doubt and drops the command's records.
// The records stay open, as one transaction, until Settle is given what the
// backend really holds. They also stay open from an XADD that trims approximately
// until Measure is given the length that it left.
//
// # Storage
//
// A database is an extendible hash table of small segments. A segment keeps its
// keys as records in a few blocks of bytes, so that the collector has no pointer to
// follow per key, and no growth or shrinkage moves more than one segment. A
// value that is too large for a record lives in a box, as a copy-on-write tree of
// packed leaves. A snapshot copies a record, or freezes a box, when its walk or
// the key's first change comes by. A large hash, set or sorted set it can borrow
// instead, as loan.go describes.
//
// # Adding a family of commands
//
// Write a file with a []mirror and name it in families, in mirror.go. A mirror
// opens keys with call.read or call.write, changes entry.value, and then calls
// call.save, call.log and one of the call.expect methods. The same code serves
// Replay, where there is no reply (call.replaying) and every expectation holds.
// It may give up at any point by returning an error of call.go; the keys are then
// re-read. One key must not be opened twice for writing. Set mirror.changes only if
// the arguments name every member that it may change. Add the commands to a
// transcript in testdata, and to package traffic.
//
// # Adding a type
//
// Add a Type, with its name, and a case in Item.AppendCommands. Keep the elements
// in Value.items, as pairs of byte strings in any order that suits the type. Put
// all else (consumer groups, field deadlines) behind Value.more, which is an
// extension. The table, snapshots, key commands and Settle need no change.
package shadow

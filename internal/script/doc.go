// Package script makes Lua scripts and function libraries report their writes.
// It does no I/O.
//
// # Wrapping
//
// The client's source becomes the body of a function, on its original lines, and
// a runtime (lua/) follows on one further line. Wherever the source reads a
// global that leads to redis.call, the value passes through a guard, which
// exchanges it for a version that keeps a trace:
//
//	return redis.call('INCR', KEYS[1])
//	return keep(guard(redis.call)('INCR', KEYS[1]))
//
// The server still looks the global up, so environments, missing globals and
// read-only tables behave as ever. keep prevents a tail call, which would drop
// the line that an error names. The true names of both hold a digest of the
// source, so the source cannot use them, and Unwrap can take them out again.
//
// The runtime needs neither setfenv nor the debug library, which servers hide.
//
// Source with a syntax error is not wrapped, since the wrapper could change the
// message or even complete it. It goes behind a statement that returns at once.
//
// # The trace
//
// A wrapped script always returns an array: the trace, then the script's result
// or error, and for an error that was raised, its place and the function's name.
// The trace is a marker and then three MessagePack values per call that is not a
// read: the arguments, the reply, and the stream's length after an XADD with ~.
// Packing copies a reply before the script can change it, keeps fractions, and
// does not depend on the protocol of either script or client.
package script

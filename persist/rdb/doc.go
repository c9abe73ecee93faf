// Package rdb reads and writes Redis's binary serialization: whole files, and
// the payloads that DUMP returns.
//
// A payload is a type byte, a value, a two-byte format version and a CRC-64 of
// all that comes before. Every encoding of strings, lists, sets, hashes (with
// field deadlines too), sorted sets and streams in versions 1 to 12 is decoded,
// which covers Redis up to 7.4 and Valkey 8. Anything else is kept whole, to be
// handed back through RESTORE.
//
// Input is not trusted: no length is allocated before the bytes that back it
// have been seen, and damage is an error, never a panic. Errors hold no data.
//
// The layers are separate, because files and payloads share all but the first:
// dump.go is the envelope, decoder.go reads lengths and strings from a source,
// value.go, fields.go and stream.go have a reader for each type, and packed.go
// walks the compact containers that are stored inside strings.
package rdb

// Package persist keeps the log: Redis 7's multi-part append-only file, which
// stock Redis loads, with checksums in the annotations that Redis skips.
// docs/file-format.md describes the bytes and the folder.
//
// # Use
//
// Open, then Load, then Replace if there is no log yet. From then on the event
// loop calls Append, SyncNext, Released, Err, Backlog, Configure, RewriteDue, StartRewrite,
// SaveDue, StartSave and Status, none of which blocks or touches the disk. Load, Replace,
// ReadSnapshot, StopRewrite, Close and the methods that bind or set aside block,
// and are called one at a time.
//
// # Positions
//
//	synced ≤ written ≤ appended
//
// Append copies records into a buffer. The writer goroutine frames all that is
// pending, a batch for each millisecond, and makes one write. One bio goroutine
// syncs; another closes, moves and unlinks. A reply may leave once Released has
// passed the records that it depends on. That is written, or synced under
// appendfsync always. Two settings weaken it: no-appendfsync-on-rewrite stops all
// syncs during a rewrite, and aof-postpone-write releases what is only appended,
// for up to two seconds, while an fsync runs.
//
// Each batch says how far the file was synced when it was written, and an empty
// batch says so when the log falls idle. That is how the loader tells corruption,
// which it refuses, from a torn tail, which it cuts off at a batch.
//
// # Failure
//
// A failed write is truncated back and retried, and Err is set meanwhile. On a
// full disk, history gives way first. After a failed fsync the file is never
// written or synced again: Err is set, Released stops, records wait in memory,
// and RewriteDue asks for the rewrite that ends it.
//
// # Order of commit
//
// A rewrite, and Replace, go through these steps. Appends never pause.
//
//  1. From the snapshot's instant on, write each record to the current incr file
//     and to a temporary new one.
//  2. Write the snapshot to a temporary base, and sync it.
//  3. Sync the new incr file. From here on a write or a sync counts only if it
//     succeeded for both files.
//  4. Write and sync the new manifest under a temporary name; for Replace, the new
//     binding; and in history/, a folder that names the old files.
//  5. Give the base and the incr file their names, and sync the folder.
//  6. Rename the manifest, and sync the folder. This is the commit.
//  7. Go on with the new incr file alone. Rename the binding, move the old files
//     to history/, and prune.
//
// Until step 6 is durable the old log is complete, and from step 3 on the new one
// is, so either manifest gives all that was released. After a crash, Open and
// Load undo steps 1 to 5 or finish step 7.
//
// # Files
//
// format.go and manifest.go are the formats. append.go, writer.go and sync.go are
// the way of a record to the disk. rewrite.go, base.go, commit.go and history.go
// replace a log. cursor.go, read.go and damage.go read one without changing it,
// and load.go repairs it. preamble.go reads RDB, import.go takes over Redis's
// files, replica.go reads a backend's snapshot, and save.go writes ours. locate.go, inspect.go and repair.go serve
// the tools, which have no Log.
package persist

package backend

import "github.com/aofproxy/aofproxy/internal/config"

// situation is all that the start-up decision rests on. Data means unexpired
// keys and function libraries.
type situation struct {
	logExists, logHasData bool
	// foreign: another program wrote the log after our last batch.
	foreign bool
	// recorded: the log is bound to this very process.
	recorded bool
	// restoring: the last restore did not finish, into whichever process.
	restoring      bool
	backendHasData bool
	// stale: the log was bound to its process as a replica, and did not follow it.
	stale bool
	// inherited: the backend was promoted with data that it had got from a master.
	inherited bool
}

type action uint8

const (
	// bind records the backend. Neither side has data.
	bind action = iota
	// adopt replaces the log with what the backend holds.
	adopt
	// restore empties the backend, if need be, and fills it from the log.
	restore
	// refuse stops at a conflict.
	refuse
	// logWins saves the backend's data, then restores.
	logWins
	// backendWins adopts, and keeps the old log for good.
	backendWins
)

// mirrored reports whether the log was written from the data of this very process.
func (s situation) mirrored() bool { return s.recorded && !s.stale }

func decide(s situation, choice config.Conflict) action {
	if s.recorded && s.stale && s.inherited {
		return adopt
	}
	// A replica that was promoted before its first sync is as good as new. Were it
	// adopted, its old master would follow it, and both logs would be emptied.
	s.recorded = s.mirrored()
	switch {
	case !s.logExists:
		return adopt
	case s.recorded && s.restoring && (!s.inherited || !s.backendHasData):
		// Also if the log's keys have expired since: the backend may hold one
		// whose deadline never arrived, and adopting would make it immortal.
		return restore
	case !s.logHasData && (s.recorded || s.backendHasData):
		return adopt
	case !s.logHasData:
		return bind
	case !s.recorded && !s.backendHasData:
		return restore
	case s.recorded && s.backendHasData && !s.foreign && !s.restoring:
		return adopt
	case choice == config.ConflictLog:
		return logWins
	case choice == config.ConflictBackend && !s.restoring:
		// After an unfinished restore, a new process with data may be that half
		// restore, reloaded from the backend's own files. It never wins.
		return backendWins
	}
	return refuse
}

// conflict says why it is unclear which side is right.
func (s situation) conflict() string {
	switch {
	case !s.mirrored():
		return "the backend holds data, and is not the process that the log was written from " +
			"(if it has been a replica, it may have loaded the dump.rdb of an old sync: remove that file, and set rdb-del-sync-files yes)"
	case s.restoring:
		return "the backend has been a replica since the restore into it began"
	case !s.backendHasData:
		return "the backend is the process that the log was written from, but it is empty"
	}
	return "another program wrote to the log since it was last used with this backend"
}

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

func decide(s situation, choice config.Conflict) action {
	switch {
	case !s.logExists:
		return adopt
	case s.recorded && s.restoring:
		// Also if the log's keys have expired since: the backend may hold one
		// whose deadline never arrived, and adopting would make it immortal.
		return restore
	case !s.logHasData && (s.recorded || s.backendHasData):
		return adopt
	case !s.logHasData:
		return bind
	case !s.recorded && !s.backendHasData:
		return restore
	case s.recorded && s.backendHasData && !s.foreign:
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
	case !s.recorded:
		return "the backend holds data, and is not the process that the log was written from"
	case !s.backendHasData:
		return "the backend is the process that the log was written from, but it is empty"
	}
	return "another program wrote to the log since it was last used with this backend"
}

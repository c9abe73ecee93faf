package shadow

import (
	"strings"

	"github.com/aofproxy/aofproxy/internal/command"
)

// ReplayerIn returns a replayer that starts in db, as a replication stream may.
func (k *Keyspace) ReplayerIn(db int) *Replayer { return &Replayer{k: k, db: db} }

// DB returns the database that the next command is for.
func (r *Replayer) DB() int { return r.db }

// Follow is Replay for a replication stream. A write is logged as it came: the
// master has already made it one that gives the same data wherever it is loaded.
func (r *Replayer) Follow(args [][]byte, now int64) error {
	k := r.k
	k.call.guessed = false
	if err := r.Replay(args, now); err != nil {
		return err
	}
	spec := command.Lookup(args)
	m := mirrorOf(spec)
	if m == nil {
		return nil
	}
	if guessed := k.call.guessed || m.replayOnly; guessed || len(k.guesses) > 0 {
		r.spreadGuess(spec, args, guessed)
	}
	verb, _, _ := strings.Cut(m.verb, "|")
	k.Begin()
	k.journal.add(r.db, verb, args[1:]...)
	k.changes++
	k.End()
	return nil
}

// spreadGuess notes the names that a guess may have reached, in whichever database.
func (r *Replayer) spreadGuess(spec *command.Spec, args [][]byte, guessed bool) {
	k, keys := r.k, spec.Keys(args, nil)
	for _, key := range keys {
		guessed = guessed || k.guesses[string(key)]
	}
	if k.guesses == nil {
		k.guesses = map[string]bool{}
	}
	for _, key := range keys {
		if guessed && spec.Name != "del" && spec.Name != "unlink" {
			k.guesses[string(key)] = true
		} else {
			delete(k.guesses, string(key))
		}
	}
}

// DoubtGuesses puts in doubt the keys for which Follow took the likeliest result,
// where Apply would have had them read back.
func (k *Keyspace) DoubtGuesses() {
	for name := range k.guesses {
		for _, t := range k.tables {
			k.doubt(Key{t.db, name}, Unmirrored, true)
		}
	}
	k.guesses = nil
}

// guesses reports whether the mirror is to go on with its likeliest result.
func (c *call) guesses() bool {
	c.guessed = c.loading
	return c.loading
}

package shadow

import (
	"errors"
	"fmt"

	"github.com/aofproxy/aofproxy/internal/command"
	"github.com/aofproxy/aofproxy/internal/resp"
)

// A Replayer loads the commands of one log file into a keyspace, with expiry off
// and without giving records.
type Replayer struct {
	k  *Keyspace
	db int
}

// Replayer returns a replayer that starts in database 0.
func (k *Keyspace) Replayer() *Replayer { return &Replayer{k: k} }

// Replay executes SELECT, RESTORE or any mirrored write, in any letter case, and
// dates relative TTLs from now. MULTI and EXEC are the caller's to handle. It keeps
// nothing of args. After an error, the command's keys may hold part of its effect.
func (r *Replayer) Replay(args [][]byte, now int64) error {
	if len(args) == 0 {
		return errors.New("an empty command cannot be loaded")
	}
	if resp.Is(args[0], "select") {
		return r.selectDB(args)
	}
	spec := command.Lookup(args)
	m := mirrorOf(spec)
	switch {
	case spec == nil:
		return fmt.Errorf("%.32q cannot be loaded: no such command is known", args[0])
	case spec.Route == command.Neutral, spec.Name == "script|load", spec.Name == "script|flush":
		// Old servers logged these, which change no data.
		return nil
	case m == nil:
		return fmt.Errorf("%s cannot be loaded: its effect cannot be worked out without a server", spec.Name)
	case !spec.Accepts(len(args)):
		return fmt.Errorf("%s cannot be loaded: wrong number of arguments", spec.Name)
	}
	c := &r.k.call
	c.mirror, c.db, c.args, c.flight, c.loading = m, r.db, args, Flight{now, now}, true
	r.k.journal.muted = true
	err := m.run(c)
	r.k.journal.muted = false
	c.finish()
	if err != nil {
		return fmt.Errorf("%s cannot be loaded: %w", spec.Name, err)
	}
	return nil
}

func (r *Replayer) selectDB(args [][]byte) error {
	if len(args) != 2 {
		return errors.New("select cannot be loaded: wrong number of arguments")
	}
	db, err := parseDB(args[1])
	if err != nil {
		return fmt.Errorf("select cannot be loaded: %w", err)
	}
	r.db = db
	return nil
}

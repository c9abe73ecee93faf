package backend

import (
	"context"
	"strings"
	"time"
)

const (
	quietPeriod = 200 * time.Millisecond
	// quietLimit ends the wait for a backend that others keep talking to. If
	// they write, adoption notices.
	quietLimit = 5 * time.Second
)

// fence returns once no earlier session of this folder can write any more. What
// a dead proxy had sent may still wait in the backend's buffers, and would
// otherwise run after the data was read or restored.
func (s *Session) fence(ctx context.Context) error {
	return s.data.run(ctx, func(c *Conn) error {
		killed, err := s.killPredecessors(c)
		// Without HELLO, a user who is denied CLIENT SETNAME goes unnamed.
		if err != nil || (killed && !s.noHello.Load()) {
			return err
		}
		return s.awaitQuiet(ctx, c)
	})
}

// killPredecessors reports false if the backend does not allow it.
func (s *Session) killPredecessors(c *Conn) (bool, error) {
	for {
		r, err := c.do("CLIENT", "LIST")
		if err != nil || unavailable(r) {
			return false, err
		}
		if r.IsError() {
			return false, refusal("CLIENT LIST", r)
		}
		ids := s.predecessors(r.Text())
		if len(ids) == 0 {
			return true, nil
		}
		for _, id := range ids {
			r, err := c.do("CLIENT", "KILL", "ID", id)
			if err != nil || unavailable(r) {
				return false, err
			}
			if r.IsError() {
				return false, refusal("CLIENT KILL", r)
			}
		}
		s.log.Info().Int("connections", len(ids)).Msg("closed the connections that an earlier session left on the backend")
	}
}

// predecessors picks from CLIENT LIST the ids of this folder's other sessions.
func (s *Session) predecessors(list string) (ids []string) {
	for line := range strings.Lines(list) {
		var id, name string
		for field := range strings.FieldsSeq(line) {
			switch key, value, _ := strings.Cut(field, "="); key {
			case "id":
				id = value
			case "name":
				name = value
			}
		}
		if strings.HasPrefix(name, s.folderPrefix) && !strings.HasPrefix(name, s.ownPrefix) {
			ids = append(ids, id)
		}
	}
	return ids
}

// awaitQuiet waits for a period in which the backend changes nothing, and reads
// nothing but our own question.
func (s *Session) awaitQuiet(ctx context.Context, c *Conn) error {
	s.hushed.Store(true)
	defer s.hushed.Store(false)
	before, err := c.info()
	if err != nil {
		return err
	}
	for start := time.Now(); time.Since(start) < quietLimit; {
		if err := sleep(ctx, quietPeriod); err != nil {
			return err
		}
		after, err := c.info()
		if err != nil {
			return err
		}
		input := after.number(fieldInput) - before.number(fieldInput)
		if after[fieldChanges] == before[fieldChanges] && input <= int64(len(infoCommand)) {
			return nil
		}
		before = after
	}
	s.log.Warn().Msg("the backend never fell quiet, so connections of an earlier session may still be writing: " +
		"allow the proxy's user +client|list and +client|kill, and point every client at the proxy")
	return nil
}

package backend

import (
	"bytes"
	"context"
	"strconv"

	"github.com/aofproxy/aofproxy/internal/resp"
)

// judgeStrays judges keys of slots that the node does not serve. It deletes them
// when the bus takes the slot away, but not when an import is given up. Then it
// holds them out of reach, and so must the log.
func (a *Auditor) judgeStrays(ctx context.Context, keys []*subject) error {
	if len(keys) == 0 {
		return nil
	}
	var commands []byte
	for _, key := range keys {
		commands = resp.AppendCommand(commands, "CLUSTER", "COUNTKEYSINSLOT", strconv.Itoa(Slot([]byte(key.Name))))
	}
	return a.talk(ctx, func(c *Conn) error {
		if err := c.send(commands); err != nil {
			return err
		}
		for _, key := range keys {
			r, err := c.receive()
			if err != nil {
				return err
			}
			if n, ok := r.Int(); ok && n == 0 {
				*key.verdict = SlotLost
			}
		}
		return nil
	})
}

// Redirections returns, for each key, the error with which the node turns away a
// command on it, or nil. With imported, a slot that is being imported counts as served.
func (a *Auditor) Redirections(ctx context.Context, keys [][]byte, imported bool) (refusals []resp.Reply, err error) {
	var commands []byte
	for _, key := range keys {
		commands = appendKeyCommand(asking(commands, imported), "PEXPIRETIME", key)
	}
	err = a.talk(ctx, func(c *Conn) error {
		receive := c.receive
		if imported {
			receive = c.receiveAsked
		}
		refusals = make([]resp.Reply, len(keys))
		if err := c.send(commands); err != nil {
			return err
		}
		for i := range keys {
			r, err := receive()
			if err != nil {
				return err
			}
			if deadline, ok := r.Int(); ok {
				a.countLookups(1, deadline != noKey)
			} else if Redirected(r) && (!imported || !migrated(r)) {
				refusals[i] = bytes.Clone(r)
			}
		}
		return nil
	})
	return refusals, err
}

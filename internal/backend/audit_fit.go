package backend

import (
	"fmt"

	"github.com/aofproxy/aofproxy/internal/resp"
	"github.com/aofproxy/aofproxy/internal/shadow"
)

// A cache that was full does not quite fit when it is restored: tables grow at
// other moments, and the restore's own buffers count against maxmemory. Losing
// up to one key in tolerableLoss is put down to that. A backend that loses more
// is too small, and the log must not be made to follow it.
const tolerableLoss = 4

// acceptEvictions ends a restore of that many keys during which the backend
// evicted. The audit then takes the evicted keys out of the shadow.
func (s *Session) acceptEvictions(c *Conn, ks *shadow.Keyspace, evicted int64, keys int) error {
	if evicted*tolerableLoss > int64(keys) {
		return fmt.Errorf("%d of %d keys were evicted meanwhile; %s", evicted, keys, tooSmall)
	}
	for cursor, more := (shadow.Cursor{}), true; more; more = cursor != (shadow.Cursor{}) {
		var page []shadow.Key
		page, cursor = ks.Scan(cursor)
		if err := removeRemnants(c, ks, page); err != nil {
			return err
		}
	}
	s.log.Warn().Int64("evicted", evicted).Int("keys", keys).
		Msg("the backend is too small for all the data in the log, and evicted some of it during the restore; " +
			"those keys now leave the log too. To keep everything next time, raise its maxmemory")
	return nil
}

// removeRemnants deletes the keys, all of one database, that were evicted between
// the commands that build them. A cache may lose a key, but not half of one.
func removeRemnants(c *Conn, ks *shadow.Keyspace, page []shadow.Key) error {
	var asked []shadow.Belief
	var commands []byte
	for _, key := range page {
		b := ks.Believes(key, false)
		if q := askLength[b.Value.Type()]; q != nil && (b.Value.Type() != shadow.String || b.Weight() > msetBytes) {
			asked = append(asked, b)
			commands = resp.AppendCommand(c.asking(commands), q[0][0], key.Name)
		}
	}
	if len(asked) == 0 {
		return nil
	}
	if err := c.use(asked[0].DB); err != nil {
		return err
	}
	if err := c.send(commands); err != nil {
		return err
	}
	var remnants [][]byte
	for _, b := range asked {
		r, err := c.receiveAsked()
		if err != nil {
			return err
		}
		if r.IsError() {
			return refusal(askLength[b.Value.Type()][0][0], r)
		}
		if n, _ := r.Int(); n > 0 && n != int64(b.Value.Len()) {
			remnants = append(remnants, []byte(b.Name))
		}
	}
	return c.deleteKeys(remnants)
}

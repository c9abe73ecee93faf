package backend

import (
	"context"
	"fmt"

	"github.com/aofproxy/aofproxy/internal/shadow"
)

// copyAttempts bounds how often a backend that keeps changing is read.
const copyAttempts = 3

// copyBackend reads all that the backend holds. It is not a snapshot, so it is
// exact only if nothing wrote meanwhile, which the change counter tells.
func (s *Session) copyBackend(ctx context.Context, progress Progress) (*shadow.Keyspace, error) {
	for attempt := 1; ; attempt++ {
		var ks *shadow.Keyspace
		var changed bool
		err := s.data.run(ctx, func(c *Conn) error {
			before, err := c.info()
			if err != nil {
				return err
			}
			ks = shadow.New()
			if err := copyInto(ks, c, before, progress); err != nil {
				return err
			}
			after, err := c.info()
			if err != nil {
				return err
			}
			changed = after[fieldChanges] != before[fieldChanges]
			// Becoming a replica empties a server without counting as a change.
			return after.usable()
		})
		switch {
		case err != nil:
			return nil, fmt.Errorf("reading the backend's data: %w", err)
		case !changed:
			return ks, nil
		case attempt == copyAttempts:
			s.log.Warn().Int("attempts", attempt).
				Msg("the backend kept changing while it was read: something bypasses the proxy, and its writes are not logged; " +
					"point every client at the proxy")
			return ks, nil
		}
	}
}

func copyInto(ks *shadow.Keyspace, c *Conn, in info, progress Progress) error {
	libraries, err := c.libraries()
	if err != nil {
		return err
	}
	for _, code := range libraries {
		if err := ks.PutLibrary(code); err != nil {
			return err
		}
	}
	databases, err := in.databases()
	if err != nil {
		return err
	}
	var done, total int64
	for _, db := range databases {
		total += db.keys
	}
	progress(phaseAdopt, 0, total)
	f := fetcher{conn: c}
	var items []shadow.Item
	var page []*shadow.Item
	for _, db := range databases {
		err := c.scan(db.index, func(keys [][]byte) (bool, error) {
			items, page = items[:0], page[:0]
			for _, key := range keys {
				items = append(items, shadow.Item{DB: db.index, Key: key})
			}
			for i := range items {
				page = append(page, &items[i])
			}
			if err := f.fill(page); err != nil {
				return false, err
			}
			for _, it := range items {
				if it.Value.Type() != shadow.None {
					ks.Put(it)
				}
			}
			done += int64(len(keys))
			progress(phaseAdopt, min(done, total), total)
			return true, nil
		})
		if err != nil {
			return err
		}
	}
	progress(phaseAdopt, total, total)
	return nil
}

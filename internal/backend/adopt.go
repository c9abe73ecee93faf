package backend

import (
	"context"
	"fmt"
	"slices"
	"sync"

	"github.com/aofproxy/aofproxy/internal/shadow"
	"github.com/aofproxy/aofproxy/persist/rdb"
)

// copyAttempts bounds how often a backend that keeps changing is read.
const copyAttempts = 3

// copyBackend reads all that the backend holds. It is not a snapshot, so it is
// exact only if nothing wrote meanwhile, which the change counter tells.
func (s *Session) copyBackend(ctx context.Context, progress Progress) (*shadow.Keyspace, error) {
	for attempt := 1; ; attempt++ {
		var ks *shadow.Keyspace
		var changed bool
		var unreachable int
		err := s.data.run(ctx, func(c *Conn) error {
			before, err := c.info()
			if err != nil {
				return err
			}
			if err := before.leads(); err != nil {
				return err
			}
			ks = shadow.New()
			ks.SetDecoder(rdb.DecodeDump)
			if unreachable, err = copyInto(ks, c, before, progress); err != nil {
				return err
			}
			after, err := c.info()
			if err != nil {
				return err
			}
			changed = after[fieldChanges] != before[fieldChanges]
			// Becoming a replica empties a server without counting as a change.
			return after.leads()
		})
		if err == nil && unreachable > 0 {
			s.log.Warn().Int("keys", unreachable).Msg("the backend holds keys of slots that it does not serve, which cannot be read or logged; " +
				"set those slots importing, and MIGRATE the keys to their owners")
		}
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

func copyLibraries(ks *shadow.Keyspace, c *Conn) error {
	libraries, err := c.libraries()
	if err != nil {
		return err
	}
	for _, code := range libraries {
		if err := ks.PutLibrary(code); err != nil {
			return err
		}
	}
	return nil
}

// copyInto returns the number of keys that a cluster's node holds and will not show.
func copyInto(ks *shadow.Keyspace, c *Conn, in info, progress Progress) (unreachable int, err error) {
	if err := copyLibraries(ks, c); err != nil {
		return 0, err
	}
	databases, err := in.databases()
	if err != nil {
		return 0, err
	}
	var done, total int64
	for _, db := range databases {
		total += db.keys
	}
	progress(phaseAdopt, 0, total)
	// Storing a page overlaps with fetching the next.
	pages := make(chan []shadow.Item, 1)
	var storing sync.WaitGroup
	storing.Go(func() { putPages(ks, pages, databases) })
	defer storing.Wait()
	defer close(pages)
	f := fetcher{conn: c}
	for _, db := range databases {
		f.lasting = db.expiring == 0
		err := c.scan(db.index, func(keys [][]byte) (bool, error) {
			page, refs := make([]shadow.Item, len(keys)), make([]*shadow.Item, len(keys))
			for i, key := range keys {
				page[i], refs[i] = shadow.Item{DB: db.index, Key: key}, &page[i]
			}
			if err := f.fillMany(refs); err != nil {
				return false, err
			}
			pages <- page
			done += int64(len(keys))
			progress(phaseAdopt, min(done, total), total)
			return true, nil
		})
		if err != nil {
			return 0, err
		}
	}
	progress(phaseAdopt, total, total)
	return f.unreachable, nil
}

func putPages(ks *shadow.Keyspace, pages <-chan []shadow.Item, databases []database) {
	const sample = 20_000
	loader, seen := ks.Loader(), map[int]int{}
	defer loader.Flush()
	for page := range pages {
		db := page[0].DB
		if seen[db] < sample && seen[db]+len(page) >= sample {
			i := slices.IndexFunc(databases, func(d database) bool { return d.index == db })
			loader.Expect(db, float64(databases[i].keys)/sample)
		}
		seen[db] += len(page)
		for _, it := range page {
			if it.Value.Type() != shadow.None {
				loader.Put(&it)
			}
		}
	}
}

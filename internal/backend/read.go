package backend

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/aofproxy/aofproxy/internal/resp"
	"github.com/aofproxy/aofproxy/internal/shadow"
	"github.com/aofproxy/aofproxy/persist/rdb"
)

// The backend holds the replies to a pipeline in memory, where they count
// against its maxmemory, and a key's size is unknown until it is read. So the
// window of keys in flight starts small and follows the sizes seen.
const (
	firstWindow = 4
	maxWindow   = 256
	windowBytes = 1 << 20
)

// Reread returns the keys as the backend holds them now, in the same order. An
// absent key has no value. It waits for a long script to end, and for a cluster
// that is down.
func (s *Session) Reread(ctx context.Context, keys []shadow.Key) ([]shadow.Item, error) {
	items := make([]shadow.Item, len(keys))
	byDB := map[int][]*shadow.Item{}
	for i, k := range keys {
		items[i] = shadow.Item{DB: k.DB, Key: []byte(k.Name)}
		byDB[k.DB] = append(byDB[k.DB], &items[i])
	}
	err := s.call(ctx, func(ctx context.Context) error {
		return s.data.run(ctx, func(c *Conn) error {
			f := fetcher{conn: c}
			for _, db := range slices.Sorted(maps.Keys(byDB)) {
				err := c.use(db)
				if err == nil {
					err = f.fill(byDB[db])
				}
				// A command may name a database that does not exist, and then
				// neither do its keys.
				if err != nil && !errors.Is(err, errNoSuchDB) {
					return err
				}
			}
			return nil
		})
	})
	if err != nil {
		return nil, err
	}
	return items, nil
}

// fetcher reads whole keys from the selected database.
type fetcher struct {
	conn     *Conn
	window   int
	commands []byte
	// unreachable counts the keys in slots that the node does not serve. They count as absent.
	unreachable int
	// lasting: no key has a deadline.
	lasting bool
	// noStrings: MGET is refused.
	noStrings    bool
	stringWindow int
}

// fill sets the value and deadline of each item from its key.
func (f *fetcher) fill(items []*shadow.Item) error {
	f.window = cmp.Or(f.window, firstWindow)
	for len(items) > 0 {
		n := min(f.window, len(items))
		f.commands = f.commands[:0]
		for _, it := range items[:n] {
			f.commands = appendKeyCommand(f.conn.asking(f.commands), "DUMP", it.Key)
			f.commands = appendKeyCommand(f.conn.asking(f.commands), "PEXPIRETIME", it.Key)
		}
		if err := f.conn.send(f.commands); err != nil {
			return err
		}
		received := 1
		for _, it := range items[:n] {
			size, err := f.receive(it)
			if err != nil {
				return fmt.Errorf("reading %s: %w", describeKey(it.DB, it.Key), err)
			}
			received += size
		}
		f.window = max(1, min(2*f.window, maxWindow, n*windowBytes/received))
		items = items[n:]
	}
	return nil
}

func appendKeyCommand(dst []byte, name string, key []byte) []byte {
	return resp.AppendBulk(resp.AppendBulk(resp.AppendArray(dst, 2), name), key)
}

// receive reads the two replies for a key, and returns the size of its payload.
func (f *fetcher) receive(it *shadow.Item) (int, error) {
	it.Value, it.Deadline = shadow.Value{}, 0
	dump, err := f.conn.receiveAsked()
	if err != nil {
		return 0, err
	}
	var value shadow.Value
	switch {
	case elsewhere(dump):
		f.unreachable++
	case dump.IsNull(), migrated(dump):
	case dump.IsError():
		return 0, refusal("DUMP", dump)
	default:
		if value, err = rdb.DecodeDump(dump.Bytes()); err != nil {
			return 0, err
		}
	}
	it.Value = value
	return len(dump), f.receiveDeadline(it)
}

// receiveDeadline completes an item that has its value. The deadline is asked
// second, so a key that expired in between is absent, and not kept for ever.
func (f *fetcher) receiveDeadline(it *shadow.Item) error {
	r, err := f.conn.receiveAsked()
	deadline, ok := r.Int()
	switch {
	case err != nil:
		return err
	case elsewhere(r), migrated(r), deadline == noKey:
		it.Value = shadow.Value{}
	case r.IsError():
		return refusal("PEXPIRETIME", r)
	case !ok:
		return unexpected("PEXPIRETIME")
	case it.Value.Type() != shadow.None:
		it.Deadline = max(deadline, 0)
	}
	return nil
}

// scan calls visit with the unexpired keys of db, a page at a time, until it
// returns false. A key may come twice. visit may use the connection, and keep
// each key.
func (c *Conn) scan(db int, visit func(keys [][]byte) (more bool, err error)) error {
	if err := c.use(db); err != nil {
		return err
	}
	var keys [][]byte
	for cursor := "0"; ; {
		r, err := c.must("SCAN", cursor, "COUNT", "1000")
		if err != nil {
			return err
		}
		if r.Len() != 2 {
			return unexpected("SCAN")
		}
		cursor, keys = r.At(0).Text(), keys[:0]
		for key := range resp.Reply(bytes.Clone(r.At(1))).Elements() {
			keys = append(keys, key.Bytes())
		}
		if len(keys) > 0 {
			if more, err := visit(keys); err != nil || !more {
				return err
			}
		}
		if cursor == "0" {
			return nil
		}
	}
}

// libraryCodes returns each function library as the backend holds it.
func (c *Conn) libraryCodes() ([][]byte, error) {
	r, err := c.do("FUNCTION", "LIST", "WITHCODE")
	switch {
	case err != nil:
		return nil, err
	case unknown(r):
		// Where FUNCTION is renamed away, no client can have loaded one.
		return nil, nil
	case r.IsError():
		return nil, refusal("FUNCTION LIST", r)
	}
	var all [][]byte
	for library := range r.Elements() {
		code := library.Field("library_code").Bytes()
		if len(code) == 0 {
			return nil, unexpected("FUNCTION LIST")
		}
		all = append(all, bytes.Clone(code))
	}
	return all, nil
}

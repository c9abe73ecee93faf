package backend

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"sync"

	"github.com/aofproxy/aofproxy/internal/resp"
	"github.com/aofproxy/aofproxy/internal/script"
	"github.com/aofproxy/aofproxy/internal/shadow"
)

// An MSET spreads the cost of a command over many small strings.
const (
	msetKeys  = 256
	msetBytes = 16 << 10
)

// A server reads as much at once as a client's buffer has room for, which is 16 KB
// until one large argument has grown it. Fewer reads, and fewer wake-ups for their
// replies, halve the time that a restore costs it in the kernel. It shrinks a buffer that is half idle.
const (
	wideBuffer = 256 << 10
	widenEvery = 8 << 20
)

// widening asks for a section that does not exist.
var widening = sync.OnceValue(func() []byte {
	return resp.AppendCommand(nil, "INFO", namePrefix+strings.Repeat("-", wideBuffer))
})

// empty removes all keys and libraries. It sends only the commands that are
// needed, since any of them may be denied.
func empty(c *Conn) error {
	libraries, err := c.libraries()
	if err != nil {
		return err
	}
	if len(libraries) > 0 {
		r, err := c.do("FUNCTION", "FLUSH", "SYNC")
		if err != nil {
			return err
		}
		if r.IsError() {
			return refusal("FUNCTION FLUSH", r)
		}
	}
	in, err := c.info()
	if err != nil {
		return err
	}
	databases, err := in.databases()
	if err != nil || len(databases) == 0 {
		return err
	}
	// SYNC, since memory that is still being freed counts against maxmemory.
	r, err := c.do("FLUSHALL", "SYNC")
	switch {
	case err != nil || !r.IsError():
		return err
	case !unavailable(r):
		return refusal("FLUSHALL", r)
	}
	// FLUSHALL is the first command that a hardened server takes away.
	for _, db := range databases {
		if err := c.scan(db.index, func(keys [][]byte) (bool, error) { return true, c.deleteKeys(keys) }); err != nil {
			return err
		}
	}
	return nil
}

// deleteKeys names one key in each command, since they may be in any slots.
func (c *Conn) deleteKeys(keys [][]byte) (refused error) {
	var commands []byte
	for _, key := range keys {
		commands = appendKeyCommand(c.asking(commands), "DEL", key)
	}
	if err := c.send(commands); err != nil {
		return err
	}
	for range keys {
		r, err := c.receiveAsked()
		if err != nil {
			return err
		}
		if r.IsError() && !elsewhere(r) && !migrated(r) && refused == nil {
			refused = refusal("DEL", r)
		}
	}
	return refused
}

// A use is what a server is filled for. One that is served gets its libraries
// wrapped, and may be a cache that evicts some of the data.
type use bool

const served, unserved use = true, false

// push writes the live data of ks into the backend, which is empty or else has had
// a head start. In a cluster, slots must serve every key and have no migration.
func (s *Session) push(ctx context.Context, ks *shadow.Keyspace, u use, slots *slotMap, h *headStart, progress Progress) (z size, err error) {
	now := s.Now()
	var snap *shadow.Snapshot
	var stale []shadow.Key
	var first info
	if h == nil {
		snap = ks.Snapshot(now.UnixMilli())
	} else {
		first = h.before
		snap, stale = ks.Remainder(now.UnixMilli(), first.number("maxmemory") > 0)
	}
	defer snap.Close()
	z = liveSize(ks, now)
	err = s.data.once(ctx, func(c *Conn) error {
		before, err := c.info()
		if err != nil {
			return err
		}
		if first == nil {
			first = before
		}
		if err := pushAll(c, before, u, slots, func(w *restorer) error {
			if err := w.remove(stale); err != nil {
				return err
			}
			return w.addSnapshot(snap, progress)
		}); err != nil {
			return err
		}
		after, err := c.info()
		if err != nil {
			return err
		}
		if err := after.leads(); err != nil {
			return err
		}
		if n := after.number(fieldEvicted) - first.number(fieldEvicted); n > 0 {
			if u == unserved {
				return fmt.Errorf("%d keys were evicted meanwhile; %s", n, tooSmall)
			}
			return s.acceptEvictions(c, ks, n, z.keys)
		}
		return nil
	})
	if err != nil && h != nil && ctx.Err() == nil {
		return z, s.startOver(ctx, err)
	}
	if failure, ok := errors.AsType[*commandError](err); ok {
		if err = s.overtaken(ctx, failure.reply, slots); err == nil {
			err = s.explain(ctx, failure)
		}
	}
	if errors.Is(err, errNotNow) {
		// Some commands ran and some did not, so only starting over helps.
		err = gone(err)
	}
	return z, err
}

// pushAll returns once the backend, which in describes, has accepted all that feed adds.
func pushAll(c *Conn, in info, u use, slots *slotMap, feed func(*restorer) error) (err error) {
	var limit int64
	if u == served {
		if limit, err = squeezeLimit(c, in); err != nil {
			return err
		}
	}
	pipe := newPipeline(c)
	w := restorer{pipe: pipe, data: squeezer{pipe: pipe, limit: limit, used: in.number("used_memory")}, use: u, slots: slots, widenAt: 4 * wideBuffer}
	// The buffer counts against maxmemory, and against maxmemory-clients, which only an eviction reveals.
	if most := in.number("maxmemory"); most > 0 && most < 1000*wideBuffer || in.number("evicted_clients") > 0 {
		w.widenAt = math.MaxInt64
	}
	if err = feed(&w); err == nil {
		err = w.drain()
	}
	// The replies tell why a write failed, if anything does.
	return cmp.Or(pipe.close(), err)
}

// restorer turns items into commands.
type restorer struct {
	pipe  *pipeline
	data  squeezer
	use   use
	slots *slotMap // nil outside a cluster
	// pairs holds the arguments of the MSET being gathered.
	pairs   []byte
	paired  int
	widenAt int64 // in flushed bytes
}

func (w *restorer) addSnapshot(snap *shadow.Snapshot, progress Progress) error {
	total := int64(snap.Keys())
	progress(phaseRestore, 0, total)
	for _, code := range snap.Libraries() {
		if w.use == served {
			code = script.WrapLibrary(code)
		}
		buf := resp.AppendCommand(w.pipe.buffer(), []byte("FUNCTION"), []byte("LOAD"), code)
		if _, err := w.pipe.add(buf); err != nil {
			return err
		}
	}
	var slice shadow.Slice
	var done int64
	for more := true; more; {
		more = snap.Next(&slice)
		for it := range slice.Items() {
			if err := w.add(it); err != nil {
				return err
			}
			if done++; done%64 == 0 {
				progress(phaseRestore, done, total)
			}
		}
	}
	progress(phaseRestore, total, total)
	return nil
}

// remove sorts the keys, since a change of database drains the pipeline.
func (w *restorer) remove(keys []shadow.Key) error {
	slices.SortFunc(keys, func(a, b shadow.Key) int { return cmp.Compare(a.DB, b.DB) })
	for _, key := range keys {
		if err := w.useDB(key.DB); err != nil {
			return err
		}
		if _, err := w.pipe.add(resp.AppendCommand(w.pipe.buffer(), "DEL", key.Name)); err != nil {
			return err
		}
	}
	return nil
}

func (w *restorer) useDB(db int) error {
	if db == w.pipe.conn.db {
		return nil
	}
	if err := w.drain(); err != nil {
		return err
	}
	return w.pipe.conn.use(db)
}

func (w *restorer) add(it shadow.Item) error {
	if err := w.useDB(it.DB); err != nil {
		return err
	}
	if w.pipe.flushed >= w.widenAt {
		w.widenAt = w.pipe.flushed + widenEvery
		if _, err := w.pipe.add(append(w.pipe.buffer(), widening()...)); err != nil {
			return err
		}
	}
	w.data.asking = w.slots != nil && w.slots.states[Slot(it.Key)] == importing
	if it.Value.Type() != shadow.String || it.Value.Len() > msetBytes {
		_, err := it.AppendCommands(w.pipe.buffer(), w.data.add)
		return err
	}
	if it.Deadline != 0 {
		buf := resp.AppendBulk(resp.AppendArray(w.pipe.buffer(), 5), "SET")
		buf = resp.AppendBulk(resp.AppendBulk(buf, it.Key), it.Value.Bytes())
		_, err := w.data.add(resp.AppendBulkInt(resp.AppendBulk(buf, "PXAT"), it.Deadline))
		return err
	}
	w.pairs = resp.AppendBulk(resp.AppendBulk(w.pairs, it.Key), it.Value.Bytes())
	// The next key is hardly ever in the same slot.
	if w.paired++; w.slots == nil && w.paired < msetKeys && len(w.pairs) < msetBytes {
		return nil
	}
	return w.endMSET()
}

func (w *restorer) endMSET() error {
	if w.paired == 0 {
		return nil
	}
	buf := resp.AppendBulk(resp.AppendArray(w.pipe.buffer(), 1+2*w.paired), "MSET")
	_, err := w.data.add(append(buf, w.pairs...))
	w.pairs, w.paired = w.pairs[:0], 0
	return err
}

// drain returns once all that was added has been accepted.
func (w *restorer) drain() error {
	if err := w.endMSET(); err != nil {
		return err
	}
	return w.pipe.drain()
}

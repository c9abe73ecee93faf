package backend

import (
	"bytes"
	"context"
	"strconv"
	"strings"
	"sync/atomic"

	"github.com/aofproxy/aofproxy/internal/resp"
	"github.com/aofproxy/aofproxy/internal/shadow"
)

// Auditor asks the questions by which the shadow is compared with the backend.
// It uses the session's connection for data, which only ever reaches the
// session's process: a restarted, empty backend gives ErrGone, never "absent".
// It holds that connection for one small pipeline at a time, since writes wait
// while Reread does. It is safe for concurrent use.
type Auditor struct {
	session *Session

	// prepared belongs to whoever holds the connection.
	prepared *Conn
	// touches: reading a value makes its key look used.
	touches atomic.Bool

	hits, misses atomic.Int64
	commands     atomic.Int64 // total_commands_processed, when last seen
}

// Auditor returns a new auditor.
func (s *Session) Auditor() *Auditor { return &Auditor{session: s} }

func (a *Auditor) talk(ctx context.Context, talk func(*Conn) error) error {
	return a.session.call(ctx, func(ctx context.Context) error {
		return a.session.data.run(ctx, func(c *Conn) error {
			if err := a.prepare(c); err != nil {
				return err
			}
			return talk(c)
		})
	})
}

func (a *Auditor) prepare(c *Conn) error {
	if a.prepared == c || a.touches.Load() {
		return nil
	}
	if strings.HasPrefix(a.session.version, "7.0.") {
		a.touches.Store(true)
		return nil
	}
	r, err := c.do("CLIENT", "NO-TOUCH", "ON")
	switch {
	case err != nil:
		return err
	case notNow(r):
		return refusal("CLIENT NO-TOUCH", r)
	}
	a.prepared = c
	a.touches.Store(r.IsError())
	return nil
}

// Lookups returns the auditor's share of keyspace_hits and keyspace_misses.
func (a *Auditor) Lookups() (hits, misses int64) { return a.hits.Load(), a.misses.Load() }

func (a *Auditor) countLookups(n int64, found bool) {
	if found {
		a.hits.Add(n)
	} else {
		a.misses.Add(n)
	}
}

// Vitals is what INFO tells of changes to the backend's data.
type Vitals struct {
	// Evicts: the policy allows eviction.
	Evicts bool
	// Evicted and Changes are counters, which CONFIG RESETSTAT and a save reset.
	Evicted, Changes int64
	// Calls counts the successful calls of each command, also from scripts.
	Calls map[string]int64
	// Databases lists those that hold keys.
	Databases []int
	// Lasting counts the keys without a deadline. That of the others depends on
	// when expiry gets to them.
	Lasting int64
}

var vitalsCommand = []string{"INFO", "server", "memory", "persistence", "stats", "replication", "commandstats", "keyspace"}

// Vitals returns ErrReplica for a backend whose data comes from a master.
func (a *Auditor) Vitals(ctx context.Context) (v Vitals, err error) {
	var in info
	err = a.talk(ctx, func(c *Conn) error {
		r, err := c.must(vitalsCommand...)
		in = parseInfo(r.Text())
		return err
	})
	if err != nil {
		return v, err
	}
	if in["role"] != "master" {
		return v, ErrReplica
	}
	if n := in.number("total_commands_processed"); n < a.commands.Swap(n) {
		a.hits.Store(0)
		a.misses.Store(0)
	}
	v = Vitals{Evicts: in.evicts(), Evicted: in.number(fieldEvicted), Changes: in.number(fieldChanges), Calls: in.calls()}
	databases, err := in.databases()
	for _, db := range databases {
		v.Databases = append(v.Databases, db.index)
		v.Lasting += db.keys - db.expiring
	}
	return v, err
}

func (in info) evicts() bool {
	policy := in["maxmemory_policy"]
	return policy != "" && policy != "noeviction"
}

func (in info) calls() map[string]int64 {
	calls := map[string]int64{}
	for field, stats := range in {
		name, ok := strings.CutPrefix(field, "cmdstat_")
		if !ok {
			continue
		}
		for stat := range strings.SplitSeq(stats, ",") {
			label, digits, _ := strings.Cut(stat, "=")
			switch n, _ := strconv.ParseInt(digits, 10, 64); label {
			case "calls":
				calls[name] += n
			case "failed_calls":
				calls[name] -= n
			}
		}
	}
	return calls
}

// Scan returns about count keys of db. The cursor is "0" at the start and the end.
func (a *Auditor) Scan(ctx context.Context, db int, cursor string, count int) (keys []shadow.Key, next string, err error) {
	err = a.talk(ctx, func(c *Conn) error {
		if err := c.use(db); err != nil {
			return err
		}
		r, err := c.must("SCAN", cursor, "COUNT", strconv.Itoa(count))
		if err != nil {
			return err
		}
		if r.Len() != 2 {
			return unexpected("SCAN")
		}
		next = r.At(0).Text()
		for key := range r.At(1).Elements() {
			keys = append(keys, shadow.Key{DB: db, Name: key.Text()})
		}
		return nil
	})
	return keys, next, err
}

// Libraries returns the function libraries as their clients wrote them.
func (a *Auditor) Libraries(ctx context.Context) (sources [][]byte, err error) {
	err = a.talk(ctx, func(c *Conn) (err error) {
		sources, err = c.libraries()
		return err
	})
	return sources, err
}

// question is a command that takes a key as its last argument.
type question []string

// pose asks of each key, all of one database, the questions that it calls for,
// and returns their replies. Only a refusal that passes by itself is an error.
func (a *Auditor) pose(ctx context.Context, keys []*subject, questions func(*subject) []question) (replies [][]resp.Reply, err error) {
	if len(keys) == 0 {
		return nil, nil
	}
	var commands []byte
	for _, key := range keys {
		for _, q := range questions(key) {
			commands = resp.AppendArray(asking(commands, a.session.cluster), len(q)+1)
			for _, word := range q {
				commands = resp.AppendBulk(commands, word)
			}
			commands = resp.AppendBulk(commands, key.Name)
		}
	}
	err = a.talk(ctx, func(c *Conn) error {
		if err := c.use(keys[0].DB); err != nil {
			return err
		}
		if err := c.send(commands); err != nil {
			return err
		}
		replies = make([][]resp.Reply, len(keys))
		// Short replies share their memory, and so do the lists of them.
		const short = 64
		all, shared := make([]resp.Reply, 0, len(keys)), make([]byte, 0, short/4*len(keys))
		var busy resp.Reply
		for i, key := range keys {
			first := len(all)
			for range questions(key) {
				r, err := c.receiveAsked()
				if err != nil {
					return err
				}
				if len(r) > short {
					r = bytes.Clone(r)
				} else {
					shared = append(shared, r...)
					r = shared[len(shared)-len(r):]
				}
				if all = append(all, r); notNow(r) {
					busy = r
				}
			}
			replies[i] = all[first:]
		}
		if busy != nil {
			return refusal("a look-up", busy)
		}
		return nil
	})
	return replies, err
}

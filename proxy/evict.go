package proxy

import (
	"strings"

	"github.com/aofproxy/aofproxy/internal/backend"
	"github.com/aofproxy/aofproxy/internal/command"
	"github.com/aofproxy/aofproxy/internal/resp"
	"github.com/aofproxy/aofproxy/internal/shadow"
)

// Notices of eviction come on their own connection, in no order with the replies
// to writes: the key may have been written again since. So a notice only makes
// its key a suspect, which is then compared with the backend while writes go on
// (evict_suspects.go). That puts right whatever happened to the key itself. It
// would miss a key that was computed from it meanwhile, which is what a
// derivation guards against.

// cache is what the loop knows of the backend's evictions.
type cache struct {
	evicts   bool // the backend's policy allows it
	listener *listener
	// mayListen: the backend has not denied us one.
	mayListen bool
	// announces: the backend's flags were seen to turn notices on.
	announces bool
	heard     int64
	// behind: evictions went unheard, and no pass of the audit has made up for them yet.
	behind bool

	suspects map[shadow.Key]suspicion
	// rewritten holds the keys that were changed in place while an eviction could
	// go unheard. Had one been evicted just before, only its value would show it.
	// earlier is the same for the period before.
	rewritten, earlier map[shadow.Key]struct{}
	derivation         *derivation
}

// maxRewritten bounds cache.rewritten, should the audit stop taking from it.
const maxRewritten = 1 << 18

// wary reports whether the shadow may hold evicted keys that no notice will tell of.
func (c *cache) wary() bool { return c.behind || (c.evicts && (c.listener == nil || !c.announces)) }

// derivation is an open unit of the log, in which keys were computed from
// others. No new write is admitted until a fence has shown that none of them had
// been evicted.
type derivation struct {
	names map[string]struct{}
	// databases holds all that the names may be in, and swapped those of a SWAPDB.
	databases, swapped map[int]struct{}
	fence              int64 // 0 until it is sent
}

// writeKind is what an earlier eviction of its keys means for a write.
type writeKind uint8

const (
	changesInPlace writeKind = iota
	overwrites
	derives
)

// writeKinds is indexed by command.Spec.ID.
var writeKinds = func() []writeKind {
	kinds := make([]writeKind, len(command.All()))
	for name := range strings.FieldsSeq("setex psetex mset del unlink") {
		kinds[command.ByName(name).ID] = overwrites
	}
	for name := range strings.FieldsSeq("rename renamenx copy move swapdb lmove blmove rpoplpush brpoplpush smove bitop pfmerge " +
		"sinterstore sunionstore sdiffstore zinterstore zunionstore zdiffstore zrangestore geosearchstore") {
		kinds[command.ByName(name).ID] = derives
	}
	return kinds
}()

func kindOfWrite(spec *command.Spec, args [][]byte) writeKind {
	if spec.Name != "set" {
		return writeKinds[spec.ID]
	}
	for _, option := range args[3:] {
		if resp.Is(option, "keepttl") {
			return changesInPlace
		}
	}
	return overwrites
}

// beforeWrite sees a successful write just before the shadow does.
func (s *Server) beforeWrite(db int, spec *command.Spec, args, keys [][]byte) {
	c := &s.session.cache
	switch kindOfWrite(spec, args) {
	case overwrites:
	case changesInPlace:
		if !c.wary() {
			return
		}
		for _, key := range keys {
			if s.shadow.TypeOf(db, key) != shadow.None {
				c.noteRewritten(shadow.Key{DB: db, Name: string(key)})
			}
		}
	case derives:
		s.derive(databasesOf(db, spec, args), keys)
	}
}

func (c *cache) noteRewritten(key shadow.Key) {
	if len(c.rewritten) < maxRewritten {
		c.rewritten[key] = struct{}{}
	}
}

// databasesOf returns the two databases that a write reaches, mostly the same twice.
func databasesOf(db int, spec *command.Spec, args [][]byte) [2]int {
	number := func(arg []byte) int {
		n, _ := resp.ParseInt(arg)
		return int(n)
	}
	both := [2]int{db, db}
	switch spec.Name {
	case "swapdb":
		both = [2]int{number(args[1]), number(args[2])}
	case "move":
		both[1] = number(args[2])
	case "copy":
		for i := 3; i+1 < len(args); i++ {
			if resp.Is(args[i], "db") {
				both[1] = number(args[i+1])
			}
		}
	}
	return both
}

// derive guards a write that computes some of keys from others, or that swaps
// the databases if there are no keys.
func (s *Server) derive(databases [2]int, keys [][]byte) {
	c := &s.session.cache
	if c.derivation == nil {
		if c.listener == nil && len(c.suspects) == 0 && !c.wary() {
			return
		}
		c.derivation = &derivation{names: map[string]struct{}{}, databases: map[int]struct{}{}, swapped: map[int]struct{}{}}
		s.shadow.Begin()
	}
	d, suspected := c.derivation, false
	for _, db := range databases {
		d.databases[db] = struct{}{}
		if len(keys) == 0 {
			d.swapped[db] = struct{}{}
		}
		for _, name := range keys {
			key := shadow.Key{DB: db, Name: string(name)}
			d.names[key.Name] = struct{}{}
			if _, is := c.suspects[key]; is {
				suspected = true
			}
			if c.wary() {
				c.noteRewritten(key)
			}
		}
	}
	if len(keys) == 0 {
		addTwins(c.suspects, databases)
		addTwins(c.rewritten, databases)
		addTwins(c.earlier, databases)
	}
	if suspected {
		s.doubtDerivation()
	}
}

// addTwins has each key of two swapped databases stand for both.
func addTwins[V any](keys map[shadow.Key]V, swapped [2]int) {
	for key, v := range keys {
		if key.DB == swapped[0] || key.DB == swapped[1] {
			keys[shadow.Key{DB: swapped[0] + swapped[1] - key.DB, Name: key.Name}] = v
		}
	}
}

func (s *Server) doubtDerivation() {
	d := s.session.cache.derivation
	for name := range d.names {
		for db := range d.databases {
			s.doubt(db, []byte(name), shadow.Eviction)
		}
	}
	clear(d.names)
}

// closeDerivation ends the open derivation as soon as that is safe.
func (s *Server) closeDerivation() {
	c := &s.session.cache
	switch d := c.derivation; {
	case d == nil || s.turn.holder != nil:
	case c.listener != nil && d.fence == 0:
		d.fence = c.listener.fence()
	case c.listener == nil || c.listener.passed >= d.fence:
		c.derivation = nil
		s.shadow.End()
	}
}

func (s *Server) takeNotice(n backend.Notice) {
	c := &s.session.cache
	c.heard++
	s.counts.EvictionNotices++
	s.session.audit.disturb(n.Key)
	s.suspect(shadow.Key{DB: n.DB, Name: n.Key}, true)
	d := c.derivation
	if d == nil {
		return
	}
	if _, swapped := d.swapped[n.DB]; swapped {
		for db := range d.swapped {
			s.suspect(shadow.Key{DB: db, Name: n.Key}, true)
		}
	}
	if _, named := d.names[n.Key]; named {
		s.doubtDerivation()
	}
}

package persist

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"
	"time"

	"github.com/aofproxy/aofproxy/internal/config"
	"github.com/aofproxy/aofproxy/internal/resp"
	"github.com/aofproxy/aofproxy/internal/shadow"
)

// ReadOptions configures Read. The zero value reads all.
type ReadOptions struct {
	// Until, if set, asks for the data as of that millisecond, from history/ if need be.
	Until time.Time
	// Names gives the names of the files in a data folder, if they are not the defaults.
	Names config.Persistence
	// History asks for the spans and flushes of the replaced logs too.
	History  bool
	Progress func(done, total int64)
	// Visit sees each command after it was loaded, with the time of its batch.
	Visit func(args [][]byte, at time.Time)
}

// Reading is what Read found. If there is damage, it describes what lies before that.
type Reading struct {
	Keyspace *shadow.Keyspace
	// Partial says that the file is an incr file alone, which leaves Keyspace empty.
	Partial  bool
	Files    []string
	Bytes    int64
	Commands int64
	// Span runs from the base to the last write, as far as the files date them.
	Span Span
	// History lists the spans of the replaced logs, oldest first.
	History []Span
	Flushes []Flush
	Damage  *Damage
}

// Span is a stretch of time that a log covers. A time that is not known is zero.
type Span struct {
	Path     string
	From, To time.Time
}

// Flush is a logged FLUSHALL or FLUSHDB.
type Flush struct {
	At      time.Time // zero if the log does not say
	Command string
	DB      int
}

func timeOf(ms int64) time.Time {
	if ms == 0 {
		return time.Time{}
	}
	return time.UnixMilli(ms).UTC()
}

// Read reads a data folder, a log's folder, a manifest, or one AOF or RDB file,
// whoever wrote it. It changes nothing and takes no lock, so a proxy may be
// running. Damage is part of the reading, not an error.
func Read(ctx context.Context, path string, o ReadOptions) (*Reading, error) {
	// A rewrite may replace the files between the reading of the manifest and their opening.
	const attempts = 5
	for attempt := 1; ; attempt++ {
		reading, _, err := read(ctx, path, o)
		if !errors.Is(err, errMoved) || attempt == attempts {
			return reading, err
		}
	}
}

func read(ctx context.Context, path string, o ReadOptions) (*Reading, *reader, error) {
	live, err := locate(path, o.Names)
	if err != nil {
		return nil, nil, err
	}
	reading := &Reading{Keyspace: shadow.New()}
	from := live
	if !o.Until.IsZero() {
		if from, err = live.covering(o.Until); err != nil {
			return nil, nil, err
		}
	}
	into := &inspector{keyspaceSink: newKeyspaceSink(), visit: o.Visit}
	r, release, err := from.open(into)
	if err == nil {
		defer release()
		if r.progress = o.Progress; !o.Until.IsZero() {
			r.until = o.Until.UnixMilli()
		}
		into.reader = r
		if strings.HasSuffix(from.file, ".incr.aof") {
			// Its commands build on a base, so only their form can be checked.
			into.keyspaceSink, reading.Partial = nil, true
		}
		err = r.read(ctx)
		reading.fill(r, into)
		if err == nil && live.dumpName != "" && r.until == 0 && !reading.Partial {
			err = live.folder.checkRivals(ctx, r, reading.Keyspace, live.dumpName)
		}
	}
	if reading.Damage, err = assess(r, err); err != nil {
		return nil, nil, err
	}
	if r != nil && r.undated && r.until != 0 {
		return nil, nil, fmt.Errorf("another program wrote to %s around that time, and did not date its writes exactly: "+
			"choose a time up to %s or after those writes, or leave out --until", r.place(), timeOf(r.known).Format(timeFormat))
	}
	if o.History {
		live.addHistory(ctx, reading)
	}
	return reading, r, nil
}

func (reading *Reading) fill(r *reader, into *inspector) {
	if into.keyspaceSink != nil {
		reading.Keyspace = into.keyspace
	}
	for _, e := range r.manifest.parts {
		reading.Files = append(reading.Files, r.folder.path(e.name))
	}
	reading.Bytes, reading.Commands, reading.Flushes = r.total, r.commands, into.flushes
	from := cmp.Or(r.folder.originOf(reading.Files[0]).at, r.firstWrite)
	reading.Span = Span{r.place(), timeOf(from), timeOf(max(from, r.lastWrite))}
}

// inspector is a sink that notes flushes. Without a keyspace it does only that.
type inspector struct {
	*keyspaceSink
	reader  *reader
	visit   func(args [][]byte, at time.Time)
	db      int
	flushes []Flush
}

func (s *inspector) beginFile() {
	if s.db = 0; s.keyspaceSink != nil {
		s.keyspaceSink.beginFile()
	}
}

func (s *inspector) endRDB() {
	if s.keyspaceSink != nil {
		s.keyspaceSink.endRDB()
	}
}

func (*inspector) expectOrder(shadow.Seed) {}

func (*inspector) expectGrowth(int, float64) {}

func (s *inspector) expect(keys [][]byte) {
	if s.keyspaceSink != nil {
		s.keyspaceSink.expect(keys)
	}
}

func (s *inspector) item(it *shadow.Item) {
	if s.keyspaceSink != nil {
		s.keyspaceSink.item(it)
	}
}

func (s *inspector) library(code []byte) error {
	if s.keyspaceSink == nil {
		return nil
	}
	return s.keyspaceSink.library(code)
}

func (s *inspector) command(args [][]byte, at int64) error {
	switch {
	case resp.Is(args[0], "select") && len(args) == 2:
		db, _ := resp.ParseInt(args[1])
		s.db = int(db)
	case resp.Is(args[0], "flushall"), resp.Is(args[0], "flushdb"):
		s.flushes = append(s.flushes, Flush{timeOf(s.reader.dated), strings.ToUpper(string(args[0])), s.db})
	}
	if s.visit != nil {
		s.visit(args, timeOf(at))
	}
	if s.keyspaceSink == nil {
		return nil
	}
	return s.keyspaceSink.command(args, at)
}

// addHistory leaves out a generation that it cannot read, as one that was just pruned.
func (at location) addHistory(ctx context.Context, reading *Reading) {
	var flushes []Flush
	for _, g := range slices.Backward(at.earlier()) {
		reading.History = append(reading.History, g.span())
		into := &inspector{}
		r, release, err := g.open(into)
		if err != nil {
			continue
		}
		into.reader, r.unpaired = r, true
		r.manifest.parts = slices.DeleteFunc(r.manifest.parts, func(e entry) bool { return e.kind == typeBase })
		if len(r.manifest.parts) > 0 {
			_ = r.read(ctx)
		}
		release()
		flushes = append(flushes, into.flushes...)
	}
	// What was written during a rewrite is in both logs.
	seen := map[Flush]bool{}
	reading.Flushes = slices.DeleteFunc(append(flushes, reading.Flushes...), func(f Flush) bool {
		repeated := seen[f]
		seen[f] = !f.At.IsZero()
		return repeated
	})
}

// covering returns the newest log that holds the data as of t.
func (at location) covering(t time.Time) (location, error) {
	at.end = time.Now().UnixMilli()
	var spans []Span
	for _, candidate := range append([]location{at}, at.earlier()...) {
		span := candidate.span()
		if span.From.IsZero() {
			continue
		}
		if !t.Before(span.From) && t.UnixMilli() <= candidate.end {
			return candidate, nil
		}
		if n := len(spans); n > 0 && !span.To.Before(spans[n-1].From) {
			spans[n-1].From = span.From
		} else {
			spans = append(spans, span)
		}
	}
	if len(spans) == 0 {
		if _, err := at.folder.readManifest(); at.file == "" && err != nil && !errors.Is(err, fs.ErrNotExist) {
			return at, err
		}
		return at, errors.New("these files do not date their writes, so only their latest state can be restored: leave out --until")
	}
	var known []string
	for _, span := range slices.Backward(spans) {
		known = append(known, span.From.Format(timeFormat)+" to "+span.To.Format(timeFormat))
	}
	return at, fmt.Errorf("%s is outside the history, which covers %s", t.UTC().Format(timeFormat), strings.Join(known, ", and "))
}

// timeFormat is RFC 3339 to the millisecond.
const timeFormat = "2006-01-02T15:04:05.000Z07:00"

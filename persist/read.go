package persist

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"strings"
	"time"

	"github.com/aofproxy/aofproxy/internal/shadow"
)

// sink takes the commands of a log. It never sees MULTI or EXEC, nor any part of
// a transaction that is not whole.
type sink interface {
	// beginFile starts a file, in database 0.
	beginFile()
	// item and library get what an RDB holds. An item is valid during the call, or for Put.
	item(it *shadow.Item)
	library(code []byte) error
	// expectOrder hears the seed by which the items are ordered.
	expectOrder(seed shadow.Seed)
	// expectGrowth hears how many times as many keys a database is likely to get.
	expectGrowth(db int, factor float64)
	// endRDB follows the last of them.
	endRDB()
	// expect hears the likely keys of the next commands.
	expect(keys [][]byte)
	// command gets arguments that are valid during the call, and the time of their
	// batch, or of the reading if they are in none.
	command(args [][]byte, at int64) error
}

// reader reads a log and changes nothing.
type reader struct {
	folder   folder
	manifest manifest
	binding  binding
	sink     sink
	progress func(done, total int64)
	// lastSize, if positive, is where the last file is taken to end.
	lastSize int64
	// until, if set, stops the reading before the first write of a later millisecond.
	until int64
	// unpaired says that the files are not a whole log, and need not belong together.
	unpaired bool

	survey
	ctx         context.Context
	started     int64
	done, total int64
	base        *header // if the base is ours
	emptyBase   bool
	streamDB    int
}

// place names the log for a user.
func (r *reader) place() string {
	if r.folder.logName == "" {
		return r.folder.path(r.manifest.parts[0].name)
	}
	return r.folder.logDir()
}

// isRedisAlone reports whether no proxy has ever had the files that were read.
func (r *reader) isRedisAlone() bool { return r.binding.Version == 0 && r.base == nil }

// survey is what a reading found.
type survey struct {
	baseSize   int64
	sealedSize int64 // of all files but the last
	// foreign says that another program wrote after our last batch.
	foreign bool
	// untidy says that stock Redis would not load the same commands.
	untidy bool
	// last describes the file that was read last, which is at index in the
	// manifest, behind so many bytes of others.
	last   tail
	index  int
	before int64

	commands              int64
	firstWrite, lastWrite int64
	// dated is the time of the command being read, or 0. known is the time up to
	// which the files are known to have had no other writer.
	dated, known int64
	// undated says that the last commands read have no time. stopped says that until was reached.
	undated, stopped bool
}

// tail describes the end of a file.
type tail struct {
	size int64
	// good is the end of the last whole batch or command. The rest is torn.
	good           int64
	header         *header // the last in the file
	dataEnd, noted int64
}

func (r *reader) read(ctx context.Context) error {
	r.ctx, r.started = ctx, time.Now().UnixMilli()
	parts := r.manifest.parts
	sizes := make([]int64, len(parts))
	for i, e := range parts {
		path := r.folder.path(e.name)
		size, err := r.folder.fs.Size(path)
		if errors.Is(err, fs.ErrNotExist) {
			return refuse(path, "the manifest lists this file, but it is missing", remedyRestore)
		} else if err != nil {
			return err
		}
		if i == len(parts)-1 && r.lastSize > 0 {
			size = min(size, r.lastSize)
		}
		sizes[i] = size
		r.total += size
	}
	if r.total == 0 && r.binding.Version != 0 {
		return refuse(r.folder.path(parts[0].name), "every file of the log is empty", remedyRestore)
	}

	for i, e := range parts {
		r.index, r.before = i, r.done
		if err := r.readFile(i, sizes[i]); errors.Is(err, errReached) {
			r.stopped = true
			return nil
		} else if err != nil {
			return err
		}
		if e.kind == typeBase {
			r.baseSize = sizes[i]
		}
		r.sealedSize = r.done
		r.done += sizes[i]
	}
	if r.base != nil && len(parts) == 1 && !r.unpaired {
		return refuse(r.folder.manifestPath(), "the manifest has lost its incr file", remedyRestore)
	}
	return r.report(0)
}

func (r *reader) report(offset int64) error {
	if r.progress != nil {
		r.progress(r.done+offset, r.total)
	}
	return r.ctx.Err()
}

// fileReader reads one file of a log.
type fileReader struct {
	*reader
	tail
	c     cursor
	entry entry
	path  string
	// mayTear is true only for the last incr file. All others were synced whole.
	mayTear bool
	// preamble says that it began with an RDB, so that commands are later writes.
	preamble bool

	stamp    int64 // the second of the #TS line just read, or -1
	second   int64 // of the last #TS line since a batch, which dates Redis's writes
	ended    bool  // the last line proved a base complete
	reported int64
	run      commandRun
}

func (r *reader) readFile(index int, size int64) (err error) {
	e := r.manifest.parts[index]
	path := r.folder.path(e.name)
	file, err := r.folder.fs.Open(path)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, file.Close()) }()

	f := fileReader{
		reader: r, tail: tail{size: size}, c: cursor{file: file, end: size}, entry: e, path: path, stamp: -1,
		mayTear: e.kind == typeIncr && index == len(r.manifest.parts)-1,
	}
	if f.mayTear {
		f.c.trimZeros()
	}
	r.sink.beginFile()
	if err = f.checkStart(index); err == nil {
		err = f.readAll()
	}
	if f.c.err != nil {
		return fmt.Errorf("read %s: %w", path, f.c.err)
	}
	r.last = f.tail
	return err
}

// checkStart checks that a base and its first incr file belong together. Redis
// leaves empty files and we never do, so whether an empty one is damage shows
// only from its partner.
func (f *fileReader) checkStart(index int) error {
	head := f.c.peek(maxLine)
	h, ours := leadingHeader(head)
	if index == 0 && (isRDB(head) || strings.HasSuffix(f.entry.name, ".rdb")) {
		var err error
		if h, ours, err = f.readRDB(); err != nil {
			return err
		}
		f.preamble = true
		// Redis makes a snapshot of ours its base if it is given one under that name.
		ours = ours && h.kind == kindBase
	}
	if f.entry.kind == typeBase {
		if f.emptyBase, f.foreign = f.size == 0, !ours; ours {
			f.base = &h
		}
		return nil
	}

	parts := f.manifest.parts
	if f.unpaired || index > 1 || index == 1 && parts[0].kind != typeBase {
		return nil
	}
	paired := ours && h.kind == kindIncr
	switch {
	case f.base != nil && f.c.end == 0:
		return refuse(f.path, "the file is empty, and has lost at least its header", remedyRestore)
	case paired && index == 0:
		return refuse(f.folder.manifestPath(), "the manifest has lost its base file", remedyRestore)
	case paired && f.emptyBase:
		return refuse(f.folder.path(parts[0].name), "the file is empty", remedyRestore)
	case paired && (f.base == nil || f.base.id != h.id), f.base != nil && f.entry.seq != parts[0].seq:
		return refuse(f.folder.path(parts[0].name), "the file is not the base of "+f.entry.name, remedyRestore)
	}
	return nil
}

func (f *fileReader) readAll() error {
	for f.c.off < f.c.end {
		start := f.c.off
		var bad *flaw
		var err error
		if f.c.at("#") {
			bad, err = f.readAnnotated()
		} else {
			bad, err = f.readLoose()
		}
		if err == nil && bad != nil {
			var resumed bool
			if resumed, err = f.judge(start, *bad); !resumed {
				return err
			}
		}
		if err == nil {
			err = f.tick()
		}
		if err != nil {
			return err
		}
	}
	switch {
	case f.entry.kind == typeBase && f.header != nil && !f.ended:
		return f.corrupt("the base file ends before its end line")
	case !f.mayTear && f.good < f.size:
		return f.corrupt("the file ends in the middle of a batch")
	}
	return nil
}

// tick reports progress, and looks for cancellation, once a window.
func (f *fileReader) tick() error {
	if f.c.off-f.reported < window {
		return nil
	}
	f.reported = f.c.off
	return f.report(f.c.off)
}

// advance takes all up to the cursor for sound.
func (f *fileReader) advance() {
	f.good, f.stamp, f.ended = f.c.off, -1, false
	if f.entry.kind == typeIncr && f.binding.Accepted == (place{f.entry.seq, f.good}) {
		f.foreign = false
	}
}

// readAnnotated reads an annotation, and the batch that it may lead.
func (f *fileReader) readAnnotated() (*flaw, error) {
	start := f.c.off
	line, state := f.c.line()
	if state != whole {
		return &flaw{"an annotation has no end", state}, nil
	}
	second, isStamp := parseStamp(line)
	if isStamp {
		f.second = second
	}
	if f.header != nil {
		if b, ok := parseBatchLine(line, f.header.id); ok {
			return f.readBatch(start, b)
		}
		if isStamp {
			f.stamp = second
			return nil, nil
		}
	}
	if h, version, ok := parseHeader(line); ok {
		if version != formatVersion {
			return nil, &refusalError{f.path, start, fmt.Sprintf("the file has the unknown format version %q", version), remedyUpgrade}
		}
		f.header = &h
		if f.undated = f.undated && f.until != 0 && h.at > f.until; !f.undated {
			f.known = h.at
		}
		f.advance()
		return nil, nil
	}
	// Where Redis alone has written, an annotation may be anything. Ours must be
	// sound, or the commands of a damaged batch would pass for Redis's.
	if _, isBatch := parseBatchLine(line, 0); isBatch || f.header != nil || f.c.at("$") || hasPrefix(line, headerTag) {
		return &flaw{"a header or batch line is damaged", malformed}, nil
	}
	f.advance()
	return nil, nil
}

func (f *fileReader) readBatch(start int64, b batchLine) (*flaw, error) {
	switch {
	case b.length > f.c.end-f.c.off:
		return &flaw{"a batch is cut short", incomplete}, nil
	case f.c.checksum(b.seed, b.length) != b.sum:
		return &flaw{"a batch does not match its checksum", malformed}, nil
	case f.stamp >= 0 && f.stamp != b.at/1000:
		return &flaw{"a #TS line does not match its batch", malformed}, nil
	case b.offset != start:
		return nil, f.corrupt("bytes before this batch were removed or added")
	}
	if f.second = 0; b.length > 0 {
		if err := f.date(b.at, 0); err != nil {
			return nil, err
		}
	}
	if err := f.replay(f.c.off+b.length, b.at); err != nil {
		return nil, err
	}
	if b.length > 0 {
		f.dataEnd = f.c.off
	}
	if f.noted, f.foreign = b.synced, false; !f.undated {
		f.known = b.at
	}
	f.advance()
	f.ended = b.end
	return nil, nil
}

// date takes the time of the writes that are about to be read: from at to so many
// milliseconds later, or unknown if at is 0.
func (f *fileReader) date(at, spread int64) error {
	if f.dated = 0; f.entry.kind == typeBase && !f.preamble {
		return nil
	}
	if f.until != 0 && (at > f.until || (at == 0 && f.until <= f.known)) {
		return errReached
	}
	if f.undated = at == 0; f.undated {
		return nil
	}
	if f.until != 0 && f.until < at+spread {
		f.undated, f.known = true, at-1
		return errReached
	}
	f.dated, f.firstWrite, f.lastWrite = at, cmp.Or(f.firstWrite, at), at
	return nil
}

// readLoose reads a command or a transaction that is in no batch.
func (f *fileReader) readLoose() (*flaw, error) {
	start := f.c.off
	args, state := f.c.command(f.c.end)
	if state != whole {
		return &flaw{"a command is damaged or cut short", state}, nil
	}
	if isExec(args) {
		return &flaw{"there is an EXEC without a MULTI", malformed}, nil
	}
	if isMulti(args) {
		if state := f.skipToExec(); state != whole {
			return &flaw{"a transaction has no EXEC", state}, nil
		}
	}
	end := f.c.off
	f.c.off = start
	if err := f.date(f.second*1000, restOfSecond); err != nil {
		return nil, err
	}
	if err := f.replay(end, cmp.Or(f.second*1000, f.started)); err != nil {
		return nil, err
	}
	f.foreign = true
	f.advance()
	return nil, nil
}

// skipToExec moves past the EXEC of the transaction that the cursor is in.
func (f *fileReader) skipToExec() shape {
	for {
		if f.c.at("#") {
			line, state := f.c.line()
			if state != whole {
				return state
			}
			if _, ok := parseStamp(line); !ok {
				return malformed
			}
			continue
		}
		switch args, state := f.c.command(f.c.end); {
		case state != whole || isExec(args):
			return state
		case isMulti(args):
			return malformed
		}
	}
}

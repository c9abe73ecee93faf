package persist

import (
	"bytes"
	"strings"
)

// flaw is why the bytes at some offset could not be read.
type flaw struct {
	problem string
	shape   shape
}

func (f *fileReader) corrupt(problem string) error {
	remedy := remedyRestore
	// A lone file with no sound start may be anything but a log.
	if f.entry.kind == typeIncr && (f.good > 0 || !f.unpaired) {
		remedy = remedyCut(f.place())
	}
	return &refusalError{f.path, f.good, problem, remedy}
}

// judge decides what a flaw at start is. If it is the scar of a crash that stock
// Redis has written on from, reading resumes. If it is corruption, there is an
// error. Otherwise the file is torn from f.good on.
func (f *fileReader) judge(start int64, bad flaw) (resumed bool, err error) {
	if f.entry.kind == typeBase {
		return false, f.corrupt(bad.problem)
	}
	var t takeover
	var found bool
	f.c.off = start
	loose := f.c.at("*")
	if f.c.at("#") {
		t, found = f.findTakeover(start)
	}
	switch {
	case found && t.scar:
		f.c.off = t.keepFrom
		if err := f.replay(t.keepTo, t.at); err != nil {
			return false, err
		}
		f.c.off = t.offset
		f.untidy = f.untidy || t.untidy
		f.advance()
		return true, nil
	case found:
		return false, f.corrupt(bad.problem + ", and Redis wrote to the file after it")
	case !f.mayTear:
		return false, f.corrupt(bad.problem + ", in a file that is not the last")
	case f.syncedBeyond(start):
		return false, f.corrupt(bad.problem + ", in a part that was synced")
	case bad.shape == malformed && (loose || f.header == nil || f.foreign):
		// Redis does not say what it synced, so only an end that is merely missing
		// is safe to call torn.
		return false, f.corrupt(bad.problem)
	}
	return false, nil
}

// syncedBeyond reports whether a sound batch after start says that the file was
// synced past f.good.
func (f *fileReader) syncedBeyond(start int64) bool {
	c := &f.c
	// Stored values may be full of lines that look like ours and cost a checksum
	// each. Past this much work the answer is yes, which destroys nothing.
	budget := 4 * (c.end - start)
	for c.off = start + 1; c.find(batchTag); {
		at := c.off
		var id uint32
		if f.header != nil {
			id = f.header.id
		}
		line, _ := c.line()
		if b, ok := parseBatchLine(line, id); ok {
			// A header is synced before any batch follows it.
			if f.header == nil {
				return true
			}
			if b.synced > f.good && b.length <= c.end-c.off {
				if budget -= b.length; budget < 0 || c.checksum(b.seed, b.length) == b.sum {
					return true
				}
			}
		}
		c.off = at + 1
	}
	return false
}

// takeover is where stock Redis began to append, somewhere after a flaw.
type takeover struct {
	offset int64
	// scar says that the flaw is only our last write, cut short by a crash and by
	// Redis's repair. Redis loaded its commands from keepFrom to keepTo, and built
	// on them, so they count although their checksum is gone.
	scar             bool
	keepFrom, keepTo int64
	at               int64
	untidy           bool
}

// findTakeover reads on from a flawed annotation as Redis would, up to the first
// SELECT that lacks our signature. Redis cannot have loaded what this cannot read.
func (f *fileReader) findTakeover(start int64) (t takeover, found bool) {
	c := &f.c
	c.off = start
	// The flaw is a scar if Redis began before this offset.
	scarEnd := int64(-1)
	t.keepFrom, t.at = start, f.started
	// open is the offset of a MULTI that has no EXEC so far, and outer that of one
	// which was open when it came.
	open, outer := int64(-1), int64(-1)

	for c.off < c.end {
		at := c.off
		if c.at("#") {
			line, state := c.line()
			if state != whole {
				return t, false
			}
			b, isBatch := parseBatchLine(line, 0)
			_, isStamp := parseStamp(line)
			isSignature := string(line) == signature
			switch glued := f.unglue(at, line); {
			case at == start && isBatch:
				t.keepFrom, t.at, scarEnd = c.off, b.at, c.off+b.length
			case at == start:
				t.keepFrom, scarEnd, t.untidy = c.off, c.off+1, glued
			case glued:
				// Only the signature can be torn within a batch.
				t.untidy = true
				if t.keepTo == 0 {
					t.keepTo = at
				}
			case isBatch || !isStamp && !isSignature && at >= scarEnd:
				scarEnd = -1
			}
			continue
		}

		isSelect := c.at(selectPrefix)
		args, state := c.command(c.end)
		switch {
		case state != whole:
			return t, false
		case isMulti(args):
			open, outer = at, open
		case isExec(args):
			open, outer = -1, -1
		case isSelect && f.commandFollows():
			t.offset = at
			// Since 7.2, Redis puts the SELECT inside a transaction that it begins with.
			if open >= 0 && open == at-int64(len(multiCommand)) && f.skipToExec() == whole {
				t.offset, open = open, outer
			}
			if t.keepTo == 0 {
				t.keepTo = t.offset
			}
			// Redis's repair can leave a MULTI open. It ran none of that transaction,
			// and at its next start would take its own writes for part of it.
			if open >= 0 {
				t.keepTo, t.untidy = min(t.keepTo, open), true
			}
			t.scar = t.offset < scarEnd
			return t, true
		}
	}
	return t, false
}

// unglue handles an annotation that was torn before its line end. Redis does not
// repair that, and appends its first command to it. If line, which began at
// start, is such a pair, the cursor moves back to the command.
func (f *fileReader) unglue(start int64, line []byte) bool {
	star := bytes.LastIndexByte(line, '*')
	if star < 0 {
		return false
	}
	first := string(line[star:])
	for _, command := range []string{selectPrefix, multiCommand} {
		if rest, ok := strings.CutPrefix(command, first); ok && f.c.at(rest) {
			f.c.off = start + int64(star)
			return true
		}
	}
	return false
}

// commandFollows reports whether a whole command is next, without moving.
func (f *fileReader) commandFollows() bool {
	at := f.c.off
	_, state := f.c.command(f.c.end)
	f.c.off = at
	return state == whole
}

package shadow

import (
	"bytes"
	"slices"

	"github.com/aofproxy/aofproxy/internal/resp"
)

const (
	multiRecord = "*1\r\n$5\r\nMULTI\r\n"
	execRecord  = "*1\r\n$4\r\nEXEC\r\n"

	// A buffer that one large batch has blown up beyond this is not kept.
	maxIdleJournal = 4 << 20
)

// A journal collects records. taken ≤ closed ≤ len(buf), and what lies beyond
// closed is the open transaction.
type journal struct {
	buf           []byte
	taken, closed int
	records       int  // in the open transaction, SELECT aside
	first         int  // where the first of them starts
	selected      int  // or -1
	muted         bool // while loading
}

// A bookmark is a state of the journal, to which it can go back.
type bookmark struct{ end, records, selected int }

func (j *journal) bookmark() bookmark { return bookmark{len(j.buf) - j.taken, j.records, j.selected} }

func (j *journal) rewind(b bookmark) {
	j.buf, j.records, j.selected = j.buf[:j.taken+b.end], b.records, b.selected
}

// start comes before each record that is appended to buf.
func (j *journal) start(db int) {
	if j.taken > 0 {
		j.dropTaken(append(j.buf[:0], j.buf[j.taken:]...))
	}
	if db != j.selected {
		j.selected = db
		j.buf = resp.AppendBulkInt(resp.AppendBulk(resp.AppendArray(j.buf, 2), "SELECT"), int64(db))
	}
	if j.records == 0 {
		j.first = len(j.buf)
	}
	j.records++
}

func (j *journal) dropTaken(rest []byte) {
	j.buf, j.closed, j.first, j.taken = rest, j.closed-j.taken, j.first-j.taken, 0
}

func (j *journal) add(db int, verb string, args ...[]byte) {
	if j.muted {
		return
	}
	j.start(db)
	j.buf = resp.AppendBulk(resp.AppendArray(j.buf, 1+len(args)), verb)
	for _, arg := range args {
		j.buf = resp.AppendBulk(j.buf, arg)
	}
}

// addItem logs it whole, in place of whatever the key held.
func (j *journal) addItem(it Item) {
	if it.Value.typ != String {
		j.add(it.DB, "DEL", it.Key)
	} else {
		j.start(it.DB)
		j.records-- // counted below, with the others
	}
	j.buf, _ = it.AppendCommands(j.buf, func(buf []byte) ([]byte, error) {
		j.records++
		return buf, nil
	})
}

func (j *journal) close() {
	if j.records > 1 {
		j.buf = append(slices.Insert(j.buf, j.first, []byte(multiRecord)...), execRecord...)
	}
	j.closed, j.records = len(j.buf), 0
}

func (j *journal) take() []byte {
	records := j.buf[j.taken:j.closed:j.closed]
	j.taken = j.closed
	if j.taken > 0 && cap(j.buf) > maxIdleJournal {
		j.dropTaken(bytes.Clone(j.buf[j.taken:]))
	}
	return records
}

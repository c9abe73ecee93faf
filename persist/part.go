package persist

import (
	"io"

	"github.com/aofproxy/aofproxy/persist/vfs"
)

// part is an incr file that is open for appending.
type part struct {
	file vfs.File

	// Changed under both Log.io and Log.mu.
	extent
	// ragged says that a failed write may have left bytes beyond size. It is under
	// Log.io.
	ragged bool

	// Under Log.mu. noted ≤ synced ≤ size.
	synced int64
	// distrust is set by a failed fsync, for good: the kernel may have dropped the
	// dirty pages, and would report the next fsync a success.
	distrust *fault
}

// extent is how far a part has been written. A write computes the next extent
// aside, and it counts only once all files have taken the write.
type extent struct {
	framer  framer
	size    int64
	dataEnd int64 // the end of the last batch with records
	noted   int64 // how far the file says that it is synced
}

// write puts b at the end of the file, or else leaves the file as it was.
func (p *part) write(b []byte) error {
	if p.ragged {
		if err := p.rollBack(); err != nil {
			return err
		}
	}
	n, err := p.file.WriteAt(b, p.size)
	if err == nil && n < len(b) {
		err = io.ErrShortWrite
	}
	if err != nil {
		_ = p.rollBack() // If it fails, the next write tries again.
	}
	return err
}

func (p *part) rollBack() error {
	err := p.file.Truncate(p.size)
	p.ragged = err != nil
	return err
}

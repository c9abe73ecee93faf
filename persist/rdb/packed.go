package rdb

import (
	"encoding/binary"
	"errors"
	"strconv"
)

// A walker calls visit for each entry of a compact container, with integers in
// decimal. An entry is valid only during its visit.
type walker func(blob []byte, visit func(entry []byte) error) error

var (
	errListpack = errors.New("bad listpack")
	errZiplist  = errors.New("bad ziplist")
	errZipmap   = errors.New("bad zipmap")
	errIntset   = errors.New("bad intset")
)

const (
	terminator = 0xff
	// uncounted stands in a header for a count that does not fit 16 bits.
	uncounted = 0xffff
	// longLength announces four bytes of length in ziplists and zipmaps.
	longLength = 254
	// maxDigits holds any int64 in decimal.
	maxDigits = 20
)

// framed checks the total size that leads a listpack or ziplist, and its
// terminator. It returns the entries and their count, which ends the header.
func framed(blob []byte, header int) (entries []byte, count int, ok bool) {
	if len(blob) <= header || blob[len(blob)-1] != terminator ||
		uint64(binary.LittleEndian.Uint32(blob)) != uint64(len(blob)) {
		return nil, 0, false
	}
	return blob[header : len(blob)-1], int(binary.LittleEndian.Uint16(blob[header-2:])), true
}

// span returns the n bytes after a head of the given size, and where they end,
// which is zero if p is too short.
func span(p []byte, head int, n uint64) (b []byte, end int) {
	if len(p) < head || n > uint64(len(p)-head) {
		return nil, 0
	}
	end = head + int(n)
	return p[head:end], end
}

// integer formats the number of the given width that follows the byte at p[0].
func integer(p []byte, width uint64, digits []byte) (entry []byte, end int) {
	b, end := span(p, 1, width)
	if end == 0 {
		return nil, 0
	}
	return strconv.AppendInt(digits, signed(b), 10), end
}

func walkListpack(blob []byte, visit func([]byte) error) error {
	p, count, ok := framed(blob, 6)
	if !ok {
		return errListpack
	}
	digits := make([]byte, 0, maxDigits)
	seen := 0
	for ; len(p) > 0; seen++ {
		entry, size := listpackEntry(p, digits)
		if size == 0 {
			return errListpack
		}
		if p, ok = skipBackLength(p[size:], size); !ok {
			return errListpack
		}
		if err := visit(entry); err != nil {
			return err
		}
	}
	if count != uncounted && count != seen {
		return errListpack
	}
	return nil
}

// listpackEntry decodes the entry at p. A size of zero means damage.
func listpackEntry(p, digits []byte) (entry []byte, size int) {
	switch tag := p[0]; {
	case tag < 0x80:
		return strconv.AppendInt(digits, int64(tag), 10), 1
	case tag < 0xc0:
		return span(p, 1, uint64(tag&0x3f))
	case tag < 0xe0 && len(p) >= 2:
		thirteenBits := int16(binary.BigEndian.Uint16(p)<<3) >> 3
		return strconv.AppendInt(digits, int64(thirteenBits), 10), 2
	case tag < 0xf0 && len(p) >= 2:
		return span(p, 2, uint64(binary.BigEndian.Uint16(p)&0xfff))
	case tag == 0xf0 && len(p) >= 5:
		return span(p, 5, uint64(binary.LittleEndian.Uint32(p[1:])))
	case tag >= 0xf1 && tag <= 0xf3:
		return integer(p, uint64(tag-0xf1)+2, digits)
	case tag == 0xf4:
		return integer(p, 8, digits)
	}
	return nil, 0
}

// skipBackLength checks the copy of its size that trails a listpack entry.
func skipBackLength(p []byte, size int) (rest []byte, ok bool) {
	// Past the first, each width gives way one size before it is full.
	width := 1
	for _, limit := range [...]int{1 << 7, 1<<14 - 1, 1<<21 - 1, 1<<28 - 1} {
		if size >= limit {
			width++
		}
	}
	if len(p) < width {
		return nil, false
	}
	var stored uint64
	for _, b := range p[:width] {
		stored = stored<<7 | uint64(b&0x7f)
	}
	return p[width:], stored == uint64(size)
}

func walkZiplist(blob []byte, visit func([]byte) error) error {
	p, count, ok := framed(blob, 10)
	if !ok {
		return errZiplist
	}
	digits := make([]byte, 0, maxDigits)
	seen, previous := 0, 0
	for ; len(p) > 0; seen++ {
		stored, head := shortOrLong(p)
		if head == 0 || head == len(p) || stored != uint64(previous) {
			return errZiplist
		}
		entry, size := ziplistEntry(p[head:], digits)
		if size == 0 {
			return errZiplist
		}
		if err := visit(entry); err != nil {
			return err
		}
		previous = head + size
		p = p[previous:]
	}
	tail := binary.LittleEndian.Uint32(blob[4:])
	if uint64(tail) != uint64(len(blob)-1-previous) || (count != uncounted && count != seen) {
		return errZiplist
	}
	return nil
}

// ziplistEntry decodes the entry at p. A size of zero means damage.
func ziplistEntry(p, digits []byte) (entry []byte, size int) {
	switch tag := p[0]; {
	case tag>>6 == 0:
		return span(p, 1, uint64(tag))
	case tag>>6 == 1 && len(p) >= 2:
		return span(p, 2, uint64(binary.BigEndian.Uint16(p)&0x3fff))
	case tag>>6 == 2 && len(p) >= 5:
		return span(p, 5, uint64(binary.BigEndian.Uint32(p[1:])))
	case tag == 0xfe:
		return integer(p, 1, digits)
	case tag == 0xc0:
		return integer(p, 2, digits)
	case tag == 0xf0:
		return integer(p, 3, digits)
	case tag == 0xd0:
		return integer(p, 4, digits)
	case tag == 0xe0:
		return integer(p, 8, digits)
	case tag >= 0xf1 && tag <= 0xfd:
		return strconv.AppendInt(digits, int64(tag-0xf1), 10), 1
	}
	return nil, 0
}

// shortOrLong reads a length of one or five bytes. A width of zero means damage.
func shortOrLong(p []byte) (n uint64, width int) {
	switch {
	case len(p) >= 1 && p[0] < longLength:
		return uint64(p[0]), 1
	case len(p) >= 5 && p[0] == longLength:
		return uint64(binary.LittleEndian.Uint32(p[1:])), 5
	}
	return 0, 0
}

// walkZipmap visits fields and values in turn.
func walkZipmap(blob []byte, visit func([]byte) error) error {
	if len(blob) < 2 || blob[len(blob)-1] != terminator {
		return errZipmap
	}
	seen := 0
	for p := blob[1 : len(blob)-1]; len(p) > 0; seen++ {
		n, head := shortOrLong(p)
		if head == 0 || head == len(p) {
			return errZipmap
		}
		// A value is followed by padding, whose size precedes it.
		var padding uint64
		if seen%2 == 1 {
			padding = uint64(p[head])
			head++
		}
		padded, end := span(p, head, n+padding)
		if end == 0 {
			return errZipmap
		}
		if err := visit(padded[:n]); err != nil {
			return err
		}
		p = p[end:]
	}
	if blob[0] != longLength && 2*int(blob[0]) != seen {
		return errZipmap
	}
	return nil
}

func walkIntset(blob []byte, visit func([]byte) error) error {
	if len(blob) < 8 {
		return errIntset
	}
	width := uint64(binary.LittleEndian.Uint32(blob))
	count := uint64(binary.LittleEndian.Uint32(blob[4:]))
	p := blob[8:]
	if (width != 2 && width != 4 && width != 8) || width*count != uint64(len(p)) {
		return errIntset
	}
	digits := make([]byte, 0, maxDigits)
	for ; len(p) > 0; p = p[width:] {
		if err := visit(strconv.AppendInt(digits, signed(p[:width]), 10)); err != nil {
			return err
		}
	}
	return nil
}

package persist

import (
	"bytes"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/aofproxy/aofproxy/internal/resp"
)

// The types of a manifest entry.
const (
	typeBase = 'b'
	typeIncr = 'i'
	// typeHistory is a file that Redis has replaced and not yet removed.
	typeHistory = 'h'
)

type entry struct {
	name string
	seq  int64
	kind byte
}

// manifest is Redis's list of the files that make up a log.
type manifest struct {
	// parts are in the order of loading: the base, if any, then the incr files.
	parts    []entry
	obsolete []entry
}

func (m manifest) lists(name string) bool {
	return slices.ContainsFunc(m.parts, func(e entry) bool { return e.name == name })
}

func (m manifest) last() entry { return m.parts[len(m.parts)-1] }

// parseManifest reads what Redis would, and ignores unknown keys as it does.
func parseManifest(path string, data []byte) (manifest, error) {
	var m manifest
	var offset, lastIncr int64
	for line := range bytes.Lines(data) {
		at := offset
		offset += int64(len(line))
		if line[0] == '#' {
			continue
		}
		e, problem := parseEntry(line)
		switch {
		case problem != "":
		case e.kind == typeHistory:
			m.obsolete = append(m.obsolete, e)
		case m.lists(e.name):
			problem = "the manifest lists a file twice"
		case e.kind == typeBase && len(m.parts) > 0 && m.parts[0].kind == typeBase:
			problem = "the manifest lists two base files"
		case e.kind == typeBase:
			m.parts = slices.Insert(m.parts, 0, e)
		case e.seq <= lastIncr:
			problem = "the manifest lists its incr files out of order"
		default:
			m.parts, lastIncr = append(m.parts, e), e.seq
		}
		if problem != "" {
			return manifest{}, &refusalError{path, at, problem, remedyRestore}
		}
	}
	if len(m.parts) == 0 {
		return manifest{}, refuse(path, "the manifest is empty", remedyRestore)
	}
	return m, nil
}

func parseEntry(line []byte) (e entry, problem string) {
	if line[len(line)-1] != '\n' {
		return e, "the manifest ends in the middle of a line"
	}
	words, ok := resp.Words(bytes.Trim(line, " \t\r\n"))
	for i := 0; i+1 < len(words); i += 2 {
		switch key, value := words[i], words[i+1]; {
		case resp.Is(key, "file"):
			e.name = string(value)
		case resp.Is(key, "seq"):
			e.seq, _ = resp.ParseInt(value)
		case resp.Is(key, "type") && len(value) > 0:
			e.kind = value[0]
		}
	}
	switch {
	case !ok || len(words)%2 != 0 || e.name == "" || e.seq <= 0:
		return e, `the line is not of the form "file NAME seq N type T"`
	case strings.ContainsAny(e.name, "/\\\x00") || e.name == "." || e.name == "..":
		return e, "the manifest lists a path, not a file name"
	case e.kind != typeBase && e.kind != typeIncr && e.kind != typeHistory:
		return e, "the manifest lists a file of an unknown type"
	}
	return e, ""
}

// encode leaves the obsolete files out.
func (m manifest) encode() []byte {
	var b []byte
	for _, e := range m.parts {
		b = fmt.Appendf(b, "file %s seq %d type %c\n", quoteName(e.name), e.seq, e.kind)
	}
	return b
}

// quoteName quotes byte by byte, since Redis knows no \u escapes.
func quoteName(name string) string {
	if !strings.ContainsFunc(name, func(r rune) bool { return r <= ' ' || r > '~' || strings.ContainsRune(`"'\`, r) }) {
		return name
	}
	b := []byte{'"'}
	for _, c := range []byte(name) {
		switch {
		case c == '"' || c == '\\':
			b = append(b, '\\', c)
		case c < ' ' || c > '~':
			b = fmt.Appendf(b, `\x%02x`, c)
		default:
			b = append(b, c)
		}
	}
	return string(append(b, '"'))
}

// partEntry names a new file as Redis would.
func partEntry(stem string, seq int64, kind byte) entry {
	suffix := ".incr.aof"
	if kind == typeBase {
		suffix = ".base.aof"
	}
	return entry{stem + "." + strconv.FormatInt(seq, 10) + suffix, seq, kind}
}

// newManifest names the two files of a log of ours.
func newManifest(stem string, seq int64, asRDB bool) manifest {
	base := partEntry(stem, seq, typeBase)
	if asRDB {
		base.name = strings.TrimSuffix(base.name, ".aof") + ".rdb"
	}
	return manifest{parts: []entry{base, partEntry(stem, seq, typeIncr)}}
}

// parsePartName is the inverse of partEntry, and knows RDB bases too.
func parsePartName(stem, name string) (entry, bool) {
	rest, ok := strings.CutPrefix(name, stem+".")
	seq, suffix, isNumber := cutNumber([]byte(rest))
	if ok && isNumber {
		switch string(suffix) {
		case ".base.aof", ".base.rdb":
			return entry{name, seq, typeBase}, true
		case ".incr.aof":
			return entry{name, seq, typeIncr}, true
		}
	}
	return entry{}, false
}

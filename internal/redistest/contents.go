package redistest

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/aofproxy/aofproxy/internal/resp"
	"github.com/aofproxy/aofproxy/internal/script"
)

// Entry is a key's value in a form that does not depend on its encoding.
type Entry struct {
	Type     string
	Value    string
	Deadline int64 // Unix milliseconds, or -1
	// Timed has the fields of a hash that have a deadline, which Value leaves out:
	// sorted lines of "field"="value" and the deadline.
	Timed string
}

// Contents maps "db key" to a key's entry, and "library name" to a function library.
type Contents map[string]Entry

// Dump reads all that the server at addr holds, with ordinary commands.
func Dump(t testing.TB, addr string) Contents {
	t.Helper()
	c := Dial(t, addr)
	defer c.Close()
	return c.Dump()
}

// Dump reads all that the server holds. It leaves the connection in any database.
func (c *Client) Dump() Contents {
	c.t.Helper()
	contents := Contents{}
	for line := range strings.Lines(c.Must("INFO", "keyspace").Text()) {
		name, _, _ := strings.Cut(line, ":")
		db, ok := strings.CutPrefix(name, "db")
		if !ok {
			continue
		}
		c.Must("SELECT", db)
		for key := range c.Must("KEYS", "*").Elements() {
			if entry, ok := c.entry(key.Text()); ok {
				contents[db+" "+key.Text()] = entry
			}
		}
	}
	for library := range c.Must("FUNCTION", "LIST", "WITHCODE").Elements() {
		source := script.Unwrap(library.Field("library_code").Bytes())
		contents["library "+library.Field("library_name").Text()] = Entry{Type: "library", Value: string(source), Deadline: -1}
	}
	return contents
}

func (c *Client) entry(key string) (Entry, bool) {
	c.t.Helper()
	e := Entry{Type: c.Must("TYPE", key).Text()}
	var items []string
	switch e.Type {
	case "string":
		items = []string{strconv.Quote(c.Must("GET", key).Text())}
	case "list":
		items = quoted(c.Must("LRANGE", key, "0", "-1"), 1)
	case "set":
		items = slices.Sorted(slices.Values(quoted(c.Must("SMEMBERS", key), 1)))
	case "hash":
		lasting, timed := c.hash(key)
		if len(lasting)+len(timed) == 0 {
			return e, false // It has only expired fields, which the server has yet to sweep.
		}
		items, e.Timed = slices.Sorted(slices.Values(lasting)), strings.Join(slices.Sorted(slices.Values(timed)), "\n")
	case "zset":
		for pair := range slices.Chunk(c.Must("ZRANGE", key, "0", "-1", "WITHSCORES").Slice(), 2) {
			score, _ := resp.ParseFloat(pair[1].Bytes())
			// Adding zero folds -0 into 0, as some of the server's encodings do.
			items = append(items, fmt.Sprintf("%q=%v", pair[0].Bytes(), score+0))
		}
	case "stream":
		items = c.stream(key)
	default:
		items = []string{strconv.Quote(c.Must("DUMP", key).Text())}
	}
	e.Value = strings.Join(items, " ")
	// Read last, so that a key which expired meanwhile is left out.
	e.Deadline, _ = c.Must("PEXPIRETIME", key).Int()
	return e, e.Deadline != -2
}

func quoted(r resp.Reply, width int) []string {
	var items []string
	for group := range slices.Chunk(r.Slice(), width) {
		var words []string
		for _, element := range group {
			words = append(words, strconv.Quote(element.Text()))
		}
		items = append(items, strings.Join(words, "="))
	}
	return items
}

// stream leaves out idle times and the layout of nodes, which no log keeps.
func (c *Client) stream(key string) []string {
	c.t.Helper()
	info := c.Do("XINFO", "STREAM", key, "FULL", "COUNT", "0")
	var items []string
	for _, field := range []string{"last-generated-id", "max-deleted-entry-id", "entries-added"} {
		items = append(items, field+"="+info.Field(field).Text())
	}
	for entry := range info.Field("entries").Elements() {
		items = append(items, fmt.Sprint(entry.At(0).Text(), quoted(entry.At(1), 2)))
	}
	for group := range info.Field("groups").Elements() {
		items = append(items, fmt.Sprintf("group %q at %s read %q", group.Field("name").Text(),
			group.Field("last-delivered-id").Text(), group.Field("entries-read").Text()))
		for p := range group.Field("pending").Elements() {
			items = append(items, fmt.Sprintf("pending %s %q x%s", p.At(0).Text(), p.At(1).Text(), p.At(3).Text()))
		}
		for consumer := range group.Field("consumers").Elements() {
			items = append(items, fmt.Sprintf("consumer %q", consumer.Field("name").Text()))
		}
	}
	return items
}

// MaxLateness is how much later than the backend's a logged deadline may be, in milliseconds.
const MaxLateness = 100

// Diff describes how got, which came from a log, differs from want, which the
// backend held. It returns "" if they agree. A deadline in got may be up to
// MaxLateness later, and a key or field that only one side has is excused if it
// may have expired between the two readings.
func Diff(want, got Contents) string {
	const shown = 10
	soon := time.Now().UnixMilli() + MaxLateness
	keys := maps.Clone(want)
	maps.Copy(keys, got)
	var lines []string
	for _, key := range slices.Sorted(maps.Keys(keys)) {
		w, inWant := want[key]
		g, inGot := got[key]
		switch {
		case !inGot && w.endsBy(soon), !inWant && g.endsBy(soon):
		case !inGot:
			lines = append(lines, fmt.Sprintf("%q is missing: want %s %.300s", key, w.Type, w.Value))
		case !inWant:
			lines = append(lines, fmt.Sprintf("%q is extra: %s %.300s", key, g.Type, g.Value))
		case w.Type != g.Type || w.Value != g.Value:
			lines = append(lines, fmt.Sprintf("%q differs:\n  want %s %.1000s\n  got  %s %.1000s", key, w.Type, w.Value, g.Type, g.Value))
		case g.Deadline < w.Deadline || g.Deadline-w.Deadline > MaxLateness:
			lines = append(lines, fmt.Sprintf("%q has the deadline %d, want %d", key, g.Deadline, w.Deadline))
		case w.Timed != g.Timed:
			if diff := diffFields(w, g, soon); diff != "" {
				lines = append(lines, fmt.Sprintf("%q %s", key, diff))
			}
		}
	}
	if len(lines) > shown {
		lines = append(lines[:shown], fmt.Sprintf("and %d more", len(lines)-shown))
	}
	return strings.Join(lines, "\n")
}

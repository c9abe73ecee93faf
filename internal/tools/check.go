package tools

import (
	"context"
	"fmt"
	"io"
	"time"

	"github.com/aofproxy/aofproxy/persist"
)

// Checked is the result of Check. With damage, it describes what lies before that.
type Checked struct {
	OK    bool     `json:"ok"`
	Files []string `json:"files"`
	Bytes int64    `json:"bytes"`
	// Keys leaves out those that have expired by now, which Expired counts.
	Keys      int     `json:"keys"`
	Expired   int     `json:"expired"`
	Libraries int     `json:"libraries"`
	Commands  int64   `json:"commands"`
	From      Instant `json:"from"`
	To        Instant `json:"to"`
	History   []span  `json:"history"`
	Flushes   []flush `json:"flushes"`
	Damage    *damage `json:"damage"`
	Fixed     bool    `json:"fixed"`
}

type span struct {
	Path string  `json:"path"`
	From Instant `json:"from"`
	To   Instant `json:"to"`
}

type flush struct {
	At      Instant `json:"at"`
	Command string  `json:"command"`
	DB      int     `json:"db"`
}

type damage struct {
	Kind    string `json:"kind"`
	File    string `json:"file"`
	Offset  *int64 `json:"offset"`
	Problem string `json:"problem"`
	Remedy  string `json:"remedy"`
	Cut     *cut   `json:"cut"`
}

type cut struct {
	Bytes   int64    `json:"bytes"`
	Batches int      `json:"batches"`
	From    Instant  `json:"from"`
	To      Instant  `json:"to"`
	Copies  []string `json:"copies"`
}

func damageOf(d *persist.Damage) *damage {
	if d == nil {
		return nil
	}
	out := &damage{Kind: d.Kind, File: d.File, Problem: d.Problem, Remedy: d.Remedy}
	if d.Offset >= 0 {
		out.Offset = &d.Offset
	}
	if c := d.Cut; c != nil {
		out.Cut = &cut{c.Bytes, c.Batches, Instant(c.From), Instant(c.To), append([]string{}, c.Copies...)}
	}
	return out
}

func (d *damage) String() string {
	if d.Offset == nil {
		return d.File + ": " + d.Problem
	}
	return fmt.Sprintf("%s, offset %d: %s", d.File, *d.Offset, d.Problem)
}

func (c *cut) String() string {
	if c.Batches == 0 {
		return fmt.Sprintf("%d bytes", c.Bytes)
	}
	return fmt.Sprintf("%d bytes, with %d batches of writes from %s to %s", c.Bytes, c.Batches, c.From, c.To)
}

// Check reads any log or RDB file. With fix, it cuts a damaged log.
func Check(ctx context.Context, path string, fix bool, progress Progress) (*Checked, error) {
	read := persist.Read
	if fix {
		read = persist.Repair
	}
	reading, err := read(ctx, path, persist.ReadOptions{History: true, Progress: progress.of("reading")})
	if err != nil {
		return nil, err
	}
	c := &Checked{
		Files: append([]string{}, reading.Files...), Bytes: reading.Bytes, Commands: reading.Commands,
		From: Instant(reading.Span.From), To: Instant(reading.Span.To),
		History: []span{}, Flushes: []flush{}, Damage: damageOf(reading.Damage),
	}
	c.Keys, c.Libraries = reading.Keyspace.Live(time.Now().UnixMilli())
	c.Expired = reading.Keyspace.Stats().Keys - c.Keys
	c.Fixed = fix && c.Damage != nil && c.Damage.Cut != nil
	c.OK = c.Damage == nil || c.Fixed
	for _, s := range reading.History {
		c.History = append(c.History, span{s.Path, Instant(s.From), Instant(s.To)})
	}
	for _, f := range reading.Flushes {
		c.Flushes = append(c.Flushes, flush{Instant(f.At), f.Command, f.DB})
	}
	return c, nil
}

// Clean implements Result.
func (c *Checked) Clean() bool { return c.OK }

// WriteText implements Result.
func (c *Checked) WriteText(w io.Writer) {
	for _, file := range c.Files {
		printf(w, "file     %s", file)
	}
	if len(c.Files) > 0 {
		printf(w, "holds    %d keys, %d expired keys and %d function libraries, in %d bytes", c.Keys, c.Expired, c.Libraries, c.Bytes)
	}
	if !time.Time(c.From).IsZero() {
		printf(w, "span     %s to %s", c.From, c.To)
	}
	for _, s := range c.History {
		printf(w, "history  %s to %s in %s", s.From, s.To, s.Path)
	}
	for _, f := range c.Flushes {
		what := f.Command
		if what == "FLUSHDB" {
			what += fmt.Sprintf(" of db %d", f.DB)
		}
		if at := time.Time(f.At); at.IsZero() {
			printf(w, "flush    %s at %s", what, f.At)
		} else {
			printf(w, "flush    %s at %s; to undo it: restore --until %s", what, f.At, Instant(at.Add(-time.Millisecond)))
		}
	}
	switch d := c.Damage; {
	case d == nil:
		printf(w, "OK")
	case c.Fixed:
		printf(w, "damage   %s\ndropped  %s", d, d.Cut)
		for _, path := range d.Cut.Copies {
			printf(w, "copy     %s", path)
		}
		printf(w, "FIXED")
	case d.Cut != nil:
		printf(w, "damage   %s\nremedy   %s\n--fix would drop %s\nDAMAGED", d, d.Remedy, d.Cut)
	default:
		printf(w, "damage   %s\nremedy   %s\nDAMAGED, and --fix cannot help", d, d.Remedy)
	}
}

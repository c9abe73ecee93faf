// Package tools is the work behind the subcommands check, restore and verify.
// Each returns a result that is both its JSON form and the source of its text.
package tools

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"
	"time"

	"github.com/rs/zerolog"

	"github.com/aofproxy/aofproxy/internal/backend"
	"github.com/aofproxy/aofproxy/internal/config"
	"github.com/aofproxy/aofproxy/persist"
)

// Result is what a tool found or did.
type Result interface {
	// Clean is false if it found damage or differences.
	Clean() bool
	WriteText(w io.Writer)
}

// Progress hears how far a phase has got, in a unit of the phase's own.
type Progress func(phase string, done, total int64)

func (p Progress) of(phase string) func(done, total int64) {
	return func(done, total int64) { p(phase, done, total) }
}

// Instant is a time in RFC 3339, to the millisecond, or null if it is not known.
type Instant time.Time

func (t Instant) String() string {
	if time.Time(t).IsZero() {
		return "an unknown time"
	}
	return time.Time(t).UTC().Format("2006-01-02T15:04:05.000Z07:00")
}

// MarshalJSON implements json.Marshaler.
func (t Instant) MarshalJSON() ([]byte, error) {
	if time.Time(t).IsZero() {
		return []byte("null"), nil
	}
	return strconv.AppendQuote(nil, t.String()), nil
}

// ParseTime reads an RFC 3339 time, or a duration before now.
func ParseTime(text string, now time.Time) (time.Time, error) {
	text = strings.TrimSpace(text)
	if t, err := time.Parse(time.RFC3339Nano, strings.Replace(strings.ToUpper(text), " ", "T", 1)); err == nil && t.Unix() > 0 {
		return t.Truncate(time.Millisecond), nil
	}
	amount := strings.TrimPrefix(strings.TrimSpace(strings.TrimSuffix(text, "ago")), "-")
	days, rest, hasDays := strings.Cut(amount, "d")
	if !hasDays {
		days, rest = "0", amount
	} else if rest == "" {
		rest = "0s"
	}
	n, errDays := strconv.ParseUint(days, 10, 15)
	ago, err := time.ParseDuration(rest)
	if err != nil || errDays != nil || ago < 0 {
		return time.Time{}, fmt.Errorf("--until %q is neither an RFC 3339 time with its zone, such as 2026-01-31T09:30:00.250Z, nor a duration ago, such as 15m or 2d", text)
	}
	return now.Add(-ago - time.Duration(n)*24*time.Hour).Truncate(time.Millisecond), nil
}

// readSound reads a log that must have no damage but a torn tail.
func readSound(ctx context.Context, dir config.Persistence, o persist.ReadOptions) (*persist.Reading, error) {
	o.Names = dir
	reading, err := persist.Read(ctx, dir.Dir, o)
	if err != nil {
		return nil, err
	}
	if reading.Partial {
		return nil, fmt.Errorf("%s is only a part of a log: give its folder", dir.Dir)
	}
	if d := reading.Damage; d != nil && d.Kind != "torn" {
		return nil, fmt.Errorf("%s; %s", damageOf(d), d.Remedy)
	}
	return reading, nil
}

// connect gives up on a server that does not answer, for which the proxy would wait.
func connect(ctx context.Context, server config.Endpoint) (*backend.Session, error) {
	const patience = 5 * time.Second
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	session, err := backend.Connect(ctx, server, "", zerolog.Nop())
	if errors.Is(err, context.DeadlineExceeded) {
		err = fmt.Errorf("the server at %s cannot be reached, or is loading or busy", server)
	}
	return session, err
}

func printf(w io.Writer, format string, args ...any) { _, _ = fmt.Fprintf(w, format+"\n", args...) }

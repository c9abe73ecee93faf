package backend

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/aofproxy/aofproxy/internal/resp"
)

const (
	// EventsSetting is the backend's setting that turns notices of eviction on.
	EventsSetting = "notify-keyspace-events"
	// NoticeFlags are the letters that do so.
	NoticeFlags = "Ee"

	// A pattern shows in neither PUBSUB CHANNELS nor NUMSUB. This one is spelt as
	// a client hardly would, so that it always adds one to NUMPAT.
	noticePattern = "__keyevent@[0-9]*__:evicted"
)

// EventFlags is a value of notify-keyspace-events, split by who wants what.
type EventFlags struct {
	// Own is the user's value, and Added the letters that the proxy put in beside it.
	Own, Added string
}

// spelledOut replaces the letter that stands for most others.
func spelledOut(flags string) string { return strings.ReplaceAll(flags, "A", "g$lshzxetd") }

func without(flags, letters string) string {
	return strings.Map(func(r rune) rune {
		if strings.ContainsRune(letters, r) {
			return -1
		}
		return r
	}, flags)
}

// WithNotices returns the user's flags, plus what notices of eviction need.
func WithNotices(own string) EventFlags {
	return EventFlags{Own: own, Added: without(NoticeFlags, spelledOut(own))}
}

// OwnPart returns the user's part of a value that the backend shows. One that
// is not what the proxy set was set past it, and is the user's as it stands.
func (f EventFlags) OwnPart(shown string) string {
	// Beside "A", some servers do not show "n".
	set, seen := spelledOut(f.Own+f.Added), spelledOut(shown)
	if f.Added == "" || without(set, seen+"n") != "" || without(seen, set) != "" {
		return shown
	}
	if strings.Contains(f.Added, "e") {
		shown = seen
	}
	return without(shown, f.Added)
}

// Evicts reports whether the backend's policy allows eviction.
func (s *Session) Evicts(ctx context.Context) (bool, error) {
	r, err := s.insist(ctx, "INFO", "INFO", "memory")
	return parseInfo(r.Text()).evicts(), err
}

// EventFlags returns the backend's notify-keyspace-events.
func (s *Session) EventFlags(ctx context.Context) (string, error) {
	r, err := s.insist(ctx, "CONFIG GET", "CONFIG", "GET", EventsSetting)
	return r.Field(EventsSetting).Text(), err
}

// SetEventFlags sets it.
func (s *Session) SetEventFlags(ctx context.Context, f EventFlags) error {
	_, err := s.insist(ctx, "CONFIG SET", "CONFIG", "SET", EventsSetting, f.Own+f.Added)
	return err
}

// insist waits out a long script. Any other refusal is an error.
func (s *Session) insist(ctx context.Context, name string, args ...string) (resp.Reply, error) {
	for {
		r, err := s.Query(ctx, args...)
		switch {
		case err != nil || !r.IsError():
			return r, err
		case !notNow(r):
			return nil, refusal(name, r)
		}
		if err := sleep(ctx, retryPause); err != nil {
			return nil, err
		}
	}
}

// Listener is a connection that hears which keys the backend evicts.
type Listener struct{ conn *Conn }

// ErrLater means that the backend takes no listener or follower now, but may do so later.
var ErrLater = errors.New("the backend turns the connection away for now")

// Listen subscribes to the notices of the session's process.
func (s *Session) Listen(ctx context.Context) (*Listener, error) {
	sock, greeting, err := s.Open(ctx, "evictions", s.OwnLogin())
	if err != nil {
		return nil, err
	}
	if sock == nil {
		return nil, fmt.Errorf("%w: %s", ErrLater, words(greeting.Refusal))
	}
	c := &Conn{sock: sock, replies: resp.NewReader(sock)}
	var r resp.Reply
	err = c.during(ctx, func() (err error) {
		r, err = c.do("PSUBSCRIBE", noticePattern)
		return err
	})
	switch {
	case err != nil || notNow(r):
		// This connection's end says nothing of the backend's.
		err = ErrLater
	case r.HasCode("NOPERM"):
		err = fmt.Errorf("the backend refused PSUBSCRIBE: %s; the proxy's user needs +psubscribe and &%s", words(r), noticePattern)
	case r.IsError():
		err = refusal("PSUBSCRIBE", r)
	default:
		return &Listener{c}, nil
	}
	c.Close()
	return nil, err
}

// Close ends a call of Receive.
func (l *Listener) Close() { l.conn.Close() }

var fenceCommand = resp.AppendCommand(nil, "PING", namePrefix+"fence")

// Fence asks for a Notice that comes behind those of all evictions so far. With
// few of them unanswered it does not block. A failure shows in Receive.
func (l *Listener) Fence() {
	if l.conn.send(fenceCommand) != nil {
		l.Close()
	}
}

// Notice tells of an evicted key, or answers a Fence.
type Notice struct {
	Fence bool
	DB    int
	Key   string
}

// Receive waits for a notice, and appends all that have come to dst.
func (l *Listener) Receive(dst []Notice) ([]Notice, error) {
	const most = 1024
	for len(dst) == 0 || (len(dst) < most && l.conn.replies.Buffered() > 0) {
		r, err := l.conn.receive()
		if err != nil {
			return dst, err
		}
		if string(r.At(0).Bytes()) != "pmessage" {
			// BUSY and NOPERM keep their place in line as well as a pong does.
			dst = append(dst, Notice{Fence: true})
			continue
		}
		digits := bytes.TrimSuffix(bytes.TrimPrefix(r.At(2).Bytes(), []byte("__keyevent@")), []byte("__:evicted"))
		if db, err := strconv.ParseInt(string(digits), 10, 32); err == nil {
			dst = append(dst, Notice{DB: int(db), Key: r.At(3).Text()})
		}
	}
	return dst, nil
}

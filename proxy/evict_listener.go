package proxy

import (
	"bytes"
	"context"
	"errors"
	"strings"
	"sync"
	"time"

	"github.com/aofproxy/aofproxy/internal/backend"
	"github.com/aofproxy/aofproxy/internal/resp"
)

// listener is the loop's view of the connection that hears of evictions.
type listener struct {
	*backend.Listener
	sent, passed int64 // fences
}

// fence returns the value that passed will have once every eviction so far is heard of.
func (l *listener) fence() int64 {
	l.Fence()
	l.sent++
	return l.sent
}

// tuner is the state of tune, which one goroutine runs at a time.
type tuner struct {
	sync.Mutex
	flags backend.EventFlags
	// used: the proxy has written the backend's flags.
	used bool
	// What was refused once is not asked again, so as not to fill the ACL LOG.
	noConfig, noListener bool
}

// tune turns the listener and the backend's notices on or off, as its policy
// requires. own, if not nil, is what a client has just set the flags to: an
// earlier call may have overwritten that.
func (s *Server) tune(b *session, own *string) error {
	t := &b.tuner
	t.Lock()
	defer t.Unlock()
	evicts, err := b.Evicts(b.ctx)
	if err != nil {
		return b.unlessRefusal(err)
	}
	var listening bool
	if err := s.within(b, func() { listening = b.cache.listener != nil }); err != nil {
		return err
	}
	if evicts && !listening && !t.noListener {
		err := s.listenForEvictions(b)
		if b.endedBy(err) {
			return err
		}
		if t.noListener = err != nil && !errors.Is(err, backend.ErrLater); t.noListener {
			s.logger.Warn().Err(err).Msg("cannot listen for evictions; the audit will find evicted keys, though later")
		}
	}
	wanted := evicts && !t.noListener
	if !t.noConfig && (wanted || t.used) {
		err := t.setFlags(b.ctx, b, wanted, own)
		if b.endedBy(err) {
			return err
		}
		if t.noConfig = err != nil; t.noConfig {
			s.logger.Warn().Err(err).Msg("cannot turn on the backend's notices of eviction; unless its " + backend.EventsSetting +
				" has " + backend.NoticeFlags + ", the audit will find evicted keys, though later")
		}
	}
	flags, announces := t.flags, wanted && !t.noConfig
	return s.within(b, func() {
		c := &b.cache
		b.eventFlags, c.evicts, c.mayListen, c.announces = flags, evicts, wanted, announces
		if !evicts && c.listener != nil {
			c.listener.Close()
		}
	})
}

func (t *tuner) setFlags(ctx context.Context, b *session, notices bool, own *string) error {
	shown, err := b.EventFlags(ctx)
	if err != nil {
		return err
	}
	flags := backend.EventFlags{Own: t.flags.OwnPart(shown)}
	if own != nil {
		flags.Own = *own
	}
	if notices {
		flags = backend.WithNotices(flags.Own)
	}
	if own != nil || flags.Own+flags.Added != shown && (flags != t.flags || flags.Own == shown) {
		if err := b.SetEventFlags(ctx, flags); err != nil {
			return err
		}
		t.used = true
	}
	t.flags = flags
	return nil
}

// untune takes our flags back, or the next session would take them for the user's.
func (b *session) untune() {
	const patience = 250 * time.Millisecond
	t := &b.tuner
	t.Lock()
	defer t.Unlock()
	if t.flags.Added != "" {
		ctx, cancel := context.WithTimeout(context.Background(), patience)
		defer cancel()
		_ = t.setFlags(ctx, b, false, nil)
	}
}

func (s *Server) listenForEvictions(b *session) error {
	conn, err := b.Listen(b.ctx)
	if err != nil {
		return err
	}
	l := &listener{Listener: conn}
	if err := s.within(b, func() { b.cache.listener = l }); err != nil {
		l.Close()
		return err
	}
	s.workers.Go(func() {
		defer context.AfterFunc(b.ctx, l.Close)()
		defer l.Close()
		s.hear(b, l)
	})
	return nil
}

// hear hands over one batch at a time, which keeps fences in their place.
func (s *Server) hear(b *session, l *listener) {
	var notices []backend.Notice
	for lost := error(nil); lost == nil; {
		notices, lost = l.Receive(notices[:0])
		if s.within(b, func() {
			for _, n := range notices {
				if n.Fence {
					l.passed++
				} else {
					s.takeNotice(n)
				}
			}
			if lost != nil {
				s.loseListener()
			}
		}) != nil {
			return
		}
	}
}

// loseListener leaves it to the audit to count what went unheard, and to listen again.
func (s *Server) loseListener() {
	c := &s.session.cache
	c.listener = nil
	s.session.audit.listenerLost = true
	if c.derivation != nil {
		c.derivation.fence = 0
		s.doubtDerivation()
	}
}

// The rest hides the listener and its flags from clients.

func (s *Server) numPat(c *client, r request) bool {
	k := r.as(noData)
	k.then = rewriting(func(reply resp.Reply) resp.Reply {
		n, _ := reply.Int()
		return resp.AppendInt(nil, s.lessListener(n))
	})
	return s.submit(c, k, nil)
}

func (s *Server) lessListener(n int64) int64 {
	if s.session.cache.listener != nil {
		n--
	}
	return max(n, 0)
}

// amendStats takes the proxy's share out of INFO. A cache is judged by its hit rate.
func (s *Server) amendStats(text string) string {
	hits, misses := s.session.auditor.Lookups()
	text = amendField(text, "keyspace_hits", func(n int64) int64 { return max(n-hits, 0) })
	text = amendField(text, "keyspace_misses", func(n int64) int64 { return max(n-misses, 0) })
	text = amendField(text, "pubsub_clients", s.lessListener)
	return amendField(text, "pubsub_patterns", s.lessListener)
}

// unwantedEvent reports whether a message was published only because of the
// flags that the proxy added.
func (b *session) unwantedEvent(message resp.Reply) bool {
	added, n := b.eventFlags.Added, message.Len()
	if added == "" || n < 3 {
		return false
	}
	channel, evicted := message.At(n-2).Bytes(), strings.Contains(added, "e")
	if bytes.HasPrefix(channel, []byte("__keyevent@")) {
		return strings.Contains(added, "E") || (evicted && bytes.HasSuffix(channel, []byte("__:evicted")))
	}
	return evicted && bytes.HasPrefix(channel, []byte("__keyspace@")) && string(message.At(n-1).Bytes()) == "evicted"
}

package proxy

import (
	"bytes"
	"strings"

	"github.com/aofproxy/aofproxy/internal/backend"
	"github.com/aofproxy/aofproxy/internal/resp"
)

// subscriptions counts what a client's own link is subscribed to.
type subscriptions struct{ channels, patterns, shards int64 }

func (n subscriptions) any() bool { return n.channels+n.patterns+n.shards > 0 }

// note takes the count from a confirmation, which Redis gives for channels and
// patterns together, and returns how many of the confirmed sort remain.
func (n *subscriptions) note(word string, count int64) int64 {
	switch word {
	case "subscribe", "unsubscribe":
		n.channels = count - n.patterns
		return n.channels
	case "psubscribe", "punsubscribe":
		n.patterns = count - n.channels
		return n.patterns
	default:
		n.shards = count
		return n.shards
	}
}

// subscription is a command that is confirmed once for each channel.
type subscription struct {
	word string
	// left counts the confirmations still due. It starts at 0 for the forms
	// without channels, which end when no subscription of their sort remains.
	left int
}

func isSubscription(name string) bool {
	switch strings.TrimSuffix(name, "subscribe") {
	case "", "p", "s", "un", "pun", "sun":
		return strings.HasSuffix(name, "subscribe")
	}
	return false
}

// onlySubscribes reports whether the backend takes nothing else from the client.
func (i *identity) onlySubscribes() bool { return i.login.Protocol == 2 && i.subscriptions.any() }

func (s *Server) refuseWhileSubscribed(c *client, r request) bool {
	return s.refuse(c, "ERR Can't execute '"+r.spec.Name+
		"': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context")
}

func (s *Server) subscribe(c *client, r request) bool {
	k := r.changing(nil)
	k.subscription = &subscription{word: r.spec.Name, left: len(r.Args) - 1}
	return s.submit(c, k, nil)
}

func (s *Server) monitor(c *client, r request) bool {
	if c.monitoring && c.tx == nil {
		return true // Redis ignores it without a reply.
	}
	return s.submit(c, r.changing(onSuccess(func() { c.monitoring, s.session.monitors = true, append(s.session.monitors, c) })), nil)
}

// takeMessage passes on a frame that does not end the call p: a message, an
// invalidation, a line of MONITOR, or a confirmation with more to come.
func (s *Server) takeMessage(c *client, p *pending, frame resp.Reply) bool {
	var due *subscription
	if p != nil {
		due = p.subscription
		if tx := p.exec; tx != nil && tx.running {
			due = tx.sent[tx.next].subscription
		}
	}
	switch kind := frame.Kind(); {
	case kind == resp.Status && c.monitoring:
		if !bytes.Contains(frame, []byte(" [")) {
			return false
		}
		if backend.IsOwnCommand(frame) {
			return true
		}
	case kind == resp.Push, kind == resp.Array && c.login.Protocol == 2 && (due != nil || c.subscriptions.any()):
		word := frame.At(0).Text()
		if isSubscription(word) {
			count, _ := frame.At(2).Int()
			remaining := c.subscriptions.note(word, count)
			if due != nil && due.word == word && due.confirm(remaining) {
				return false
			}
		} else if kind == resp.Array && !strings.HasSuffix(word, "message") {
			return false
		}
		if strings.HasSuffix(word, "message") && s.session.unwantedEvent(frame) {
			return true
		}
	default:
		return false
	}
	s.deliver(c, frame, 0)
	return true
}

// confirm reports whether this confirmation is the last.
func (u *subscription) confirm(remaining int64) bool {
	if u.left == 0 {
		return remaining == 0
	}
	u.left--
	return u.left == 0
}

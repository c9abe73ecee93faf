package proxy

import (
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/aofproxy/aofproxy/internal/resp"
	"github.com/aofproxy/aofproxy/internal/shadow"
)

// The backend knows each client by its own link. This file makes CLIENT show
// the client instead of the link, and none of the proxy's other connections.

func (s *Server) clientsByID() map[int64]*client {
	byID := make(map[int64]*client, len(s.clients))
	for c := range s.clients {
		if c.own != nil {
			byID[c.own.id] = c
		} else if c.tunnel != nil {
			byID[c.tunnel.id] = c
		}
	}
	return byID
}

// listed is a line of CLIENT LIST, split into its name=value fields.
type listed []string

func (l listed) get(name string) string {
	for _, field := range l {
		if value, ok := strings.CutPrefix(field, name+"="); ok {
			return value
		}
	}
	return ""
}

func (l listed) set(name, value string) {
	for i, field := range l {
		if strings.HasPrefix(field, name+"=") {
			l[i] = name + "=" + value
		}
	}
}

func (l listed) id() int64 {
	id, _ := strconv.ParseInt(l.get("id"), 10, 64)
	return id
}

// visible returns the lines of a CLIENT LIST that are not the proxy's own.
func (s *Server) visible(list string, byID map[int64]*client) (lines []listed) {
	for text := range strings.Lines(list) {
		line := listed(strings.Fields(text))
		if c := byID[line.id()]; (c != nil && c.fd >= 0) || !strings.HasPrefix(line.get("name"), s.session.Name("")) {
			lines = append(lines, line)
		}
	}
	return lines
}

func (s *Server) clientList(c *client, r request) bool {
	k := r.private()
	k.then = rewriting(func(reply resp.Reply) resp.Reply {
		byID := s.clientsByID()
		var text strings.Builder
		for _, line := range s.visible(reply.Text(), byID) {
			if other := byID[line.id()]; other != nil {
				s.describe(other, line, other == c)
			}
			text.WriteString(strings.Join(line, " ") + "\n")
		}
		return c.text(text.String())
	})
	return s.submit(c, k, nil)
}

func (s *Server) describe(c *client, line listed, asking bool) {
	line.set("addr", c.addr)
	line.set("laddr", c.localAddr)
	line.set("name", c.name)
	if c.tunnel != nil {
		return
	}
	line.set("idle", strconv.FormatInt(max(0, s.now-c.lastActive)/1000, 10))
	flags := strings.NewReplacer("U", "", "N", "").Replace(line.get("flags"))
	if c.parked != nil {
		flags += "b"
	}
	if flags == "" {
		flags = "N"
	}
	line.set("flags", flags)
	switch {
	case asking:
	case c.lastCommand == nil:
		line.set("cmd", "NULL")
	default:
		line.set("cmd", c.lastCommand.Name)
	}
}

func (s *Server) clientUnblock(c *client, r request) bool {
	id, _ := resp.ParseInt(r.Args[2])
	withError := len(r.Args) == 4 && resp.Is(r.Args[3], "error")
	k := r.private()
	k.then = rewriting(func(reply resp.Reply) resp.Reply {
		other := s.clientsByID()[id]
		if other == nil || other.parked == nil || other.parked.verdict != nil {
			return reply
		}
		verdict := other.parked.timeoutReply()
		if withError {
			verdict = resp.AppendError(nil, "UNBLOCKED client unblocked via CLIENT UNBLOCK")
		}
		s.interrupt(other.parked, verdict)
		return resp.AppendInt(nil, 1)
	})
	return s.submit(c, k, nil)
}

// killOrder is a CLIENT KILL, with the filters taken out that the backend
// cannot apply, since it sees other addresses.
type killOrder struct {
	addr, localAddr *string
	id              int64 // 0 is any
	filters         []string
	oldForm         bool
}

func parseKill(args [][]byte) (o killOrder, ok bool) {
	if len(args) == 3 {
		addr := string(args[2])
		return killOrder{addr: &addr, filters: []string{"SKIPME", "no"}, oldForm: true}, true
	}
	if len(args)%2 != 0 {
		return o, false
	}
	for pair := range slices.Chunk(args[2:], 2) {
		value := string(pair[1])
		switch {
		case resp.Is(pair[0], "addr"):
			o.addr = &value
		case resp.Is(pair[0], "laddr"):
			o.localAddr = &value
		case resp.Is(pair[0], "id"):
			if o.id, _ = resp.ParseInt(pair[1]); o.id <= 0 {
				return o, false
			}
		default:
			o.filters = append(o.filters, string(pair[0]), value)
		}
	}
	return o, true
}

func (o *killOrder) covers(id int64, addr, localAddr string) bool {
	return (o.id == 0 || o.id == id) && (o.addr == nil || *o.addr == addr) && (o.localAddr == nil || *o.localAddr == localAddr)
}

func (o *killOrder) frame(id int64) []byte {
	return resp.AppendCommand(nil, slices.Concat([]string{"CLIENT", "KILL", "ID", strconv.FormatInt(id, 10)}, o.filters)...)
}

// clientKill becomes one CLIENT KILL for each connection that it may mean,
// which spares the proxy's own and keeps them out of the count.
func (s *Server) clientKill(c *client, r request) bool {
	order, ok := parseKill(r.Args)
	if !ok || c.tx != nil || !c.loggedIn {
		return s.submit(c, r.private(), nil)
	}
	if c.inFlight > 0 {
		return false
	}
	askFor(s, c, func(b *session) (resp.Reply, error) { return b.Query(b.ctx, "CLIENT", "LIST") }, func(list resp.Reply) {
		byID := s.clientsByID()
		// The first matches nobody, and draws any error that the order deserves.
		ids := []int64{math.MaxInt64}
		for _, line := range s.visible(list.Text(), byID) {
			if id := line.id(); id > 0 && byID[id] == nil && order.covers(id, line.get("addr"), line.get("laddr")) {
				ids = append(ids, id)
			}
		}
		for id, other := range byID {
			if other != c && order.covers(id, other.addr, other.localAddr) {
				ids = append(ids, id)
			}
		}
		// Its own goes last, since the backend reads nothing behind it.
		if order.covers(c.own.id, c.addr, c.localAddr) {
			ids = append(ids, c.own.id)
		}
		s.killEach(c, order, ids, byID)
	})
	return true
}

func (s *Server) killEach(c *client, order killOrder, ids []int64, byID map[int64]*client) {
	var killed int64
	for i, id := range ids {
		s.transmit(c, c.own, call{frame: order.frame(id), barrier: true, mute: c.mute, then: func(reply resp.Reply, _ shadow.Flight) resp.Reply {
			n, _ := reply.Int()
			killed += n
			// It must send nothing more down its lane.
			if victim := byID[id]; n > 0 && victim != nil {
				s.end(victim)
			}
			switch {
			case i < len(ids)-1:
				return nil
			case reply.IsError():
				return reply
			case !order.oldForm:
				return resp.AppendInt(nil, killed)
			case killed == 0:
				return resp.AppendError(nil, "ERR No such client")
			}
			return replyOK
		}})
	}
}

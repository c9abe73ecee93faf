package proxy

import (
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/aofproxy/aofproxy/internal/backend"
	"github.com/aofproxy/aofproxy/internal/config"
	"github.com/aofproxy/aofproxy/internal/resp"
	"github.com/aofproxy/aofproxy/internal/shadow"
)

// configGet lets the backend answer, under its ACL, and puts in the proxy's
// values for the settings that are the proxy's.
func (s *Server) configGet(c *client, r request) bool {
	var ours []string
	for _, name := range config.RuntimeNames() {
		if slices.ContainsFunc(r.Args[2:], func(pattern []byte) bool {
			matched, _ := path.Match(strings.ToLower(string(pattern)), name)
			return matched
		}) {
			ours = append(ours, name)
		}
	}
	k := r.private()
	k.then = rewriting(func(reply resp.Reply) resp.Reply {
		var body []byte
		pairs := int64(len(ours))
		for pair := range slices.Chunk(reply.Slice(), 2) {
			name := strings.ToLower(pair[0].Text())
			if name == backend.EventsSetting {
				pair[1] = resp.AppendBulk(nil, s.session.eventFlags.OwnPart(pair[1].Text()))
			}
			if _, replaced := s.settings.Get(name); !replaced {
				body = append(append(body, pair[0]...), pair[1]...)
				pairs++
			}
		}
		for _, name := range ours {
			value, _ := s.settings.Get(name)
			body = resp.AppendBulk(resp.AppendBulk(body, name), value)
		}
		if reply.Kind() != resp.Map {
			pairs *= 2
		}
		return append(resp.AppendHeader(nil, reply.Kind(), pairs), body...)
	})
	return s.submit(c, k, nil)
}

// configSet splits the pairs between the proxy and the backend. As in Redis,
// either all of them apply or none.
func (s *Server) configSet(c *client, r request) bool {
	if len(r.Args)%2 != 0 {
		return s.submit(c, r.private(), nil)
	}
	var ours [][2]string
	var password, events *string
	var retune, announcing bool
	theirs := slices.Clone(r.Args[:2])
	for pair := range slices.Chunk(r.Args[2:], 2) {
		name, _, _ := strings.Cut(strings.ToLower(string(pair[0])), "\x00")
		if _, isOurs := s.settings.Get(name); isOurs {
			ours = append(ours, [2]string{name, string(pair[1])})
		} else {
			theirs = append(theirs, pair...)
		}
		switch name {
		case "requirepass":
			password = new(string(pair[1]))
		case "maxmemory-policy":
			retune = true
		case backend.EventsSetting:
			own, _, _ := strings.Cut(string(pair[1]), "\x00")
			events, retune = &own, true
			if announcing = s.session.cache.announces; announcing {
				theirs[len(theirs)-1] = []byte(own + backend.NoticeFlags)
			}
		}
	}
	apply := func() resp.Reply {
		settings, refusal := s.changed(ours)
		if refusal != nil {
			return refusal
		}
		s.settings = settings
		s.maxClients.Store(int64(settings.MaxClients))
		s.log.Configure(settings.Persistence)
		return replyOK
	}
	if _, refusal := s.changed(ours); refusal != nil || len(theirs) == 2 {
		return s.answerIfAllowed(c, r, apply)
	}
	k := r.changing(func(reply resp.Reply, _ shadow.Flight) resp.Reply {
		if reply.IsError() {
			return reply
		}
		if password != nil {
			s.session.FollowPassword(*password)
		}
		if !s.session.facts.hidden {
			askFor(s, c, readFacts, func(f facts) { s.useFacts(s.session, f) })
		}
		if announcing {
			s.session.eventFlags = backend.WithNotices(*events)
		}
		if retune && s.shadow != nil {
			askFor(s, c, func(b *session) (struct{}, error) { return struct{}{}, s.tune(b, events) }, func(struct{}) {})
		}
		return apply()
	})
	k.frame = resp.AppendCommand(nil, theirs...)
	return s.submit(c, k, nil)
}

// changed returns the settings with pairs applied, or Redis's error for them.
func (s *Server) changed(pairs [][2]string) (config.Settings, resp.Reply) {
	settings := s.settings
	for i, pair := range pairs {
		err := settings.Set(pair[0], pair[1])
		if slices.ContainsFunc(pairs[:i], func(earlier [2]string) bool { return earlier[0] == pair[0] }) {
			err = errors.New("duplicate parameter")
		} else if room := clientRoom(); settings.MaxClients > room {
			err = fmt.Errorf("the limit on open files allows only %d clients", room)
		}
		if err != nil {
			return settings, resp.AppendError(nil, fmt.Sprintf("ERR CONFIG SET failed (possibly related to argument '%s') - %v", pair[0], err))
		}
	}
	return settings, nil
}

// facts are the backend's settings that the proxy has to respect.
type facts struct {
	// hidden: the backend does not show its settings, and these are cautious guesses.
	hidden bool
	// idleTimeout is in milliseconds, and 0 for none.
	idleTimeout int64
	// To the backend every client looks local, so the proxy enforces "local".
	debugForAll, moduleForAll bool
	// maxBulk is the backend's proto-max-bulk-len, and 0 if that is not known.
	maxBulk        int64
	hllSparseLimit int64
}

// useFacts runs on the loop.
func (s *Server) useFacts(b *session, f facts) {
	b.facts = f
	if s.session == b && s.shadow != nil {
		s.shadow.SetHLLSparseLimit(int(f.hllSparseLimit))
	}
}

// maxBulk is the longest argument that a client may send. One that only the
// backend refused would cost the link, and put the keys in flight in doubt.
func (s *Server) maxBulk() int64 {
	if s.session != nil && s.session.facts.maxBulk > 0 {
		return min(s.settings.ProtoMaxBulkLen, s.session.facts.maxBulk)
	}
	return s.settings.ProtoMaxBulkLen
}

const (
	factsPeriod           = 2 * time.Second
	guessedIdleTimeout    = 5000
	defaultHLLSparseLimit = 3000
)

func readFacts(b *session) (facts, error) {
	reply, err := b.Query(b.ctx, "CONFIG", "GET", "timeout", "enable-debug-command", "enable-module-command",
		"proto-max-bulk-len", "hll-sparse-max-bytes")
	if err == nil && reply.HasCode("BUSY") {
		time.Sleep(tickPeriod)
		return readFacts(b)
	}
	if err != nil || reply.IsError() {
		return facts{hidden: true, idleTimeout: guessedIdleTimeout, hllSparseLimit: defaultHLLSparseLimit}, err
	}
	seconds, _ := resp.ParseInt(reply.Field("timeout").Bytes())
	maxBulk, _ := resp.ParseInt(reply.Field("proto-max-bulk-len").Bytes())
	hllSparseLimit, _ := resp.ParseInt(reply.Field("hll-sparse-max-bytes").Bytes())
	return facts{
		maxBulk:        maxBulk,
		hllSparseLimit: hllSparseLimit,
		idleTimeout:    seconds * 1000,
		debugForAll:    reply.Field("enable-debug-command").Text() == "yes",
		moduleForAll:   reply.Field("enable-module-command").Text() == "yes",
	}, nil
}

// followFacts notices changes that were made directly on the backend. It gives
// up where CONFIG is denied, so as not to fill the backend's ACL LOG.
func (s *Server) followFacts(b *session) {
	for {
		select {
		case <-b.ctx.Done():
			return
		case <-time.After(factsPeriod):
		}
		f, err := readFacts(b)
		if err != nil {
			b.cancel(err)
			return
		}
		s.post(func() { s.useFacts(b, f) })
		if f.hidden {
			return
		}
	}
}

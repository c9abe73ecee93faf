package proxy

import (
	"cmp"
	"time"

	"github.com/aofproxy/aofproxy/internal/shadow"
)

const (
	tickPeriod     = 100 * time.Millisecond
	ticksPerSecond = 10
	// maxBacklog bounds the records that wait for a slow disk.
	maxBacklog = 64 << 20
)

// round does the work that events left behind, once for all of them: log, let
// clients go on, send to the backend, send to clients.
func (s *Server) round() {
	if s.shadow != nil && s.turn.holder == nil {
		s.shadow.Unmeasured()
	}
	if s.session != nil {
		s.runErrands()
		s.closeDerivation()
		if s.session.role.unconfirmed && s.turn.holder == nil {
			s.session.lookAtRole()
		}
	}
	s.commit()
	s.logErr = s.log.Err()
	if s.logErr == nil && s.diskTrouble {
		s.logErr = s.log.Status().Err
	}
	s.backlogged = s.logErr == nil && s.log.Backlog() > maxBacklog
	for more := true; more; more = s.resumable.len() > 0 || s.waitersAreDue() {
		s.serveWaiters()
		for s.resumable.len() > 0 {
			c := s.resumable.pop()
			c.resumable = false
			s.process(c)
		}
		s.turn.pass(s.admitsWrites, s.process)
		s.flushLinks()
		s.flushClients()
	}
	s.settleDoubt()
	if s.drained != nil && s.idle() {
		select {
		case s.drained <- struct{}{}:
		default:
		}
	}
}

// admitsWrites is false while doubt, a derivation, a census or a change of role
// needs the backend to stand still, and while the disk is far behind.
func (s *Server) admitsWrites() bool {
	return s.shadow != nil && !s.shadow.InDoubt() && !s.backlogged && !s.session.role.still && !s.session.role.unconfirmed &&
		s.session.cache.derivation == nil && s.now >= s.session.audit.stillUntil
}

// commit moves the shadow's records to the log.
func (s *Server) commit() {
	if s.shadow == nil {
		return
	}
	r := &s.session.role
	if records := s.shadow.Records(); len(records) > 0 && !r.stale {
		if s.syncNext {
			s.log.SyncNext()
		}
		s.appended, s.syncNext = s.log.Append(records, s.wall), s.syncNext && s.shadow.Open()
	}
	if s.shadow.Open() {
		return
	}
	if !r.unconfirmed {
		s.ledger.log(s.appended)
	}
	s.runJobs()
}

// horizon is a time that the backend has reached, and before which no write is
// still to be answered: a PERSIST in flight may yet save a key that ends later.
// On a replica only the master ends a key.
func (s *Server) horizon() int64 {
	if s.session.role.following {
		return 0
	}
	if l := s.turn.holder; l != nil && l.pending.len() > 0 {
		return min(l.pending.front().sentAt, s.session.Reached())
	}
	return s.session.Reached()
}

// settleDoubt re-reads the keys in doubt, once no write is in flight.
func (s *Server) settleDoubt() {
	if s.shadow == nil || !s.shadow.InDoubt() || s.turn.holder != nil || s.rereading {
		return
	}
	s.rereading = true
	keys := s.shadow.Doubted()
	ask(s, func(b *session) ([]shadow.Item, error) {
		items, err := b.Reread(b.ctx, keys)
		if !b.endedBy(err) {
			err = cmp.Or(b.Leads(b.ctx), err)
		}
		return items, err
	}, func(items []shadow.Item) {
		s.rereading = false
		s.shadow.Settle(items)
		for _, item := range items {
			s.waitlist.changed([][]byte{item.Key})
			s.session.audit.disturb(string(item.Key))
		}
	})
}

func (s *Server) idle() bool {
	for c := range s.clients {
		if (c.inFlight > 0 && !c.waitsInBackend()) || c.unsent() > 0 {
			return false
		}
	}
	return s.ledger.settled() && (s.shadow == nil || (!s.shadow.Open() && len(s.session.cache.suspects) == 0))
}

func (s *Server) tick() {
	ticker := time.NewTicker(tickPeriod)
	defer ticker.Stop()
	for {
		select {
		case <-s.life.Done():
			return
		case <-ticker.C:
		}
		s.onLoop(s.cron)
		// Expiry goes on in slices, with clients served in between.
		for more, end := true, time.Now().Add(tickPeriod/4); more && time.Now().Before(end); {
			s.onLoop(func() { more = s.expire() })
		}
	}
}

func (s *Server) cron() {
	s.diskTrouble = s.log.Status().Err != nil
	s.closeIdleLanes()
	s.keepLinksAlive()
	s.watchSlowScript()
	if s.ticks++; s.ticks%ticksPerSecond == 0 {
		// Expiry and eviction signal nobody, yet end the wait of a group's readers.
		s.waitlist.changed(nil)
		s.dropDeserters()
		s.redirectWaiters()
	}
	s.scheduleJobs()
	s.publishReport()
}

func (s *Server) expire() (more bool) {
	if s.shadow == nil || s.shadow.Open() || s.backlogged || s.logErr != nil {
		return false
	}
	return s.shadow.Expire(s.horizon())
}

package proxy

import (
	"sync"
	"syscall"
	"time"

	"github.com/rs/zerolog"

	"github.com/aofproxy/aofproxy/internal/report"
	"github.com/aofproxy/aofproxy/internal/shadow"
)

// Ready reports whether clients are being served from complete data.
func (s *Server) Ready() bool { return s.serving.Load() }

// Report returns the present state, or the last known one if the loop is slow to answer.
func (s *Server) Report() report.Report {
	const patience = time.Second
	if s.loop.Load() != nil {
		published := make(chan struct{})
		s.post(func() {
			s.publishReport()
			close(published)
		})
		select {
		case <-published:
		case <-time.After(patience):
		}
	}
	var r report.Report
	if last := s.lastReport.Load(); last != nil {
		r = *last
	}
	var disk syscall.Statfs_t
	if syscall.Statfs(s.dir, &disk) == nil {
		r.DiskFree, r.DiskSize = int64(disk.Bavail*uint64(disk.Bsize)), int64(disk.Blocks*uint64(disk.Bsize))
	}
	return r
}

func (s *Server) publishReport() {
	r := s.report()
	s.lastReport.Store(&r)
}

func (s *Server) report() report.Report {
	status := s.log.Status()
	if !status.Save.Running {
		s.endSave()
	}
	var r role
	if s.session != nil {
		r = s.session.role
	}
	var lag int64
	if !r.stale {
		lag = max(r.head-r.place.Offset, 0)
	}
	return report.Report{
		Replica:        r.following,
		Stale:          r.stale,
		ReplicaLag:     lag,
		HoldTimes:      s.ledger.holdTimes,
		Fsync:          s.settings.Persistence.Fsync,
		UnsavedChanges: s.unsavedChanges(),
		Counts:         s.counts,
		BackendUp:      s.session != nil,
		Clients:        s.connected.Load(),
		Rejected:       s.rejected.Load(),
		Log:            status,
		Shadow:         s.shadowStats(),
		Progress:       s.progress.get(),
	}
}

func (s *Server) shadowStats() shadow.Stats {
	if s.shadow == nil {
		return s.tally.earlier
	}
	return s.tally.with(s.shadow.Stats())
}

// useShadow puts ks into service, in place of any other.
func (s *Server) useShadow(ks *shadow.Keyspace) {
	s.tally = tally{earlier: s.shadowStats(), base: ks.Stats()}
	s.shadow = ks
	ks.ForgetSelect()
	ks.SetVersion(s.session.Version())
	s.useFacts(s.session, s.session.facts)
}

// tally keeps the shadow's counters running when the shadow is replaced.
type tally struct {
	earlier shadow.Stats // the totals when the last shadow went out of service
	base    shadow.Stats // the present shadow's when it came in
}

func (t *tally) with(now shadow.Stats) shadow.Stats {
	now.Changes += t.earlier.Changes - t.base.Changes
	now.Expired += t.earlier.Expired - t.base.Expired
	for cause := range now.Doubts {
		now.Doubts[cause] += t.earlier.Doubts[cause] - t.base.Doubts[cause]
	}
	return now
}

// progress is written by the goroutine that loads, restores or adopts.
type progress struct {
	mu     sync.Mutex
	state  report.Progress
	logged time.Time
}

// update also logs, once a second, so that only a long job shows.
func (p *progress) update(logger zerolog.Logger, phase string, done, total int64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.state.Phase != phase {
		p.logged = time.Now()
	}
	p.state = report.Progress{Phase: phase, Done: done, Total: total}
	if time.Since(p.logged) >= time.Second {
		p.logged = time.Now()
		logger.Info().Str("phase", phase).Int64("done", done).Int64("total", total).
			Int("percent", int(100*p.state.Ratio())).Msg("loading")
	}
}

func (p *progress) finish() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.state = report.Progress{}
}

func (p *progress) get() report.Progress {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.state
}

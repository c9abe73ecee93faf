package proxy

import (
	"sync"

	"github.com/aofproxy/aofproxy/internal/shadow"
	"github.com/aofproxy/aofproxy/persist"
)

// loading is a keyspace that holds the log, or is about to.
type loading struct {
	// The session that takes the keyspace clears wait, so that none stays alive once it is replaced.
	wait func() (*shadow.Keyspace, error)
	// loader is nil for a keyspace that is left from the last session.
	loader *loader
}

// loader lets a restore at the keyspace that the files are being read into.
type loader struct {
	*persist.Log
	visits chan func(*shadow.Keyspace)
	ended  chan struct{}
}

func (l *loader) Visit(fn func(*shadow.Keyspace)) bool {
	ran := make(chan struct{})
	select {
	case l.visits <- func(ks *shadow.Keyspace) { fn(ks); close(ran) }:
		<-ran
		return true
	case <-l.ended:
		return false
	}
}

// load starts reading the log. The backend is dialled meanwhile, so that clients
// can log in and ask INFO.
func (s *Server) load() *loading {
	l := &loader{Log: s.log, visits: make(chan func(*shadow.Keyspace)), ended: make(chan struct{})}
	wait := sync.OnceValues(func() (*shadow.Keyspace, error) {
		defer close(l.ended)
		defer s.progress.finish()
		return l.LoadVisited(s.life, func(done, total int64) { s.progress.update(s.logger, "load", done, total) }, l.visits)
	})
	s.workers.Go(func() {
		if _, err := wait(); err != nil {
			s.fail(err)
		}
	})
	return &loading{wait: wait, loader: l}
}

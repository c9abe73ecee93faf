package proxy

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/aofproxy/aofproxy/internal/resp"
)

// jobs is the loop's view of the background work. As in Redis, one job runs at
// a time. A job starts between two transactions of the shadow.
type jobs struct {
	rewriteWanted, saveWanted bool

	saving bool
	// savesEnded is how many saves had succeeded or failed when this one began.
	savesEnded int64
	// savedChanges is the count of changes at the last snapshot, and savingChanges at this one.
	savedChanges, savingChanges int64
	// afterNext hear the result of the next save, and afterThis of the running one.
	afterNext, afterThis []func(error)
}

var (
	errSaveAbandoned = errors.New("the backend went away")
	errStale         = errors.New("the backend is a replica that aofproxy is not following, so the log is stale")
)

func (s *Server) changes() int64 { return s.shadowStats().Changes }

func (s *Server) unsavedChanges() int64 { return s.changes() - s.jobs.savedChanges }

// scheduleJobs is the cron's part.
func (s *Server) scheduleJobs() {
	if s.shadow == nil || s.drained != nil || s.session.role.stale {
		return
	}
	now := time.Now()
	s.jobs.rewriteWanted = s.jobs.rewriteWanted || s.log.RewriteDue(now)
	s.jobs.saveWanted = s.jobs.saveWanted || (!s.jobs.saving && s.log.SaveDue(now, s.unsavedChanges()))
}

// runJobs needs all records appended, and no transaction open.
func (s *Server) runJobs() {
	j := &s.jobs
	if !j.rewriteWanted && !j.saveWanted && !j.saving {
		return
	}
	if s.session.role.stale {
		s.dropJobs()
		return
	}
	status := s.log.Status()
	if status.Rewriting || status.Save.Running {
		return
	}
	s.endSave()
	var err error
	switch {
	// A failing disk may need the rewrite. Otherwise somebody may be waiting for the save.
	case j.rewriteWanted && (!j.saveWanted || status.Err != nil):
		j.rewriteWanted = false
		s.shadow.ForgetSelect()
		err = s.log.StartRewrite(s.shadow.Snapshot(s.horizon()), s.onLoop)
	case j.saveWanted:
		j.saveWanted, j.saving, j.afterThis, j.afterNext = false, true, j.afterNext, nil
		j.savesEnded, j.savingChanges = status.Save.Succeeded+status.Save.Failed, s.changes()
		err = s.log.StartSave(s.shadow.Snapshot(s.horizon()), s.onLoop)
	}
	if err != nil {
		s.logger.Error().Err(err).Msg("cannot start a background job")
	}
}

// endSave takes the result of a save that is over, or is being abandoned.
func (s *Server) endSave() {
	j := &s.jobs
	if !j.saving {
		return
	}
	status := s.log.Status().Save
	err := status.LastErr
	if status.Succeeded+status.Failed == j.savesEnded {
		err = errSaveAbandoned
	}
	if err == nil {
		j.savedChanges = j.savingChanges
	}
	listeners := j.afterThis
	j.saving, j.afterThis = false, nil
	for _, tell := range listeners {
		tell(err)
	}
}

// dropJobs follows the loss of the shadow.
func (s *Server) dropJobs() {
	s.endSave()
	why, listeners := errSaveAbandoned, s.jobs.afterNext
	if s.session.role.stale {
		why = errStale
	}
	s.jobs = jobs{savedChanges: s.jobs.savedChanges}
	for _, tell := range listeners {
		tell(why)
	}
}

// requestSave asks for a snapshot of the present data, or of later data.
func (s *Server) requestSave(then func(error)) {
	s.jobs.saveWanted = true
	s.jobs.afterNext = append(s.jobs.afterNext, then)
}

func (s *Server) isSaving() bool {
	s.commit()
	return s.jobs.saving
}

var (
	replySaving  = resp.Reply("-ERR Background save already in progress\r\n")
	replySyntax  = resp.Reply("-ERR syntax error\r\n")
	errNotInExec = "ERR Command not allowed inside a transaction"
)

func (s *Server) bgRewrite() resp.Reply {
	if s.session.role.stale {
		return resp.AppendError(nil, "ERR "+errStale.Error())
	}
	if s.log.Status().Rewriting {
		return resp.AppendError(nil, "ERR Background append only file rewriting already in progress")
	}
	s.jobs.rewriteWanted = true
	if s.commit(); s.jobs.rewriteWanted {
		return resp.AppendStatus(nil, "Background append only file rewriting scheduled")
	}
	return resp.AppendStatus(nil, "Background append only file rewriting started")
}

func (s *Server) bgSave(c *client, r request) bool {
	schedule := len(r.Args) == 2 && resp.Is(r.Args[1], "schedule")
	wellFormed, inTransaction := schedule || len(r.Args) == 1, c.tx != nil
	return s.answerIfAllowed(c, r, func() resp.Reply {
		rewriting := s.log.Status().Rewriting
		switch {
		case !wellFormed:
			return replySyntax
		case s.session.role.stale:
			return resp.AppendError(nil, "ERR "+errStale.Error())
		case s.isSaving():
			return replySaving
		case rewriting && !schedule && !inTransaction:
			return resp.AppendError(nil, "ERR Another child process is active (AOF?): can't BGSAVE right now. "+
				"Use BGSAVE SCHEDULE in order to schedule a BGSAVE whenever possible.")
		}
		s.jobs.saveWanted = true
		if s.commit(); rewriting || inTransaction {
			return resp.AppendStatus(nil, "Background saving scheduled")
		}
		return resp.AppendStatus(nil, "Background saving started")
	})
}

func (s *Server) lastSave(c *client, r request) bool {
	k := r.private()
	k.then = rewriting(func(resp.Reply) resp.Reply { return resp.AppendInt(nil, s.log.Status().Save.LastSuccess.Unix()) })
	return s.submit(c, k, nil)
}

// outsideTransaction runs a command that the proxy answers in its own time.
func (s *Server) outsideTransaction(c *client, r request, run func()) bool {
	if c.tx != nil {
		return s.refuse(c, errNotInExec)
	}
	if c.inFlight > 0 {
		return false
	}
	s.authorize(c, r, run)
	return true
}

// saveFor keeps only c waiting, where Redis would stop for all.
func (s *Server) saveFor(c *client, then func(error)) {
	c.busy++
	s.requestSave(func(err error) {
		c.busy--
		s.resume(c)
		then(err)
	})
}

func (s *Server) save(c *client, r request) bool {
	return s.outsideTransaction(c, r, func() {
		if s.isSaving() {
			s.answer(c, replySaving)
			return
		}
		s.saveFor(c, func(err error) {
			if err != nil {
				s.answer(c, resp.AppendError(nil, "ERR "+err.Error()))
			} else {
				s.answer(c, replyOK)
			}
		})
	})
}

// shutdown stops the proxy as SIGTERM does. A backend that it does not supervise runs on.
func (s *Server) shutdown(c *client, r request) bool {
	given := map[string]bool{}
	for _, arg := range r.Args[1:] {
		name := "unknown"
		for _, option := range []string{"save", "nosave", "now", "force", "abort"} {
			if resp.Is(arg, option) {
				name = option
			}
		}
		given[name] = true
	}
	return s.outsideTransaction(c, r, func() {
		save := given["save"] || (!given["nosave"] && len(s.settings.Persistence.Save) > 0)
		stop := func(err error) {
			if err != nil && !given["force"] {
				s.answer(c, resp.AppendError(nil, "ERR Errors trying to SHUTDOWN. Check logs."))
				return
			}
			s.saveAtExit = new(save && err == nil)
			s.askToStop()
			// As in Redis, the end of the connection is the reply, once all is done.
			c.busy++
		}
		switch {
		case given["unknown"], given["save"] && given["nosave"], given["abort"] && len(given) > 1:
			s.answer(c, replySyntax)
		case given["abort"]:
			s.answer(c, resp.AppendError(nil, "ERR No shutdown in progress."))
		case save && s.shadow != nil && !s.session.role.stale:
			s.saveFor(c, stop)
		default:
			stop(nil)
		}
	})
}

// finalSave follows the drain. As in Redis, save rules call for it.
func (s *Server) finalSave() error {
	result := make(chan error, 1)
	wanted := false
	s.onLoop(func() {
		wanted = len(s.settings.Persistence.Save) > 0
		if s.saveAtExit != nil {
			wanted = *s.saveAtExit && s.unsavedChanges() > 0
		}
		s.jobs.rewriteWanted = false
	})
	if !wanted {
		return nil
	}
	s.log.StopRewrite()
	s.onLoop(func() {
		if s.shadow == nil || s.shadow.Open() || s.session.role.stale {
			s.logger.Warn().Msg("no final snapshot is taken, since the data is loading, in doubt or stale")
			result <- nil
			return
		}
		s.requestSave(func(err error) { result <- err })
	})
	select {
	case <-s.life.Done():
		return context.Cause(s.life)
	case err := <-result:
		if err != nil {
			return fmt.Errorf("the log is complete, but the final snapshot failed: %w", err)
		}
		return nil
	}
}

package proxy

// turn lets one link at a time have writes in flight. Links get it in the order
// in which they asked, and a holder admits no new write once another waits.
type turn struct {
	holder *link
	writes int   // in flight on holder
	called *link // its waiters are being let in
	line   queue[*link]
}

// admits reports whether l may send a write now.
func (t *turn) admits(l *link) bool {
	return (t.holder == nil || t.holder == l) && (t.line.len() == 0 || t.called == l)
}

// wait queues c for a write on l.
func (t *turn) wait(l *link, c *client) {
	if len(l.waiters) == 0 {
		t.line.push(l)
	}
	l.waiters = append(l.waiters, c)
	c.inLine = true
}

func (t *turn) take(l *link) {
	t.holder = l
	t.writes++
}

func (t *turn) answered() {
	if t.writes--; t.writes == 0 {
		t.holder = nil
	}
}

// pass resumes waiting clients, link by link, until one of them takes the turn.
// open says whether writes are admitted at all.
func (t *turn) pass(open func() bool, resume func(*client)) {
	for t.holder == nil && t.line.len() > 0 && open() {
		l := t.line.pop()
		waiters := l.waiters
		l.waiters, l.spareWaiters = l.spareWaiters[:0], nil
		t.called = l
		for _, c := range waiters {
			c.inLine = false
			resume(c)
		}
		t.called = nil
		clear(waiters)
		l.spareWaiters = waiters
	}
}

// reset forgets all writes in flight and lets every waiter go.
func (t *turn) reset(resume func(*client)) {
	for _, l := range t.line.all() {
		for _, c := range l.waiters {
			c.inLine = false
			resume(c)
		}
		l.waiters = nil
	}
	*t = turn{}
}

package backend

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/aofproxy/aofproxy/internal/command"
	"github.com/aofproxy/aofproxy/internal/resp"
)

const (
	batchBytes      = 256 << 10
	batchesInFlight = 8
	// smallestLimit is the least that proto-max-bulk-len and
	// client-query-buffer-limit can be set to.
	smallestLimit = 1 << 20
)

// batch is a run of commands. It is kept until they are answered, so that a
// refusal can be traced to its key without a note for every command.
type batch struct {
	commands []byte
	ends     []int
}

// pipeline sends commands while a goroutine checks their replies, so that the
// backend always has work. Its methods are for one goroutine.
type pipeline struct {
	conn    *Conn
	current *batch
	flushed int64 // bytes
	// Batches go round: current, sent, checked, free.
	sent, free chan *batch
	stopped    chan struct{}
	failure    error // set before stopped closes
}

func newPipeline(c *Conn) *pipeline {
	p := &pipeline{
		conn:    c,
		current: new(batch),
		sent:    make(chan *batch, batchesInFlight+1),
		free:    make(chan *batch, batchesInFlight+1),
		stopped: make(chan struct{}),
	}
	for range batchesInFlight {
		p.free <- new(batch)
	}
	go func() {
		defer close(p.stopped)
		if p.failure = p.check(); p.failure != nil {
			// Nobody reads from here on, and a write must not wait for that.
			c.Close()
		}
	}()
	return p
}

// buffer returns what the next command is to be appended to.
func (p *pipeline) buffer() []byte { return p.current.commands }

// add takes the buffer back with one more command in it, and returns the next.
func (p *pipeline) add(buf []byte) ([]byte, error) {
	p.current.commands, p.current.ends = buf, append(p.current.ends, len(buf))
	if len(buf) >= batchBytes {
		if err := p.flush(); err != nil {
			return nil, err
		}
	}
	return p.buffer(), nil
}

func (p *pipeline) flush() (err error) {
	p.flushed += int64(len(p.current.commands))
	p.sent <- p.current
	if err := p.conn.send(p.current.commands); err != nil {
		return err
	}
	if p.current, err = p.answered(); err != nil {
		return err
	}
	p.current.commands, p.current.ends = p.current.commands[:0], p.current.ends[:0]
	if cap(p.current.commands) > 2*smallestLimit {
		p.current.commands = nil
	}
	return nil
}

// answered waits for a batch that is not in flight.
func (p *pipeline) answered() (*batch, error) {
	select {
	case b := <-p.free:
		return b, nil
	case <-p.stopped:
		return nil, p.failure
	}
}

// drain waits until every command is accepted. The connection is then free for
// other use until the next add.
func (p *pipeline) drain() (err error) {
	if len(p.current.ends) > 0 {
		if err := p.flush(); err != nil {
			return err
		}
	}
	var all [batchesInFlight]*batch
	for i := range all {
		if all[i], err = p.answered(); err != nil {
			return err
		}
	}
	for _, b := range all {
		p.free <- b
	}
	return nil
}

// close waits for the replies to what was sent, and returns the first failure.
func (p *pipeline) close() error {
	close(p.sent)
	<-p.stopped
	return p.failure
}

func (p *pipeline) check() error {
	for b := range p.sent {
		start := 0
		for _, end := range b.ends {
			if r, err := p.conn.receive(); err != nil || r.IsError() {
				return &commandError{db: p.conn.db, frame: b.commands[start:end], reply: bytes.Clone(r), broke: err}
			}
			start = end
		}
		p.free <- b
	}
	return nil
}

// commandError is the first command of a pipeline that was not accepted.
type commandError struct {
	db    int
	frame []byte
	reply resp.Reply // the refusal, or
	broke error      // why no reply came
}

func (f *commandError) Error() string { return "a command was not accepted" }

// explain turns a failure into an error that names the key and the cause.
func (s *Session) explain(ctx context.Context, f *commandError) error {
	args := unsqueezed(resp.Split(f.frame, nil))
	name, subject := describeCommand(f.db, args)
	if f.broke != nil {
		if len(f.frame) <= smallestLimit || !errors.Is(f.broke, ErrGone) {
			return f.broke
		}
		// Over its query buffer limit the backend hangs up without a word, and
		// starting over would only end here again.
		if err := s.Verify(ctx); err != nil {
			return err
		}
		return fmt.Errorf("%s: the backend closed the connection on %s of %d bytes; %s", subject, name, len(f.frame), raiseLimits)
	}
	if says(f.reply, "ERR Protocol error") {
		return fmt.Errorf("%s: %w; %s", subject, refusal(name, f.reply), raiseLimits)
	}
	if name == "HPEXPIREAT" && unknown(f.reply) {
		return fmt.Errorf("%s has hash field TTLs, which the backend (%s) lacks: they need Redis 7.4 or later", subject, s.version)
	}
	if name == "MSET" && f.reply.HasCode("NOPERM") {
		// The refusal does not say for which of the keys.
		if err := s.data.run(ctx, func(c *Conn) error { return setEach(c, f.db, args[1:]) }); err != nil {
			return err
		}
	}
	return fmt.Errorf("%s: %w", subject, refusal(name, f.reply))
}

const raiseLimits = "raise its proto-max-bulk-len and client-query-buffer-limit"

func setEach(c *Conn, db int, pairs [][]byte) error {
	if err := c.use(db); err != nil {
		return err
	}
	for ; len(pairs) > 0; pairs = pairs[2:] {
		if _, err := c.must("MSET", string(pairs[0]), string(pairs[1])); err != nil {
			return fmt.Errorf("%s: %w", describeKey(db, pairs[0]), err)
		}
	}
	return nil
}

// describeCommand names a restoring command and what it builds, without a value.
func describeCommand(db int, args [][]byte) (name, subject string) {
	spec := command.Lookup(args)
	if spec == nil {
		return string(args[0]), describeKey(db, args[1])
	}
	name = strings.ToUpper(strings.ReplaceAll(spec.Name, "|", " "))
	if keys := spec.Keys(args, nil); len(keys) > 0 {
		return name, describeKey(db, keys[0])
	}
	if len(args) == 1 {
		return name, "a key of a slot that is being imported"
	}
	shebang, _, _ := bytes.Cut(args[len(args)-1], []byte("\n"))
	return name, fmt.Sprintf("function library %.200q", shebang)
}

package main

import (
	"errors"
	"fmt"
	"net"
	"os"
	"runtime"
	"time"

	"golang.org/x/sys/unix"

	"github.com/aofproxy/aofproxy/internal/resp"
)

const clients = 50

// load is a closed loop, like redis-benchmark's: one thread, and clients that each
// send a pipeline and wait for all its replies.
type load struct {
	mix      mix
	pipeline int
	// done is asked between pipelines, with the number of commands sent.
	done func(sent int) bool
	// connected, if set, is called just before the clock starts.
	connected func()
	// timed keeps the latency of each pipeline.
	timed bool
}

func during(d time.Duration) func(int) bool {
	var end time.Time
	return func(int) bool {
		if end.IsZero() {
			end = time.Now().Add(d)
		}
		return time.Now().After(end)
	}
}

func upTo(commands int) func(int) bool { return func(sent int) bool { return sent >= commands } }

// sample is the latency of one pipeline.
type sample struct {
	answered time.Time
	took     time.Duration
}

type outcome struct {
	commands int
	took     time.Duration
	samples  []sample
}

func (o outcome) rate() float64 { return float64(o.commands) / o.took.Seconds() }

// latencies returns those of the pipelines that were in flight at some time between from and to.
func (o outcome) latencies(from, to time.Time) (all []time.Duration) {
	for _, s := range o.samples {
		if s.answered.After(from) && s.answered.Add(-s.took).Before(to) {
			all = append(all, s.took)
		}
	}
	return all
}

// client is a connection of the load, taken out of Go's poller.
type client struct {
	file *os.File
	fd   int
	in   []byte
	owed int
	sent time.Time
}

func (l load) connect(to *process, number int) (*client, error) {
	c, err := to.dial()
	if err != nil {
		return nil, err
	}
	defer c.close()
	// With an answer in hand, no subject is still setting the connection up when the clock starts.
	greeting := []string{"GET", "probe"}
	if l.mix.greeting != nil {
		greeting = l.mix.greeting(number)
	}
	if _, err := c.do(greeting...); err != nil {
		return nil, err
	}
	tcp, ok := c.Conn.(*net.TCPConn)
	if !ok {
		return nil, errors.ErrUnsupported
	}
	file, err := tcp.File()
	if err != nil {
		return nil, err
	}
	fd := int(file.Fd())
	return &client{file: file, fd: fd, in: make([]byte, 0, 64<<10)}, unix.SetNonblock(fd, false)
}

// run fails at the first error reply, which would be no work.
func (l load) run(to *process) (o outcome, err error) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	all, polled := make([]*client, clients), make([]unix.PollFd, clients)
	for i := range all {
		if all[i], err = l.connect(to, i); err != nil {
			return o, err
		}
		defer func() { _ = all[i].file.Close() }()
		polled[i] = unix.PollFd{Fd: int32(all[i].fd), Events: unix.POLLIN}
	}
	g, busy := new(generator), 0
	send := func(c *client) error {
		if l.done(o.commands) {
			return nil
		}
		g.out = g.out[:0]
		for range l.pipeline {
			l.mix.next(g)
		}
		c.owed, c.sent, o.commands, busy = l.pipeline, time.Now(), o.commands+l.pipeline, busy+1
		_, err := c.file.Write(g.out)
		return err
	}
	if l.connected != nil {
		l.connected()
	}
	began := time.Now()
	for _, c := range all {
		if err := send(c); err != nil {
			return o, err
		}
	}
	for busy > 0 {
		if _, err := unix.Poll(polled, -1); errors.Is(err, unix.EINTR) {
			continue
		} else if err != nil {
			return o, err
		}
		for i, c := range all {
			if polled[i].Revents == 0 {
				continue
			}
			if err = c.receive(); err == nil && c.owed == 0 {
				if busy--; l.timed {
					o.samples = append(o.samples, sample{time.Now(), time.Since(c.sent)})
				}
				err = send(c)
			}
			if err != nil {
				return o, err
			}
		}
	}
	o.took = time.Since(began)
	return o, nil
}

func (c *client) receive() error {
	n, err := c.file.Read(c.in[len(c.in):cap(c.in)])
	if err != nil {
		return fmt.Errorf("reading a reply: %w", err)
	}
	rest := c.in[:len(c.in)+n]
	for {
		size, err := new(resp.Scanner).Scan(rest)
		if size == 0 {
			c.in = c.in[:copy(c.in[:cap(c.in)], rest)]
			return err
		}
		if reply := resp.Reply(rest[:size]); reply.IsError() {
			return fmt.Errorf("%w: %s", errRefused, reply.Text())
		}
		rest = rest[size:]
		c.owed--
	}
}

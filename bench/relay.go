package main

import (
	"context"
	"errors"
	"net"
	"os"

	"github.com/panjf2000/gnet/v2"

	"github.com/aofproxy/aofproxy/internal/resp"
)

// relayCommand makes this program a relay: bench relay LISTEN BACKEND.
const relayCommand = "relay"

// relay is the least that a proxy on gnet can do: all clients share one connection to
// the backend, and nothing is looked at or logged. It shows what the extra hop costs alone.
type relay struct {
	gnet.BuiltinEventEngine
	lane *relayed
	// order has the client of each command in flight.
	order, unflushed []*relayed
	flush            gnet.Runnable
}

type relayed struct {
	conn    gnet.Conn // nil once closed
	in, out []byte
}

func runRelay(listen, backend string) error {
	r := &relay{lane: new(relayed)}
	r.flush = gnet.RunnableFunc(func(context.Context) error {
		for _, end := range r.unflushed {
			if end.conn != nil {
				_, _ = end.conn.Write(end.out) // A failure closes the connection.
			}
			end.out = end.out[:0]
		}
		r.unflushed = r.unflushed[:0]
		return nil
	})
	engine, err := gnet.NewClient(r, gnet.WithNumEventLoop(1), gnet.WithTCPNoDelay(gnet.TCPNoDelay))
	if err == nil {
		err = engine.Start()
	}
	if err != nil {
		return err
	}
	_, err = engine.DialContext("tcp", backend, r.lane)
	listener, listenErr := new(net.ListenConfig).Listen(context.Background(), "tcp", listen)
	for err = errors.Join(err, listenErr); err == nil; {
		var conn net.Conn
		if conn, err = listener.Accept(); err == nil {
			_, err = engine.EnrollContext(conn, new(relayed))
		}
	}
	return err
}

func (*relay) OnOpen(conn gnet.Conn) ([]byte, gnet.Action) {
	if end, ok := conn.Context().(*relayed); ok {
		end.conn = conn
	}
	return nil, gnet.None
}

func (*relay) OnClose(conn gnet.Conn, _ error) gnet.Action {
	if end, ok := conn.Context().(*relayed); ok {
		end.conn = nil
	}
	return gnet.None
}

func (r *relay) OnTraffic(conn gnet.Conn) gnet.Action {
	from, ok := conn.Context().(*relayed)
	if !ok {
		return gnet.Close
	}
	data, _ := conn.Next(-1)
	from.in = append(from.in, data...)
	for rest := from.in; ; {
		size, err := new(resp.Scanner).Scan(rest)
		if err != nil {
			return gnet.Close
		}
		if size == 0 {
			from.in = from.in[:copy(from.in, rest)]
			return gnet.None
		}
		to := r.lane
		if from == r.lane {
			to, r.order = r.order[0], r.order[1:]
		} else {
			r.order = append(r.order, from)
		}
		if len(r.unflushed) == 0 {
			_ = conn.EventLoop().Execute(context.Background(), r.flush)
		}
		if len(to.out) == 0 {
			r.unflushed = append(r.unflushed, to)
		}
		to.out, rest = append(to.out, rest[:size]...), rest[size:]
	}
}

func (l *lab) bareRelay(setup) (*subject, error) {
	p, backend, err := l.beforeUnpersisted()
	if err != nil {
		return nil, err
	}
	self, err := os.Executable()
	if err != nil {
		return nil, err
	}
	p.argv = []string{self, relayCommand, p.addr, backend.addr}
	return &subject{front: p, keeper: backend, backend: backend}, p.serve()
}

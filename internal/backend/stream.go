package backend

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/aofproxy/aofproxy/internal/resp"
)

const (
	// streamBatch is the size from which Next stops gathering commands.
	streamBatch = 64 << 10
	// ackPeriod is well under the shortest repl-timeout, which is one second.
	ackPeriod = 300 * time.Millisecond
	markSize  = 40
)

// ErrNoStream means that the backend denies the proxy its replication stream.
var ErrNoStream = errors.New("the backend does not let the proxy follow it")

// IsFollower reports whether a line of INFO lists a proxy among the replicas.
func IsFollower(line string) bool {
	return strings.HasPrefix(line, "slave") && strings.Contains(line, ":ip="+namePrefix) && strings.Contains(line, "-follower,port=0,")
}

// Place is a point in a history of writes. The zero Place is in none.
type Place struct {
	History string
	Offset  int64
}

// Stream is a connection on which the backend takes the proxy for a replica. Its
// errors say nothing of the session.
type Stream struct {
	// Place is the end of the last that Next returned, or else the snapshot's.
	Place

	conn     *Conn
	in       *bufio.Reader
	commands *resp.Reader
	batch    []byte

	ctx    context.Context
	cancel context.CancelFunc
	acks   sync.WaitGroup
	// acked is the offset that the acks claim. A replica waits for it when it shuts
	// down. To a master it stays 0, so that no WAIT counts the proxy as a copy.
	acked     atomic.Int64
	ofReplica bool
}

// Follow asks for the writes after from. If the backend no longer has them,
// resumed is false, and Snapshot must come before Next. The stream ends with ctx.
func (s *Session) Follow(ctx context.Context, from Place) (_ *Stream, resumed bool, err error) {
	sock, greeting, err := s.Open(ctx, "follower", s.OwnLogin())
	if err != nil {
		return nil, false, err
	}
	if sock == nil {
		return nil, false, fmt.Errorf("%w: %s", ErrLater, words(greeting.Refusal))
	}
	st := &Stream{Place: from, conn: &Conn{sock: sock, replies: resp.NewReader(sock)}, in: bufio.NewReaderSize(sock, streamBatch)}
	st.ctx, st.cancel = context.WithCancel(ctx)
	context.AfterFunc(st.ctx, st.conn.Close)
	if resumed, err = st.begin(s.Name("follower")); err != nil {
		st.Close()
		return nil, false, unlessBroken(err)
	}
	// A later promotion would end this connection.
	now, err := s.Standing(ctx)
	if st.ofReplica = now.Replica; err != nil {
		st.Close()
		return nil, false, err
	}
	return st, resumed, nil
}

// unlessBroken returns ErrLater for the end of the connection, which is routine: a
// replica drops its own replicas whenever its history changes.
func unlessBroken(err error) error {
	if errors.Is(err, ErrGone) || errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) || errors.As(err, new(*net.OpError)) {
		return ErrLater
	}
	return err
}

func streamRefusal(name string, r resp.Reply) error {
	if unavailable(r) {
		return fmt.Errorf("%w: %w", ErrNoStream, refusal(name, r))
	}
	return fmt.Errorf("%w: %s", ErrLater, words(r))
}

func (st *Stream) begin(name string) (resumed bool, err error) {
	// The name in place of an address is how INFO's line for us is found and hidden.
	r, err := st.conn.do("REPLCONF", "ip-address", name, "capa", "eof", "capa", "psync2")
	if err != nil {
		return false, err
	}
	if r.IsError() {
		return false, streamRefusal("REPLCONF", r)
	}
	request := resp.AppendCommand(nil, "PSYNC", "?", "-1")
	if st.History != "" {
		request = resp.AppendCommand(nil, "PSYNC", st.History, strconv.FormatInt(st.Offset+1, 10))
	}
	if err := st.conn.send(request); err != nil {
		return false, err
	}
	// A full sync may keep us waiting with empty lines, which the caller need not wait out.
	if first, err := st.in.Peek(1); err != nil || first[0] == '\n' {
		return false, err
	}
	if first, err := st.in.Peek(2); err != nil || string(first) == "+F" {
		return false, err
	}
	line, err := st.line()
	if strings.HasPrefix(line, "-") {
		return false, streamRefusal("PSYNC", resp.AppendError(nil, line[1:]))
	}
	history, ok := strings.CutPrefix(line, "+CONTINUE ")
	if err == nil && !ok {
		err = unexpected("PSYNC")
	}
	st.History = history
	return true, err
}

// line returns the next line that is not empty.
func (st *Stream) line() (string, error) {
	for {
		line, err := st.in.ReadString('\n')
		if line = strings.TrimSpace(line); err != nil || line != "" {
			return line, err
		}
	}
}

// Snapshot returns the RDB with which a full sync begins.
func (st *Stream) Snapshot() (io.Reader, error) {
	line, err := st.line()
	if err != nil {
		return nil, err
	}
	if _, err := fmt.Sscanf(line, "+FULLRESYNC %s %d", &st.History, &st.Offset); err != nil {
		return nil, fmt.Errorf("PSYNC was answered with %.200q", line)
	}
	if line, err = st.line(); err != nil {
		return nil, err
	}
	if mark, ok := strings.CutPrefix(line, "$EOF:"); ok && len(mark) == markSize {
		return &snapshotReader{stream: st, mark: []byte(mark)}, nil
	}
	size, err := strconv.ParseInt(strings.TrimPrefix(line, "$"), 10, 64)
	if err != nil {
		return nil, fmt.Errorf("the snapshot began with %.200q", line)
	}
	return &snapshotReader{stream: st, left: size}, nil
}

// snapshotReader reads so many bytes, or up to a mark. The backend sends nothing
// behind a mark until the first ack.
type snapshotReader struct {
	stream *Stream
	mark   []byte
	left   int64
}

func (r *snapshotReader) Read(p []byte) (n int, err error) {
	in := r.stream.in
	if r.mark != nil {
		if _, err = in.Peek(markSize); err != nil {
			return 0, io.ErrUnexpectedEOF
		}
		held, _ := in.Peek(in.Buffered())
		if r.left = int64(len(held) - markSize + 1); bytes.HasSuffix(held, r.mark) {
			r.left--
		}
		if r.left == 0 {
			_, _ = in.Discard(markSize)
			r.mark = nil
		}
	}
	if r.left == 0 {
		// The backend now counts the seconds to our next word, while we load.
		r.stream.keepAlive()
		return 0, io.EOF
	}
	n, err = in.Read(p[:min(int64(len(p)), r.left)])
	if r.left -= int64(n); errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF
	}
	return n, err
}

func (st *Stream) keepAlive() {
	if st.commands != nil {
		return
	}
	st.commands = resp.NewReader(st.in)
	st.acks.Go(func() {
		for {
			ack := resp.AppendCommand(nil, "REPLCONF", "ACK", strconv.FormatInt(st.acked.Load(), 10))
			if st.conn.send(ack) != nil || sleep(st.ctx, ackPeriod) != nil {
				return
			}
		}
	})
}

// Next waits for commands, and returns whole transactions of them, valid until
// the next call. It may return some along with an error, after which the stream
// is of no more use.
func (st *Stream) Next() (commands []byte, err error) {
	if st.keepAlive(); st.ofReplica {
		st.acked.Store(st.Offset)
	}
	if st.batch = st.batch[:0]; cap(st.batch) > 16*streamBatch {
		st.batch = nil
	}
	whole := 0
	for open := false; open || whole == 0 || (whole < streamBatch && st.commands.Buffered()+st.in.Buffered() > 0); {
		var r resp.Reply
		if r, err = st.commands.Read(); err == nil && (r.Kind() != resp.Array || r.Len() == 0) {
			err = unexpected("PSYNC")
		}
		if err != nil {
			break
		}
		st.batch = append(st.batch, r...)
		if r.Len() == 1 {
			name := r.At(0).Bytes()
			open = resp.Is(name, "multi") || (open && !resp.Is(name, "exec"))
		}
		if !open {
			whole = len(st.batch)
		}
	}
	st.Offset += int64(whole)
	return st.batch[:whole], unlessBroken(err)
}

// Close ends the stream.
func (st *Stream) Close() {
	st.cancel()
	st.conn.Close()
	st.acks.Wait()
}

package test

import (
	"fmt"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/aofproxy/aofproxy/internal/redistest"
	"github.com/aofproxy/aofproxy/internal/resp"
)

// twins is a proxy with its backend, and a bare server that is the oracle for its replies.
type twins struct {
	*proxy
	backend, bare *redistest.Server
}

// startTwins gives both servers the same arguments.
func startTwins(t *testing.T, args ...string) twins {
	t.Helper()
	backend := redistest.Start(t, args...)
	return twins{startProxy(t, backend.Addr), backend, redistest.Start(t, args...)}
}

// pair is the same client on both.
type pair struct {
	t             *testing.T
	proxied, bare *redistest.Client
}

// pair connects, and runs the commands in setup.
func (w twins) pair(setup ...string) pair {
	w.t.Helper()
	c := pair{w.t, w.client(), w.bare.Client(w.t)}
	c.same(setup...)
	return c
}

func (c pair) close() {
	c.proxied.Close()
	c.bare.Close()
}

// lanes counts the proxy's shared connections, as a client of the backend sees them.
func lanes(direct *redistest.Client) int {
	return strings.Count(direct.Must("CLIENT", "LIST").Text(), "-lane ")
}

// openLane connects two clients that run setup, and waits until they share a new
// lane. Every later client in the same state then uses it too.
func (w twins) openLane(setup ...string) {
	w.t.Helper()
	direct := w.backend.Client(w.t)
	defer direct.Close()
	before := lanes(direct)
	c := w.pair(setup...)
	w.pair(setup...).same("PING")
	w.await("a lane is open", func() bool {
		c.same("PING")
		return lanes(direct) > before
	})
}

// inEachProtocol runs test on twins with a lane for the protocol that hello picks.
func inEachProtocol(t *testing.T, test func(t *testing.T, w twins, hello string)) {
	for _, protocol := range []string{"2", "3"} {
		t.Run("RESP"+protocol, func(t *testing.T) {
			t.Parallel()
			w := startTwins(t)
			w.openLane("HELLO " + protocol)
			test(t, w, "HELLO "+protocol)
		})
	}
}

var helloID = regexp.MustCompile(`\$2\r\nid\r\n:\d+\r\n\$4\r\nmode`)

// wire is a reply without the number that its server gave the connection.
func wire(reply resp.Reply) string { return helloID.ReplaceAllString(reply.String(), "ID mode") }

func encode(commands ...string) string {
	var pipeline []byte
	for _, command := range commands {
		pipeline = resp.AppendCommand(pipeline, split(command)...)
	}
	return string(pipeline)
}

// same sends commands that get one reply each to the proxy as one pipeline, and
// compares the replies. The bare server gets them one by one, because Redis 7.4.1
// and Valkey 8.0.1 leave a failed AUTH unanswered if it is behind another reply.
func (c pair) same(commands ...string) {
	c.t.Helper()
	c.proxied.SendRaw(encode(commands...))
	for _, command := range commands {
		equal(c.t, command, wire(c.proxied.Receive()), wire(c.bare.Do(split(command)...)))
	}
}

const (
	endMarker = "end-of-transcript"
	closed    = "(closed)"
)

// transcript sends input and then a PING, and returns all that arrives before the
// answer to that, or before the connection closes.
func transcript(t *testing.T, c *redistest.Client, input string) (frames []string) {
	t.Helper()
	// If the connection is closed, reading says so.
	_, _ = c.Conn.Write([]byte(input + encode("PING "+endMarker)))
	for {
		reply, err := c.TryReceive()
		switch {
		case os.IsTimeout(err):
			t.Fatalf("%.300q hangs, after %.300q", input, frames)
		case err != nil:
			return append(frames, closed)
		case reply.Text() == endMarker, reply.At(1).Text() == endMarker:
			return frames
		}
		frames = append(frames, wire(reply))
	}
}

// flow is same for commands with any number of replies. It also compares the
// messages that have arrived, and returns all as one text.
func (c pair) flow(commands ...string) string {
	c.t.Helper()
	return c.flowRaw(strings.Join(commands, "; "), encode(commands...))
}

func (c pair) flowRaw(what, input string) string {
	c.t.Helper()
	got, want := transcript(c.t, c.proxied, input), transcript(c.t, c.bare, input)
	sameFrames(c.t, what, got, want)
	return strings.Join(got, "")
}

func sameFrames(t *testing.T, what string, got, want []string) {
	t.Helper()
	at := 0
	for at < min(len(got), len(want)) && got[at] == want[at] {
		at++
	}
	if at < max(len(got), len(want)) {
		t.Errorf("%q, from frame %d on:\n got  %.300q\n want %.300q", what, at, got[at:], want[at:])
	}
}

// hears checks that the same messages have arrived on both, and that they hold parts.
func (c pair) hears(parts ...string) {
	c.t.Helper()
	contains(c.t, c.flow(), parts...)
}

// ids is what CLIENT ID gives a pair.
type ids struct{ proxied, bare string }

func (c pair) ids() ids {
	c.t.Helper()
	return ids{c.proxied.Must("CLIENT", "ID").Text(), c.bare.Must("CLIENT", "ID").Text()}
}

// sameAbout is same for a command, and a reply, in which <id> stands for a client's id.
func (c pair) sameAbout(id ids, command string) {
	c.t.Helper()
	ask := func(side *redistest.Client, id string) string {
		reply := side.Do(split(strings.ReplaceAll(command, "<id>", id))...)
		return strings.ReplaceAll(reply.String(), fmt.Sprintf(":%s\r", id), ":<id>\r")
	}
	equal(c.t, command, ask(c.proxied, id.proxied), ask(c.bare, id.bare))
}

// expectSameData compares backend and log with the bare server, after running login on each.
func (w twins) expectSameData(login ...string) {
	w.t.Helper()
	bare, backend := w.bare.Client(w.t), w.backend.Client(w.t)
	run(w.t, bare, login...)
	run(w.t, backend, login...)
	want, got := bare.Dump(), backend.Dump()
	for key, entry := range want {
		// Each server counted relative TTLs from the moment when it got the command.
		if other := got[key].Deadline; entry.Deadline > 0 && max(other-entry.Deadline, entry.Deadline-other) < redistest.Patience.Milliseconds() {
			entry.Deadline = other
			want[key] = entry
		}
	}
	sameData(w.t, "the backend differs from a bare server", want, got)
	w.expectLogHolds(want)
}

func expectClosed(t *testing.T, c *redistest.Client) {
	t.Helper()
	if reply, err := c.TryReceive(); err == nil || os.IsTimeout(err) {
		t.Errorf("the connection is still open: %q, %v", reply, err)
	}
}

func (c pair) expectClosed() {
	c.t.Helper()
	expectClosed(c.t, c.bare)
	expectClosed(c.t, c.proxied)
}

package backend

import (
	"fmt"
	"net"
	"os"
	"strings"
	"testing"

	"github.com/aofproxy/aofproxy/internal/config"
	"github.com/aofproxy/aofproxy/internal/redistest"
	"github.com/aofproxy/aofproxy/internal/resp"
)

func askOver(t *testing.T, conn net.Conn, args ...string) resp.Reply {
	t.Helper()
	r, err := (&Conn{sock: conn, replies: resp.NewReader(conn)}).do(args...)
	succeeds(t, err)
	return r
}

func TestOpen(t *testing.T) {
	t.Parallel()
	for _, hello := range []bool{true, false} {
		args := strings.Fields("--requirepass sesame --user alice on >wonder ~* +@all --user bob on >build ~* +@all -select")
		if !hello {
			args = append(args, "--rename-command", "HELLO", "")
		}
		server := redistest.Start(t, args...)
		s, _ := connectTo(t, config.Endpoint{Network: "unix", Address: server.Socket, Password: "sesame"})
		resp3 := map[bool]string{true: "user=alice resp=3", false: "-ERR unknown command"}[hello]
		for _, tc := range []struct {
			login Login
			// want is the start of a refusal, or fields of CLIENT INFO.
			want string
		}{
			{Login{Protocol: 2, DB: 3}, ""},
			{Login{Protocol: 2, Explicit: true, Password: "sesame", DB: 3}, "user=default db=3 resp=2"},
			{Login{Protocol: 2, Explicit: true, User: "bob", Password: "build"}, "user=bob db=0"},
			{Login{Protocol: 3, Explicit: true, User: "alice", Password: "wonder"}, resp3},
			{Login{Protocol: 2, Explicit: true}, "-WRONGPASS"},
			{Login{Protocol: 2, Explicit: true, User: "alice", Password: "sesame"}, "-WRONGPASS"},
			{Login{Protocol: 2, Explicit: true, User: "bob", Password: "build", DB: 1}, "-NOPERM"},
			{Login{Protocol: 2, Explicit: true, Password: "sesame", DB: 16}, "-ERR DB index"},
		} {
			t.Run(fmt.Sprintf("hello=%t/%v", hello, tc.login), func(t *testing.T) {
				conn, g, err := s.Open(patient(t), "lane", tc.login)
				succeeds(t, err)
				if strings.HasPrefix(tc.want, "-") {
					if conn != nil || g.LoggedIn || !strings.HasPrefix(string(g.Refusal), tc.want) {
						t.Fatalf("got %v, %+v", conn, g)
					}
					return
				}
				if _, raw := conn.(*net.UnixConn); !raw || g.Refusal != nil || g.LoggedIn != (tc.want != "") {
					t.Fatalf("got %T, %+v", conn, g)
				}
				defer conn.Close()
				r := askOver(t, conn, "CLIENT", "INFO")
				if !g.LoggedIn {
					if !r.HasCode("NOAUTH") {
						t.Fatalf("got %q", r)
					}
					return
				}
				for field := range strings.FieldsSeq(fmt.Sprintf("%s id=%d name=%s", tc.want, g.ID, s.Name("lane"))) {
					if !strings.Contains(r.Text(), field) {
						t.Errorf("no %s in %s", field, r.Text())
					}
				}
			})
		}
	}
}

func TestOpenBeyondMaxClients(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t, "--maxclients", "3")
	for _, ep := range []config.Endpoint{overTCP(server), {Network: "unix", Address: server.Socket}} {
		s, _ := connectTo(t, ep)
		conn, g, err := s.Open(patient(t), "client", Login{Protocol: 2})
		if err != nil || conn != nil || !full(g.Refusal) {
			t.Errorf("got %v, %+v, %v", conn, g, err)
		}
		succeeds(t, everyCall(s)["Reread"](patient(t)))
		s.Close()
	}
}

func TestFailedDialIsNotTheBackendsDeath(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	s, _ := connectTo(t, config.Endpoint{Network: "unix", Address: server.Socket})
	succeeds(t, os.Remove(server.Socket))
	conn, g, err := s.Open(patient(t), "client", Login{Protocol: 2})
	if err != nil || conn != nil || !resp.Reply(g.Refusal).IsError() {
		t.Errorf("got %v, %+v, %v", conn, g, err)
	}
}

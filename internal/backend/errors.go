package backend

import (
	"errors"
	"fmt"
	"strings"

	"github.com/aofproxy/aofproxy/internal/resp"
)

// ErrGone means that the connection broke, or that another process answers.
// The session is of no more use: start over with Connect.
var ErrGone = errors.New("the backend is gone")

// ErrReplica is the ErrGone of work that needs a master.
var ErrReplica = fmt.Errorf("%w: it has become a replica", ErrGone)

var (
	errClosed = fmt.Errorf("%w: the session is closed", ErrGone)
	// errNotNow is a refusal that passes by itself.
	errNotNow = errors.New("the backend cannot answer yet")
)

func gone(cause error) error { return fmt.Errorf("%w: %w", ErrGone, cause) }

// notNow reports whether the command was turned away by a long script, a load, a
// full table of clients or a cluster that is down. Either way it did not run.
func notNow(r resp.Reply) bool {
	return r.IsError() && (r.HasCode("BUSY") || r.HasCode("LOADING") || full(r) || (r.HasCode("CLUSTERDOWN") && !elsewhere(r)))
}

func full(r resp.Reply) bool { return says(r, "ERR max number of clients") }

// unknown reports whether the backend lacks the command, as after rename-command.
func unknown(r resp.Reply) bool {
	return says(r, "ERR unknown command") || says(r, "ERR unknown subcommand")
}

// unavailable reports whether the command is denied or renamed away.
func unavailable(r resp.Reply) bool { return r.HasCode("NOPERM") || unknown(r) }

func noSuchDB(r resp.Reply) bool {
	return says(r, "ERR DB index is out of range") || says(r, "ERR SELECT is not allowed in cluster mode")
}

func says(r resp.Reply, prefix string) bool {
	return r.IsError() && strings.HasPrefix(r.Text(), prefix)
}

// words returns the text of an error reply, less the arguments that Redis
// quotes for an unknown command: they may be values or passwords.
func words(r resp.Reply) string {
	text, _, _ := strings.Cut(r.Text(), ", with args beginning with")
	return text
}

// refusal turns the error reply to a command, such as "FUNCTION LIST", into an
// error that names the remedy.
func refusal(command string, r resp.Reply) error {
	var remedy string
	switch {
	case notNow(r):
		return fmt.Errorf("%w: %s", errNotNow, words(r))
	case r.HasCode("DENIED"):
		return errors.New("the backend is in protected mode and refuses remote connections: " +
			"give it a password, reach it over loopback or a unix socket, or set its protected-mode to no")
	case r.HasCode("NOAUTH"):
		remedy = "give --backend-password or --backend-password-file"
	case command == "AUTH":
		remedy = "check --backend-user and --backend-password"
	case r.HasCode("NOPERM"):
		rule := strings.ToLower(strings.ReplaceAll(command, " ", "|"))
		remedy = "the proxy's user needs the permission +" + rule + ", on all keys (~*)"
	case unknown(r):
		remedy = "the proxy needs " + command + " under its own name"
	case r.HasCode("OOM"):
		remedy = tooSmall
	case noSuchDB(r):
		remedy = "the backend has too few databases: raise its databases setting, or run it outside a cluster"
	default:
		return fmt.Errorf("the backend refused %s: %s", command, words(r))
	}
	return fmt.Errorf("the backend refused %s: %s; %s", command, words(r), remedy)
}

const tooSmall = "the backend is too small for the data in the log: raise its maxmemory"

func unexpected(command string) error {
	return fmt.Errorf("the backend's reply to %s is not what Redis or Valkey would give", command)
}

// describeKey names a key in a message, which a huge name must not swamp.
func describeKey(db int, key []byte) string {
	const most = 200
	if len(key) > most {
		return fmt.Sprintf("key %q... in db %d", key[:most], db)
	}
	return fmt.Sprintf("key %q in db %d", key, db)
}

package script

import (
	"bytes"
	"cmp"
	"slices"
	"strings"

	"github.com/aofproxy/aofproxy/internal/resp"
)

const traceMarker = "aofproxy trace 1:"

// Open splits the reply of a wrapped script into its trace and the reply that
// the client is due. name is what an error calls the script. It fails on any
// other reply.
func Open(reply resp.Reply, name []byte) (trace []byte, result resp.Reply, ok bool) {
	if reply.Kind() != resp.Array || reply.Len() < 2 {
		return nil, nil, false
	}
	first := reply.At(0)
	if trace, ok = bytes.CutPrefix(first.Bytes(), []byte(traceMarker)); !ok {
		return nil, nil, false
	}
	if reply.Len() == 2 {
		return trace, reply[bytes.IndexByte(reply, '\n')+1+len(first):], true
	}
	called := cmp.Or(reply.At(3).Text(), string(name))
	return trace, resp.AppendError(nil, reply.At(1).Text()+" script: "+called+", on "+place(reply.At(2).Text())+"."), true
}

// place turns the prefix that error() gives a message into a chunk's name and line.
func place(prefix string) string {
	prefix = strings.TrimSuffix(prefix, ": ")
	colon := strings.LastIndexByte(prefix, ':')
	if colon < 0 {
		return "=[C]:-1"
	}
	if code, loaded := strings.CutPrefix(prefix[:colon], `[string "`); loaded {
		return strings.TrimSuffix(code, `"]`) + prefix[colon:]
	}
	return "@" + prefix
}

// Harmless reports whether a reply without a trace still shows that the script
// wrote nothing. A function may never have been wrapped, and may then return any
// error, so only the server's known refusals count for it.
func Harmless(reply resp.Reply, isFunction bool) bool {
	if !reply.IsError() {
		return false
	}
	text := reply.Text()
	switch {
	case strings.HasPrefix(text, "ERR Script killed by user"):
		// The server kills no script that has written.
		return true
	case strings.HasPrefix(text, "ERR Error compiling script"), strings.HasPrefix(text, "ERR unknown command"):
		return true
	case strings.HasPrefix(text, "ERR Error running script"), strings.Contains(text, " script: ") && strings.Contains(text, ", on "):
		return false
	}
	return !isFunction || slices.ContainsFunc(refusals, func(start string) bool { return strings.HasPrefix(text, start) })
}

var refusals = []string{
	"NOAUTH ", "NOPERM ", "BUSY ", "LOADING ", "OOM ", "MISCONF ", "NOREPLICAS ", "READONLY ", "MASTERDOWN ",
	"MOVED ", "ASK ", "TRYAGAIN ", "CROSSSLOT ", "CLUSTERDOWN ",
	"ERR Function not found", "ERR Bad number of keys", "ERR Number of keys can't", "ERR Can not ", "ERR Can't execute ",
}

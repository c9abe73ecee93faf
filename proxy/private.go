package proxy

import (
	"github.com/aofproxy/aofproxy/internal/resp"
	"github.com/aofproxy/aofproxy/internal/shadow"
)

var replyOK = resp.Reply("+OK\r\n")

// private routes the commands that concern a connection or the server itself.
func (s *Server) private(c *client, r request) bool {
	switch r.spec.Name {
	case "subscribe", "psubscribe", "ssubscribe", "unsubscribe", "punsubscribe", "sunsubscribe":
		return s.subscribe(c, r)
	case "exec":
		// Without a transaction it is an error, which the backend words.
		return s.submit(c, r.private(), nil)
	case "quit":
		return s.quit(c)
	case "reset":
		return s.reset(c, r)
	}
	if c.onlySubscribes() {
		return s.refuseWhileSubscribed(c, r)
	}
	switch r.spec.Name {
	case "auth":
		return s.auth(c, r)
	case "hello":
		return s.hello(c, r)
	case "select":
		return s.selectDB(c, r)
	case "multi":
		return s.submit(c, r.changing(onSuccess(func() { c.tx = &transaction{} })), nil)
	case "watch", "unwatch":
		watching := r.spec.Name == "watch"
		return s.submit(c, r.changing(onSuccess(func() { c.watching = watching })), nil)
	case "client|setname":
		return s.setName(c, r)
	case "client|getname":
		return s.getName(c, r)
	case "client|reply":
		return s.clientReply(c, r)
	case "client|tracking", "client|no-touch", "client|no-evict", "client|capa":
		// Their state is on the client's own link, so its commands must be too.
		return s.submit(c, r.changing(onSuccess(func() { c.pinned = true })), nil)
	case "client|pause":
		ms, _ := resp.ParseInt(r.Args[2])
		return s.submit(c, r.changing(onSuccess(func() { s.session.pausedUntil = max(s.session.pausedUntil, s.now+ms) })), nil)
	case "client|unpause":
		return s.submit(c, r.changing(onSuccess(func() { s.session.pausedUntil = 0 })), nil)
	case "monitor":
		return s.monitor(c, r)
	case "replconf":
		return s.replconf(c, r)
	case "info":
		return s.info(c, r)
	case "config|get":
		return s.configGet(c, r)
	case "config|set":
		return s.configSet(c, r)
	case "bgrewriteaof":
		return s.answerIfAllowed(c, r, s.bgRewrite)
	case "debug":
		return s.debug(c, r)
	case "module", "module|list", "module|load", "module|loadex", "module|unload":
		if !c.isLocal && !s.session.facts.moduleForAll {
			return s.refuse(c, notAllowed("MODULE", "enable-module-command"))
		}
	case "script|debug":
		if !resp.Is(r.Args[2], "no") {
			return s.unsupported(c, r, "the debugger's writes could not be logged")
		}
	case "save":
		return s.save(c, r)
	case "bgsave":
		return s.bgSave(c, r)
	case "lastsave":
		return s.lastSave(c, r)
	case "shutdown":
		return s.shutdown(c, r)
	case "wait":
		return s.wait(c, r)
	case "waitaof":
		return s.waitAOF(c, r)
	case "client|list", "client|info":
		return s.clientList(c, r)
	case "client|kill":
		return s.clientKill(c, r)
	case "client|unblock":
		return s.clientUnblock(c, r)
	case "script|load", "script|exists", "script|flush", "script|show", "function|stats":
		return s.script(c, r)
	case "replicaof", "slaveof", "failover":
		return s.changeRole(c, r)
	case "sync", "psync":
		return s.replicate(c, r)
	}
	if taken, handled := s.clusterCommand(c, r); handled {
		return taken
	}
	return s.submit(c, r.private(), nil)
}

// onSuccess is the hook that runs fn unless the reply is an error.
func onSuccess(fn func()) hook {
	return func(reply resp.Reply, _ shadow.Flight) resp.Reply {
		if !reply.IsError() {
			fn()
		}
		return reply
	}
}

// rewriting is the hook that changes the reply unless it is an error.
func rewriting(change func(resp.Reply) resp.Reply) hook {
	return func(reply resp.Reply, _ shadow.Flight) resp.Reply {
		if reply.IsError() {
			return reply
		}
		return change(reply)
	}
}

func (s *Server) quit(c *client) bool {
	if !c.mute {
		c.farewell = replyOK
	}
	s.end(c)
	return true
}

// clientReply keeps the mode in the proxy, since the shadow needs every reply.
// The backend gets the mode that changes nothing, and so applies its ACL.
func (s *Server) clientReply(c *client, r request) bool {
	on, off, skip := resp.Is(r.Args[2], "on"), resp.Is(r.Args[2], "off"), resp.Is(r.Args[2], "skip")
	if !on && !off && !skip {
		return s.submit(c, r.private(), nil)
	}
	if c.tx != nil {
		return s.unsupported(c, r, "inside MULTI it would leave the reply to EXEC incomplete")
	}
	k := r.changing(rewriting(func(reply resp.Reply) resp.Reply {
		c.replyOff = off || (skip && c.replyOff)
		c.skipNext = skip
		if on {
			return reply
		}
		return nil
	}))
	k.frame = resp.AppendCommand(nil, r.Args[0], r.Args[1], []byte("ON"))
	c.mute = c.mute && !on
	return s.submit(c, k, nil)
}

func notAllowed(command, option string) string {
	return "ERR " + command + " command not allowed. If the " + option + ` option is set to "local", you can run it ` +
		"from a local connection, otherwise you need to set this option in the configuration file, and then restart the server."
}

func (s *Server) debug(c *client, r request) bool {
	switch sub := r.Args[1]; {
	case !c.isLocal && !s.session.facts.debugForAll:
		return s.refuse(c, notAllowed("DEBUG", "enable-debug-command"))
	case resp.Is(sub, "populate"), resp.Is(sub, "loadaof"), resp.Is(sub, "reload") && len(r.Args) > 2:
		return s.unsupported(c, r, "this subcommand changes data in a way that cannot be logged")
	case resp.Is(sub, "mark-internal-client"), resp.Is(sub, "pause-after-fork"), resp.Is(sub, "replicate"):
		return s.unsupported(c, r, "this subcommand concerns replication")
	}
	k := r.private()
	k.access = readsAny
	return s.submit(c, k, nil)
}

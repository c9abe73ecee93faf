package backend

import (
	"bytes"
	"cmp"
	"context"
	"slices"
	"strconv"
	"strings"

	"github.com/aofproxy/aofproxy/internal/resp"
)

// Query is Do for a command that is safe to repeat, so that a killed connection
// costs nothing.
func (s *Session) Query(ctx context.Context, args ...string) (reply resp.Reply, err error) {
	err = s.call(ctx, func(ctx context.Context) error {
		return s.control.run(ctx, func(c *Conn) error {
			r, err := c.do(args...)
			reply = bytes.Clone(r)
			return err
		})
	})
	return reply, err
}

// Kill makes sure, as far as the proxy's user may, that the connection with
// this id runs nothing more.
func (s *Session) Kill(ctx context.Context, id int64) error {
	_, err := s.Query(ctx, "CLIENT", "KILL", "ID", strconv.FormatInt(id, 10))
	return err
}

func texts(args [][]byte, prefix ...string) []string {
	for _, arg := range args {
		prefix = append(prefix, string(arg))
	}
	return prefix
}

// Refusal returns the error with which the backend would turn the command away
// before running it, for a client with this login, or nil if it would not.
func (s *Session) Refusal(ctx context.Context, l Login, args [][]byte) (resp.Reply, error) {
	var verdict resp.Reply
	if !s.noDryRun.Load() {
		var err error
		verdict, err = s.Query(ctx, texts(args, "ACL", "DRYRUN", cmp.Or(l.User, "default"))...)
		switch {
		case err != nil || verdict.Kind() == resp.Status:
			return nil, err
		case verdict.HasCode("BUSY"):
			return verdict, nil
		}
		s.noDryRun.Store(unavailable(verdict))
	}
	// The rehearsal also has the backend word the refusal, and note it in its ACL LOG.
	refused, conclusive, err := s.rehearse(ctx, l, texts(args))
	switch {
	case err != nil || conclusive:
		return refused, err
	case verdict.Kind() == resp.Bulk:
		return resp.AppendError(nil, "NOPERM "+verdict.Text()), nil
	}
	return resp.AppendError(nil, cannotCheck), nil
}

const cannotCheck = "NOPERM aofproxy cannot check this user's permissions: allow the proxy's user +acl|dryrun"

// Inconclusive reports whether a result of Refusal only says that the check was not possible.
func Inconclusive(refusal resp.Reply) bool { return refusal.Text() == cannotCheck }

// rehearse queues the command in a transaction that is never executed.
func (s *Session) rehearse(ctx context.Context, l Login, args []string) (refused resp.Reply, conclusive bool, err error) {
	l.Protocol = 2
	sock, _, err := s.Open(ctx, "check", l)
	if sock == nil {
		return nil, false, err
	}
	c := &Conn{sock: sock, replies: resp.NewReader(sock)}
	defer c.Close()
	// If this connection breaks, the answer is just not known.
	_ = c.during(ctx, func() error {
		r, err := c.do("MULTI")
		if err != nil || r.IsError() {
			return err
		}
		if r, err = c.do(args...); err != nil || says(r, "ERR Command not allowed inside a transaction") {
			return err
		}
		// Memory is checked after permissions, and refuses every command in MULTI.
		if conclusive = true; r.IsError() && !r.HasCode("OOM") {
			refused = bytes.Clone(r)
		}
		return nil
	})
	return refused, conclusive, nil
}

// CommandInfo is what the backend says of one use of a command.
type CommandInfo struct {
	// Name is the command's own, even if it was renamed, and "" if there is no such command.
	Name                     string
	Writes, ReadOnly, Blocks bool
	// Malformed: the backend will refuse these arguments.
	Malformed bool
	// Keys are given for writes only.
	Keys [][]byte
	// Failure is the backend's error if it would not say.
	Failure resp.Reply
}

// Lasting reports whether the answer holds for any use of the same first word.
func (i CommandInfo) Lasting() bool {
	return i.Name != "" && !i.Writes && !i.Malformed && !strings.Contains(i.Name, "|")
}

// Describe asks COMMAND about args.
func (s *Session) Describe(ctx context.Context, args [][]byte) (CommandInfo, error) {
	const nameAt, arityAt, flagsAt, subcommandsAt = 0, 1, 2, 9
	name := string(args[0])
	if strings.Contains(name, "|") {
		return CommandInfo{}, nil
	}
	r, err := s.Query(ctx, "COMMAND", "INFO", name)
	if err == nil && r.At(0).At(subcommandsAt).Len() > 0 {
		if len(args) == 1 {
			return CommandInfo{Malformed: true}, nil
		}
		if bytes.ContainsAny(args[1], "|\x00") {
			return CommandInfo{Failure: resp.AppendError(nil, "ERR unknown subcommand")}, nil
		}
		r, err = s.Query(ctx, "COMMAND", "INFO", name+"|"+string(args[1]))
	}
	if err != nil || r.IsError() {
		return CommandInfo{Failure: r}, err
	}
	entry := r.At(0)
	has := func(flag string) bool {
		return slices.ContainsFunc(entry.At(flagsAt).Slice(), func(f resp.Reply) bool { return f.Text() == flag })
	}
	arity, _ := entry.At(arityAt).Int()
	info := CommandInfo{
		Name:   strings.ToLower(entry.At(nameAt).Text()),
		Writes: has("write") || has("may_replicate"), ReadOnly: has("readonly"), Blocks: has("blocking"),
		Malformed: int64(len(args)) < max(arity, -arity) || (arity > 0 && int64(len(args)) > arity),
	}
	if !info.Writes || info.Malformed {
		return info, nil
	}
	if r, err = s.Query(ctx, texts(args, "COMMAND", "GETKEYS")...); r.IsError() && !r.HasCode("ERR") {
		info.Failure = r
	}
	for key := range r.Elements() {
		info.Keys = append(info.Keys, key.Bytes())
	}
	return info, err
}

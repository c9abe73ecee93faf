package backend

import (
	"context"
	"strings"
)

// Standing is the backend's place in replication, at one instant.
type Standing struct {
	Replica bool
	// Linked: the replica has its master's data, and its stream.
	Linked bool
	// Writable: the replica takes writes of its own.
	Writable bool
	// Backlog: it can continue a stream. A replica can only after a sync.
	Backlog bool
	// History names the line of writes that led to the data, and Offset is how far along it is.
	History string
	Offset  int64
	// Promoted: it has gone on from another history, as a promotion does.
	Promoted bool
	// Keys counts those that have expired too.
	Keys int64
}

// inherited reports whether a master's data came from another master.
func (st Standing) inherited() bool { return st.Promoted && st.Backlog }

// Standing waits for a long script to end.
func (s *Session) Standing(ctx context.Context) (Standing, error) {
	// The second section does not exist, and marks the command as ours.
	r, err := s.insist(ctx, "INFO", "INFO", "server", namePrefix+"role", "replication", "keyspace")
	if err != nil {
		return Standing{}, err
	}
	in := parseInfo(r.Text())
	st := Standing{
		Replica:  in["role"] != "master",
		Linked:   in["master_link_status"] == "up",
		Writable: in["slave_read_only"] == "0",
		Backlog:  in["repl_backlog_active"] == "1",
		History:  in["master_replid"],
		Offset:   in.number("master_repl_offset"),
		Promoted: strings.Trim(in["master_replid2"], "0") != "",
	}
	databases, err := in.databases()
	for _, db := range databases {
		st.Keys += db.keys
	}
	return st, err
}

// Leads returns ErrReplica if the backend is one.
func (s *Session) Leads(ctx context.Context) error {
	st, err := s.Standing(ctx)
	if err == nil && st.Replica {
		return ErrReplica
	}
	return err
}

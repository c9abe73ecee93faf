package test

import (
	"net"
	"strings"
	"testing"

	"github.com/aofproxy/aofproxy/internal/redistest"
)

// replicating are the settings of a backend that may be a master or a replica.
var replicating = []string{"--repl-diskless-sync-delay", "0", "--rdb-del-sync-files", "yes"}

func replicaOf(master string) []string {
	host, port, _ := net.SplitHostPort(master)
	return []string{"--replicaof", host, port}
}

func replicaOfCommand(master string) string {
	return "REPLICAOF " + strings.Join(replicaOf(master)[1:], " ")
}

// replicaSide is a backend with its sidecar.
type replicaSide struct {
	*proxy
	backend *redistest.Server
}

func startReplicaSide(t *testing.T, args ...string) replicaSide {
	t.Helper()
	backend := redistest.Start(t, append(args, replicating...)...)
	return replicaSide{startProxy(t, backend.Addr), backend}
}

// startReplicaPair returns a master with some data, and a replica that its sidecar follows.
func startReplicaPair(t *testing.T, replicaArgs ...string) (master, replica replicaSide) {
	t.Helper()
	master = startReplicaSide(t)
	writeSample(t, master.client())
	replica = startReplicaSide(t, append(replicaOf(master.addr), replicaArgs...)...)
	replica.awaitFollowing(master)
	return master, replica
}

// awaitFollowing waits until the sidecar has all that the master has written.
func (r replicaSide) awaitFollowing(master replicaSide) {
	r.t.Helper()
	theirs, ours := master.backend.Client(r.t), r.backend.Client(r.t)
	defer theirs.Close()
	defer ours.Close()
	// A key that is set last proves that the rest has come.
	mark := theirs.Conn.LocalAddr().String()
	writer := master.client()
	defer writer.Close()
	writer.Must("SET", "replica-mark", mark)
	r.await("the log follows the master", func() bool {
		m := r.metrics()
		if ours.Info("master_link_status") != "up" || m["backend_replica"] == 0 || m["log_stale"] == 1 {
			return false
		}
		writer.Must("APPEND", "replica-mark", "+")
		return m["log_unwritten_bytes"] == 0 && r.hasLogged("APPEND replica-mark +")
	})
	writer.Must("SET", "replica-mark", mark)
	r.await("the log has the last write", func() bool { return r.hasLogged("SET replica-mark " + mark) })
}

// hasLogged reports whether a record is the last about the mark.
func (r replicaSide) hasLogged(record string) bool {
	records := r.records("i")
	for i := len(records) - 1; i >= 0; i-- {
		if strings.Contains(records[i], "replica-mark") {
			return records[i] == record
		}
	}
	return false
}

func (r replicaSide) awaitLeading() {
	r.t.Helper()
	r.await("the proxy serves a master", func() bool {
		m := r.metrics()
		return m["backend_replica"] == 0 && m["ready"] == 1
	})
}

func (r replicaSide) expectAdoptions(n int) {
	r.t.Helper()
	equal(r.t, "adoptions", strings.Count(r.output(), "adopted the backend's data"), n)
}

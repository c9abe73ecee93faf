package proxy

import (
	"maps"
	"slices"

	"github.com/aofproxy/aofproxy/internal/backend"
	"github.com/aofproxy/aofproxy/internal/command"
	"github.com/aofproxy/aofproxy/internal/resp"
)

// The backend routes by slot, and a redirection is an error like any other. What
// is left for this file is the state of ASKING and READONLY, and the commands
// that wait in the proxy, where the backend cannot redirect them.

var (
	askingFrame = resp.AppendCommand(nil, "ASKING")
	// restoreAsking is how MIGRATE brings a key.
	restoreAsking = command.ByName("restore-asking")
)

func (s *Server) clusterCommand(c *client, r request) (taken, handled bool) {
	switch r.spec.Name {
	case "asking":
		return s.submit(c, r.changing(onSuccess(func() { c.asking = true })), nil), true
	case "readonly", "readwrite":
		readOnly := r.spec.Name == "readonly"
		return s.submit(c, r.changing(onSuccess(func() {
			c.login.ReadOnly = readOnly
			s.chooseLane(c)
		})), nil), true
	case "cluster|countkeysinslot", "cluster|getkeysinslot":
		k := r.private()
		k.access = readsAny
		return s.submit(c, k, nil), true
	case "cluster|replicate", "cluster|failover", "cluster|reset":
		return s.changeRole(c, r), true
	}
	return false, false
}

// mendsCluster lists what must work while a restore waits for the cluster. It
// lacks what would take a slot that is not restored yet for an empty one.
func mendsCluster(spec *command.Spec) bool {
	switch spec.Name {
	case "cluster|info", "cluster|nodes", "cluster|slots", "cluster|shards", "cluster|myid", "cluster|myshardid", "cluster|links",
		"cluster|replicas", "cluster|slaves", "cluster|keyslot", "cluster|count-failure-reports", "cluster|saveconfig",
		"cluster|meet", "cluster|forget", "cluster|failover", "cluster|replicate", "cluster|addslots", "cluster|addslotsrange",
		"cluster|set-config-epoch", "cluster|bumpepoch":
		return true
	}
	return false
}

func crossSlots(keys [][]byte) bool {
	return slices.ContainsFunc(keys, func(key []byte) bool { return backend.Slot(key) != backend.Slot(keys[0]) })
}

// refusal is Refusal for a command on key, which a cluster may also redirect.
func (b *session) refusal(login backend.Login, args [][]byte, key []byte) (resp.Reply, error) {
	refusal, err := b.Refusal(b.ctx, login, args)
	if err != nil || !b.InCluster() || (refusal != nil && !backend.Inconclusive(refusal)) {
		return refusal, err
	}
	refusals, err := b.auditor.Redirections(b.ctx, [][]byte{key}, false)
	if err != nil {
		return nil, b.unlessRefusal(err)
	}
	return refusals[0], nil
}

// redirectWaiters ends the waits for keys whose slot has gone, or whose cluster is down.
func (s *Server) redirectWaiters() {
	if s.session == nil || !s.session.InCluster() || len(s.waitlist.byKey) == 0 || s.session.redirecting {
		return
	}
	samples, waiting := map[int][]byte{}, map[int][]*parked{}
	for name, waiters := range s.waitlist.byKey {
		slot := backend.Slot([]byte(name))
		samples[slot], waiting[slot] = []byte(name), append(waiting[slot], waiters...)
	}
	keys := slices.Collect(maps.Values(samples))
	s.session.redirecting = true
	ask(s, func(b *session) ([]resp.Reply, error) {
		refusals, err := b.auditor.Redirections(b.ctx, keys, true)
		return refusals, b.unlessRefusal(err)
	}, func(refusals []resp.Reply) {
		s.session.redirecting = false
		for i, refusal := range refusals {
			for _, p := range waiting[backend.Slot(keys[i])] {
				if refusal != nil {
					s.interrupt(p, refusal)
				}
			}
		}
	})
}

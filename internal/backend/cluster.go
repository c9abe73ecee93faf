package backend

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/aofproxy/aofproxy/internal/resp"
	"github.com/aofproxy/aofproxy/internal/shadow"
)

// This file is what a restore does besides, if the backend is a node of a cluster.

// clusterCommand runs a subcommand of CLUSTER. An error reply is an error.
func (c *Conn) clusterCommand(args ...string) (resp.Reply, error) {
	r, err := c.do(append([]string{"CLUSTER"}, args...)...)
	if err == nil && r.IsError() {
		return nil, refusal("CLUSTER "+args[0], r)
	}
	return r, err
}

// slots returns nil while the cluster is down. Until then a node that has just
// started may not have heard that it was replaced, or that slots have moved.
func (c *Conn) slots() (*slotMap, error) {
	in, err := c.info()
	if err != nil {
		return nil, err
	}
	if err := in.leads(); err != nil {
		return nil, err
	}
	r, err := c.clusterCommand("INFO")
	if err != nil || parseInfo(r.Text())["cluster_state"] != "ok" {
		return nil, err
	}
	if r, err = c.clusterCommand("NODES"); err != nil {
		return nil, err
	}
	return parseSlots(r.Text())
}

func (s *Session) readSlots(ctx context.Context) (slots *slotMap, err error) {
	err = s.data.run(ctx, func(c *Conn) (err error) {
		slots, err = c.slots()
		return err
	})
	return slots, err
}

func (s *Session) awaitCluster(ctx context.Context) (*slotMap, error) {
	for {
		slots, err := s.readSlots(ctx)
		if err != nil || slots != nil {
			return slots, err
		}
		s.waiting.Warn().Msg("waiting for the cluster, since a node takes no keys while it is down")
		if err := sleep(ctx, 2*retryPause); err != nil {
			return nil, err
		}
	}
}

// overtaken returns ErrGone if a change in the cluster explains why a restoring
// command was refused.
func (s *Session) overtaken(ctx context.Context, refused resp.Reply, before *slotMap) error {
	if before == nil || refused == nil {
		return nil
	}
	if Redirected(refused) {
		return fmt.Errorf("%w: the cluster changed during the restore: %s", ErrGone, words(refused))
	}
	// Within a script the refusal has other words.
	now, err := s.readSlots(ctx)
	if err == nil && (now == nil || now.states != before.states || len(now.migrating) > 0) {
		err = fmt.Errorf("%w: the cluster changed during the restore", ErrGone)
	}
	return err
}

// readySlots leaves only keys that the node takes. A migrating slot would answer
// each with ASK, so it is made stable, once a crash can no longer lose its target.
func (r *reconciler) readySlots(ctx context.Context, slots *slotMap) error {
	if err := r.setAsideKeys(ctx, slots.foreignKeys(r.ks)); err != nil || len(slots.migrating) == 0 {
		return err
	}
	targets := map[int]string{}
	maps.Copy(targets, r.store.Migrations())
	maps.Copy(targets, slots.migrating)
	if err := r.store.NoteMigrations(targets); err != nil {
		return err
	}
	return r.data.run(ctx, func(c *Conn) error {
		for slot := range slots.migrating {
			if _, err := c.clusterCommand("SETSLOT", strconv.Itoa(slot), "STABLE"); err != nil {
				return err
			}
		}
		return nil
	})
}

func (r *reconciler) resumeMigrations(ctx context.Context) error {
	if !r.cluster {
		return nil
	}
	for slot, target := range r.store.Migrations() {
		err := r.data.run(ctx, func(c *Conn) error {
			_, err := c.clusterCommand("SETSLOT", strconv.Itoa(slot), "MIGRATING", target)
			return err
		})
		if errors.Is(err, ErrGone) || ctx.Err() != nil {
			return err
		}
		if err != nil {
			r.log.Warn().Err(err).Int("slot", slot).Str("target", target).
				Msg("cannot take up a migration again, and the keys that had moved are out of reach until the slot is set migrating by hand")
		}
	}
	return nil
}

// setAsideKeys moves keys from the keyspace to history/.
func (r *reconciler) setAsideKeys(ctx context.Context, keys []shadow.Key) error {
	if len(keys) == 0 {
		return nil
	}
	lost, slots, now := shadow.New(), map[int]bool{}, r.Now().UnixMilli()
	for _, key := range keys {
		if it, _ := r.ks.Get(key.DB, []byte(key.Name)); it.Deadline == 0 || it.Deadline >= now {
			lost.Put(it)
			slots[Slot(it.Key)] = true
		}
	}
	if n := lost.Stats().Keys; n > 0 {
		path, err := r.store.SetAsideSlots(ctx, lost)
		if err != nil {
			return err
		}
		r.setAside.Add(int64(n))
		r.log.Warn().Int("keys", n).Str("slots", describeSlots(slots)).Str("path", path).
			Msg("the node has lost slots while it was down; their keys are set aside, and leave the log")
	}
	r.ks.ForgetSelect()
	for _, key := range keys {
		r.ks.Drop(key.DB, []byte(key.Name))
	}
	return nil
}

// KeysSetAside counts the keys of lost slots that Reconcile has set aside.
func (s *Session) KeysSetAside() int64 { return s.setAside.Load() }

func describeSlots(slots map[int]bool) string {
	const most = 20
	var names []string
	for _, slot := range slices.Sorted(maps.Keys(slots))[:min(len(slots), most)] {
		names = append(names, strconv.Itoa(slot))
	}
	if len(slots) > most {
		names = append(names, fmt.Sprintf("and %d more", len(slots)-most))
	}
	return strings.Join(names, " ")
}

package backend

import (
	"context"
	"errors"
	"fmt"

	"github.com/aofproxy/aofproxy/internal/shadow"
)

// These serve the tools, which move data without putting a proxy before the server.

// Fill writes the live data of ks into the server, which must be empty.
func (s *Session) Fill(ctx context.Context, ks *shadow.Keyspace, progress Progress) error {
	return s.call(ctx, func(ctx context.Context) error {
		held, err := s.measure(ctx, true)
		if errors.Is(err, ErrReplica) {
			return errors.New("the server is a replica: name its master")
		} else if err != nil {
			return err
		}
		if held.hasData() {
			return fmt.Errorf("the server is not empty: it holds %s", held)
		}
		var slots *slotMap
		if s.cluster {
			if slots, err = s.awaitCluster(ctx); err != nil {
				return err
			}
			if n := len(slots.foreignKeys(ks)); n > 0 || len(slots.migrating) > 0 {
				return fmt.Errorf("the server is a node of a cluster, with %d slots that are migrating, and does not serve %d of the keys: "+
					"restore into a standalone server, and copy from there with redis-cli --cluster import", len(slots.migrating), n)
			}
		}
		_, err = s.push(ctx, ks, unserved, slots, nil, progress)
		return err
	})
}

// Read copies what the server holds, key by key: it is no snapshot.
func (s *Session) Read(ctx context.Context, progress Progress) (*shadow.Keyspace, error) {
	return s.readWith(ctx, func(ks *shadow.Keyspace, c *Conn) error {
		in, err := c.info()
		if err != nil {
			return err
		}
		_, err = copyInto(ks, c, in, progress)
		return err
	})
}

// ReadLibraries returns a keyspace with only the server's function libraries.
func (s *Session) ReadLibraries(ctx context.Context) (*shadow.Keyspace, error) {
	return s.readWith(ctx, copyLibraries)
}

func (s *Session) readWith(ctx context.Context, read func(*shadow.Keyspace, *Conn) error) (ks *shadow.Keyspace, err error) {
	err = s.call(ctx, func(ctx context.Context) error {
		return s.data.run(ctx, func(c *Conn) error {
			ks = shadow.New()
			return read(ks, c)
		})
	})
	return ks, err
}

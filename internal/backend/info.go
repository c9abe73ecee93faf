package backend

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/aofproxy/aofproxy/internal/resp"
)

// info holds the fields of INFO.
type info map[string]string

const (
	fieldChanges = "rdb_changes_since_last_save"
	fieldInput   = "total_net_input_bytes"
	fieldEvicted = "evicted_keys"
)

// infoCommand is the request that Conn.info sends.
var infoCommand = resp.AppendCommand(nil, "INFO")

func (c *Conn) info() (info, error) {
	r, err := c.exchange(infoCommand)
	if err != nil {
		return nil, err
	}
	if r.IsError() {
		return nil, refusal("INFO", r)
	}
	in := parseInfo(r.Text())
	if in["run_id"] == "" {
		return nil, errors.New("the backend's INFO has no run_id, so its restarts could not be noticed: use Redis 7.0 or later, or Valkey")
	}
	return in, nil
}

func parseInfo(text string) info {
	in := info{}
	for line := range strings.Lines(text) {
		if name, value, ok := strings.Cut(strings.TrimSpace(line), ":"); ok {
			in[name] = value
		}
	}
	return in
}

// number returns a counter, or zero if there is none.
func (in info) number(name string) int64 {
	n, _ := strconv.ParseInt(in[name], 10, 64)
	return n
}

// usable says why this backend cannot be served, if it cannot.
func (in info) usable() error {
	// Valkey gives the version of Redis that it is compatible with.
	version := in["redis_version"]
	first, _, _ := strings.Cut(version, ".")
	if major, _ := strconv.Atoi(first); major < 7 {
		return fmt.Errorf("the backend is version %q: use Redis 7.0 or later, or Valkey", version)
	}
	if mode := in.mode(); mode != "standalone" && mode != "cluster" {
		return fmt.Errorf("the backend runs in %s mode, and holds no data: point --backend at a server that does", mode)
	}
	if in["loading"] == "1" {
		return fmt.Errorf("%w: it is loading its own data", errNotNow)
	}
	return nil
}

func (in info) mode() string { return cmp.Or(in["redis_mode"], in["server_mode"], "standalone") }

// leads is usable for work that needs a master.
func (in info) leads() error {
	if in["role"] != "master" {
		return ErrReplica
	}
	return in.usable()
}

// database is a line of INFO's keyspace section. Its counts include keys that
// have expired and are not yet removed.
type database struct {
	index          int
	keys, expiring int64
}

// databases lists those that hold keys, which spares asking CONFIG how many there are.
func (in info) databases() ([]database, error) {
	var all []database
	for name, value := range in {
		digits, ok := strings.CutPrefix(name, "db")
		if !ok {
			continue
		}
		index, err := strconv.Atoi(digits)
		if err != nil {
			continue
		}
		db := database{index: index}
		if _, err := fmt.Sscanf(value, "keys=%d,expires=%d", &db.keys, &db.expiring); err != nil {
			return nil, unexpected("INFO")
		}
		all = append(all, db)
	}
	slices.SortFunc(all, func(a, b database) int { return a.index - b.index })
	return all, nil
}

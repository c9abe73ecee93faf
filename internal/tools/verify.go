package tools

import (
	"context"
	"io"
	"slices"
	"time"

	"github.com/aofproxy/aofproxy/internal/backend"
	"github.com/aofproxy/aofproxy/internal/config"
	"github.com/aofproxy/aofproxy/internal/resp"
	"github.com/aofproxy/aofproxy/internal/shadow"
	"github.com/aofproxy/aofproxy/persist"
)

const (
	// lag is the time that a running proxy gets to log what the backend has done.
	lag = 200 * time.Millisecond
	// A key is reported once it has stood still, and differed, in so many further looks.
	confirmations = 2
	mostLooks     = 5
)

// Verified is the result of Verify.
type Verified struct {
	OK          bool         `json:"ok"`
	LogKeys     int          `json:"log_keys"`
	BackendKeys int          `json:"backend_keys"`
	Differences []difference `json:"differences"`
	// Changing counts the keys that never stood still for long enough to be compared.
	Changing int `json:"changing"`
}

type difference struct {
	DB      int    `json:"db"`
	Key     string `json:"key"`
	Library bool   `json:"library"`
	Kind    string `json:"kind"`
}

var kindNames = map[shadow.DifferenceKind]string{
	shadow.OnlyHere: "only-in-log", shadow.OnlyThere: "only-in-backend",
	shadow.OtherType: "type", shadow.OtherValue: "value", shadow.OtherDeadline: "deadline",
}

// suspect is a difference that writes in progress may explain.
type suspect struct {
	shadow.Difference
	confirmed int
}

// Verify compares the log in dir with a server, while both may be in use.
func Verify(ctx context.Context, dir config.Persistence, server config.Endpoint, progress Progress) (*Verified, error) {
	session, err := connect(ctx, server)
	if err != nil {
		return nil, err
	}
	defer session.Close()
	reading, err := readSound(ctx, dir, persist.ReadOptions{Progress: progress.of("reading the log")})
	if err != nil {
		return nil, err
	}
	held, err := session.Read(ctx, func(_ string, done, total int64) { progress("reading the backend", done, total) })
	if err != nil {
		return nil, err
	}
	now := session.Now().UnixMilli()
	v := &Verified{Differences: []difference{}}
	v.LogKeys, _ = reading.Keyspace.Live(now)
	v.BackendKeys, _ = held.Live(now)
	var suspects []suspect
	for _, d := range reading.Keyspace.Compare(held, now) {
		suspects = append(suspects, suspect{Difference: d})
	}

	unsettled := func(s suspect) bool { return s.confirmed < confirmations }
	for look := 0; look < mostLooks && slices.ContainsFunc(suspects, unsettled); look++ {
		if suspects, err = lookAgain(ctx, dir, session, suspects, progress); err != nil {
			return nil, err
		}
	}
	for _, s := range suspects {
		if unsettled(s) {
			v.Changing++
		} else {
			v.Differences = append(v.Differences, difference{s.DB, s.Name, s.Library, kindNames[s.Kind]})
		}
	}
	v.OK = len(v.Differences) == 0
	return v, nil
}

// lookAgain reads the log between two readings of the suspects, and returns
// those that agree with neither.
func lookAgain(ctx context.Context, dir config.Persistence, session *backend.Session, suspects []suspect, progress Progress) ([]suspect, error) {
	keys := make([]shadow.Key, len(suspects))
	written := map[string]bool{}
	for i, s := range suspects {
		keys[i], written[s.Name] = s.Key, false
	}
	began := time.Now().Add(-lag)
	before, err := session.Reread(ctx, keys)
	if err != nil {
		return nil, err
	}
	time.Sleep(lag)
	// A value may have gone and come back, which only the log's times show.
	var allWritten bool
	reading, err := readSound(ctx, dir, persist.ReadOptions{Progress: progress.of("looking again"), Visit: func(args [][]byte, at time.Time) {
		if at.Before(began) {
			return
		}
		allWritten = allWritten || slices.ContainsFunc([]string{"flushall", "flushdb", "swapdb", "function"}, func(name string) bool { return resp.Is(args[0], name) })
		for _, arg := range args[1:] {
			if _, isSuspect := written[string(arg)]; isSuspect {
				written[string(arg)] = true
			}
		}
	}})
	if err != nil {
		return nil, err
	}
	after, err := session.Reread(ctx, keys)
	if err != nil {
		return nil, err
	}
	libraries, err := session.ReadLibraries(ctx)
	if err != nil {
		return nil, err
	}
	differentLibraries := reading.Keyspace.CompareLibraries(libraries)

	var left []suspect
	now := session.Now().UnixMilli()
	for i, s := range suspects {
		stood := !allWritten && !written[s.Name]
		if s.Library {
			if !slices.Contains(differentLibraries, s.Difference) {
				continue
			}
		} else {
			logged, _ := reading.Keyspace.Get(s.DB, []byte(s.Name))
			if s.Kind = logged.Differs(after[i], now); s.Kind == "" || logged.Differs(before[i], now) == "" {
				continue
			}
			stood = stood && after[i].Differs(before[i], now) == ""
		}
		if stood {
			s.confirmed++
		}
		left = append(left, s)
	}
	return left, nil
}

// Clean implements Result.
func (v *Verified) Clean() bool { return v.OK }

// WriteText implements Result.
func (v *Verified) WriteText(w io.Writer) {
	for _, d := range v.Differences {
		if d.Library {
			printf(w, "%-16s library %q", d.Kind, d.Key)
		} else {
			printf(w, "%-16s db %d key %q", d.Kind, d.DB, d.Key)
		}
	}
	printf(w, "the log holds %d keys and the backend %d; %d differ", v.LogKeys, v.BackendKeys, len(v.Differences))
	if v.Changing > 0 {
		printf(w, "%d keys kept changing and could not be compared", v.Changing)
	}
}

package shadow

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/aofproxy/aofproxy/internal/command"
	"github.com/aofproxy/aofproxy/internal/redistest"
	"github.com/aofproxy/aofproxy/internal/resp"
	"github.com/aofproxy/aofproxy/internal/traffic"
)

var seeds = flag.Int("seeds", 1, "the number of seeds for each differential test")

const databases = 3

// A rig sends traffic to a real server and mirrors it.
type rig struct {
	t              *testing.T
	client, reader *redistest.Client
	rng            *rand.Rand
	traffic        *traffic.Generator
	fieldTTLs      bool
	db             int
	k              *Keyspace
	log            []byte
	wanted         func(words []string) bool // if set, it picks from the traffic
}

func newRig(t *testing.T, seed uint64, protocol string, o traffic.Options) *rig {
	server := redistest.Start(t)
	reader := server.Client(t)
	o.FieldTTLs = o.FieldTTLs && reader.HasFieldTTLs()
	r := &rig{
		t: t, client: server.Client(t), reader: reader, rng: rand.New(rand.NewPCG(seed, 1)),
		traffic: traffic.New(seed, o), fieldTTLs: o.FieldTTLs, k: newDecoding(),
	}
	r.k.SetVersion(r.client.Must("HELLO", protocol).Field("version").Text())
	return r
}

// blockingTwin returns the form of a pop that would wait, or nil.
func blockingTwin(words []string) []string {
	switch name := strings.ToUpper(words[0]); name {
	case "LPOP", "RPOP", "ZPOPMIN", "ZPOPMAX":
		return []string{"B" + name, "absent", words[1], "0"}
	case "LMOVE", "RPOPLPUSH":
		return slices.Concat([]string{"B" + name}, words[1:], []string{"0"})
	case "LMPOP", "ZMPOP":
		return slices.Concat([]string{"B" + name, "0"}, words[1:])
	}
	return nil
}

// send executes the next command. The spec is nil for a read.
func (r *rig) send() (spec *command.Spec, args [][]byte, reply resp.Reply, f Flight) {
	if r.rng.IntN(40) == 0 {
		r.db = r.rng.IntN(databases)
		r.client.Must("SELECT", strconv.Itoa(r.db))
	}
	words := r.traffic.Next()
	for r.wanted != nil && !r.wanted(words) {
		words = r.traffic.Next()
	}
	f.Sent = time.Now().UnixMilli()
	if twin := blockingTwin(words); twin != nil && r.rng.IntN(3) == 0 {
		// Inside a transaction it does not wait.
		words = twin
		r.client.Must("MULTI")
		r.client.Must(words...)
		reply = r.client.Must("EXEC").At(0)
	} else {
		reply = r.client.Do(words...)
	}
	f.Answered = time.Now().UnixMilli()
	args = toArgs(words...)
	if spec = command.Lookup(args); spec.Route == command.Read {
		spec = nil
	}
	return spec, args, reply, f
}

// apply mirrors a command, and measures a stream as the proxy does.
func (r *rig) apply(k *Keyspace, spec *command.Spec, args [][]byte, reply resp.Reply, f Flight) Outcome {
	outcome := k.Apply(r.db, spec, args, reply, f)
	if spec.Name == "xadd" && slices.Contains(toWords(args), "~") {
		k.Measure(r.db, args[1], r.client.Do("XLEN", string(args[1])))
	}
	return outcome
}

func (r *rig) settle() {
	if r.k.InDoubt() {
		r.k.Settle(reread(r.reader, r.k.Doubted()))
	}
	r.log = append(r.log, r.k.Records()...)
}

// check compares the server with the shadow and with the log, in every way of loading it.
func (r *rig) check() {
	r.t.Helper()
	replayed := New()
	replayRecords(r.t, replayed.Replayer(), r.log)
	requireSame(r.t, "the replayed log against the shadow", contents(r.k), contents(replayed))
	want := r.reader.Dump()
	for what, got := range map[string]redistest.Contents{
		"the shadow":                   contents(r.k),
		"a server that loaded the log": loadedByServer(r.t, r.log),
		"a server that loaded a base":  loadedByServer(r.t, rewritten(r.k)),
	} {
		if diff := redistest.Diff(want, got); diff != "" {
			r.t.Fatalf("%s differs from the server:\n%s", what, diff)
		}
	}
}

// touched returns what a command's keys hold, in every database.
func touched(k *Keyspace, spec *command.Spec, args [][]byte) (items []Item) {
	keys := spec.Keys(args, nil)
	if len(keys) == 0 {
		return allItems(k)
	}
	for db := range databases {
		for _, key := range keys {
			it, _ := k.Get(db, key)
			items = append(items, it)
		}
	}
	return items
}

func sameItem(a, b Item) bool {
	return a.DB == b.DB && string(a.Key) == string(b.Key) && a.Deadline == b.Deadline && a.Value.Equal(b.Value)
}

func TestMirrorsAgreeWithAServer(t *testing.T) {
	dirty := map[string]bool{}
	for seed := range uint64(2 * *seeds) {
		protocol := strconv.Itoa(2 + int(seed%2))
		t.Run(fmt.Sprintf("seed %d, RESP%s", seed, protocol), func(t *testing.T) {
			r := newRig(t, seed, protocol, traffic.Options{Keys: 4, Databases: databases, FieldTTLs: true})
			for _, m := range fieldMirrors {
				dirty[m.name] = dirty[m.name] || !r.fieldTTLs
			}
			// The witness gets the commands as they were sent, and takes no part in the
			// log, so looking at it freezes nothing in the shadow under test.
			witness := newDecoding()
			witness.idleConsumers = r.k.idleConsumers
			for step := range 8000 {
				spec, args, reply, f := r.send()
				if spec == nil {
					continue
				}
				before := touched(witness, spec, args)
				r.apply(witness, spec, args, reply, f)
				witness.Settle(reread(r.reader, witness.Doubted()))
				witness.Records()
				changed := !slices.EqualFunc(before, touched(witness, spec, args), sameItem)

				outcome := r.apply(r.k, spec, args, reply, f)
				if outcome == Doubted && f.Answered-f.Sent > MaxSlack {
					r.settle() // a stalled machine, not a wrong mirror
					continue
				}
				records := r.k.Records()
				if outcome == Doubted || (outcome == Dirty) != changed || (len(records) > 0) != changed {
					t.Fatalf("step %d: %.60q gave %.200q: outcome %d, changed %v, records %.200q, doubts %v",
						step, args, reply, outcome, changed, records, r.k.Stats().Doubts)
				}
				dirty[spec.Name] = dirty[spec.Name] || changed
				if r.log = append(r.log, records...); step%1000 == 0 {
					if diff := redistest.Diff(r.reader.Dump(), contents(r.k)); diff != "" {
						t.Fatalf("step %d:\n%s", step, diff)
					}
				}
			}
			r.check()
		})
	}
	for _, spec := range command.All() {
		rare := strings.HasPrefix(spec.Name, "function") || strings.HasPrefix(spec.Name, "flush")
		if Mirrors(spec) && !rare && !dirty[spec.Name] && !t.Failed() {
			t.Errorf("the traffic had no %s that changed anything", spec.Name)
		}
	}
}

func TestShortTTLsLeaveTheLogExact(t *testing.T) {
	for seed := range uint64(*seeds) {
		r := newRig(t, seed, "2", traffic.Options{Keys: 2, Databases: databases, ShortTTLs: true, FieldTTLs: true})
		var latest int64
		for step := range 6000 {
			spec, args, reply, f := r.send()
			if spec == nil {
				continue
			}
			// A flight may be any span around the execution, and wide ones overlap more.
			f.Sent -= r.rng.Int64N(3)
			latest = max(latest, f.Answered+r.rng.Int64N(3))
			f.Answered = latest
			r.apply(r.k, spec, args, reply, f)
			if step%50 == 0 {
				r.k.Expire(f.Sent - 3)
			}
			if r.rng.IntN(4) == 0 { // else doubt gets time to spread
				r.settle()
			}
		}
		r.settle()
		stats := r.k.Stats()
		if stats.Doubts[Contradiction] > 0 || stats.Doubts[Unmirrored] > 0 || stats.Expired == 0 {
			t.Fatalf("seed %d: %+v", seed, stats)
		}
		r.check()
	}
}

// Replay must do without a reply what Apply does with one.
func TestReplayAgreesWithAServerOnCommandsAsSent(t *testing.T) {
	r := newRig(t, 7, "2", traffic.Options{Keys: 4, Databases: databases})
	replayer := r.k.Replayer()
	for step := range 5000 {
		spec, args, reply, f := r.send()
		if spec == nil || reply.IsError() {
			continue
		}
		mustReplay(t, replayer, "select", strconv.Itoa(r.db))
		err := replayer.Replay(args, f.Answered)
		if err != nil && spec.Name != "spop" && !slices.Contains(toWords(args), "~") {
			t.Fatalf("step %d: %.60q: %v", step, args, err)
		}
		// Chance, the clock and the width of a long double are beyond a replay.
		keys := spec.Keys(args, nil)
		if len(keys) == 0 {
			continue
		}
		it, _ := r.k.Get(r.db, keys[0])
		if err != nil || it.Deadline != 0 || strings.HasSuffix(spec.Name, "byfloat") && runtime.GOARCH != "amd64" {
			held := reread(r.reader, []Key{{r.db, string(keys[0])}})[0]
			if err == nil && it.Deadline > f.Answered && runtime.GOARCH == "amd64" {
				held.Value = it.Value
			}
			r.k.Put(held)
		}
		if step%1000 == 0 {
			requireSame(t, fmt.Sprint("step ", step), r.reader.Dump(), contents(r.k))
		}
	}
	requireSame(t, "at the end", r.reader.Dump(), contents(r.k))
	if records := r.k.Records(); len(records) > 0 {
		t.Fatalf("a replay gave records: %.80q", records)
	}
}

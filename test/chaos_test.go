package test

import (
	"cmp"
	"fmt"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/aofproxy/aofproxy/internal/redistest"
	"github.com/aofproxy/aofproxy/internal/resp"
)

const (
	// ballastKeys makes rewrites, restores and adoption last long enough to aim at.
	ballastKeys = 2000
	// spareKills is how many more kills a policy gets for phases that it has missed.
	spareKills = 60
	// keptRounds is for how many rounds the keys of a round must stay as it left them.
	keptRounds = 20
)

// phase is what the proxy is doing when a kill lands.
type phase string

const (
	inService  phase = "serving"
	inRewrite  phase = "rewrite"
	inRestore  phase = "restore"
	inAdoption phase = "adopt"
	// inOther is a blind kill during a start, or one that came too late for its phase.
	inOther phase = "other"
)

// endings has the line that the proxy logs at the end of each phase that is aimed at.
var endings = map[phase]string{
	inRewrite:  "rewrote the log",
	inRestore:  "restored the log into the backend",
	inAdoption: "adopted the backend's data",
}

var victimNames = map[victims]string{{proxy: true}: "proxy", {backend: true}: "backend", {true, true}: "both"}

// chaosCounts maps what happened to how often.
type chaosCounts map[string]int64

func (c chaosCounts) String() string {
	var b strings.Builder
	for _, name := range slices.Sorted(maps.Keys(c)) {
		fmt.Fprintf(&b, "\n%9d %s", c[name], name)
	}
	return b.String()
}

// chaos is one deployment that is killed again and again.
type chaos struct {
	*proxy
	backend *redistest.Server
	dice    *rand.Rand
	counts  chaosCounts
	// reach bounds the delay between the start of a phase and the kill. It grows at
	// a hit and shrinks at a miss, so kills cover the phase on a machine of any speed.
	reach map[phase]time.Duration
	// settled has the keys of recent rounds as each round left them, in MGET's reply.
	settled []settledRound
}

type settledRound struct {
	keys   []string
	values string
}

func numberFromEnv(t *testing.T, name, preset string) uint64 {
	t.Helper()
	n, err := strconv.ParseUint(cmp.Or(os.Getenv(name), preset), 10, 63)
	if err != nil {
		t.Fatalf("%s must be a whole number: %v", name, err)
	}
	return n
}

// TestChaos shares CHAOS_KILLS kills among the fsync policies. Killing both
// processes at once counts as one. CHAOS_SEED fixes the choices of each round,
// though not the instants at which the kills land.
func TestChaos(t *testing.T) {
	t.Parallel()
	kills, seed := numberFromEnv(t, "CHAOS_KILLS", "36"), numberFromEnv(t, "CHAOS_SEED", "1")
	var mu sync.Mutex
	total := chaosCounts{}
	t.Cleanup(func() { t.Logf("seed %d, all policies:%v", seed, total) })
	underEachPolicy(t, func(t *testing.T, policy string, nth uint64) {
		x := &chaos{counts: chaosCounts{}, reach: map[phase]time.Duration{}}
		for aim := range endings {
			x.reach[aim] = 4 * time.Millisecond
		}
		defer func() {
			t.Logf("seed %d, appendfsync %s:%v", seed, policy, x.counts)
			mu.Lock()
			defer mu.Unlock()
			for name, n := range x.counts {
				total[name] += n
			}
		}()
		x.proxy, x.backend = startPair(t, "--appendfsync", policy)
		x.run(int64((kills+3-nth)/3), rand.New(rand.NewPCG(seed, nth)))
	})
}

func (x *chaos) run(kills int64, seeds *rand.Rand) {
	c := x.client()
	c.Must("FUNCTION", "LOAD", pairLibrary)
	var pipeline []byte
	for i := range ballastKeys {
		pipeline = resp.AppendCommand(pipeline, "RPUSH", fmt.Sprint("ballast:", i), "a", "b", fmt.Sprintf("%0100d", i))
	}
	c.SendRaw(string(pipeline))
	for range ballastKeys {
		equal(x.t, "RPUSH", c.Receive().Text(), "3")
	}
	want := redistest.Dump(x.t, x.backend.Addr)

	for round := 0; x.counts["kills"] < kills || len(x.missed()) > 0; round++ {
		if x.counts["kills"] >= kills+spareKills {
			x.t.Fatalf("no kill landed in %q", x.missed())
		}
		x.dice = rand.New(rand.NewPCG(seeds.Uint64(), 0))
		x.round(round, kills)
	}

	got := redistest.Dump(x.t, x.backend.Addr)
	x.expectLogHolds(got)
	for _, old := range x.settled {
		for _, key := range old.keys {
			delete(got, "0 "+key)
		}
	}
	sameData(x.t, "what no round wrote to has changed", want, got)
}

func (x *chaos) missed() []phase {
	return slices.DeleteFunc([]phase{inService, inRewrite, inRestore, inAdoption}, func(in phase) bool {
		return x.counts["kills in phase "+string(in)] > 0
	})
}

// round puts new cells through a crash, and up to two more on the way back.
func (x *chaos) round(round int, quota int64) {
	w := startCrowd(x.proxy, newCells(round), x.dice.Uint64())
	defer w.stop()
	x.awaitAnswers(w, 50+x.dice.Int64N(200))

	// Rounds take turns, so that a short run has every kind. Adoption follows the
	// death of the proxy alone, and a restore that of the backend.
	v, more := x.anyVictims(), x.dice.IntN(2)
	switch round % 4 {
	case 0:
		v, more = victims{proxy: true}, 1+more
	case 1:
		v, more = victims{proxy: x.dice.IntN(2) == 0, backend: true}, 1+more
	default:
		more = 0
	}
	if round%4 == 2 || x.dice.IntN(4) == 0 {
		mark, c := len(x.output()), x.client()
		c.Must("BGREWRITEAOF")
		c.Close()
		x.strike(v, x.watchFor(mark, endings[inRewrite]), mark)
	} else {
		x.strike(v, inService, 0)
	}
	mark := x.relaunch(v)
	for ; more > 0 && (x.counts["kills"] < quota || len(x.missed()) > 0); more-- {
		v = x.anyVictims()
		in, blind, delay := inOther, x.dice.IntN(6) == 0, x.dice.Int64N(int64(30*time.Millisecond))
		if blind {
			time.Sleep(time.Duration(delay))
		} else {
			in = x.watchFor(mark, endings[inRestore], endings[inAdoption])
		}
		x.strike(v, in, mark)
		mark = x.relaunch(v)
	}

	x.awaitReady()
	x.awaitAnswers(w, 100)
	w.stop()
	x.expectLinearizable(round, w)
	x.expectSettledKeys(w.cells)
	x.expectNoLeftovers()
}

func (x *chaos) anyVictims() victims {
	return pick(x.dice, victims{proxy: true}, victims{backend: true}, victims{true, true})
}

func (x *chaos) awaitAnswers(w *crowd, n int64) {
	n += w.answered.Load()
	x.await("the clients are served", func() bool {
		if x.t.Failed() {
			x.t.FailNow()
		}
		return w.answered.Load() >= n
	})
}

// watchFor returns the phase that INFO first shows, or inOther if one of the
// lines in ends is logged after mark before that. It polls faster than await,
// since a phase may take only milliseconds.
func (x *chaos) watchFor(mark int, ends ...string) phase {
	var c *redistest.Client
	hangUp := func() {
		if c != nil {
			c.Close()
			c = nil
		}
	}
	defer hangUp()
	for deadline := time.Now().Add(redistest.Patience); x.running() && time.Now().Before(deadline); time.Sleep(200 * time.Microsecond) {
		logged := x.output()[mark:]
		if slices.ContainsFunc(ends, func(end string) bool { return strings.Contains(logged, end) }) {
			return inOther
		}
		if c == nil {
			c, _ = redistest.Connect(x.t, x.addr)
			continue
		}
		info, err := c.Try("INFO", "persistence")
		if err != nil {
			hangUp()
			continue
		}
		for in, sign := range map[phase]string{
			inRewrite: "aof_rewrite_in_progress:1", inRestore: "loading_phase:restore", inAdoption: "loading_phase:adopt",
		} {
			if slices.Contains(ends, endings[in]) && strings.Contains(info.Text(), sign) {
				return in
			}
		}
	}
	x.t.Fatalf("the proxy (running: %v) logged none of %q", x.running(), ends)
	return inOther
}

// strike kills v. The kill counts for a phase only if that was seen to have
// begun, and its end is still not logged after mark once the victims are dead.
func (x *chaos) strike(v victims, in phase, mark int) {
	time.Sleep(time.Duration(x.dice.Float64() * float64(x.reach[in])))
	if !x.running() {
		x.t.Fatalf("the proxy ended by itself: %v", x.cmd.ProcessState)
	}
	if backendFirst := x.dice.IntN(2) == 0; v.backend && backendFirst {
		x.backend.Signal(syscall.SIGKILL)
	}
	if v.proxy {
		x.kill()
		if x.cmd.ProcessState.Exited() {
			x.t.Fatalf("the proxy ended by itself: %v", x.cmd.ProcessState)
		}
	}
	if v.backend {
		x.backend.Kill()
	}
	if ending, aimed := endings[in]; aimed && strings.Contains(x.output()[mark:], ending) {
		x.reach[in] /= 2
		in = inOther
	} else if aimed {
		x.reach[in] += x.reach[in]/4 + 100*time.Microsecond
	}
	x.counts["kills"]++
	x.counts["kills of "+victimNames[v]]++
	x.counts["kills in phase "+string(in)]++
}

// relaunch starts v again without waiting for service, and returns the place in
// the proxy's output at which the recovery begins.
func (x *chaos) relaunch(v victims) (mark int) {
	if !v.proxy {
		x.await("the proxy has lost its backend", func() bool {
			_, page := x.get("/metrics")
			return strings.Contains(page, "\naofproxy_backend_up 0")
		})
		mark = len(x.output())
	}
	if v.backend {
		x.backend.Restart()
	}
	if v.proxy {
		x.launch()
	}
	return mark
}

func (x *chaos) expectLinearizable(round int, w *crowd) {
	c := x.client()
	defer c.Close()
	for at, cell := range w.cells {
		check(x.t, w.perform(c, at, cellOp{}, x.dice))
		history := w.histories[at]
		if s := history[len(history)-1].reply; cell.counts && cell.appends && s.count != int64(strings.Count(s.text, ";")) {
			x.t.Errorf("round %d: a transaction or script is half there: %s is %d, and %s is %q", round, cell.countKey, s.count, cell.textKey, s.text)
		}
		if verdict := judge(history); verdict != porcupine.Ok {
			x.t.Fatalf("round %d: the verdict on %+v is %s:\n%s", round, cell, verdict, describeHistory(history))
		}
		x.counts["histories checked"]++
	}
	x.counts["operations answered"] += w.answered.Load()
	x.counts["writes unanswered"] += w.unanswered.Load()
}

// expectSettledKeys checks that the crashes of this round did nothing to the
// cells of earlier ones, and adds its own.
func (x *chaos) expectSettledKeys(cells []cell) {
	c := x.client()
	defer c.Close()
	values := func(keys []string) string { return c.Must(append([]string{"MGET"}, keys...)...).String() }
	for _, old := range x.settled {
		equal(x.t, fmt.Sprint(old.keys), values(old.keys), old.values)
	}
	var keys []string
	for _, cell := range cells {
		keys = append(keys, cell.countKey, cell.textKey)
	}
	if x.settled = append(x.settled, settledRound{keys, values(keys)}); len(x.settled) > keptRounds {
		c.Must(append([]string{"DEL"}, x.settled[0].keys...)...)
		x.settled = x.settled[1:]
	}
}

// expectNoLeftovers checks that no temporary file stays, nor any in the log's
// folder that is not part of the log.
func (x *chaos) expectNoLeftovers() {
	var strays []string
	defer func() {
		if len(strays) > 0 {
			x.t.Errorf("left over: %q", strays)
		}
	}()
	x.await("no temporary file is left", func() bool {
		strays = nil
		log := slices.Concat(x.parts("b"), x.parts("i"),
			[]string{filepath.Join(x.logDir(), manifestName), filepath.Join(x.logDir(), "appendonly.aof.binding")})
		err := filepath.WalkDir(x.dir, func(path string, _ fs.DirEntry, err error) error {
			if strings.HasPrefix(filepath.Base(path), "temp-") || filepath.Dir(path) == x.logDir() && !slices.Contains(log, path) {
				strays = append(strays, path)
			}
			return err
		})
		return err == nil && len(strays) == 0
	})
}

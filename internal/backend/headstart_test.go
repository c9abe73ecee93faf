package backend

import (
	"bytes"
	"fmt"
	"strings"
	"testing"

	"github.com/aofproxy/aofproxy/internal/config"
	"github.com/aofproxy/aofproxy/internal/redistest"
	"github.com/aofproxy/aofproxy/internal/shadow"
)

// slowLog is a Loading that stays at each stage for long enough to hand it all over.
type slowLog struct {
	*notebook
	t      *testing.T
	ks     *shadow.Keyspace
	stages [][]string
	visits int
}

func newSlowLog(t *testing.T, ks *shadow.Keyspace, stages ...[]string) *slowLog {
	return &slowLog{notebook: &notebook{exists: true, runID: "earlier"}, t: t, ks: ks, stages: stages}
}

func (l *slowLog) BindAhead(runID string) (func() error, error) {
	return func() error { return l.Bind("earlier", false) }, l.Bind(runID, true)
}

func (l *slowLog) Visit(fn func(*shadow.Keyspace)) bool {
	const visitsPerStage = 40
	if l.visits++; l.visits%visitsPerStage == 0 {
		if len(l.stages) == 0 {
			return false
		}
		l.loadStage()
	}
	fn(l.ks)
	return true
}

func (l *slowLog) loadStage() {
	r := l.ks.Replayer()
	for _, command := range l.stages[0] {
		succeeds(l.t, r.Replay(bytes.Fields([]byte(command)), 0))
	}
	l.stages = l.stages[1:]
}

// restore gives a head start, loads last, and checks the server against a plain restore.
func (l *slowLog) restore(server *redistest.Server, last ...string) (early int) {
	t := l.t
	t.Helper()
	s := sessionOn(t, server)
	s.HeadStart(patient(t), l)
	if s.headStart == nil {
		t.Fatal("there was no head start")
	}
	early = s.headStart.given
	for l.stages = append(l.stages, last); len(l.stages) > 0; {
		l.loadStage()
	}
	_, err := s.Reconcile(patient(t), l, l.ks, config.ConflictRefuse, nil)
	succeeds(t, err)
	l.want(t, began, began, bound)

	got, err := s.Read(patient(t), func(string, int64, int64) {})
	succeeds(t, err)
	if differences := l.ks.Compare(got, s.Now().UnixMilli()); len(differences) > 0 {
		t.Errorf("the server differs from the log: %.5v", differences)
	}
	return early
}

// enough is the number of strings of 1 KB that earn a head start.
const enough = 2200

func TestAHeadStartFollowsTheLoader(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	log := newSlowLog(t, manyStrings(enough, 1000),
		[]string{"RPUSH list a b", "SET retyped v", "RPUSH flattened a", "SET ends v", "SET timed v", "SET again v", "SELECT 3", "SADD set a", "SET gone v"},
		[]string{"LPOP list", "DEL retyped", "SADD retyped a", "SET flattened v", "PEXPIREAT ends 1", "SET timed w PXAT 9000000000000", "DEL again", "SELECT 3", "DEL gone"},
		[]string{"SADD retyped b", "RPUSH again a", "RENAME key:1 renamed", "SELECT 3", "MOVE set 4"})
	early := log.restore(server, "SET key:2 late", "DEL key:3", "PERSIST timed", "RPUSH again b")
	c := server.Client(t)
	if early < enough || c.Info("cmdstat_flushall") != "" {
		t.Errorf("%d keys came early:\n%s", early, c.Must("INFO", "commandstats").Text())
	}
}

func TestAHeadStartIsTakenBackAfterAFlush(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	newSlowLog(t, manyStrings(enough, 1000), []string{"FLUSHDB", "SET k v"}).restore(server)
	if server.Client(t).Info("cmdstat_flushall") == "" {
		t.Error("the backend was not emptied")
	}
}

func TestAHeadStartLeavesRoomForTheRest(t *testing.T) {
	t.Parallel()
	const keys = 12_000
	var deletions []string
	for i := range keys * 2 / 3 {
		deletions = append(deletions, fmt.Sprint("DEL key:", i))
	}
	for _, policy := range []string{"allkeys-random", "noeviction"} {
		// All the keys would not fit, and those that stay do.
		server := redistest.Start(t, "--maxmemory", "10mb", "--maxmemory-policy", policy)
		early := newSlowLog(t, manyStrings(keys, 1000)).restore(server, deletions...)
		if c := server.Client(t); early < keys/6 || early > keys/2 || c.Info("cmdstat_flushall") != "" {
			t.Errorf("%s: %d keys came early:\n%s", policy, early, c.Must("INFO", "commandstats").Text())
		}
	}
}

func TestAHeadStartThatEvictsIsTakenBack(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t, "--maxmemory", "10mb", "--maxmemory-policy", "allkeys-random")
	// One key takes more than the half that is left.
	log := newSlowLog(t, manyStrings(enough, 1000), []string{"RPUSH large" + strings.Repeat(" "+strings.Repeat("v", 1000), 7500)})
	log.restore(server, "DEL large")
	if c := server.Client(t); c.Info("evicted_keys") == "0" || c.Info("cmdstat_flushall") == "" {
		t.Errorf("it did fit:\n%s", c.Must("INFO").Text())
	}
}

func TestAHeadStartThatIsRefusedEndsTheSession(t *testing.T) {
	t.Parallel()
	s, _ := connectTo(t, limited(t, redistest.Start(t), "-mset"))
	log := newSlowLog(t, manyStrings(enough, 1000))
	s.HeadStart(patient(t), log)
	_, err := s.Reconcile(patient(t), log, log.ks, config.ConflictRefuse, nil)
	if wantGone(t, err); !strings.Contains(err.Error(), "NOPERM") {
		t.Errorf("the cause is not named: %v", err)
	}
	log.want(t, began)
}

func TestAHeadStartIsUndone(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	s, c, log := sessionOn(t, server), server.Client(t), newSlowLog(t, manyStrings(enough, 1000))
	s.HeadStart(patient(t), log)
	if n, _ := c.Must("DBSIZE").Int(); n != enough {
		t.Fatalf("%d keys came early", n)
	}
	s.UndoHeadStart()
	if n, _ := c.Must("DBSIZE").Int(); n != 0 || log.runID != "earlier" || log.restoring {
		t.Errorf("%d keys are left, and the log is %+v", n, *log.notebook)
	}
}

func TestLittleDataGetsNoHeadStart(t *testing.T) {
	t.Parallel()
	log := newSlowLog(t, manyStrings(100, 1000))
	sessionOn(t, redistest.Start(t)).HeadStart(patient(t), log)
	log.want(t)
}

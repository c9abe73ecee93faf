package backend

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/aofproxy/aofproxy/internal/config"
	"github.com/aofproxy/aofproxy/internal/redistest"
	"github.com/aofproxy/aofproxy/internal/shadow"
)

// manyLists gives lists that each take several commands to restore.
func manyLists(n int, deadline int64) *shadow.Keyspace {
	ks := shadow.New()
	for i := range n {
		list := shadow.NewBuilder(shadow.List)
		for range listLength {
			list.Add([]byte(strings.Repeat("x", 100)))
		}
		ks.Put(shadow.Item{Key: fmt.Append(nil, "list:", i), Value: list.Value(), Deadline: deadline})
	}
	return ks
}

const listLength = 640

func TestATooSmallBackendSaysSoUnderEveryPolicy(t *testing.T) {
	ks := manyLists(100, time.Now().Add(time.Hour).UnixMilli())
	for policy := range strings.FieldsSeq("noeviction allkeys-lru allkeys-lfu allkeys-random volatile-lru volatile-lfu volatile-random volatile-ttl") {
		s := sessionOn(t, redistest.Start(t, "--maxmemory", "3mb", "--maxmemory-policy", policy))
		_, err := s.Reconcile(patient(t), &notebook{exists: true}, ks, config.ConflictRefuse, nil)
		wantFatal(t, err, "too small", "maxmemory")
	}
}

func TestHalfRestoredKeysAreRemoved(t *testing.T) {
	server := redistest.Start(t)
	s, ks, c := sessionOn(t, server), manyLists(8, 0), server.Client(t)
	if _, err := s.Reconcile(patient(t), &notebook{exists: true}, ks, config.ConflictRefuse, nil); err != nil {
		t.Fatal(err)
	}
	// This is what an eviction after the first command leaves.
	c.Must("LPOP", "list:3", "64")
	if err := s.data.run(patient(t), func(c *Conn) error { return s.acceptEvictions(c, ks, 1, 8) }); err != nil {
		t.Fatal(err)
	}
	if keys, _ := c.Must("DBSIZE").Int(); keys != 7 || c.Must("TYPE", "list:3").Text() != "none" {
		t.Errorf("%d keys are left, and the remnant is a %s", keys, c.Must("TYPE", "list:3").Text())
	}
}

func TestTheAuditorAnswersOnlyForItsOwnMaster(t *testing.T) {
	server := redistest.Start(t)
	a, ks := sessionOn(t, server).Auditor(), manyLists(1, 0)
	beliefs := []shadow.Belief{ks.Believes(shadow.Key{Name: "list:0"}, false)}
	if verdicts, err := a.Compare(patient(t), beliefs, Scrutiny{}); err != nil || verdicts[0] != Missing {
		t.Fatalf("got %v, %v", verdicts, err)
	}
	host, port, _ := strings.Cut(redistest.Start(t).Addr, ":")
	server.Client(t).Must("REPLICAOF", host, port)
	_, err := a.Vitals(patient(t))
	wantGone(t, err)
	server.Restart()
	_, err = a.Compare(patient(t), beliefs, Scrutiny{})
	wantGone(t, err)
}

func TestIdleTimesPickTheValuesToRead(t *testing.T) {
	server := redistest.Start(t)
	a, ks, c := sessionOn(t, server).Auditor(), shadow.New(), server.Client(t)
	c.Must("SET", "fresh", "new")
	c.Must("RESTORE", "idle", "0", c.Must("DUMP", "fresh").Text(), "IDLETIME", "1000")
	var beliefs []shadow.Belief
	for _, name := range []string{"fresh", "idle"} {
		ks.Put(stringItem(0, name, "old"))
		beliefs = append(beliefs, ks.Believes(shadow.Key{Name: name}, true))
	}
	verdicts, err := a.Compare(patient(t), beliefs, Scrutiny{TouchedSince: time.Now()})
	if err != nil || verdicts[0] != OtherValue || verdicts[1] != Same {
		t.Errorf("got %v, %v", verdicts, err)
	}
	if idle, _ := c.Must("OBJECT", "IDLETIME", "idle").Int(); idle < 999 {
		t.Errorf("the idle key's age is now %d", idle)
	}
}

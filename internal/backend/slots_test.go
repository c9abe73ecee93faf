package backend

import (
	"maps"
	"math/rand/v2"
	"testing"

	"github.com/aofproxy/aofproxy/internal/redistest"
)

func TestSlotIsTheServers(t *testing.T) {
	t.Parallel()
	c := redistest.Start(t, "--cluster-enabled", "yes", "--cluster-port", portOf(redistest.FreeAddr(t))).Client(t)
	dice := rand.New(rand.NewPCG(1, 1))
	for range 2000 {
		key := make([]byte, dice.IntN(9))
		for i := range key {
			key[i] = "{}ab\x00\xff"[dice.IntN(6)]
		}
		if want, _ := c.Must("CLUSTER", "KEYSLOT", string(key)).Int(); Slot(key) != int(want) {
			t.Fatalf("%q is in slot %d, want %d", key, Slot(key), want)
		}
	}
}

func TestParseSlots(t *testing.T) {
	const other, myself = "aa 127.0.0.1:1@2 master - 0 0 1 connected 10-16383\n", "bb 127.0.0.1:3@4 myself,master - 0 0 2 connected "
	m, err := parseSlots(other + myself + "0-2 7 [2->-aa] [11-<-aa]\n")
	if err != nil {
		t.Fatal(err)
	}
	want := [numSlots]slotState{0: owned, 1: owned, 2: owned, 7: owned, 11: importing}
	if m.states != want || !maps.Equal(m.migrating, map[int]string{2: "aa"}) {
		t.Errorf("got %v and %v", m.states[:12], m.migrating)
	}
	for _, bad := range []string{other, myself + "16384", myself + "1-x"} {
		if _, err := parseSlots(bad); err == nil {
			t.Errorf("%q passed", bad)
		}
	}
}

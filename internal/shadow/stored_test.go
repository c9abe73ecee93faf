package shadow

import (
	"errors"
	"math"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/aofproxy/aofproxy/internal/redistest"
)

// A storeRig sends commands to a server, and replays those that it accepts.
type storeRig struct {
	t                 *testing.T
	rng               *rand.Rand
	client            *redistest.Client
	k                 *Keyspace
	compared, refused int
}

func newStoreRig(t *testing.T) *storeRig {
	return &storeRig{t: t, rng: rand.New(rand.NewPCG(3, 4)), client: redistest.Start(t).Client(t), k: New()}
}

func (r *storeRig) pick(choices ...string) string { return choices[r.rng.IntN(len(choices))] }

func (r *storeRig) both(words ...string) {
	r.client.Must(words...)
	mustReplay(r.t, r.k.Replayer(), words...)
}

// store returns what the server and the replay left in the key "out", unless either refused.
func (r *storeRig) store(words []string) (want, got Value, ok bool) {
	r.t.Helper()
	if r.client.Do(words...).IsError() {
		return want, got, false
	}
	switch err := r.k.Replayer().Replay(toArgs(words...), 0); {
	case errors.Is(err, errUnsure):
		r.refused++
		return want, got, false
	case err != nil:
		r.t.Fatalf("%q: %v", words, err)
	}
	it, _ := r.k.Get(0, []byte("out"))
	if it.Value.Len() > 0 {
		r.compared++
	}
	return readValue(r.client, "out"), it.Value, true
}

func shown(v Value) string {
	_, e := describe(Item{Value: v})
	return e.Value
}

func TestReplayOfSortAgreesWithAServer(t *testing.T) {
	r := newStoreRig(t)
	for i, element := range []string{"3", "10", "-1.5", "", " 7", "1e1", "0x2", "inf", "4\x00x", "010", "3"} {
		n := strconv.Itoa(i * 7 % 11)
		r.both("RPUSH", "list", element)
		r.both("SADD", "set", element)
		r.both("ZADD", "zset", n, element)
		r.both("RPUSH", "words", "w"+n)
		r.both("SET", "unique:"+element+"->", n)
		r.both("HSET", "hash:"+element, "f", n, "tied", strconv.Itoa(i%3), "a->b", "é"+n)
		if i%4 > 0 {
			r.both("MSET", "some:"+element+":x", strconv.Itoa(i/2), "some:w"+n+":x", n)
		}
	}
	pattern := func() string {
		return r.pick("#", "nosort", "unique:*->", "hash:*->f", "hash:*->f", "hash:*->tied", "hash:*->a->b", "hash:*", "some:*:x", "some:*:x->f", "x\x00*")
	}
	for range 2500 * *seeds {
		words := []string{"SORT", r.pick("list", "list", "set", "set", "zset", "zset", "words", "absent"), "STORE", "out"}
		for range r.rng.IntN(6) {
			limit := "LIMIT " + r.pick("-1", "0", "0", "2", "9", "50") + " " + r.pick("-5", "0", "1", "4", "9223372036854775807")
			words = append(words, strings.Fields(r.pick("BY "+pattern(), "GET "+pattern(), limit, r.pick("ALPHA", "alpha", "DESC", "DESC", "ASC")))...)
		}
		if want, got, ok := r.store(words); ok && !want.Equal(got) {
			t.Fatalf("%q:\n got %s\nwant %s", words, shown(got), shown(want))
		}
	}
	if r.compared < 1000 || r.refused > r.compared/10 {
		t.Errorf("compared %d results, and refused %d", r.compared, r.refused)
	}
}

func (r *storeRig) place(near geoPoint) []string {
	scale := math.Pow(10, -4+6.5*r.rng.Float64())
	coordinate := func(middle, limit float64) string {
		return strconv.FormatFloat(min(max(middle+scale*(2*r.rng.Float64()-1), -limit), limit), 'f', -1, 64)
	}
	return []string{coordinate(near.lon, maxLongitude), coordinate(near.lat, maxLatitude)}
}

func (r *storeRig) search(near geoPoint, members int) []string {
	extent := func() string { return strconv.FormatFloat(math.Pow(10, -1+5.5*r.rng.Float64()), 'g', 4, 64) }
	source, member, unit := r.pick("g", "g", "g", "g", "g", "absent"), strconv.Itoa(r.rng.IntN(members)), r.pick("m", "km", "KM", "ft", "mi")
	radius := []string{r.pick(extent(), extent(), extent(), extent(), "0"), unit}
	options := strings.Fields(r.pick("", "", "DESC", "COUNT 3", "COUNT 2 DESC", "ASC COUNT 9", "COUNT 4 ANY", "ANY DESC COUNT 20"))
	store := []string{r.pick("STORE", "STOREDIST"), "out"}
	switch r.rng.IntN(4) {
	case 0:
		return slices.Concat([]string{"GEORADIUS", source}, r.place(near), radius, options, store)
	case 1:
		return slices.Concat([]string{"GEORADIUSBYMEMBER", source, member}, radius, store, options)
	}
	from, by := []string{"FROMMEMBER", member}, append([]string{"BYRADIUS"}, radius...)
	if r.rng.IntN(2) == 0 {
		from = append([]string{"FROMLONLAT"}, r.place(near)...)
	}
	if r.rng.IntN(3) > 0 {
		by = append([]string{"BYBOX", extent()}, radius...)
	}
	return slices.Concat([]string{"GEOSEARCHSTORE", "out", source}, from, by, options, strings.Fields(r.pick("", "STOREDIST")))
}

func TestReplayOfGeoSearchesAgreesWithAServer(t *testing.T) {
	const members = 60
	r := newStoreRig(t)
	var scores, inexact int
	for _, near := range []geoPoint{{13, 38}, {0, 0}, {179.99, -20}, {-179.9, 70}, {40, 84.9}, {-100, -81}} {
		r.both("DEL", "g")
		for i := range members {
			r.both(slices.Concat([]string{"GEOADD", "g"}, r.place(near), []string{strconv.Itoa(i)})...)
		}
		r.both("ZADD", "g", "-1", "negative", "1234.5", "fraction", "inf", "infinite")
		for range 250 * *seeds {
			words := r.search(near, members)
			want, got, ok := r.store(words)
			if ok && want.Len() != got.Len() {
				t.Fatalf("%q:\n got %s\nwant %s", words, shown(got), shown(want))
			}
			for member, score := range want.Scored() {
				// The server's C library does not always round to the nearest.
				mine, found := (*scored)(&got).score(member)
				if !found || mine != score && (!slices.Contains(words, "STOREDIST") || math.Abs(mine-score) > 1e-13*score) {
					t.Fatalf("%q: %s has %v (%v), want %v", words, member, mine, found, score)
				}
				if scores++; mine != score {
					inexact++
				}
			}
		}
	}
	t.Logf("compared %d results and refused %d; %d of %d scores differ in their last bits", r.compared, r.refused, inexact, scores)
	if r.compared < 600 || r.refused > r.compared/20 {
		t.Error("too few results were compared")
	}
}

func TestReplayRefusesStoredResultsThatItCannotKnow(t *testing.T) {
	k := New()
	r := k.Replayer()
	mustReplay(t, r, "RPUSH", "l", "a", "b")
	mustReplay(t, r, "GEOADD", "g", "1", "1", "a", "1", "1", "b", "2", "2", "c")
	mustReplay(t, r, "RESTORE", "opaque:a", "0", "payload")
	mustReplay(t, r, "GEORADIUSBYMEMBER", "g", "a", "500", "km", "STOREDIST", "out")
	out, _ := k.Get(0, []byte("out"))
	edge, _ := (*scored)(&out.Value).score([]byte("c"))
	toEdge := "GEORADIUSBYMEMBER g a " + string(appendScore(nil, edge)) + " km STORE out"
	for line, want := range map[string]string{
		"SORT l BY w:* ALPHA STORE out":                 "sort cannot be loaded: BY with ALPHA",
		"SORT l ALPHA GET opaque:* STORE out":           "could not be decoded",
		"SORT l STORE out":                              "not a number",
		"GEORADIUS g 0 0 900 km COUNT 1 STORE out":      "georadius cannot be loaded: COUNT cuts",
		"GEORADIUSBYMEMBER g nobody 1 km STORE out":     "member does not exist",
		"GEOSEARCHSTORE out g FROMMEMBER a ASC ASC ASC": "not understood",
		toEdge: "very edge",
	} {
		if err := r.Replay(toArgs(strings.Fields(line)...), 0); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gave %v, want %q", line, err, want)
		}
	}
}

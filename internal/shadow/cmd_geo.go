package shadow

import (
	"cmp"
	"fmt"
	"math"
	"slices"

	"github.com/aofproxy/aofproxy/internal/resp"
)

// The searches are here because stock Redis logs them as they were sent. Apply
// re-reads their results, which rest on the server's mathematics library.
var geoMirrors = []mirror{
	{name: "geoadd", run: geoadd},
	{name: "georadius", run: georadius, replayOnly: true, keys: storeOptionKey},
	{name: "georadiusbymember", run: georadiusbymember, replayOnly: true, keys: storeOptionKey},
	{name: "geosearchstore", run: geosearchstore, replayOnly: true, keys: firstKey},
}

const errNoMember = refusalError("the member does not exist")

var errTiedDistances = fmt.Errorf("COUNT cuts between members at the same distance, so %w", errUnsure)

func firstKey(c *call) { c.keys = append(c.keys, keyRef{c.db, c.args[1]}) }

func parseGeoPoint(args [][]byte) (geoPoint, bool) {
	lon, okLon := resp.ParseFloat(args[0])
	lat, okLat := resp.ParseFloat(args[1])
	p := geoPoint{lon, lat}
	return p, okLon && okLat && p.valid()
}

func geoadd(c *call) error {
	var o zaddOptions
	triples := c.args[2:]
	for len(triples) > 0 && o.take(triples[0]) {
		triples = triples[1:]
	}
	if len(triples) == 0 || len(triples)%3 != 0 || o.nx && o.xx || o.gt || o.lt || o.incr {
		return errSyntax
	}
	pairs := make([][]byte, 0, len(triples)/3*2)
	for triple := range slices.Chunk(triples, 3) {
		p, ok := parseGeoPoint(triple)
		if !ok {
			return errSyntax
		}
		score, _ := p.cell(geoLevels).scores()
		pairs = append(pairs, c.number(int64(score)), triple[2])
	}
	return c.addScores(o, pairs)
}

type geoSearch struct {
	shape          geoShape
	source, target []byte
	member         []byte // the centre, if fromMember
	count          int
	// centred and sized say that the shape's parts were given.
	centred, sized, fromMember, stores bool
	distances, anyFound, descending    bool
}

func (s *geoSearch) centreOnPoint(args [][]byte) (ok bool) {
	s.shape.centre, ok = parseGeoPoint(args)
	s.centred = true
	return ok && !s.fromMember
}

func (s *geoSearch) centreOnMember(member []byte) bool {
	ok := s.fromMember || !s.centred
	s.member, s.centred, s.fromMember = member, true, true
	return ok
}

// size reads a radius, or a width and a height, and then a unit.
func (s *geoSearch) size(args [][]byte) bool {
	last := len(args) - 1
	across, okAcross := resp.ParseFloat(args[0])
	along, okAlong := resp.ParseFloat(args[last-1])
	unit, box := keywordIndex(args[last], []string{"m", "km", "ft", "mi"}), last == 2
	if !okAcross || !okAlong || across < 0 || along < 0 || unit < 0 || s.sized && s.shape.box != box {
		return false
	}
	if box {
		across, along = across/2, along/2
	}
	s.shape, s.sized = geoShape{s.shape.centre, box, across, along, [...]float64{1, 1000, 0.3048, 1609.34}[unit]}, true
	return true
}

// commonOption reads an option that every search has, and returns its number of words.
func (s *geoSearch) commonOption(args [][]byte) (words int, ok bool) {
	switch arg := args[0]; {
	case resp.Is(arg, "asc"), resp.Is(arg, "desc"):
		s.descending = resp.Is(arg, "desc")
	case resp.Is(arg, "any"):
		s.anyFound = true
	case resp.Is(arg, "count") && len(args) > 1:
		s.count, _ = parseCount(args[1])
		return 2, s.count > 0
	default:
		return 0, false
	}
	return 1, true
}

func (s *geoSearch) radiusOption(args [][]byte) (words int, ok bool) {
	if distances := resp.Is(args[0], "storedist"); (distances || resp.Is(args[0], "store")) && len(args) > 1 {
		s.target, s.stores, s.distances = args[1], true, distances
		return 2, true
	}
	return s.commonOption(args)
}

func (s *geoSearch) searchOption(args [][]byte) (words int, ok bool) {
	switch arg := args[0]; {
	case resp.Is(arg, "storedist"):
		s.distances = true
		return 1, true
	case resp.Is(arg, "frommember") && len(args) > 1:
		return 2, s.centreOnMember(args[1])
	case resp.Is(arg, "fromlonlat") && len(args) > 2:
		return 3, s.centreOnPoint(args[1:])
	case resp.Is(arg, "byradius") && len(args) > 2:
		return 3, s.size(args[1:3])
	case resp.Is(arg, "bybox") && len(args) > 3:
		return 4, s.size(args[1:4])
	}
	return s.commonOption(args)
}

func georadius(c *call) error {
	s := geoSearch{source: c.args[1]}
	if !s.centreOnPoint(c.args[2:]) || !s.size(c.args[4:6]) {
		return errSyntax
	}
	return s.run(c, c.args[6:], s.radiusOption)
}

func georadiusbymember(c *call) error {
	s := geoSearch{source: c.args[1]}
	s.centreOnMember(c.args[2])
	if c.k.TypeOf(c.db, s.source) == None {
		s.sized = true // a server does not look at the radius then
	} else if !s.size(c.args[3:5]) {
		return errSyntax
	}
	return s.run(c, c.args[5:], s.radiusOption)
}

func geosearchstore(c *call) error {
	s := geoSearch{target: c.args[1], source: c.args[2], stores: true}
	return s.run(c, c.args[3:], s.searchOption)
}

func (s *geoSearch) run(c *call, options [][]byte, option func(args [][]byte) (int, bool)) error {
	for len(options) > 0 {
		words, ok := option(options)
		if !ok {
			return errSyntax
		}
		options = options[words:]
	}
	if !s.centred || !s.sized || s.anyFound && s.count == 0 {
		return errSyntax
	}
	e, err := c.read(s.source, ZSet)
	if err != nil || !s.stores {
		return err
	}
	var found []geoMatch
	if e.exists() {
		if found, err = s.find((*scored)(e.value)); err != nil {
			return err
		}
	}
	result := scored{typ: ZSet}
	for _, m := range found {
		if s.distances {
			m.score = m.distance / s.shape.unit
		}
		result.add(m.member, m.score)
	}
	c.storeResult(s.target, Value(result))
	return nil
}

type geoMatch struct {
	member          []byte
	score, distance float64
}

func (s *geoSearch) find(z *scored) ([]geoMatch, error) {
	if s.fromMember {
		score, exists := z.score(s.member)
		switch {
		case !exists:
			return nil, errNoMember
		case score < 0 || score >= math.MaxInt64:
			return nil, errUnsure // C does not define what point that is
		}
		s.shape.centre = pointOf(uint64(score))
	}
	found, err := s.gather(z)
	if err != nil || s.count == 0 || len(found) <= s.count {
		return found, err
	}
	slices.SortFunc(found, func(a, b geoMatch) int { return cmp.Compare(a.distance, b.distance) })
	if s.descending {
		slices.Reverse(found)
	}
	if nearlyEqual(found[s.count-1].distance, found[s.count].distance) {
		return nil, errTiedDistances
	}
	return found[:s.count], nil
}

func (s *geoSearch) gather(z *scored) (found []geoMatch, err error) {
	for _, cell := range s.shape.cells() {
		low, high := cell.scores()
		rank, _, _ := z.items.search(func(_, score []byte) bool { return scoreOf(score) >= float64(low) })
		for r := z.items.from(rank); r.more() && (!s.anyFound || len(found) < s.count); {
			member, packed := r.next()
			score := scoreOf(packed)
			if score >= float64(high) {
				break
			}
			distance, within, err := s.shape.measure(pointOf(uint64(score)))
			if err != nil {
				return nil, fmt.Errorf("a member lies on the very edge of the area, so %w", err)
			}
			if within {
				found = append(found, geoMatch{member, score, distance})
			}
		}
	}
	return found, nil
}

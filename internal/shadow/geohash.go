package shadow

import (
	"math"
	"slices"
)

// Scores and distances must come out as a server's do, to the last bit. So the order
// of operations here is a server's, and conversions keep the compiler from fusing a
// product with a sum.
const (
	maxLongitude = 180
	maxLatitude  = 85.05112878
	geoLevels    = 26 // a score halves each axis this many times

	earthRadius  = 6372797.560856
	mercatorSpan = 20037726.37

	radiansPerDegree = float64(math.Pi) / 180
)

type geoPoint struct{ lon, lat float64 }

func (p geoPoint) valid() bool {
	return math.Abs(p.lon) <= maxLongitude && math.Abs(p.lat) <= maxLatitude
}

// A geoCell is a square of the grid that has 2^level to a side. The points on the
// map's eastern and northern edges fall in cells just beyond it.
type geoCell struct {
	x, y  uint32
	level int
}

func (p geoPoint) cell(level int) geoCell {
	place := func(degrees, limit float64) uint32 { return uint32(math.Ldexp((degrees+limit)/(2*limit), level)) }
	return geoCell{place(p.lon, maxLongitude), place(p.lat, maxLatitude), level}
}

// scores returns the range [low, high) of the points in the cell. A score takes its
// bits from y and x in turn.
func (c geoCell) scores() (low, high uint64) {
	for bit := range c.level + 1 {
		low |= uint64(c.y>>bit&1)<<(2*bit) | uint64(c.x>>bit&1)<<(2*bit+1)
	}
	finer := 2 * (geoLevels - c.level)
	return low << finer, (low + 1) << finer
}

// pointOf returns the middle of the cell that a score names.
func pointOf(score uint64) geoPoint {
	c := geoCell{level: geoLevels}
	for bit := range 32 {
		c.y |= uint32(score>>(2*bit)&1) << bit
		c.x |= uint32(score>>(2*bit+1)&1) << bit
	}
	low, high := c.corners()
	return geoPoint{min((low.lon+high.lon)/2, maxLongitude), min((low.lat+high.lat)/2, maxLatitude)}
}

// corners returns the south-western corner and the north-eastern.
func (c geoCell) corners() (low, high geoPoint) {
	edge := func(n uint32, limit float64) float64 {
		return float64(math.Ldexp(float64(n), -c.level)*(2*limit)) - limit
	}
	return geoPoint{edge(c.x, maxLongitude), edge(c.y, maxLatitude)}, geoPoint{edge(c.x+1, maxLongitude), edge(c.y+1, maxLatitude)}
}

// neighbour wraps around in each direction in which it moves.
func (c geoCell) neighbour(east, north int) geoCell {
	mask := uint32(1)<<c.level - 1
	if east != 0 {
		c.x = (c.x + uint32(east)) & mask
	}
	if north != 0 {
		c.y = (c.y + uint32(north)) & mask
	}
	return c
}

func radians(degrees float64) float64 { return float64(degrees * radiansPerDegree) }

func meridianDistance(a, b geoPoint) float64 {
	return earthRadius * math.Abs(radians(b.lat)-radians(a.lat))
}

// distance is the haversine formula, in metres.
func (p geoPoint) distance(q geoPoint) float64 {
	across := roundedSin((radians(q.lon) - radians(p.lon)) / 2)
	if across == 0 {
		return meridianDistance(p, q)
	}
	from, to := radians(p.lat), radians(q.lat)
	along := roundedSin((to - from) / 2)
	haversine := float64(along*along) + float64(roundedCos(from)*roundedCos(to)*across*across)
	return 2 * earthRadius * roundedAsin(math.Sqrt(haversine))
}

// A geoShape is a circle, or a box. Its extents, from the centre, are in its unit.
type geoShape struct {
	centre        geoPoint
	box           bool
	across, along float64 // both are the radius of a circle
	unit          float64 // in metres
}

// nearlyEqual reports that two distances may compare otherwise with another
// mathematics library.
func nearlyEqual(a, b float64) bool { return math.Abs(a-b) <= 1e-15*min(a, b) }

// measure returns the distance of p from the centre, if it lies within the shape.
func (s *geoShape) measure(p geoPoint) (distance float64, within bool, err error) {
	if s.box && meridianDistance(p, s.centre) > s.along*s.unit {
		return 0, false, nil
	}
	distance = s.centre.distance(p)
	extent := distance
	if s.box {
		extent = p.distance(geoPoint{s.centre.lon, p.lat})
	}
	limit := s.across * s.unit
	if math.IsNaN(distance+extent) || extent > 0 && nearlyEqual(extent, limit) {
		return 0, false, errUnsure
	}
	return distance, extent <= limit, nil
}

// bounds returns the corners of the area that a server takes the shape to lie in.
func (s *geoShape) bounds() (low, high geoPoint) {
	p := s.centre
	north := s.unit * s.along / earthRadius / radiansPerDegree
	poleward := p.lat + north
	if p.lat < 0 {
		poleward = p.lat - north
	}
	east := s.unit * s.across / earthRadius / math.Cos(radians(poleward)) / radiansPerDegree
	return geoPoint{p.lon - east, p.lat - north}, geoPoint{p.lon + east, p.lat + north}
}

// level returns a server's first choice of the grid in which nine cells cover the shape.
func (s *geoShape) level() int {
	reach := s.across
	if s.box {
		reach = math.Sqrt(float64(s.across*s.across) + float64(s.along*s.along))
	}
	if reach *= s.unit; reach == 0 {
		return geoLevels
	}
	level := -1
	for ; reach < mercatorSpan; reach *= 2 {
		level++
	}
	for _, latitude := range [...]float64{66, 80} {
		if math.Abs(s.centre.lat) > latitude {
			level--
		}
	}
	return min(max(level, 1), geoLevels)
}

// cells returns where a server looks, in its order. Both matter: ANY takes the first
// points found, and near the poles the cells may miss part of the shape.
func (s *geoShape) cells() []geoCell {
	low, high := s.bounds()
	middle := s.centre.cell(s.level())
	_, north := middle.neighbour(0, 1).corners()
	south, _ := middle.neighbour(0, -1).corners()
	_, east := middle.neighbour(1, 0).corners()
	west, _ := middle.neighbour(-1, 0).corners()
	if middle.level > 1 && (north.lat < high.lat || south.lat > low.lat || east.lon < high.lon || west.lon > low.lon) {
		middle = s.centre.cell(middle.level - 1)
	}
	from, to := middle.corners()
	cells := []geoCell{middle}
	for _, d := range [...]struct{ east, north int }{{0, 1}, {0, -1}, {1, 0}, {-1, 0}, {1, 1}, {-1, 1}, {1, -1}, {-1, -1}} {
		needless := d.north < 0 && from.lat < low.lat || d.north > 0 && to.lat > high.lat ||
			d.east < 0 && from.lon < low.lon || d.east > 0 && to.lon > high.lon
		if c := middle.neighbour(d.east, d.north); (!needless || middle.level == 1) && !slices.Contains(cells, c) {
			cells = append(cells, c)
		}
	}
	return cells
}

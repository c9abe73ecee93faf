package shadow

import "math"

// A server's C library nearly always gives the double nearest to a sine or an arcsine,
// and package math often gives the next one. These work in twice the precision and
// round once, so that stored distances are the server's.

// A wideFloat is the sum of two doubles, of which lo is too small to change hi.
type wideFloat struct{ hi, lo float64 }

func wideSum(a, b float64) wideFloat {
	sum := a + b
	fromB := sum - a
	return wideFloat{sum, (a - (sum - fromB)) + (b - fromB)}
}

func (a wideFloat) plus(b wideFloat) wideFloat {
	sum := wideSum(a.hi, b.hi)
	return wideSum(sum.hi, sum.lo+a.lo+b.lo)
}

func (a wideFloat) times(x float64) wideFloat {
	product := float64(a.hi * x)
	return wideSum(product, math.FMA(a.hi, x, -product)+a.lo*x)
}

func (a wideFloat) over(x float64) wideFloat {
	quotient := a.hi / x
	return wideSum(quotient, (math.FMA(-quotient, x, a.hi)+a.lo)/x)
}

// taylor sums the series of the sine or the cosine from its first term, which has
// the power n. It suits |x| ≤ π.
func taylor(x, first, n float64) wideFloat {
	var sum wideFloat
	for term := (wideFloat{hi: first}); math.Abs(term.hi) > 1e-32*math.Abs(first); n += 2 {
		sum = sum.plus(term)
		term = term.times(x).times(-x).over((n + 1) * (n + 2))
	}
	return sum
}

func roundedSin(x float64) float64 { return taylor(x, x, 1).hi }

func roundedCos(x float64) float64 { return taylor(x, 1, 0).hi }

// roundedAsin mends a close guess with one step of Newton's method. x is not negative.
func roundedAsin(x float64) float64 {
	if x >= 1 {
		return math.Asin(x)
	}
	cos := math.Sqrt((1 - x) * (1 + x))
	guess := math.Atan2(x, cos)
	sin := taylor(guess, guess, 1)
	return guess + (x-sin.hi-sin.lo)/cos
}

package script

import (
	"math"
	"math/big"
	"math/bits"
	"sync"
)

// Redis 7.2 and later print numbers by Loitsch's Grisu2. Now and then it gives
// other digits than the shortest, which strconv gives, and SET stores those digits.

// wide is fraction × 2^exponent.
type wide struct {
	fraction uint64
	exponent int
}

func (w wide) normalized() wide {
	shift := bits.LeadingZeros64(w.fraction)
	return wide{w.fraction << shift, w.exponent - shift}
}

func (w wide) times(other wide) wide {
	high, low := bits.Mul64(w.fraction, other.fraction)
	return wide{high + low>>63, w.exponent + other.exponent + 64}
}

const (
	firstPower = -348
	powerStep  = 8
	powerCount = 87
)

var powersOfTen = sync.OnceValue(func() (powers [powerCount]wide) {
	for i := range powers {
		n := firstPower + i*powerStep
		exact := new(big.Rat).SetInt(new(big.Int).Exp(big.NewInt(10), big.NewInt(int64(max(n, -n))), nil))
		if n < 0 {
			exact.Inv(exact)
		}
		mantissa := new(big.Float)
		exponent := new(big.Float).SetPrec(64).SetRat(exact).MantExp(mantissa)
		fraction, _ := mantissa.SetMantExp(mantissa, 64).Uint64()
		powers[i] = wide{fraction, exponent - 64}
	}
	return powers
})

// scaling picks the power of ten that leaves 32 to 60 bits behind the point.
// Two may do so, and the first guess decides between them as the server's does.
func scaling(exponent int) (power wide, n int) {
	i := (int(-float64(exponent+powerCount)*(math.Ln2/math.Ln10)) - firstPower) / powerStep
	for {
		power = powersOfTen()[i]
		switch behindPoint := -(exponent + power.exponent + 64); {
		case behindPoint > 60:
			i++
		case behindPoint < 32:
			i--
		default:
			return power, firstPower + i*powerStep
		}
	}
}

// grisu2 returns a positive, finite f as digits × 10^scale.
func grisu2(f float64) (digits []byte, scale int) {
	const hidden, bias = 1 << 52, 1075
	raw := math.Float64bits(f)
	v := wide{raw % hidden, 1 - bias}
	if raw >= hidden {
		v = wide{raw%hidden + hidden, int(raw/hidden) - bias}
	}
	// Whatever lies between the midpoints to f's neighbours reads back as f.
	upper, lower := wide{2*v.fraction + 1, v.exponent - 1}.normalized(), wide{2*v.fraction - 1, v.exponent - 1}
	if v.fraction == hidden {
		lower = wide{4*v.fraction - 1, v.exponent - 2}
	}
	lower = wide{lower.fraction << (lower.exponent - upper.exponent), upper.exponent}

	power, n := scaling(upper.exponent)
	upper = upper.times(power)
	top := upper.fraction - 1
	digits, scale = generate(top, -upper.exponent, top-lower.times(power).fraction-1, top-v.normalized().times(power).fraction)
	return digits, scale - n
}

// generate emits the digits of top, which has point bits behind the point, until
// the rest is within slack. The true value lies at distance below top.
func generate(top uint64, point int, slack, distance uint64) (digits []byte, scale int) {
	emit := func(digit uint64) {
		if digit > 0 || len(digits) > 0 {
			digits = append(digits, '0'+byte(digit))
		}
	}
	approach := func(rest, unit uint64) {
		for rest < distance && slack-rest >= unit && (rest+unit < distance || distance-rest > rest+unit-distance) {
			digits[len(digits)-1]--
			rest += unit
		}
	}
	one := uint64(1) << point
	whole, fraction := top/one, top%one
	scale = 10
	for divisor := uint64(1e9); divisor > 0; divisor /= 10 {
		emit(whole / divisor)
		whole %= divisor
		scale--
		if rest := whole*one + fraction; rest <= slack {
			approach(rest, divisor*one)
			return digits, scale
		}
	}
	for {
		fraction, slack, distance = fraction*10, slack*10, distance*10
		emit(fraction / one)
		fraction %= one
		scale--
		if fraction < slack {
			approach(fraction, one)
			return digits, scale
		}
	}
}

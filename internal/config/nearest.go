package config

import (
	"slices"
	"strings"
	"unicode"
)

// counterparts maps names from redis.conf to ours, where spelling is no guide.
var counterparts = map[string]string{
	"port":        "listen",
	"bind":        "listen",
	"requirepass": namePassword,
	"password":    namePassword,
	"user":        nameUser,
}

// nearestName returns the one of names that a wrong name most likely meant, or "".
func nearestName(wrong string, names []string) string {
	wrong = strings.ReplaceAll(strings.ToLower(wrong), "_", "-")
	if name := counterparts[wrong]; slices.Contains(names, name) {
		return name
	}
	if name := nearest(wrong, names); name != "" || len(wrong) < 4 {
		return name
	}
	// Not a slip of the finger, but perhaps a part of the name, or more than it.
	related := slices.DeleteFunc(slices.Clone(names), func(name string) bool {
		return !strings.Contains(name, wrong) && !strings.Contains(wrong, name)
	})
	if len(related) == 0 {
		return ""
	}
	return slices.MinFunc(related, func(a, b string) int { return distance(wrong, a) - distance(wrong, b) })
}

// nearest returns the choice that is a few slips away from wrong, or "".
func nearest(wrong string, choices []string) string {
	wrong = strings.ToLower(wrong)
	best, limit := "", max(1, len(wrong)/3)+1
	for _, c := range choices {
		if d := distance(wrong, c); d < limit {
			best, limit = c, d
		}
	}
	return best
}

// distance counts the insertions, deletions, replacements and swaps of
// neighbours that turn a into b.
func distance(a, b string) int {
	before, last, row := make([]int, len(b)+1), make([]int, len(b)+1), make([]int, len(b)+1)
	for j := range last {
		last[j] = j
	}
	for i := 1; i <= len(a); i++ {
		row[0] = i
		for j := 1; j <= len(b); j++ {
			replace := last[j-1]
			if a[i-1] != b[j-1] {
				replace++
			}
			row[j] = min(replace, last[j]+1, row[j-1]+1)
			if i > 1 && j > 1 && a[i-1] == b[j-2] && a[i-2] == b[j-1] {
				row[j] = min(row[j], before[j-2]+1)
			}
		}
		before, last, row = last, row, before
	}
	return last[len(b)]
}

// namePart cuts off whatever follows a name, which may be its secret value.
func namePart(s string) string {
	end := strings.IndexFunc(s, func(r rune) bool {
		return !unicode.IsLetter(r) && !unicode.IsDigit(r) && !strings.ContainsRune("-_.", r)
	})
	if end < 0 {
		return s
	}
	return s[:end]
}

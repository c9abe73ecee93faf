package backend

import (
	"testing"
	"time"
)

func TestOnlyAStepThatCanMisleadTheShadowCounts(t *testing.T) {
	const hour = 3_600_000
	// at is a sample taken so long after the first, with so much added to each clock.
	at := func(elapsed, ours, theirs int64) sample {
		began := time.Duration(elapsed) * time.Millisecond
		return sample{10*hour + elapsed + theirs, 10*hour + elapsed + ours, 10*hour + elapsed + ours + 1, began, began + time.Millisecond}
	}
	slow := at(100, 0, 900)
	slow.answered, slow.ended = slow.answered+1000, slow.ended+time.Second
	for name, c := range map[string]struct {
		next  sample
		steps bool
		want  Offset
	}{
		"nothing":               {at(100, 0, 0), false, Offset{}},
		"a slow reply":          {slow, false, Offset{}},
		"drift":                 {at(100, 0, 10), false, Offset{9, 12}},
		"drift over a long gap": {at(600_000, 0, 300), false, Offset{299, 302}},
		"both forward":          {at(100, hour, hour), false, Offset{}},
		"both back":             {next: at(100, -hour, -hour), steps: true},
		"the backend's forward": {next: at(100, 0, hour), steps: true},
		"the backend's back":    {next: at(100, 0, -hour), steps: true},
		"ours forward":          {next: at(100, hour, 0), steps: true},
		"ours back":             {next: at(100, -hour, 0), steps: true},
	} {
		got, step := Offset{}.follow(at(0, 0, 0), c.next)
		if (step != 0) != c.steps || (!c.steps && got != c.want) {
			t.Errorf("%s: the offset is %v and the step %d", name, got, step)
		}
	}
}

package backend

import (
	"testing"

	"github.com/aofproxy/aofproxy/internal/config"
)

func TestDecide(t *testing.T) {
	// Each row gives the facts as y, n or either (.), and the action for each
	// choice: refuse, log, backend.
	always := func(a action) [3]action { return [3]action{a, a, a} }
	conflict := [3]action{refuse, logWins, backendWins}
	rows := []struct {
		name string
		// log exists, has data, is foreign; backend is recorded, restoring, has data
		facts string
		want  [3]action
	}{
		{"no log", "n.....", always(adopt)},
		{"new and empty", "yy.n.n", always(restore)},
		{"restore under way", "y..yy.", always(restore)},
		{"recorded", "yynyny", always(adopt)},
		{"recorded, log without data", "yn.yn.", always(adopt)},
		{"new with data, log without", "yn.n.y", always(adopt)},
		{"no data anywhere", "yn.n.n", always(bind)},
		{"new with data", "yy.nny", conflict},
		{"new with what may be half a restore", "yy.nyy", [3]action{refuse, logWins, refuse}},
		{"recorded but empty", "yy.ynn", conflict},
		{"recorded, but another program wrote the log", "yyyyny", conflict},
	}
	for bits := range 1 << 6 {
		fact := func(i int) bool { return bits>>i&1 == 1 }
		s := situation{
			logExists: fact(0), logHasData: fact(1), foreign: fact(2),
			recorded: fact(3), restoring: fact(4), backendHasData: fact(5),
		}
		matches := 0
	nextRow:
		for _, row := range rows {
			for i, c := range row.facts {
				if c != '.' && (c == 'y') != fact(i) {
					continue nextRow
				}
			}
			matches++
			for i, choice := range []config.Conflict{config.ConflictRefuse, config.ConflictLog, config.ConflictBackend} {
				if got := decide(s, choice); got != row.want[i] {
					t.Errorf("%s, %+v, on-conflict %s: got action %d, want %d", row.name, s, choice, got, row.want[i])
				}
			}
		}
		if matches != 1 {
			t.Errorf("%+v is in %d rows", s, matches)
		}
	}
}

func TestDecideAfterAPromotion(t *testing.T) {
	for name, tc := range map[string]struct {
		situation
		want action
	}{
		"still empty":                   {situation{recorded: true, stale: true}, restore},
		"with an old dump":              {situation{recorded: true, stale: true, backendHasData: true}, refuse},
		"with its master's data":        {situation{recorded: true, stale: true, inherited: true, backendHasData: true}, adopt},
		"synced from an empty master":   {situation{recorded: true, stale: true, inherited: true}, adopt},
		"another process":               {situation{stale: true, inherited: true, backendHasData: true}, refuse},
		"half restored, never synced":   {situation{recorded: true, restoring: true, backendHasData: true}, restore},
		"half restored, synced, unseen": {situation{recorded: true, restoring: true, inherited: true, backendHasData: true}, refuse},
	} {
		tc.logExists, tc.logHasData = true, true
		if got := decide(tc.situation, config.ConflictRefuse); got != tc.want {
			t.Errorf("%s: got action %d, want %d", name, got, tc.want)
		}
	}
}

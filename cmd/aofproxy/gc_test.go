package main

import (
	"runtime/debug"
	"testing"
)

func TestTheCollectorIsSlackOnlyAtTheStart(t *testing.T) {
	const users = 77
	defer debug.SetGCPercent(debug.SetGCPercent(users))
	t.Setenv("GOGC", "77")
	if paceCollector(func() bool { return true }); debug.SetGCPercent(users) != users {
		t.Error("GOGC was overridden")
	}
	t.Setenv("GOGC", "")
	meanwhile := users
	paceCollector(func() bool {
		meanwhile = debug.SetGCPercent(users)
		return meanwhile != users
	})
	if after := debug.SetGCPercent(users); meanwhile < 100 || after != gcPercent {
		t.Errorf("the percentage was %d at the start, and %d after it", meanwhile, after)
	}
}

package config

import (
	"fmt"
	"slices"
	"testing"

	"github.com/aofproxy/aofproxy/internal/redistest"
)

// The real server is the oracle for CONFIG's spellings and refusals.
func TestGetAndSetAgreeWithRedis(t *testing.T) {
	c := redistest.Start(t).Client(t)
	yesNo := []string{"YES", "no", "maybe", "", "1"}
	for name, values := range map[string][]string{
		"appendfsync":                   {"Always", "no", "everysec", "never", ""},
		"auto-aof-rewrite-percentage":   {"0", "250", "-1", "2147483648", "1.5", "+5", "010", "5mb", ""},
		"auto-aof-rewrite-min-size":     {"0", "7b", "1k", "1KB", "64m", "64Mb", "2g", "2gb", "1tb", "-1", "1 mb", "1.5mb"},
		"no-appendfsync-on-rewrite":     yesNo,
		"aof-rewrite-incremental-fsync": yesNo,
		"aof-load-truncated":            yesNo,
		"aof-use-rdb-preamble":          yesNo,
		"protected-mode":                yesNo,
		"maxclients":                    {"100", "0", "many"},
		"save":                          {"900 1 300 10", "900", "0 1", "1 -1", "a b", ""},
		"appenddirname":                 {"x"},
		"appendfilename":                {"x"},
		"dbfilename":                    {"x"},
	} {
		s := Default()
		for _, value := range values {
			got := "OK"
			if err := s.Set(name, value); err != nil {
				got = fmt.Sprintf("ERR CONFIG SET failed (possibly related to argument '%s') - %v", name, err)
			}
			same(t, fmt.Sprintf("SET %s %q", name, value), got, c.Do("CONFIG", "SET", name, value).Text())
			got, _ = s.Get(name)
			same(t, fmt.Sprintf("GET %s after %q", name, value), got, c.Must("CONFIG", "GET", name).At(1).Text())
		}
	}
}

func TestConfigReachesOnlyRuntimeNames(t *testing.T) {
	for _, name := range append(allNames(), "maxmemory") {
		s := Default()
		if _, ok := s.Get(name); ok != slices.Contains(RuntimeNames(), name) {
			t.Errorf("Get(%s) found it: %v", name, ok)
		}
	}
	s := Default()
	for name, value := range map[string]string{"dir": "/etc", "appendonly": "no", "listen": ":1", "backend-password": "x", "maxmemory": "1"} {
		if s.Set(name, value) == nil {
			t.Errorf("Set(%s, %s) passed", name, value)
		}
	}
	same(t, "after the refusals", s, Default())
	if got, _ := s.Get("AppendOnly"); got != "yes" {
		t.Errorf("appendonly is %q", got)
	}
}

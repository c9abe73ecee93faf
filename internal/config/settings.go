// Package config holds aofproxy's settings.
//
// One table, in table.go, gives every setting its flag, its YAML key, its
// AOFPROXY_* variable, its help text and its place in CONFIG GET and SET. A
// value stays text until that table parses it, so all sources accept the same
// spellings. No error or String method here shows a password.
package config

import (
	"errors"
	"fmt"

	"github.com/rs/zerolog"
)

// Fsync says when the log is synced to disk.
type Fsync uint8

// The values of appendfsync.
const (
	FsyncEverysec Fsync = iota
	FsyncAlways
	FsyncNo
)

var fsyncNames = []string{FsyncEverysec: "everysec", FsyncAlways: "always", FsyncNo: "no"}

func (f Fsync) String() string { return fsyncNames[f] }

// Conflict says which side wins when both the log and the backend have a claim
// to hold the right data.
type Conflict uint8

// The values of on-conflict.
const (
	ConflictRefuse Conflict = iota
	ConflictLog
	ConflictBackend
)

var conflictNames = []string{ConflictRefuse: "refuse", ConflictLog: "log", ConflictBackend: "backend"}

func (c Conflict) String() string { return conflictNames[c] }

// SaveRule asks for a snapshot once Seconds have passed and Changes were made.
type SaveRule struct{ Seconds, Changes int64 }

// Persistence holds the settings of the log.
type Persistence struct {
	Dir            string // absolute
	AppendDirName  string
	AppendFileName string
	DBFileName     string

	Fsync             Fsync
	RewritePercentage int
	RewriteMinSize    int64

	NoFsyncOnRewrite bool
	PostponeWrite    bool
	IncrementalFsync bool
	LoadTruncated    bool
	RDBPreamble      bool

	Save            []SaveRule // replaced, never changed in place, so copies may share it
	KeepGenerations int
}

// Settings is the whole configuration, parsed and checked.
type Settings struct {
	Listen        string
	MetricsListen string // empty: no metrics or probes
	Pprof         bool
	Backend       Endpoint
	OnConflict    Conflict
	Persistence   Persistence

	ProtectedMode     bool
	MaxClients        int
	ProtoMaxBulkLen   int64
	QueryBufferLimit  int64
	OutputBufferLimit int64

	LogLevel  zerolog.Level
	LogFormat string // "console" or "json"
}

// Default returns the settings that apply when none is given.
func Default() Settings {
	var s Settings
	for _, def := range table {
		if err := def.parse(&s, def.preset); err != nil {
			panic(fmt.Sprintf("config: the default of %s: %v", def.name, err))
		}
	}
	return s
}

// RuntimeNames lists the settings for which the proxy, and not the backend,
// answers CONFIG GET and CONFIG SET.
func RuntimeNames() []string {
	var names []string
	for _, def := range table {
		if def.access != startOnly {
			names = append(names, def.name)
		}
	}
	return names
}

// Get returns a setting of RuntimeNames as CONFIG GET spells it.
func (s *Settings) Get(name string) (string, bool) {
	def := lookup(name)
	if def == nil || def.access == startOnly {
		return "", false
	}
	return def.format(s), true
}

// Set changes a setting of RuntimeNames, or leaves s as it was. The text of the
// error is the reason with which Redis ends its "CONFIG SET failed" reply.
func (s *Settings) Set(name, value string) error {
	def := lookup(name)
	switch {
	case def == nil || def.access == startOnly:
		return errors.New("not a setting that the proxy can change while it runs")
	case def.access == immutable:
		return errors.New("can't set immutable config")
	case def.access == protected:
		return errors.New("can't set protected config")
	}
	return def.parse(s, value)
}

package config

import (
	"math"
	"strings"

	"github.com/rs/zerolog"
)

// access is what CONFIG may do with a setting.
type access uint8

const (
	startOnly access = iota // nothing: CONFIG belongs to the backend for this name
	mutable                 // GET and SET
	immutable               // GET; SET is refused as Redis refuses it
	protected               // GET; SET would let a client write files anywhere
)

type setting struct {
	name   string
	preset string // the default, as a user would write it
	help   string
	access access
	secret bool // the value may hold a password, so no message repeats it
	codec
}

const (
	nameConfig       = "config"
	nameBackend      = "backend"
	nameUser         = "backend-user"
	namePassword     = "backend-password"
	namePasswordFile = "backend-password-file"
	nameSave         = "save"

	envPrefix = "AOFPROXY_"
	megabyte  = 1 << 20
)

var table = []setting{
	{
		name: "listen", preset: "127.0.0.1:6380",
		help:  "address that clients connect to",
		codec: field("host:port", func(s *Settings) *string { return &s.Listen }, parseAddress, verbatim),
	},
	{
		name: nameBackend, secret: true,
		help:  "host:port, redis://user:password@host:port or unix:///path; with none, a private redis-server or valkey-server is supervised",
		codec: field("address", func(s *Settings) *Endpoint { return &s.Backend }, ParseEndpoint, Endpoint.String),
	},
	{
		name:  nameUser,
		help:  "ACL user for the proxy's own commands",
		codec: credential("name"),
	},
	{
		name: namePassword, secret: true,
		help:  "password for the proxy's own commands",
		codec: credential("password"),
	},
	{
		name:  namePasswordFile,
		help:  "file that holds that password",
		codec: credential("path"),
	},
	{
		name: "dir", preset: "./data", access: protected,
		help:  "data folder, made if it is missing",
		codec: field("path", func(s *Settings) *string { return &s.Persistence.Dir }, parsePath, verbatim),
	},
	{
		name: "appendonly", preset: "yes", access: mutable,
		help:  "always yes; accepted so that settings written for Redis carry over",
		codec: alwaysYes(),
	},
	{
		name: "appendfsync", preset: "everysec", access: mutable,
		help:  "when the log is synced to disk: always, everysec or no",
		codec: enum("policy", func(s *Settings) *Fsync { return &s.Persistence.Fsync }, fsyncNames),
	},
	{
		name: "auto-aof-rewrite-percentage", preset: "100", access: mutable,
		help:  "growth since the last rewrite that starts the next; 0 turns this off",
		codec: integer(func(s *Settings) *int { return &s.Persistence.RewritePercentage }, 0, math.MaxInt32),
	},
	{
		name: "auto-aof-rewrite-min-size", preset: "64mb", access: mutable,
		help:  "size below which growth starts no rewrite",
		codec: size(func(s *Settings) *int64 { return &s.Persistence.RewriteMinSize }, 0),
	},
	{
		name: "no-appendfsync-on-rewrite", preset: "no", access: mutable,
		help:  "do not sync the log during a rewrite; power loss can then cost all writes since it began",
		codec: yesNo(func(s *Settings) *bool { return &s.Persistence.NoFsyncOnRewrite }),
	},
	{
		name: "aof-postpone-write", preset: "no", access: mutable,
		help:  "under everysec, reply before writing while a sync runs; kill -9 can then cost two seconds of writes",
		codec: yesNo(func(s *Settings) *bool { return &s.Persistence.PostponeWrite }),
	},
	{
		name: "appenddirname", preset: "appendonlydir", access: immutable,
		help:  "folder of the log, inside dir",
		codec: baseName("appenddirname", "dirname", func(s *Settings) *string { return &s.Persistence.AppendDirName }),
	},
	{
		name: "appendfilename", preset: "appendonly.aof", access: immutable,
		help:  "start of the names of the log's files",
		codec: baseName("appendfilename", "filename", func(s *Settings) *string { return &s.Persistence.AppendFileName }),
	},
	{
		name: "aof-rewrite-incremental-fsync", preset: "yes", access: mutable,
		help:  "sync a new base file every 4 MB, not all at its end",
		codec: yesNo(func(s *Settings) *bool { return &s.Persistence.IncrementalFsync }),
	},
	{
		name: "aof-load-truncated", preset: "yes", access: mutable,
		help:  "cut off a torn tail at start, rather than refuse to start",
		codec: yesNo(func(s *Settings) *bool { return &s.Persistence.LoadTruncated }),
	},
	{
		name: "aof-use-rdb-preamble", preset: "yes", access: mutable,
		help:  "write base files as RDB, rather than as commands",
		codec: yesNo(func(s *Settings) *bool { return &s.Persistence.RDBPreamble }),
	},
	{
		name: "dbfilename", preset: "dump.rdb", access: protected,
		help:  "name of the snapshot, inside dir",
		codec: baseName("dbfilename", "filename", func(s *Settings) *string { return &s.Persistence.DBFileName }),
	},
	{
		name: nameSave, access: mutable,
		help:  `snapshot rules, as pairs of seconds and changes: "900 1 300 10"`,
		codec: field("rules", func(s *Settings) *[]SaveRule { return &s.Persistence.Save }, parseSave, formatSave),
	},
	{
		name: "keep-generations", preset: "1", access: mutable,
		help:  "number of replaced logs kept in dir/history",
		codec: integer(func(s *Settings) *int { return &s.Persistence.KeepGenerations }, 0, math.MaxInt32),
	},
	{
		name: "on-conflict", preset: "refuse",
		help:  "who wins when log and backend may differ: refuse (stop and say so), log or backend",
		codec: enum("side", func(s *Settings) *Conflict { return &s.OnConflict }, conflictNames),
	},
	{
		name: "protected-mode", preset: "yes", access: mutable,
		help:  "serve only loopback clients while the default user has no password",
		codec: yesNo(func(s *Settings) *bool { return &s.ProtectedMode }),
	},
	{
		name: "maxclients", preset: "10000", access: mutable,
		help:  "most clients connected at once",
		codec: integer(func(s *Settings) *int { return &s.MaxClients }, 1, min(math.MaxUint32, math.MaxInt)),
	},
	{
		name: "proto-max-bulk-len", preset: "512mb",
		help:  "largest argument of a command",
		codec: size(func(s *Settings) *int64 { return &s.ProtoMaxBulkLen }, megabyte),
	},
	{
		name: "client-query-buffer-limit", preset: "1gb",
		help:  "most unprocessed input of one client",
		codec: size(func(s *Settings) *int64 { return &s.QueryBufferLimit }, megabyte),
	},
	{
		name: "client-output-buffer-limit", preset: "256mb",
		help:  "most replies waiting for one client; a single larger reply still goes through",
		codec: size(func(s *Settings) *int64 { return &s.OutputBufferLimit }, 1),
	},
	{
		name: "metrics-listen", preset: "127.0.0.1:9121",
		help:  `address of /metrics, /healthz and /readyz; "" turns them off`,
		codec: field("host:port", func(s *Settings) *string { return &s.MetricsListen }, parseOptionalAddress, verbatim),
	},
	{
		name: "pprof", preset: "no",
		help:  "serve Go's profiles under /debug/pprof/ at metrics-listen",
		codec: yesNo(func(s *Settings) *bool { return &s.Pprof }),
	},
	{
		name: "log-level", preset: "info",
		help:  "trace, debug, info, warn or error",
		codec: field("level", func(s *Settings) *zerolog.Level { return &s.LogLevel }, parseLogLevel, zerolog.Level.String),
	},
	{
		name: "log-format", preset: "auto",
		help:  "console, json, or auto: console on a terminal and json elsewhere",
		codec: field("format", func(s *Settings) *string { return &s.LogFormat }, parseLogFormat, verbatim),
	},
}

// lookup finds a setting by its name in any letter case.
func lookup(name string) *setting {
	for i := range table {
		if strings.EqualFold(table[i].name, name) {
			return &table[i]
		}
	}
	return nil
}

func allNames() []string {
	names := make([]string, len(table))
	for i, def := range table {
		names[i] = def.name
	}
	return names
}

func variableOf(name string) string {
	return envPrefix + strings.ToUpper(strings.ReplaceAll(name, "-", "_"))
}

# aofproxy serve --config configs/aofproxy.yaml
#
# Every setting is here, with its default. Each is also a flag (--appendfsync
# always) and a variable (AOFPROXY_APPENDFSYNC=always). Flags beat variables,
# which beat this file. docs/configuration.md is the reference.

# --- Addresses ---

# Where clients connect. ":6380" listens on all interfaces.
listen: 127.0.0.1:6380

# /metrics, /healthz and /readyz. "" turns them off.
metrics-listen: 127.0.0.1:9121
# Also serve Go's profiles there, under /debug/pprof/.
pprof: no

# --- Backend ---

# host:port, redis://user:password@host:port or unix:///path of a Redis (7.0 or
# later) or Valkey with its own persistence off. With none, the proxy starts and
# supervises a private redis-server or valkey-server from PATH.
backend: ""

# The login for the proxy's own commands. Clients log in as themselves.
backend-user: ""
backend-password: ""
backend-password-file: ""

# Who wins when the log and the backend may hold different data: refuse (stop
# and say so), log or backend. The loser is kept in dir/history.
on-conflict: refuse

# --- The log ---

# The log is dir/appenddirname. A relative path starts at the working folder.
dir: ./data
appenddirname: appendonlydir
appendfilename: appendonly.aof

# Always yes. It is accepted so that settings written for Redis carry over.
appendonly: yes

# kill -9 loses no acknowledged write under any policy. Power loss costs:
#   always    nothing
#   everysec  about a second
#   no        what the kernel has not yet written
appendfsync: everysec

# Do not sync the log during a rewrite. Power loss can then cost all writes
# since the rewrite began.
no-appendfsync-on-rewrite: no

# Under everysec, reply before writing while a sync runs, as Redis does. kill -9
# can then cost two seconds of acknowledged writes.
aof-postpone-write: no

# Cut off a torn tail at start, keeping a copy. With no, refuse to start.
aof-load-truncated: yes

# --- Rewrites ---

# Rewrite once the log is past the minimum size and has grown by this percentage
# since the last rewrite. 0 turns that off. 1m is 1,000,000 bytes, 1mb 1,048,576.
auto-aof-rewrite-percentage: 100
auto-aof-rewrite-min-size: 64mb

# Sync a new base file every 4 MB, not all at its end.
aof-rewrite-incremental-fsync: yes

# The number of replaced logs kept in dir/history.
keep-generations: 1

# --- RDB ---

# Write the log's base as RDB, which is smaller and loads faster than commands.
aof-use-rdb-preamble: yes

# Snapshots, and when to take them: pairs of seconds and changes, such as "900 1 300 10".
dbfilename: dump.rdb
save: ""

# --- Clients ---

# Serve only loopback clients while the default user has no password.
protected-mode: yes
maxclients: 10000

# The largest argument, and the most unprocessed input of one client.
proto-max-bulk-len: 512mb
client-query-buffer-limit: 1gb

# The most replies waiting for one client. A single larger one still goes through.
client-output-buffer-limit: 256mb

# --- The proxy's own messages, on standard error ---

# trace, debug, info, warn or error.
log-level: info

# console, json, or auto: console on a terminal and json elsewhere.
log-format: auto

package test

import (
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/aofproxy/aofproxy/internal/redistest"
)

func TestNoOpsAndErrorsAddNoByte(t *testing.T) {
	t.Parallel()
	// Under the other policies, a note of the last sync follows a write a little later.
	p, _ := startPair(t, "--appendfsync", "no")
	c := p.client()
	writeSample(t, c)
	before := p.logFiles()
	for _, command := range []string{
		"GET string", "SET string logged-value", "SET string x NX", "SET missing x XX", "SETNX string x", "MSETNX string x new y",
		"DEL missing", "EXPIRE missing 10", "EXPIRE timed 10 NX", "PERSIST string", "GETEX string", "RENAMENX string list", "MOVE missing 1",
		"HSET hash f v", "HDEL hash missing", "SADD set 1 x", "SREM set missing", "SPOP missing", "LPOP missing", "LREM list 0 z",
		"LTRIM list 0 -1", "LPUSHX missing a", "INCR string", "LPUSH string a", "SET", "NOSUCHCOMMAND",
		"MULTI", "GET string", "DEL missing", "EXEC", "MULTI", "SET new 1", "DISCARD", "MULTI", "SET new 1", "SET", "EXEC",
		"SELECT 5", "ZADD zset 1.5 a", "ZADD zset GT 0 a", "ZREM zset missing", "SELECT 7", "FLUSHDB",
	} {
		c.Do(strings.Fields(command)...)
		if after := p.logFiles(); !maps.Equal(before, after) {
			t.Fatalf("%s changed the log from %v to %v", command, before, after)
		}
	}
	run(t, c, "SET new 1")
	if maps.Equal(before, p.logFiles()) {
		t.Error("a real write added no byte either")
	}
}

func TestRecords(t *testing.T) {
	t.Parallel()
	p, backend := startPair(t)
	c := p.client()
	deadline := regexp.MustCompile(`\d{13}`)
	seen := 0
	for _, step := range []struct{ commands, records string }{
		{"SET a 1", "SELECT 0; SET a 1"},
		{"EXPIRE a 1000", "PEXPIREAT a T"},
		{"PEXPIRE a 2000000", "PEXPIREAT a T"},
		{"EXPIREAT a 4000000000", "PEXPIREAT a T"},
		{"GETEX a EX 3000", "PEXPIREAT a T"},
		{"SETEX b 1000 1", "MULTI; SET b 1; PEXPIREAT b T; EXEC"},
		{"PSETEX c 1000000 1", "MULTI; SET c 1; PEXPIREAT c T; EXEC"},
		{"SET d 1 EX 1000", "MULTI; SET d 1; PEXPIREAT d T; EXEC"},
		{"SET e 1 PX 1000000", "MULTI; SET e 1; PEXPIREAT e T; EXEC"},
		{"SELECT 1; SELECT 2; SADD s x; SPOP s", "SELECT 2; SADD s x; SREM s x"},
		{"SET f 1.1; INCRBYFLOAT f 2.2", "SET f 1.1; SET f 3.3 KEEPTTL"},
		{"MULTI; SET g 1; SELECT 3; SET g 2; EXEC; SET h 1", "MULTI; SET g 1; SELECT 3; SET g 2; EXEC; SET h 1"},
	} {
		// A reply that is too late to date a TTL gets its key logged whole instead.
		doubts := p.metric(`doubts_total{cause="late_reply"}`)
		run(t, c, strings.Split(step.commands, "; ")...)
		records := p.records("i")
		if p.metric(`doubts_total{cause="late_reply"}`) == doubts {
			equal(t, step.commands, deadline.ReplaceAllString(strings.Join(records[seen:], "; "), "T"), step.records)
		}
		seen = len(records)
	}
	p.expectLogIsBackend(backend)
}

func TestExpiryIsLoggedAsDel(t *testing.T) {
	t.Parallel()
	p, _ := startPair(t)
	run(t, p.client(), "SET brief 1 PX 200")
	p.await("the key is deleted in the log", func() bool {
		records := slices.DeleteFunc(p.records("i"), func(r string) bool { return r == "EXEC" })
		return len(records) > 0 && records[len(records)-1] == "DEL brief" && p.metric("shadow_keys") == 0
	})
}

func TestNoReplyBeforeItsWrite(t *testing.T) {
	t.Parallel()
	underEachPolicy(t, func(t *testing.T, policy string, _ uint64) {
		p, _ := startPair(t, "--appendfsync", policy)
		c := p.client()
		const writes = 50
		syncs := p.metric("fsyncs_total")
		for i := range writes {
			write := fmt.Sprint("SET k ", i)
			run(t, c, write)
			if !slices.Contains(p.records("i"), write) {
				t.Fatalf("%s was acknowledged, and is not in the file", write)
			}
		}
		switch syncs = p.metric("fsyncs_total") - syncs; {
		case policy == "always" && syncs < writes, policy == "everysec" && syncs >= writes, policy == "no" && syncs > 0:
			t.Errorf("%v syncs for %d writes in a row", syncs, writes)
		case policy == "everysec":
			p.await("the log is synced", func() bool { return p.metric("log_unsynced_bytes") == 0 })
		}
	})
}

func TestOneSyncServesManyWrites(t *testing.T) {
	t.Parallel()
	p, _ := startPair(t, "--appendfsync", "always")
	const writes = 1000
	fill(t, p.client(), writes)
	if syncs := p.metric("fsyncs_total"); syncs == 0 || syncs > writes/4 {
		t.Errorf("%v syncs for a pipeline of %d writes", syncs, writes)
	}
}

func TestNoWriteIsPassedOnUnlogged(t *testing.T) {
	t.Parallel()
	p, backend := startPair(t)
	c := p.client()
	run(t, c, "RPUSH list 3 1 2 5 4", "SET string v")
	payload := c.Must("DUMP", "list").Text()
	for _, args := range [][]string{
		{"EVAL", "return redis.call('SET', 'scripted', 1)", "0"},
		{"FUNCTION", "LOAD", "#!lua name=lib\nredis.register_function('f', function() return redis.call('INCR', 'called') end)"},
		{"BLPOP", "list", "1"}, {"BLMOVE", "list", "moved", "LEFT", "LEFT", "1"},
		{"XADD", "stream", "*", "f", "v"}, {"XGROUP", "CREATE", "stream", "g", "0"}, {"XREADGROUP", "GROUP", "g", "c", "STREAMS", "stream", ">"},
		{"SETBIT", "bits", "70", "1"}, {"BITFIELD", "bits", "INCRBY", "u8", "0", "7"}, {"BITOP", "NOT", "inverse", "bits"},
		{"PFADD", "hll", "a"}, {"PFCOUNT", "hll"}, {"GEOADD", "geo", "13", "38", "p"}, {"GEORADIUS", "geo", "13", "38", "1", "km", "STORE", "near"},
		{"SORT", "list", "STORE", "sorted"}, {"RESTORE", "restored", "1000000", payload}, {"FCALL", "f", "0"}, {"SWAPDB", "0", "1"},
	} {
		c.Must(args...)
	}
	expect(t, c, "DEBUG POPULATE 3", "-ERR aofproxy refuses DEBUG")
	p.expectLogIsBackend(backend)
}

func TestFolderGoesToStockRedisAndBack(t *testing.T) {
	t.Parallel()
	p, backend := startPair(t)
	writeSample(t, p.client())
	p.kill()
	stock := stockRedis(t, p.dir, "--appendfsync", "always")
	sameData(t, "stock Redis on the folder", redistest.Dump(t, backend.Addr), redistest.Dump(t, stock.Addr))
	run(t, stock.Client(t), "RPUSH list from-stock", "SET brought back EX 1000")
	want := redistest.Dump(t, stock.Addr)
	stock.Kill()

	backend.Restart()
	p.start()
	sameData(t, "back behind the proxy", want, redistest.Dump(t, backend.Addr))
}

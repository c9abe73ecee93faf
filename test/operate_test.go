package test

import (
	"encoding/json"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/aofproxy/aofproxy/internal/redistest"
)

func configOf(c *redistest.Client, name string) string {
	return c.Must("CONFIG", "GET", name).Field(name).Text()
}

func TestInfoDescribesTheProxysLog(t *testing.T) {
	t.Parallel()
	p, backend := startPair(t, "--appendfsync", "no")
	c := p.client()
	size := func() string {
		var total int64
		for _, path := range append(p.parts("b"), p.parts("i")...) {
			total += p.logFiles()[filepath.Base(path)]
		}
		return strconv.FormatInt(total, 10)
	}
	writeSample(t, c)
	contains(t, c.Must("INFO", "persistence").Text(), "\nloading:0\r", "\naof_enabled:1\r", "\naof_rewrite_in_progress:0\r",
		"\naof_rewrite_scheduled:0\r", "\naof_rewrites:0\r", "\naof_last_write_status:ok\r", "\naof_delayed_fsync:0\r")
	if changes, _ := strconv.Atoi(c.Info("rdb_changes_since_last_save")); changes < sampleKeys {
		t.Errorf("rdb_changes_since_last_save is %d", changes)
	}

	p.rewrite(c)
	rewritten := size()
	run(t, c, "SET after rewrite")
	equal(t, "aof_rewrites", c.Info("aof_rewrites"), "1")
	equal(t, "aof_base_size", c.Info("aof_base_size"), rewritten) // as in Redis: of all parts, when the rewrite ended
	equal(t, "aof_current_size", c.Info("aof_current_size"), size())

	// The other sections stay the backend's, whose own persistence stays off.
	direct := backend.Client(t)
	equal(t, "run_id", c.Info("run_id"), direct.Info("run_id"))
	equal(t, "the backend's aof_rewrites", direct.Info("aof_rewrites"), "0")
	equal(t, "aof_enabled fields in INFO", strings.Count(c.Must("INFO").Text(), "aof_enabled:"), 1)
	equal(t, "aof_enabled fields in INFO server", strings.Count(c.Must("INFO", "server").Text(), "aof_enabled:"), 0)
}

func TestConfigGetAndSet(t *testing.T) {
	t.Parallel()
	p, backend := startPair(t, "--appendfsync", "no")
	c, direct := p.client(), backend.Client(t)
	got := c.Must("CONFIG", "GET", "append*", "maxmemory")
	equal(t, "names and values", got.Len(), 10)
	for name, want := range map[string]string{"appendonly": "yes", "appendfsync": "no", "appenddirname": logFolder, "maxmemory": "0"} {
		equal(t, name, got.Field(name).Text(), want)
	}

	run(t, c, "CONFIG SET AppendFsync Always auto-aof-rewrite-min-size 2mb maxmemory 100mb", "CONFIG SET appendonly yes")
	equal(t, "appendfsync", configOf(c, "appendfsync"), "always")
	equal(t, "auto-aof-rewrite-min-size", configOf(c, "auto-aof-rewrite-min-size"), "2097152")
	equal(t, "the backend's maxmemory", configOf(direct, "maxmemory"), "104857600")
	equal(t, "the backend's appendfsync", configOf(direct, "appendfsync"), "everysec")
	equal(t, "the backend's appendonly", configOf(direct, "appendonly"), "no")
	syncs := p.metric("fsyncs_total")
	run(t, c, "SET k v")
	if p.metric("fsyncs_total") == syncs {
		t.Error("a write under always was acknowledged with no sync")
	}

	// One bad pair, on either side, keeps all from applying.
	for _, pairs := range []string{
		"appendfsync sometimes maxmemory 0", "appendfsync no maxmemory lots", "appendfsync no nosuchsetting 1",
		"appendonly no", "dir /", "appendfilename other",
	} {
		expect(t, c, "CONFIG SET "+pairs, "-ERR")
		equal(t, pairs, configOf(c, "appendfsync")+" "+configOf(direct, "maxmemory"), "always 104857600")
	}
}

func TestMetricsAndProbes(t *testing.T) {
	t.Parallel()
	p, backend := startPair(t)
	c := p.client()
	run(t, c, "SET a 1", "SET b 1", "SET a 1", "GET a", "GET b", "GET c")
	p.rewrite(c)
	for series, want := range map[string]float64{
		`commands_total{outcome="dirty"}`: 2, `commands_total{outcome="clean"}`: 1, `commands_total{outcome="read"}`: 3,
		`commands_total{outcome="doubted"}`: 0, "shadow_keys": 2, "rewrites_total": 1, "clients": 1, "backend_up": 1,
	} {
		equal(t, series, p.metric(series), want)
	}
	_, page := p.get("/metrics")
	contains(t, page, stampedVersion, "# TYPE aofproxy_commands_total counter", "go_goroutines")
	equal(t, "/healthz", p.status("/healthz"), http.StatusOK)

	backend.Kill()
	p.awaitUnready()
	equal(t, "/healthz without a backend", p.status("/healthz"), http.StatusOK)
	equal(t, "backend_up", p.metric("backend_up"), 0)
	backend.Restart()
	p.awaitReady()
	equal(t, "dirty commands after the restore", p.metric(`commands_total{outcome="dirty"}`), 2)
}

func TestSettingsFromFileVariablesAndFlags(t *testing.T) {
	t.Parallel()
	backend := redistest.Start(t)
	p := newProxy(t, "--config", "settings.yaml", "--maxclients", "30", "--aof-postpone-write", "yes", "--metrics-listen", "")
	file := "backend: " + backend.Addr + "\ndir: elsewhere\nappenddirname: log\nappendfilename: my log\n" +
		"appendfsync: no\nkeep-generations: 1\nmaxclients: 10\n"
	check(t, os.WriteFile(filepath.Join(p.home, "settings.yaml"), []byte(file), 0o600))
	p.env = append(p.env, "AOFPROXY_KEEP_GENERATIONS=2", "AOFPROXY_MAXCLIENTS=20", "AOFPROXY_PORT=tcp://"+p.addr)
	p.launch()
	p.await("the proxy is ready", func() bool { return strings.Contains(p.output(), `"ready"`) })
	c := p.client()
	for name, want := range map[string]string{"appendfsync": "no", "keep-generations": "2", "maxclients": "30", "aof-postpone-write": "yes"} {
		equal(t, name, configOf(c, name), want)
	}
	equal(t, "/healthz", p.status("/healthz"), 0)
	writeSample(t, c)
	p.stop()

	stock := redistest.StartIn(t, filepath.Join(p.home, "elsewhere"), "--appendonly", "yes", "--appenddirname", "log", "--appendfilename", "my log")
	sameData(t, "stock Redis with the same names", redistest.Dump(t, backend.Addr), redistest.Dump(t, stock.Addr))
	for line := range strings.Lines(p.output()) {
		if !json.Valid([]byte(line)) {
			t.Errorf("off a terminal, a line is not JSON: %s", line)
		}
	}
}

func TestWrongSettingIsRefusedByName(t *testing.T) {
	t.Parallel()
	for _, c := range []struct{ arg, variable, file, want string }{
		{arg: "--apendfsync=no", want: "unknown flag --apendfsync; did you mean --appendfsync?"},
		{arg: "--appendfsync=alwas", want: "did you mean always?"},
		{arg: "--backend-pasword=own-secret", want: "did you mean --backend-password?"},
		{arg: "redis://:own-secret@localhost", want: "--"},
		{variable: "AOFPROXY_LOGLEVEL=info", want: "did you mean AOFPROXY_LOG_LEVEL?"},
		{file: "on-conflikt: log", want: `line 1: unknown setting "on-conflikt"; did you mean on-conflict?`},
	} {
		p := newProxy(t, strings.Fields("--config settings.yaml "+c.arg)...)
		p.env = append(p.env, strings.Fields(c.variable)...)
		check(t, os.WriteFile(filepath.Join(p.home, "settings.yaml"), []byte(c.file), 0o600))
		p.launch()
		p.expectExit(1, c.want)
		expectNoSecrets(p)
		if _, err := os.Stat(p.dir); err == nil {
			t.Errorf("%+v: the refused start made the data folder", c)
		}
	}
}

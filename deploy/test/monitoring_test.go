package test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	monitoringv1 "github.com/prometheus-operator/prometheus-operator/pkg/apis/monitoring/v1"
	"sigs.k8s.io/yaml"

	"github.com/aofproxy/aofproxy/internal/redistest"
)

const (
	alertsFile    = chart + "/files/alerts.yaml"
	dashboardFile = chart + "/files/dashboard.json"
)

func alerts(t *testing.T) []monitoringv1.Rule {
	t.Helper()
	var spec monitoringv1.PrometheusRuleSpec
	check(t, yaml.UnmarshalStrict([]byte(read(t, alertsFile)), &spec))
	return spec.Groups[0].Rules
}

// loadedProxy returns a client and the addresses of a proxy that has had some traffic.
func loadedProxy(t *testing.T, flags ...string) (c *redistest.Client, addr, metrics string) {
	t.Helper()
	binary := filepath.Join(t.TempDir(), "aofproxy")
	run(t, "go", "-C", root, "build", "-o", binary, "./cmd/aofproxy")
	addr, metrics = redistest.FreeAddr(t), redistest.FreeAddr(t)
	start(t, append([]string{binary, "serve", "--backend", redistest.Start(t).Addr, "--dir", t.TempDir(), "--listen", addr, "--metrics-listen", metrics}, flags...)...)
	redistest.Eventually(t, "the proxy is ready", answers("http://"+metrics+"/readyz"))
	c = redistest.Dial(t, addr)
	for i := range 1000 {
		c.Must("SET", "typed-by-a-client"+strconv.Itoa(i), "v", "EX", "1000")
	}
	c.Do("typed-by-a-client")
	c.Must("BGREWRITEAOF")
	c.Must("SAVE")
	return c, addr, metrics
}

func TestEveryAlertFiresAndHasARunbookEntry(t *testing.T) {
	run(t, "promtool", "test", "rules", "../alerts_test.yaml")
	for _, alert := range alerts(t) {
		contains(t, read(t, "../alerts_test.yaml"), "alertname: "+alert.Alert+"\n")
		contains(t, read(t, root+"/docs/runbook.md"), "\n## "+alert.Alert+"\n")
	}
}

func TestMetricsAreCleanAndDocumented(t *testing.T) {
	for _, profiles := range []string{"no", "yes"} {
		_, _, metrics := loadedProxy(t, "--pprof", profiles)
		if status, _ := get("http://" + metrics + "/debug/pprof/heap"); (status == http.StatusOK) != (profiles == "yes") {
			t.Errorf("with pprof %s, a profile gets %d", profiles, status)
		}
		_, text := get("http://" + metrics + "/metrics")
		lint := exec.Command("promtool", "check", "metrics")
		lint.Stdin = strings.NewReader(text)
		if out, err := lint.CombinedOutput(); err != nil || strings.Contains(text, "typed-by-a-client") {
			t.Errorf("promtool: %v\n%s", err, out)
		}
		for _, name := range regexp.MustCompile(`# TYPE aofproxy_(\w+)`).FindAllStringSubmatch(text, -1) {
			if !regexp.MustCompile("`" + name[1] + "[`{]").MatchString(read(t, root+"/docs/monitoring.md")) {
				t.Errorf("%s is not documented", name[1])
			}
		}
	}
}

func TestEveryQueryRefersToSeriesThatExist(t *testing.T) {
	_, _, metrics := loadedProxy(t)
	dir, addr := t.TempDir(), redistest.FreeAddr(t)
	config := strings.NewReplacer("aofproxy:9121", metrics, "scrape_interval: 5s", "scrape_interval: 500ms").Replace(read(t, "../compose/prometheus.yaml"))
	check(t, os.WriteFile(dir+"/prometheus.yaml", []byte(config), 0o600))
	check(t, os.WriteFile(dir+"/alerts.yaml", []byte(read(t, alertsFile)), 0o600))
	start(t, "prometheus", "--config.file", dir+"/prometheus.yaml", "--storage.tsdb.path", dir+"/data", "--web.listen-address", addr)
	count := func(query string) int {
		status, body := get("http://" + addr + "/api/v1/query?query=" + url.QueryEscape(query))
		if status == http.StatusBadRequest || status == http.StatusUnprocessableEntity {
			t.Fatalf("%s: %s", query, body)
		}
		return strings.Count(body, `"metric":`)
	}
	redistest.Eventually(t, "two scrapes are in", func() bool { return count("rate(aofproxy_commands_total[1m])") > 0 })

	var dashboard struct {
		Panels []struct{ Targets []struct{ Expr string } }
	}
	check(t, json.Unmarshal([]byte(read(t, dashboardFile)), &dashboard))
	if len(dashboard.Panels) < 10 {
		t.Fatalf("the dashboard has %d panels", len(dashboard.Panels))
	}
	for _, panel := range dashboard.Panels {
		for _, target := range panel.Targets {
			if count(strings.NewReplacer("$job", "aofproxy", "$instance", ".+", "$__rate_interval", "1m").Replace(target.Expr)) == 0 {
				t.Errorf("the dashboard has no data for %s", target.Expr)
			}
		}
	}
	for _, alert := range alerts(t) {
		query := alert.Expr.String()
		count(query)
		for _, series := range regexp.MustCompile(`aofproxy_\w+(\{.*?\})?`).FindAllString(query, -1) {
			if count(series) == 0 {
				t.Errorf("%s refers to %s, which does not exist", alert.Alert, series)
			}
		}
	}
}

func TestTheRedisExporterShowsOurLog(t *testing.T) {
	c, proxy, _ := loadedProxy(t, "--appendfsync", "no")
	addr := redistest.FreeAddr(t)
	start(t, "prometheus-redis-exporter", "-redis.addr", "redis://"+proxy, "-web.listen-address", addr)
	redistest.Eventually(t, "the exporter answers", answers("http://"+addr+"/metrics"))
	c.Must("SET", "after", "the rewrite")
	_, text := get("http://" + addr + "/metrics")
	contains(t, text, "\nredis_up 1\n", "\nredis_aof_enabled 1\n", "\nredis_aof_last_write_status 1\n", `redis_db_keys{db="db0"} 1001`)
	for _, size := range []string{"aof_current_size", "aof_base_size"} {
		if c.Info(size) == "0" {
			t.Errorf("%s is 0", size)
		}
		contains(t, text, fmt.Sprintf("\nredis_%s_bytes %s\n", size, c.Info(size)))
	}
}

package config

import (
	"cmp"
	"os"
	"regexp"
	"slices"
	"testing"
)

func matches(t *testing.T, path, pattern string) [][]string {
	t.Helper()
	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return regexp.MustCompile(pattern).FindAllStringSubmatch(string(text), -1)
}

func TestExampleHasEverySettingAtItsDefault(t *testing.T) {
	const path = "../../configs/aofproxy.yaml"
	same(t, "settings", flags("--config", path).must(t), Default())
	var names []string
	for _, m := range matches(t, path, `(?m)^([a-z-]+):`) {
		names = append(names, m[1])
	}
	same(t, "keys", slices.Sorted(slices.Values(names)), slices.Sorted(slices.Values(allNames())))
}

func TestReferenceFollowsTheTable(t *testing.T) {
	var got, want []string
	for _, m := range matches(t, "../../docs/configuration.md", "(?m)^\\| `([a-z-]+)` \\| `?([^|`]+)`? \\| ([a-z, ]*?) ?\\| .+ \\|$") {
		got = append(got, m[1]+" = "+m[2]+"; "+m[3])
	}
	column := map[access]string{mutable: "get, set", immutable: "get", protected: "get"}
	for _, def := range table {
		want = append(want, def.name+" = "+cmp.Or(def.preset, "none")+"; "+column[def.access])
	}
	for _, row := range want {
		if !slices.Contains(got, row) {
			t.Errorf("docs/configuration.md has no row for %q", row)
		}
	}
	same(t, "number of rows", len(got), len(want))
}

package config

import (
	"encoding/binary"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/rs/zerolog"
	"github.com/spf13/pflag"
)

// input is what a user gives to one start. The file is read only if it is set.
type input struct {
	file  string
	env   []string
	flags []string
}

func flags(args ...string) input { return input{flags: args} }
func vars(env ...string) input   { return input{env: env} }

func writeFile(t *testing.T, content string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "a.yaml")
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func (in input) load(t *testing.T) (Settings, error) {
	t.Helper()
	fs := pflag.NewFlagSet("serve", pflag.ContinueOnError)
	fs.SetOutput(io.Discard)
	AddFlags(fs)
	if in.file != "" {
		in.flags = append([]string{"--config", writeFile(t, in.file)}, in.flags...)
	}
	if err := fs.Parse(in.flags); err != nil {
		return Settings{}, FlagError(fs, err)
	}
	if fs.NArg() > 0 {
		t.Fatalf("%q was not taken as a flag's value", fs.Args())
	}
	return Load(fs, in.env)
}

func (in input) must(t *testing.T) Settings {
	t.Helper()
	s, err := in.load(t)
	if err != nil {
		t.Fatalf("%q: %v", in, err)
	}
	return s
}

func same[T any](t *testing.T, what string, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Errorf("%s:\n got %+v\nwant %+v", what, got, want)
	}
}

func TestDefaults(t *testing.T) {
	dir, _ := filepath.Abs("data")
	want := Settings{
		Listen: "127.0.0.1:6380", MetricsListen: "127.0.0.1:9121", OnConflict: ConflictRefuse,
		Persistence: Persistence{
			Dir: dir, AppendDirName: "appendonlydir", AppendFileName: "appendonly.aof", DBFileName: "dump.rdb",
			Fsync: FsyncEverysec, RewritePercentage: 100, RewriteMinSize: 64 << 20,
			IncrementalFsync: true, LoadTruncated: true, RDBPreamble: true, KeepGenerations: 1,
		},
		ProtectedMode: true, MaxClients: 10000,
		ProtoMaxBulkLen: 512 << 20, QueryBufferLimit: 1 << 30, OutputBufferLimit: 256 << 20,
		LogLevel: zerolog.InfoLevel, LogFormat: Default().LogFormat,
	}
	same(t, "Default", Default(), want)
	same(t, "no input", input{}.must(t), want)
}

func TestEverySettingFromEverySource(t *testing.T) {
	// With these, which no case sets, a login has a backend to belong to.
	base := []string{"AOFPROXY_BACKEND=redis.test:1"}
	cases := []struct {
		name, value string
		effect      func(*Settings)
	}{
		{"listen", "[::1]:7000", func(s *Settings) { s.Listen = "[::1]:7000" }},
		{"backend", "unix:///run/r.sock", func(s *Settings) { s.Backend = Endpoint{Network: "unix", Address: "/run/r.sock"} }},
		{"backend-user", "Proxy", func(s *Settings) { s.Backend.User = "Proxy" }},
		{"backend-password", " a b ", func(s *Settings) { s.Backend.Password = " a b " }},
		{"backend-password-file", writeFile(t, "pw\n"), func(s *Settings) { s.Backend.Password = "pw" }},
		{"dir", "/var/lib/x/", func(s *Settings) { s.Persistence.Dir = "/var/lib/x" }},
		{"appendonly", "Yes", func(*Settings) {}},
		{"appendfsync", "ALWAYS", func(s *Settings) { s.Persistence.Fsync = FsyncAlways }},
		{"auto-aof-rewrite-percentage", "0", func(s *Settings) { s.Persistence.RewritePercentage = 0 }},
		{"auto-aof-rewrite-min-size", "64m", func(s *Settings) { s.Persistence.RewriteMinSize = 64e6 }},
		{"no-appendfsync-on-rewrite", "Yes", func(s *Settings) { s.Persistence.NoFsyncOnRewrite = true }},
		{"aof-postpone-write", "TRUE", func(s *Settings) { s.Persistence.PostponeWrite = true }},
		{"appenddirname", "Log", func(s *Settings) { s.Persistence.AppendDirName = "Log" }},
		{"appendfilename", "a b", func(s *Settings) { s.Persistence.AppendFileName = "a b" }},
		{"aof-rewrite-incremental-fsync", "no", func(s *Settings) { s.Persistence.IncrementalFsync = false }},
		{"aof-load-truncated", "false", func(s *Settings) { s.Persistence.LoadTruncated = false }},
		{"aof-use-rdb-preamble", "NO", func(s *Settings) { s.Persistence.RDBPreamble = false }},
		{"dbfilename", "x.rdb", func(s *Settings) { s.Persistence.DBFileName = "x.rdb" }},
		{"save", "900 1  60 0", func(s *Settings) { s.Persistence.Save = []SaveRule{{900, 1}, {60, 0}} }},
		{"keep-generations", "3", func(s *Settings) { s.Persistence.KeepGenerations = 3 }},
		{"on-conflict", "Backend", func(s *Settings) { s.OnConflict = ConflictBackend }},
		{"protected-mode", "no", func(s *Settings) { s.ProtectedMode = false }},
		{"maxclients", "7", func(s *Settings) { s.MaxClients = 7 }},
		{"proto-max-bulk-len", "2MB", func(s *Settings) { s.ProtoMaxBulkLen = 2 << 20 }},
		{"client-query-buffer-limit", "3Gb", func(s *Settings) { s.QueryBufferLimit = 3 << 30 }},
		{"client-output-buffer-limit", "4096", func(s *Settings) { s.OutputBufferLimit = 4096 }},
		{"metrics-listen", "", func(s *Settings) { s.MetricsListen = "" }},
		{"pprof", "yes", func(s *Settings) { s.Pprof = true }},
		{"log-level", "Warning", func(s *Settings) { s.LogLevel = zerolog.WarnLevel }},
		{"log-format", "Console", func(s *Settings) { s.LogFormat = "console" }},
	}
	var covered []string
	for _, c := range cases {
		covered = append(covered, c.name)
		env := base
		if c.name == nameBackend {
			env = nil
		}
		want := input{env: env}.must(t)
		c.effect(&want)
		for _, in := range []input{
			{env: env, flags: []string{"--" + c.name, c.value}},
			{env: env, flags: []string{"--" + strings.ToUpper(c.name) + "=" + c.value}},
			{env: append([]string{variableOf(c.name) + "=" + c.value}, env...)},
			{env: env, file: fmt.Sprintf("%s: %q", c.name, c.value)},
		} {
			same(t, fmt.Sprintf("%q", in), in.must(t), want)
		}
	}
	same(t, "settings with a case", covered, allNames())
}

func TestFlagsBeatVariablesBeatTheFile(t *testing.T) {
	s := input{
		file:  "maxclients: 1\nkeep-generations: 11\nauto-aof-rewrite-percentage: 21",
		env:   []string{"AOFPROXY_MAXCLIENTS=2", "AOFPROXY_KEEP_GENERATIONS=12"},
		flags: []string{"--maxclients", "10000"},
	}.must(t)
	same(t, "winners", []int{s.MaxClients, s.Persistence.KeepGenerations, s.Persistence.RewritePercentage}, []int{10000, 12, 21})

	named := "AOFPROXY_CONFIG=" + writeFile(t, "maxclients: 5")
	same(t, "file named by a variable", vars(named).must(t).MaxClients, 5)
	same(t, "file named by both", input{file: "maxclients: 6", env: []string{named}}.must(t).MaxClients, 6)
}

func TestYAMLKeepsValuesAsWritten(t *testing.T) {
	for _, password := range []string{"007", "1e3", "0x10", "1_000", "1.10", "no", "True", "2024-01-01", "12:30", ".inf", "pä#ss"} {
		same(t, "password", input{file: "backend: h:1\nbackend-password: " + password}.must(t).Backend.Password, password)
	}
	same(t, "appendfsync", input{file: "appendfsync: no"}.must(t).Persistence.Fsync, FsyncNo)
	for _, none := range []string{`""`, "", "off", "[]", "null"} {
		same(t, "save: "+none, input{file: "save: " + none}.must(t).Persistence.Save, nil)
	}
	for _, in := range []input{
		{file: "save: 900 1 300 10"}, {file: "save:\n- 900 1\n- 300 10"}, flags("--save", "900 1", "--save", "300 10"),
	} {
		same(t, "save", in.must(t).Persistence.Save, []SaveRule{{900, 1}, {300, 10}})
	}
}

func TestPaths(t *testing.T) {
	t.Setenv("HOME", "/home/me")
	same(t, "~", input{file: "dir: ~/data"}.must(t).Persistence.Dir, "/home/me/data")
	same(t, "CRLF in an environment file", vars("AOFPROXY_DIR=/data\r").must(t).Persistence.Dir, "/data")
}

func inUTF16(order binary.AppendByteOrder, text string) string {
	var b []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		b = order.AppendUint16(b, unit)
	}
	return string(b)
}

// savedForms returns text as various editors would save it.
func savedForms(text string) []string {
	crlf := strings.ReplaceAll(text, "\n", "\r\n")
	return []string{
		text, crlf, "\ufeff" + text, strings.TrimSuffix(text, "\n"), text + "\n",
		inUTF16(binary.LittleEndian, "\ufeff"+crlf), inUTF16(binary.BigEndian, "\ufeff"+text),
		inUTF16(binary.LittleEndian, text), inUTF16(binary.BigEndian, crlf),
	}
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	const clean = "dir: /données\nAppendFsync: always\n"
	want := flags("--dir=/données", "--appendfsync=always").must(t)
	for _, form := range append(savedForms(clean), "# caf\xe9\n\t\n"+clean, "---\n"+clean+"---\n") {
		same(t, fmt.Sprintf("%q", form), input{file: form}.must(t), want)
	}
	for _, empty := range append(savedForms("\n"), "# nothing\n", "---\n", "{}") {
		same(t, fmt.Sprintf("%q", empty), flags("--config", writeFile(t, empty)).must(t), Default())
	}
	for _, form := range savedForms("pä ss \n") {
		s := flags("--backend=h:1", "--backend-password-file", writeFile(t, form)).must(t)
		same(t, fmt.Sprintf("%q", form), s.Backend.Password, "pä ss ")
	}
}

func TestKubernetesVariablesDoNoHarm(t *testing.T) {
	var env []string
	for _, service := range []string{"AOFPROXY", "AOFPROXY_METRICS", "AOFPROXY_BACKEND", "AOFPROXY_CACHE_0"} {
		for _, link := range []string{
			"SERVICE_HOST=10.0.0.1", "SERVICE_PORT=6380", "SERVICE_PORT_HTTP_METRICS=9121", "PORT=tcp://10.0.0.1:6380",
			"PORT_6380_TCP=tcp://10.0.0.1:6380", "PORT_6380_TCP_PROTO=tcp", "PORT_6380_TCP_PORT=6380", "PORT_6380_TCP_ADDR=10.0.0.1",
		} {
			env = append(env, service+"_"+link)
		}
	}
	same(t, "settings", vars(env...).must(t), Default())
}

func TestBackendForms(t *testing.T) {
	for _, c := range []struct {
		in   input
		want Endpoint
	}{
		{flags("--backend", "[::1]:7"), Endpoint{"tcp", "[::1]:7", "", ""}},
		{flags("--backend", "redis://h/"), Endpoint{"tcp", "h:6379", "", ""}},
		{flags("--backend", "REDIS://u:p%2F@x@h:7"), Endpoint{"tcp", "h:7", "u", "p/@x"}},
		{flags("--backend", "redis://:p@h:7"), Endpoint{"tcp", "h:7", "", "p"}},
		{flags("--backend", "redis://p@h:7"), Endpoint{"tcp", "h:7", "", "p"}},
		{flags("--backend", "unix:///a%b/s", "--backend-password", "--p"), Endpoint{"unix", "/a%b/s", "", "--p"}},
		{input{file: "backend: redis://u:old@h:7", env: []string{"AOFPROXY_BACKEND_PASSWORD=new"}}, Endpoint{"tcp", "h:7", "u", "new"}},
		{input{file: "backend-password-file: /missing", flags: []string{"--backend=redis://:new@h:7"}}, Endpoint{"tcp", "h:7", "", "new"}},
	} {
		if got := c.in.must(t).Backend; got != c.want {
			t.Errorf("%q: got %q", c.in, []string{got.Network, got.Address, got.User, got.Password})
		}
	}
	s := flags("--backend", "redis://u:hunter2@h:7").must(t)
	if shown := fmt.Sprintf("%v %+v %#v", s, s, s); strings.Contains(shown, "hunter2") {
		t.Errorf("printing shows the password: %s", shown)
	}
}

func TestRefusals(t *testing.T) {
	const secret = "hunter2"
	for _, c := range []struct {
		in   input
		want string
	}{
		{input{file: "dir: x\napendfsync: no"}, `a.yaml, line 2: unknown setting "apendfsync"; did you mean appendfsync?`},
		{input{file: "log_level: info"}, "did you mean log-level?"},
		{input{file: "fsync: no"}, "did you mean appendfsync?"},
		{input{file: "port: 1"}, "did you mean listen?"},
		{input{file: "colour: red"}, `unknown setting "colour"; ` + "`aofproxy serve --help`"},
		{input{file: "appendfsync: alwais"}, `a.yaml, line 1: appendfsync: bad value "alwais"`},
		{input{file: "appendfsync: alwais", flags: []string{"--appendfsync=no"}}, "did you mean always?"},
		{input{file: "dir: a\nDir: b"}, "line 2: dir is already set on line 1"},
		{input{file: "dir:"}, "dir: bad value"},
		{input{file: "dir: [a]"}, "takes one value"},
		{input{file: "dir: “a”"}, "typographic quotes"},
		{input{file: "dir:\u00a0a"}, "no-break space"},
		{input{file: "dir: caf\xe9"}, "line 1 is not UTF-8"},
		{input{file: "dir: a\n---\ndir: b"}, "second YAML document"},
		{input{file: "dir: a\n\tsave: off"}, "line 2"},
		{flags("--config", "/no/such.yaml"), "config file /no/such.yaml"},

		{vars("AOFPROXY_APPEND_FSYNC=no"), "unknown variable AOFPROXY_APPEND_FSYNC; did you mean AOFPROXY_APPENDFSYNC?"},
		{vars("AOFPROXY_PORT=6380"), "did you mean AOFPROXY_LISTEN?"},
		{vars("AOFPROXY_MAXCLIENTS=0"), `variable AOFPROXY_MAXCLIENTS: bad value "0": argument must be between 1 and`},
		{vars("AOFPROXY_X=1", "AOFPROXY_Y=1"), "AOFPROXY_Y"},

		{flags("--lisen", ":1"), "unknown flag --lisen; did you mean --listen?"},
		{flags("-listen", ":1"), "unknown flag -listen; did you mean --listen?"},
		{flags("--protected-mode"), "flag --protected-mode needs a value"},
		{flags("--protected-mode", "ye"), "did you mean yes?"},
		{flags("--appendonly", "no"), "cannot run without its log"},
		{flags("--listen", "6380"), "host:port"},
		{flags("--listen", ":65536"), "port must be"},
		{flags("--auto-aof-rewrite-min-size", "1.5gb"), "such as 64mb"},
		{flags("--auto-aof-rewrite-min-size", "9999999999999gb"), "between 0 and"},
		{flags("--proto-max-bulk-len", "1m"), "between 1048576 and"},
		{flags("--appenddirname", ".."), "can't be a path"},
		{flags("--save", "900"), "pairs of seconds and changes"},
		{flags("--backend", "127.0.0.1:6380"), "the proxy's own address"},
		{flags("--backend", "unix://r.sock"), "three slashes"},
		{flags("--backend-user", "u"), "flag --backend-user is set but backend is not"},
		{flags("--backend=h:1", "--backend-password-file", writeFile(t, "\n")), "the file is empty"},

		{vars("AOFPROXY_BACKEND_PASSWORD=" + secret), "AOFPROXY_BACKEND_PASSWORD is set but backend is not"},
		{vars("AOFPROXY_BACKEND_PASWORD=" + secret), "did you mean AOFPROXY_BACKEND_PASSWORD?"},
		{flags("--backend", "rediss://:"+secret+"@h:1"), "TLS"},
		{flags("--backend", "redis://:"+secret+"@h:1/2"), "database number"},
		{flags("--backend", "redis://u:"+secret+"/x@h:1"), "percent-encode"},
		{flags("--backend", "redis://u:12/"+secret+"@h:1"), "percent-encode"},
		{flags("--backend", "redis://h?password="+secret), "no options"},
		{flags("--backend", "u:"+secret+"@h:1"), "flag --backend: it must be host:port"},
		{flags("--backend", "redis://:"+secret+"@h", "--backend-password", secret), "keep one"},
		{flags("--backend=h:1", "--backend-password-file", secret), "cannot read the file: no such file"},
		{flags("--backend=h:1", "--backend-password-file", writeFile(t, secret+"\nmore")), "several lines"},
		{flags("--listen", "redis://:"+secret+"@h:1"), "flag --listen: argument must be host:port"},
		{flags("--backend-pasword=" + secret), "did you mean --backend-password?"},
		{flags("-backend-password=" + secret), "did you mean --backend-password?"},
		{flags("---backend-password=" + secret), "did you mean --backend-password?"},
		{flags("-a" + secret), "unknown flag -a;"},
		{flags("--appendfsync", "--backend-password="+secret), "flag --appendfsync needs a value"},
		{input{file: "backend-password " + secret}, "line 1: each line must be `name: value`"},
		{input{file: "{backend-password:" + secret + "}"}, "did you mean backend-password?"},
		{input{file: "backend-password: *" + secret}, "in quotes"},
		{input{file: "backend-password: !" + secret}, "in quotes"},
		{input{file: "backend-password: &" + secret}, "in quotes"},
		{input{file: "backend-password: #" + secret}, "in quotes"},
		{input{file: "backend-password: @" + secret}, "with quotes"},
		{input{file: "backend-user: u\n  backend-password:" + secret}, "backend-user"},
		{input{file: "appendfsync: no\n  backend-password:" + secret}, "appendfsync"},
	} {
		_, err := c.in.load(t)
		if err == nil || !strings.Contains(err.Error(), c.want) || strings.Contains(err.Error(), secret) {
			t.Errorf("%q:\n got %v\nwant %s, and no password", c.in, err, c.want)
		}
	}
}

func TestStrayWordsAreRefusedUnquoted(t *testing.T) {
	if err := NoArgs(nil); err != nil {
		t.Error(err)
	}
	if err := NoArgs([]string{"redis://:hunter2@h"}); err == nil || strings.Contains(err.Error(), "hunter2") {
		t.Errorf("got %v", err)
	}
}

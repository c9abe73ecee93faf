package config

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/knadh/koanf/providers/env/v2"
	"github.com/knadh/koanf/providers/file"
	"github.com/knadh/koanf/providers/posflag"
	"github.com/knadh/koanf/v2"
	"github.com/spf13/pflag"
)

// layer orders the sources: a higher one beats a lower.
type layer uint8

const (
	fromFile layer = iota
	fromEnv
	fromFlag
)

// origin is where a value was written.
type origin struct {
	layer layer
	label string // names the setting and its source, as the user spelled them
}

type loader struct {
	values   *koanf.Koanf
	origins  map[string]origin
	problems []error
}

// Load reads the file that --config or AOFPROXY_CONFIG names, then environ, then
// the flags that AddFlags defined on fs. It reports all mistakes at once, also
// in values that a later source overrides.
func Load(fs *pflag.FlagSet, environ []string) (Settings, error) {
	l := &loader{values: koanf.New("."), origins: map[string]origin{}}
	if path := configPath(fs, environ); path != "" {
		if err := l.values.Load(file.Provider(path), &yamlParser{path: path, loader: l}); err != nil {
			return Settings{}, fmt.Errorf("config file %s: %w", path, err)
		}
	}
	variables := env.Provider("", env.Opt{
		Prefix:        envPrefix,
		EnvironFunc:   func() []string { return environ },
		TransformFunc: l.variable,
	})
	if err := l.values.Load(variables, nil); err != nil {
		return Settings{}, fmt.Errorf("reading the environment: %w", err)
	}
	if err := l.values.Load(posflag.ProviderWithFlag(fs, ".", l.values, l.flag), nil); err != nil {
		return Settings{}, fmt.Errorf("reading the flags: %w", err)
	}
	if len(l.problems) > 0 {
		return Settings{}, errors.Join(l.problems...)
	}
	return l.settings()
}

func configPath(fs *pflag.FlagSet, environ []string) string {
	if f := fs.Lookup(nameConfig); f != nil && f.Changed {
		return f.Value.String()
	}
	for _, v := range slices.Backward(environ) {
		if path, ok := strings.CutPrefix(v, variableOf(nameConfig)+"="); ok {
			return strings.TrimSpace(path)
		}
	}
	return ""
}

// admit checks a value as it arrives, while its source is still known, and
// returns the text to keep.
func (l *loader) admit(def *setting, text string, from origin) string {
	if def.name != namePassword {
		// The \r of an environment file saved on Windows must not name a new,
		// empty data folder.
		text = strings.TrimSpace(text)
	}
	if err := def.parse(new(Settings), text); err != nil {
		l.problems = append(l.problems, refusal(def, text, from, err))
	}
	l.origins[def.name] = from
	return text
}

func refusal(def *setting, text string, from origin, err error) error {
	// A login is hidden even where it came by mistake: a URL pasted in the wrong
	// place, or a stray indent that joined the next line to this value.
	if def.secret || strings.Contains(text, "@") || strings.Contains(strings.ToLower(text), "password") {
		return fmt.Errorf("%s: %w", from.label, err)
	}
	advice := ""
	if e, ok := errors.AsType[*valueError](err); ok {
		if near := nearest(text, e.choices); near != "" {
			advice = fmt.Sprintf("; did you mean %s?", near)
		} else if e.example != "" {
			advice = ", such as " + e.example
		}
	}
	return fmt.Errorf("%s: bad value %q: %w%s", from.label, text, err, advice)
}

func (l *loader) flag(f *pflag.Flag) (string, any) {
	def := lookup(f.Name)
	if def == nil || !f.Changed {
		return "", nil
	}
	return def.name, l.admit(def, f.Value.String(), origin{fromFlag, "flag --" + def.name})
}

func (l *loader) variable(variable, text string) (string, any) {
	name := strings.ReplaceAll(strings.TrimPrefix(variable, envPrefix), "_", "-")
	if def := lookup(name); def != nil {
		return def.name, l.admit(def, text, origin{fromEnv, "variable " + variable})
	}
	if variable == variableOf(nameConfig) || serviceLink.MatchString(variable+"="+text) {
		return "", nil
	}
	advice := "`aofproxy serve --help` lists the settings"
	if near := nearestName(name, append(allNames(), nameConfig)); near != "" {
		advice = fmt.Sprintf("did you mean %s?", variableOf(near))
	}
	l.problems = append(l.problems, fmt.Errorf("unknown variable %s; %s", namePart(variable), advice))
	return "", nil
}

// serviceLink matches what Kubernetes puts in every container for a Service
// named aofproxy or aofproxy-something. Its _PORT is always a URL, which tells
// it from a user's attempt to set our port.
var serviceLink = regexp.MustCompile(
	`^\w+_(SERVICE_HOST=|SERVICE_PORT(_\w+)?=|PORT=(tcp|udp|sctp)://|PORT_\d+_(TCP|UDP|SCTP)(_PROTO|_PORT|_ADDR)?=)`)

func (l *loader) settings() (Settings, error) {
	s := Default()
	for _, def := range table {
		if !l.values.Exists(def.name) {
			continue
		}
		if err := def.parse(&s, l.values.String(def.name)); err != nil {
			return Settings{}, fmt.Errorf("%s: %w", l.origins[def.name].label, err)
		}
	}
	if err := l.login(&s.Backend); err != nil {
		return Settings{}, err
	}
	if s.Backend.Network == "tcp" && s.Backend.Address == s.Listen {
		return Settings{}, fmt.Errorf("%s: %s is the proxy's own address; give the backend's, or move the proxy with --listen",
			l.origins[nameBackend].label, s.Listen)
	}
	return s, nil
}

// login completes e with the user and password that were given beside it.
func (l *loader) login(e *Endpoint) error {
	given := func(names ...string) []string {
		return slices.DeleteFunc(names, func(name string) bool { return l.values.String(name) == "" })
	}
	if parts := given(nameUser, namePassword, namePasswordFile); e.Network == "" && len(parts) > 0 {
		return fmt.Errorf("%s is set but backend is not; the supervised backend takes no login, so name a backend or leave it out",
			l.origins[parts[0]].label)
	}
	users, passwords := given(nameUser), given(namePassword, namePasswordFile)
	if e.User != "" {
		users = append(users, nameBackend)
	}
	if e.Password != "" {
		passwords = append(passwords, nameBackend)
	}
	for _, names := range [][]string{users, passwords} {
		name, err := l.strongest(names)
		if err != nil {
			return err
		}
		switch text := l.values.String(name); name {
		case nameUser:
			e.User = text
		case namePassword:
			e.Password = text
		case namePasswordFile:
			if e.Password, err = readPassword(text); err != nil {
				return fmt.Errorf("%s: %w", l.origins[name].label, err)
			}
		}
	}
	return nil
}

// strongest picks, of settings that say the same thing, the one from the
// highest layer. Between equals there is no rule that a user could guess.
func (l *loader) strongest(names []string) (string, error) {
	if len(names) == 0 {
		return "", nil
	}
	slices.SortStableFunc(names, func(a, b string) int { return int(l.origins[b].layer) - int(l.origins[a].layer) })
	if len(names) > 1 && l.origins[names[0]].layer == l.origins[names[1]].layer {
		return "", fmt.Errorf("%s and %s both give the same part of the backend's login; keep one",
			l.origins[names[0]].label, l.origins[names[1]].label)
	}
	return names[0], nil
}

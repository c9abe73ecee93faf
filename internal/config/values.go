package config

import (
	"errors"
	"fmt"
	"math"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/rs/zerolog"
	"golang.org/x/term"
)

// codec moves one setting between text and Settings. A parse that fails changes
// nothing. Where Redis has the same check, the error is in Redis's words,
// because CONFIG SET passes it on to clients.
type codec struct {
	kind   string // stands for the value in --help
	parse  func(s *Settings, text string) error
	format func(s *Settings) string
}

// valueError is a refusal with advice that CONFIG SET must leave out.
type valueError struct {
	reason  string
	choices []string // to pick the nearest from
	example string
}

func (e *valueError) Error() string { return e.reason }

func field[T any](kind string, at func(*Settings) *T, parse func(string) (T, error), format func(T) string) codec {
	return codec{
		kind: kind,
		parse: func(s *Settings, text string) error {
			v, err := parse(text)
			if err == nil {
				*at(s) = v
			}
			return err
		},
		format: func(s *Settings) string { return format(*at(s)) },
	}
}

func verbatim(s string) string { return s }

// credential is a part of the backend's login. Any text will do, and the parts
// mean something only together, so Load combines them at its end.
func credential(kind string) codec {
	return codec{kind: kind, parse: func(*Settings, string) error { return nil }}
}

func parseYesNo(text string) (bool, error) {
	switch strings.ToLower(text) {
	case "yes", "true":
		return true, nil
	case "no", "false":
		return false, nil
	}
	return false, &valueError{reason: "argument must be 'yes' or 'no'", choices: []string{"yes", "no", "true", "false"}}
}

func yesNo(at func(*Settings) *bool) codec {
	return field("yes|no", at, parseYesNo, func(on bool) string {
		if on {
			return "yes"
		}
		return "no"
	})
}

func alwaysYes() codec {
	return codec{
		kind: "yes",
		parse: func(_ *Settings, text string) error {
			on, err := parseYesNo(text)
			if err == nil && !on {
				return errors.New("the proxy cannot run without its log")
			}
			return err
		},
		format: func(*Settings) string { return "yes" },
	}
}

func choose(text string, choices []string) (int, error) {
	if i := slices.Index(choices, strings.ToLower(text)); i >= 0 {
		return i, nil
	}
	return 0, &valueError{reason: "argument(s) must be one of the following: " + strings.Join(choices, ", "), choices: choices}
}

func enum[T ~uint8](kind string, at func(*Settings) *T, names []string) codec {
	return field(kind, at, func(text string) (T, error) {
		i, err := choose(text, names)
		return T(i), err
	}, func(v T) string { return names[v] })
}

func outOfRange(lo, hi int64) error {
	return fmt.Errorf("argument must be between %d and %d inclusive", lo, hi)
}

func integer(at func(*Settings) *int, lo, hi int64) codec {
	return field("number", at, func(text string) (int, error) {
		n, err := strconv.ParseInt(text, 10, 64)
		// Redis takes only the canonical form, which also keeps 010 from
		// meaning eight to YAML and ten to us.
		if err != nil || strconv.FormatInt(n, 10) != text {
			return 0, errors.New("argument couldn't be parsed into an integer")
		}
		if n < lo || n > hi {
			return 0, outOfRange(lo, hi)
		}
		return int(n), nil
	}, strconv.Itoa)
}

var units = map[string]int64{
	"": 1, "b": 1,
	"k": 1e3, "kb": 1 << 10,
	"m": 1e6, "mb": 1 << 20,
	"g": 1e9, "gb": 1 << 30,
}

func size(at func(*Settings) *int64, lo int64) codec {
	return field("size", at, func(text string) (int64, error) {
		suffix := strings.TrimLeft(text, "0123456789")
		digits := text[:len(text)-len(suffix)]
		unit, ok := units[strings.ToLower(suffix)]
		if !ok || digits == "" {
			return 0, &valueError{reason: "argument must be a memory value", example: "64mb: a whole number, then b, k, kb, m, mb, g or gb"}
		}
		n, err := strconv.ParseInt(digits, 10, 64)
		if err != nil || n > math.MaxInt64/unit || n*unit < lo {
			return 0, outOfRange(lo, math.MaxInt64)
		}
		return n * unit, nil
	}, func(n int64) string { return strconv.FormatInt(n, 10) })
}

// baseName is a name that must stay inside the data folder.
func baseName(name, noun string, at func(*Settings) *string) codec {
	return field("name", at, func(text string) (string, error) {
		switch {
		case text == "":
			return "", fmt.Errorf("%s can't be empty", name)
		case text == "." || text == ".." || strings.ContainsAny(text, `/\`):
			return "", fmt.Errorf("%s can't be a path, just a %s", name, noun)
		}
		return text, nil
	}, verbatim)
}

// parsePath expands ~ itself, because no shell does so in a file or after
// "--dir=", and a folder named ~ is never what was meant.
func parsePath(text string) (string, error) {
	if text == "" {
		return "", errors.New("the path can't be empty")
	}
	if text == "~" || strings.HasPrefix(text, "~/") {
		home, err := os.UserHomeDir()
		if err != nil {
			return "", fmt.Errorf("cannot expand ~: %w", err)
		}
		text = home + text[1:]
	}
	if abs, err := filepath.Abs(text); err == nil {
		return abs, nil
	}
	// The working folder is gone. Whoever opens the path will say so, and an
	// absolute one given in its place still works.
	return text, nil
}

func parseAddress(text string) (string, error) {
	host, port, err := net.SplitHostPort(text)
	if err != nil || strings.ContainsAny(host, "/@ ") {
		return "", &valueError{reason: "argument must be host:port", example: "127.0.0.1:6380, [::1]:6380, or :6380 for all interfaces"}
	}
	if _, err := strconv.ParseUint(port, 10, 16); err != nil {
		return "", errors.New("the port must be a number up to 65535")
	}
	return text, nil
}

func parseOptionalAddress(text string) (string, error) {
	if text == "" {
		return "", nil
	}
	return parseAddress(text)
}

func parseSave(text string) ([]SaveRule, error) {
	if strings.EqualFold(text, "off") {
		return nil, nil
	}
	invalid := &valueError{reason: "Invalid save parameters", example: `"900 1 300 10": pairs of seconds and changes`}
	words := strings.Fields(text)
	if len(words)%2 != 0 {
		return nil, invalid
	}
	var rules []SaveRule
	for pair := range slices.Chunk(words, 2) {
		seconds, err1 := strconv.ParseInt(pair[0], 10, 64)
		changes, err2 := strconv.ParseInt(pair[1], 10, 64)
		if err1 != nil || err2 != nil || seconds < 1 || changes < 0 {
			return nil, invalid
		}
		rules = append(rules, SaveRule{Seconds: seconds, Changes: changes})
	}
	return rules, nil
}

func formatSave(rules []SaveRule) string {
	pairs := make([]string, len(rules))
	for i, r := range rules {
		pairs[i] = fmt.Sprintf("%d %d", r.Seconds, r.Changes)
	}
	return strings.Join(pairs, " ")
}

func parseLogLevel(text string) (zerolog.Level, error) {
	switch strings.ToLower(text) { // Redis's names for them
	case "verbose":
		return zerolog.DebugLevel, nil
	case "notice":
		return zerolog.InfoLevel, nil
	case "warning":
		return zerolog.WarnLevel, nil
	}
	i, err := choose(text, []string{"trace", "debug", "info", "warn", "error"})
	return []zerolog.Level{zerolog.TraceLevel, zerolog.DebugLevel, zerolog.InfoLevel, zerolog.WarnLevel, zerolog.ErrorLevel}[i], err
}

func parseLogFormat(text string) (string, error) {
	formats := []string{"auto", "console", "json"}
	i, err := choose(text, formats)
	switch {
	case err != nil || formats[i] != "auto":
		return formats[i], err
	case term.IsTerminal(int(os.Stderr.Fd())):
		return "console", nil
	}
	return "json", nil
}

package backend

import (
	"bytes"
	"regexp"
	"strings"

	"github.com/rs/zerolog"
)

// serverLinePrefix matches "pid:role day month year time mark ".
var serverLinePrefix = regexp.MustCompile(`^\d+:\w \d+ \w+ \d+ [\d:.]+ ([-.*#]) `)

// serverOutput relays one server's output to our log, line by line.
type serverOutput struct {
	log      zerolog.Logger
	partial  []byte
	recent   []string
	listened bool // it got as far as accepting connections
}

func (o *serverOutput) Write(p []byte) (int, error) {
	const longestLine = 4096
	for piece := range bytes.Lines(p) {
		o.partial = append(o.partial, piece...)
		if piece[len(piece)-1] == '\n' || len(o.partial) > longestLine {
			o.flush()
		}
	}
	return len(p), nil
}

func (o *serverOutput) flush() {
	line, mark := string(o.partial), ""
	o.partial = o.partial[:0]
	if m := serverLinePrefix.FindStringSubmatch(line); m != nil {
		line, mark = line[len(m[0]):], m[1]
	}
	if line = strings.TrimSpace(line); line == "" {
		return
	}
	// Redis 7.0 marks even its greeting as a warning, so the mark counts only
	// once the start is over.
	level := zerolog.InfoLevel
	if mark == "#" && o.listened || strings.HasPrefix(line, "WARNING") {
		level = zerolog.WarnLevel
	}
	o.log.WithLevel(level).Str("from", "backend").Msg(line)

	o.listened = o.listened || strings.Contains(strings.ToLower(line), "ready to accept connections")
	const kept = 3
	o.recent = append(o.recent[max(0, len(o.recent)-kept+1):], line)
}

// lastWords quotes the end of the output for an error message.
func (o *serverOutput) lastWords() string {
	if len(o.recent) == 0 {
		return ""
	}
	return ", saying: " + strings.Join(o.recent, " / ")
}

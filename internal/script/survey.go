package script

import (
	"slices"
	"strings"
	"sync"

	"github.com/aofproxy/aofproxy/internal/command"
)

// survey is what wrapping needs to know of a source. The runtime is built anew
// on each EVAL, so it gets only the parts that the source can reach.
type survey struct {
	insertions []insertion
	// commands holds the string literals that name a command, and whether it only reads.
	commands map[string]bool

	varargs         bool // the chunk itself uses "..."
	computesCommand bool // a call may name its command by other than a literal
	takesAPI        bool // it uses the table redis as a value
	takesGlobals    bool // it can get at the table of globals
}

type insertion struct {
	at   int
	mark mark
}

// mark is a piece of text that wrapping inserts. At one position they go in this order.
type mark uint8

const (
	openKeep mark = iota
	openGuard
	closeEither
)

// chain is a name or a parenthesis, and the fields, indexes and calls behind it.
type chain struct {
	global token // the name, unless it is a local
	field  token // the first suffix, if that is a field
	// guarded: it starts at a global that leads to redis.call, or at an alias of one.
	guarded            bool
	suffixes, calls    int
	isCall, assignable bool
	// literalCommand: the second suffix is a call whose first argument is a string literal.
	literalCommand bool
}

func isAPI(global string) bool { return global == "redis" || global == "server" }

func leadsToCall(global string) bool {
	return isAPI(global) || slices.Contains([]string{"_G", "getfenv", "setfenv", "load", "loadstring"}, global)
}

func changesTable(global string) bool { return global == "rawset" || global == "setmetatable" }

func (s *survey) enclose(open mark, from, to int) {
	s.insertions = append(s.insertions, insertion{from, open}, insertion{to, closeEither})
}

// noteRead guards the start of a chain that is evaluated.
func (s *survey) noteRead(c chain) {
	switch field := c.field.text; {
	case !leadsToCall(c.global.text):
	case !isAPI(c.global.text) || field == "":
		s.enclose(openGuard, c.global.at, c.global.end())
		s.computesCommand, s.takesAPI = true, true
		s.takesGlobals = s.takesGlobals || !isAPI(c.global.text)
	case field == "register_function":
		s.enclose(openGuard, c.global.at, c.global.end())
	case field == "call", field == "pcall":
		s.enclose(openGuard, c.global.at, c.field.end())
		s.computesCommand = s.computesCommand || !c.literalCommand
	}
}

func (s *survey) noteString(literal string) {
	name := strings.Trim(literal, `'"`)
	if reads, known := onlyReads()[strings.ToLower(name)]; known && span(name, 0, isNamePart) == len(name) {
		if s.commands == nil {
			s.commands = map[string]bool{}
		}
		s.commands[name] = reads
	}
}

// onlyReads tells for the first word of each command whether the trace can do without it.
var onlyReads = sync.OnceValue(func() map[string]bool {
	reads := map[string]bool{}
	for _, spec := range command.All() {
		name, _, _ := strings.Cut(spec.Name, "|")
		others, seen := reads[name]
		reads[name] = (others || !seen) && !Matters(spec)
	}
	return reads
})

// Matters reports whether a script's call of the command can bear on the log.
func Matters(spec *command.Spec) bool {
	return spec.Route == command.Write || (spec.Route == command.Block && spec.Name != "xread") || spec.Name == "select"
}

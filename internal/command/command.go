// Package command is the table of Redis commands: their names, where their
// keys are, and the route that each takes through the proxy.
package command

import (
	"strings"

	"github.com/aofproxy/aofproxy/internal/resp"
)

// Route says what a command may do, and so where it may go.
type Route uint8

const (
	// Neutral commands neither show nor change data, give one reply at once
	// and leave no state on the connection.
	Neutral Route = iota
	// Read commands show data: that of their keys, or any if they name none.
	Read
	// Write commands may change data: that of their keys, or any if they name none.
	Write
	// Block commands are writes or reads that may wait for a key.
	Block
	// Script commands run Lua that may change any key.
	Script
	// Private commands show no data, and concern the connection that sends
	// them or the server as a whole. They never enter a lane.
	Private
)

// Spec describes a command or a subcommand.
type Spec struct {
	// ID is the position in All. It is not stable between builds.
	ID int
	// Name is in lower case, such as "get" or "config|set".
	Name string
	// Arity counts the name too. A negative one is a minimum.
	Arity int
	Route Route

	keys        keySpec
	subcommands map[string]*Spec
}

// Accepts reports whether a request of n words has the right arity.
func (s *Spec) Accepts(n int) bool { return n == s.Arity || (s.Arity < 0 && n >= -s.Arity) }

// IsContainer reports whether the command has subcommands.
func (s *Spec) IsContainer() bool { return s.subcommands != nil }

const longestName = 32

var all, byName = index()

func index() ([]*Spec, map[string]*Spec) {
	var specs []*Spec
	names := map[string]*Spec{}
	for _, r := range table {
		for name := range strings.FieldsSeq(r.names) {
			spec := &Spec{ID: len(specs), Name: name, Arity: r.arity, Route: r.route, keys: r.keys}
			specs = append(specs, spec)
			names[name] = spec
		}
	}
	for _, spec := range specs {
		if container, sub, ok := strings.Cut(spec.Name, "|"); ok {
			parent := names[container]
			if parent.subcommands == nil {
				parent.subcommands = map[string]*Spec{}
			}
			parent.subcommands[sub] = spec
		}
	}
	return specs, names
}

// All returns every command of the table.
func All() []*Spec { return all }

// ByName returns the command with this Name, or nil.
func ByName(name string) *Spec { return byName[name] }

// Lookup returns the command that args call for, or nil if the table lacks it
// or its subcommand.
func Lookup(args [][]byte) *Spec {
	spec := find(byName, args[0])
	if spec == nil || spec.subcommands == nil || len(args) == 1 {
		return spec
	}
	if resp.Is(args[1], "help") {
		return spec
	}
	return find(spec.subcommands, args[1])
}

func find(specs map[string]*Spec, name []byte) *Spec {
	if len(name) > longestName {
		return nil
	}
	var lower [longestName]byte
	for i, b := range name {
		switch {
		case 'A' <= b && b <= 'Z':
			b += 'a' - 'A'
		case b == '|':
			return nil
		}
		lower[i] = b
	}
	return specs[string(lower[:len(name)])]
}

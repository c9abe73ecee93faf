package shadow

import (
	"bytes"
	"errors"
	"maps"
	"slices"

	"github.com/aofproxy/aofproxy/internal/resp"
)

var functionMirrors = []mirror{
	{name: "function|load", run: functionLoad},
	{name: "function|delete", run: functionDelete},
	{name: "function|flush", run: functionFlush},
}

var errNoLibraryName = errors.New(`a function library must begin with a line such as "#!lua name=mylib"`)

// PutLibrary adds a function library from its source, in place of any with the
// same name. It gives no record.
func (k *Keyspace) PutLibrary(code []byte) error {
	name, err := libraryName(code)
	if err == nil {
		k.libraries[name] = bytes.Clone(code)
	}
	return err
}

func libraryName(code []byte) (string, error) {
	const prefix = "name="
	if line, _, found := bytes.Cut(code, []byte("\n")); found && bytes.HasPrefix(line, []byte("#!")) {
		words, _ := resp.Words(line)
		for _, word := range words {
			if len(word) > len(prefix) && resp.Is(word[:len(prefix)], prefix) {
				return string(word[len(prefix):]), nil
			}
		}
	}
	return "", errNoLibraryName
}

// A library has no key that doubt could re-read, so these mirrors take the
// backend's success at its word, and log what loads in any state.

func functionLoad(c *call) error {
	code := c.args[len(c.args)-1]
	name, err := libraryName(code)
	if err != nil {
		return err
	}
	if !bytes.Equal(c.k.libraries[name], code) {
		c.k.libraries[name] = bytes.Clone(code)
		c.log("FUNCTION", []byte("LOAD"), []byte("REPLACE"), code)
	}
	return nil
}

func functionDelete(c *call) error {
	if name := c.args[2]; c.k.libraries[string(name)] != nil {
		delete(c.k.libraries, string(name))
		c.log("FUNCTION", []byte("DELETE"), name)
	}
	return nil
}

func functionFlush(c *call) error {
	if len(c.k.libraries) > 0 {
		clear(c.k.libraries)
		c.log("FUNCTION", []byte("FLUSH"))
	}
	return nil
}

// RestoreLibraries mirrors a FUNCTION RESTORE that succeeded, given the sources
// in its payload. With flush, all other libraries go.
func (k *Keyspace) RestoreLibraries(db int, sources [][]byte, flush bool) (Outcome, error) {
	restored := map[string][]byte{}
	for _, code := range sources {
		name, err := libraryName(code)
		if err != nil {
			return Clean, err
		}
		restored[name] = code
	}
	outcome := Clean
	k.Begin()
	defer k.End()
	// A function may have moved to another library, which loads only once the old one is gone.
	for _, name := range slices.Sorted(maps.Keys(k.libraries)) {
		if code, found := restored[name]; (found || flush) && !bytes.Equal(code, k.libraries[name]) {
			delete(k.libraries, name)
			k.journal.add(db, "FUNCTION", []byte("DELETE"), []byte(name))
			outcome = Dirty
		}
	}
	for _, name := range slices.Sorted(maps.Keys(restored)) {
		if k.libraries[name] == nil {
			k.libraries[name] = bytes.Clone(restored[name])
			k.journal.add(db, "FUNCTION", []byte("LOAD"), []byte("REPLACE"), restored[name])
			outcome = Dirty
		}
	}
	if outcome == Dirty {
		k.changes++
	}
	return outcome, nil
}

package backend

import (
	"bytes"
	"context"

	"github.com/aofproxy/aofproxy/internal/script"
)

// Dialect returns how the backend treats scripts.
func (s *Session) Dialect() script.Dialect { return s.dialect }

// libraries returns the source of each function library, as its client wrote it.
func (c *Conn) libraries() ([][]byte, error) {
	all, err := c.libraryCodes()
	for i, code := range all {
		all[i] = script.Unwrap(code)
	}
	return all, err
}

// WrapLibraries gives the present wrapper to the libraries that have none, or
// that of another release. A refusal is not fatal: a call of an unwrapped
// function is noticed by its reply, and leads here again.
func (s *Session) WrapLibraries(ctx context.Context) error {
	return s.data.run(ctx, func(c *Conn) error {
		codes, err := c.libraryCodes()
		if err != nil {
			return err
		}
		for _, code := range codes {
			wrapped := script.WrapLibrary(script.Unwrap(code))
			if bytes.Equal(wrapped, code) {
				continue
			}
			r, err := c.do("FUNCTION", "LOAD", "REPLACE", string(wrapped))
			switch {
			case err != nil:
				return err
			case notNow(r):
				return refusal("FUNCTION LOAD", r)
			case r.IsError():
				s.log.Warn().Err(refusal("FUNCTION LOAD", r)).
					Msg("cannot ready a function library for logging, so each FCALL of it will have the whole backend read again; " +
						"load it through the proxy")
			}
		}
		return nil
	})
}

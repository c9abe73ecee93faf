package test

import (
	"strings"
	"testing"
)

// Adoption replaces the log, and only then wraps the backend's libraries. If the
// backend dies in between, its successor must be filled from the new log.
func TestChaosBackendDiesAtTheEndOfAdoption(t *testing.T) {
	t.Parallel()
	p, backend := startPair(t)
	run(t, p.client(), "SET n 1")
	p.kill()

	// The INCR stands for a write that ran and was never logged. The pause holds up the wrapping.
	direct := backend.Client(t)
	direct.Must("FUNCTION", "LOAD", pairLibrary)
	run(t, direct, "INCR n", "CLIENT PAUSE 30000 WRITE")
	p.launch()
	p.await("the log is replaced, and the wrapping waits", func() bool {
		return strings.Contains(p.output(), endings[inAdoption]) && direct.Info("blocked_clients") == "1"
	})

	p.restartBackend(backend)
	expect(t, p.client(), "GET n", "$1\r\n2")
	p.expectLogIsBackend(backend)
}

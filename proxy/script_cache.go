package proxy

import "github.com/aofproxy/aofproxy/internal/script"

// generationBytes bounds each of the two generations of recent scripts.
const generationBytes = 8 << 20

// knownScript links the name by which clients know a script to the backend's.
type knownScript struct {
	sha, wrappedSHA script.SHA
	readOnly        bool
}

type recentScript struct {
	*knownScript
	wrapped []byte
}

// scriptCache translates names. Whether a script exists is for the backend to
// say, so an entry does no harm when the backend has refused, evicted or flushed
// its script. That lets an entry be made before the reply, for an EVALSHA right
// behind.
type scriptCache struct {
	// held has no text, and only scripts that the backend keeps until a flush,
	// at many times the cost.
	held  map[script.SHA]*knownScript
	runID string

	// A script that is used moves to young. When that is full, old is dropped.
	young, old map[script.SHA]recentScript
	youngBytes int
}

// follow lets go of what an earlier process of the backend held.
func (c *scriptCache) follow(runID string) {
	if c.runID != runID {
		c.runID = runID
		c.flush()
	}
}

func (c *scriptCache) flush() { c.held = map[script.SHA]*knownScript{} }

func (c *scriptCache) hold(known *knownScript) { c.held[known.sha] = known }

// find returns nil for a name that it does not know.
func (c *scriptCache) find(name []byte) *knownScript {
	sha, ok := script.ParseSHA(name)
	if !ok {
		return nil
	}
	if known := c.held[sha]; known != nil {
		return known
	}
	return c.recent(sha).knownScript
}

func (c *scriptCache) wrap(source []byte) (*knownScript, []byte) {
	sha := script.Sum(source)
	entry := c.recent(sha)
	if entry.knownScript == nil {
		wrapped := script.Wrap(source)
		entry = recentScript{&knownScript{sha, script.Sum(wrapped), script.IsReadOnly(source)}, wrapped}
		c.add(entry)
	}
	return entry.knownScript, entry.wrapped
}

func (c *scriptCache) recent(sha script.SHA) recentScript {
	entry, ok := c.young[sha]
	if !ok {
		if entry, ok = c.old[sha]; ok {
			c.add(entry)
		}
	}
	return entry
}

func (c *scriptCache) add(entry recentScript) {
	const overhead = 256
	size := cap(entry.wrapped) + overhead
	if c.young == nil || c.youngBytes+size > generationBytes {
		c.old, c.young, c.youngBytes = c.young, map[script.SHA]recentScript{}, 0
	}
	c.young[entry.sha] = entry
	c.youngBytes += size
}

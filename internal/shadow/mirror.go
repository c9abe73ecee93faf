package shadow

import (
	"strings"

	"github.com/aofproxy/aofproxy/internal/command"
)

// A mirror does to the shadow what one command does to the backend.
type mirror struct {
	name string // as in package command
	run  func(c *call) error
	// blind says that the command overwrites or removes its keys whatever they
	// hold, so that it does not matter whether they have expired.
	blind bool
	// stores says that the command writes its first key and only reads the others.
	stores bool
	// waits says that a null reply is a timeout, which changes nothing and tells
	// nothing of the keys.
	waits bool
	// replayOnly says that Apply leaves the command to doubt.
	replayOnly bool
	// changes says which members of a hash, set or sorted set the command may change in place.
	changes reach
	// keys lists the keys in place of the command table: those in another database
	// too, or only those that matter to the log.
	keys func(c *call)

	verb string // the name in upper case
}

var families = [][]mirror{
	keyMirrors,
	expiryMirrors,
	stringMirrors,
	hashMirrors,
	fieldMirrors,
	listMirrors,
	setMirrors,
	zsetMirrors,
	zsetRangeMirrors,
	zsetStoreMirrors,
	streamMirrors,
	bitMirrors,
	hyperLogLogMirrors,
	geoMirrors,
	sortMirrors,
	functionMirrors,
}

// mirrors is indexed by command.Spec.ID.
var mirrors = indexMirrors()

func indexMirrors() []*mirror {
	index := make([]*mirror, len(command.All()))
	for _, family := range families {
		for _, m := range family {
			spec := command.ByName(m.name)
			if spec == nil || index[spec.ID] != nil {
				panic("shadow: " + m.name + " is mirrored twice, or is not in the command table")
			}
			m.verb = strings.ToUpper(m.name)
			index[spec.ID] = &m
		}
	}
	return index
}

// mirrorOf copes with a spec that was not made by the table, for a command that it lacks.
func mirrorOf(spec *command.Spec) *mirror {
	if spec == nil || uint(spec.ID) >= uint(len(mirrors)) {
		return nil
	}
	if m := mirrors[spec.ID]; m != nil && m.name == spec.Name {
		return m
	}
	return nil
}

// Mirrors reports whether Apply works out the command's effect, instead of
// putting its keys in doubt.
func Mirrors(spec *command.Spec) bool {
	m := mirrorOf(spec)
	return m != nil && !m.replayOnly
}

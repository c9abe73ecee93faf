package shadow

import "github.com/aofproxy/aofproxy/internal/resp"

var (
	wordCreate         = []byte("CREATE")
	wordSetID          = []byte("SETID")
	wordDestroy        = []byte("DESTROY")
	wordCreateConsumer = []byte("CREATECONSUMER")
	wordDelConsumer    = []byte("DELCONSUMER")
	wordEntriesRead    = []byte("ENTRIESREAD")
	wordMkStream       = []byte("MKSTREAM")
)

// A groupEntry is a group that was opened for writing, with its stream.
type groupEntry struct {
	*entry
	Group
	stream stream
}

func (c *call) writeGroup(key, name []byte) (groupEntry, error) {
	e, s, err := c.writeStream(key, false)
	g := groupEntry{entry: e, stream: s}
	if err != nil {
		return g, err
	}
	found := false
	if e.exists() {
		g.Group, found = s.group(name)
	}
	if !found {
		return g, errNoGroup
	}
	return g, nil
}

// savePosition saves and logs the group's Last and Read, if they changed.
func (c *call) savePosition(g *groupEntry) {
	if g.store() {
		c.save(g.entry)
		c.log("XGROUP", wordSetID, g.key, g.Name, c.id(g.Last), wordEntriesRead, c.number(g.Read))
	}
}

func (c *call) createConsumer(g *groupEntry, name []byte) bool {
	added := g.addConsumer(name)
	if added {
		c.save(g.entry)
		c.log("XGROUP", wordCreateConsumer, g.key, g.Name, name)
	}
	return added
}

func parseGroupOptions(options [][]byte) (read int64, create bool, err error) {
	for read = UnknownRead; len(options) > 0; options = options[1:] {
		switch {
		case resp.Is(options[0], "mkstream"):
			create = true
		case resp.Is(options[0], "entriesread") && len(options) > 1:
			options = options[1:]
			if read, err = parseInt(options[0]); err != nil || read < UnknownRead {
				return 0, false, errSyntax
			}
		default:
			return 0, false, errSyntax
		}
	}
	return read, create, nil
}

func (s stream) parsePosition(arg []byte) (StreamID, error) {
	if string(arg) == "$" {
		return s.Last, nil
	}
	return parseIDOrEnd(arg)
}

func xgroupCreate(c *call) error {
	read, create, err := parseGroupOptions(c.args[5:])
	if err != nil {
		return err
	}
	e, s, err := c.writeStream(c.args[2], create)
	if err != nil {
		return err
	}
	if !e.exists() {
		return errNoKey
	}
	g := Group{Name: c.args[3], Read: read, state: s.streamState}
	if g.Last, err = s.parsePosition(c.args[4]); err != nil {
		return err
	}
	if _, taken := s.group(g.Name); taken {
		return errExists
	}
	g.store()
	c.save(e)
	c.log("XGROUP", wordCreate, e.key, g.Name, c.id(g.Last), wordMkStream, wordEntriesRead, c.number(read))
	return c.expectOK()
}

func xgroupSetID(c *call) error {
	read, create, err := parseGroupOptions(c.args[5:])
	if err != nil || create {
		return errSyntax
	}
	g, err := c.writeGroup(c.args[2], c.args[3])
	if err != nil {
		return err
	}
	if g.Last, err = g.stream.parsePosition(c.args[4]); err != nil {
		return err
	}
	g.Read = read
	c.savePosition(&g)
	return c.expectOK()
}

func xgroupDestroy(c *call) error {
	e, s, err := c.writeStream(c.args[2], false)
	if err != nil {
		return err
	}
	if !e.exists() {
		return errNoKey
	}
	g, found := s.group(c.args[3])
	if found {
		g.destroy()
		c.save(e)
		c.log("XGROUP", wordDestroy, e.key, g.Name)
	}
	return c.expectBool(found)
}

func xgroupCreateConsumer(c *call) error {
	g, err := c.writeGroup(c.args[2], c.args[3])
	if err != nil {
		return err
	}
	return c.expectBool(c.createConsumer(&g, c.args[4]))
}

func xgroupDelConsumer(c *call) error {
	g, err := c.writeGroup(c.args[2], c.args[3])
	if err != nil {
		return err
	}
	pending, found := g.dropConsumer(c.args[4])
	if found {
		c.save(g.entry)
		c.log("XGROUP", wordDelConsumer, g.key, g.Name, c.args[4])
	}
	return c.expectCount(pending)
}

func xack(c *call) error {
	e, s, err := c.writeStream(c.args[1], false)
	if err != nil {
		return err
	}
	if !e.exists() {
		return c.expectCount(0)
	}
	g, found := s.group(c.args[2])
	if !found {
		return c.expectCount(0)
	}
	c.words = append(c.words, e.key, g.Name)
	for _, arg := range c.args[3:] {
		id, err := parseID(arg)
		if err != nil {
			return err
		}
		if g.acknowledge(id) {
			c.words = append(c.words, arg)
		}
	}
	acknowledged := len(c.words) - 2
	if acknowledged > 0 {
		c.saveWords("XACK", e)
	}
	return c.expectCount(acknowledged)
}

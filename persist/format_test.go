package persist

import (
	"bytes"
	"os"
	"slices"
	"testing"

	"github.com/aofproxy/aofproxy/internal/config"
	"github.com/aofproxy/aofproxy/persist/vfs"
)

// The fixture is a released format. It is never regenerated: a new version gets
// a folder of its own.
func copyFixture(t *testing.T) string {
	dir := t.TempDir()
	must(t, os.CopyFS(dir, os.DirFS("testdata/v1")))
	return dir
}

func TestVersion1Loads(t *testing.T) {
	s := settings(copyFixture(t), config.FsyncNo)
	s.LoadTruncated = false
	r := open(t, vfs.OS(), s)
	session, _ := r.ks.Get(0, []byte("session"))
	id, restoring := r.Binding()
	if value(r.ks, 0, "greeting") != "hello" || value(r.ks, 3, "visits") != "42" || session.Deadline != 4102444800000 ||
		r.ks.Stats().Keys != 4 || id != "0123456789abcdef0123456789abcdef01234567" || restoring || r.Foreign() {
		t.Fatalf("%+v, bound to %q, restoring %v, foreign %v", r.ks.Stats(), id, restoring, r.Foreign())
	}
}

func TestVersion1IsWhatWeWrite(t *testing.T) {
	const at, id = 1767225600000, 0x5ca1ab1e
	f := framer{id: id}
	base := f.appendBatch(header{kindBase, at, id}.append(nil), 0, commands("SELECT 0", "RPUSH queue a b", "SELECT 3", "SET visits 41"), at, 0)
	base = f.appendEnd(base, 0, at)

	f = framer{id: id}
	incr := header{kindIncr, at, id}.append(nil)
	synced := int64(len(incr))
	incr = f.appendBatch(incr, 0, commands("SELECT 0", "SET greeting hello"), at+1250, synced)
	incr = f.appendBatch(incr, 0, commands("MULTI", "SET session x", "PEXPIREAT session 4102444800000", "EXEC", "SELECT 3", "INCR visits"), at+1251, synced)
	incr = f.appendBatch(incr, 0, nil, at+2300, int64(len(incr)))

	m := manifest{parts: []entry{partEntry("appendonly.aof", 1, typeBase), partEntry("appendonly.aof", 1, typeIncr)}}
	for name, got := range map[string][]byte{
		m.parts[0].name: base, m.parts[1].name: incr, "appendonly.aof.manifest": m.encode(),
		"appendonly.aof.binding": binding{RunID: "0123456789abcdef0123456789abcdef01234567", Base: 1}.encode(),
	} {
		if want := readFile(t, vfs.OS(), "testdata/v1/appendonlydir/"+name); !bytes.Equal(got, want) {
			t.Errorf("%s would be\n%q\nbut was released as\n%q", name, got, want)
		}
	}
}

const redisManifest = "# a comment\n" +
	`file "my \"log\"\xc3\xa9.2.base.aof" seq 2 type b` + "\n" +
	"file old.1.incr.aof seq 1 type h\r\n" +
	"TYPE i seq 3 file 'a b' startoffset 7\n" +
	"file c seq 4 type i\n"

func TestManifest(t *testing.T) {
	m, err := parseManifest("m", []byte(redisManifest))
	must(t, err)
	want := []entry{{`my "log"é.2.base.aof`, 2, typeBase}, {"a b", 3, typeIncr}, {"c", 4, typeIncr}}
	if !slices.Equal(m.parts, want) || !slices.Equal(m.obsolete, []entry{{"old.1.incr.aof", 1, typeHistory}}) {
		t.Fatalf("%+v", m)
	}

	const first = "file a seq 2 type i\n"
	for line, problem := range map[string]string{
		"file b seq 3 type i":                        "middle of a line",
		"\n":                                         "not of the form",
		"file b seq x type i\n":                      "not of the form",
		"file \"b seq 3 type i\n":                    "not of the form",
		"file ../b seq 3 type i\n":                   "a path",
		"file b seq 3 type x\n":                      "unknown type",
		"file b seq 2 type i\n":                      "out of order",
		"file a seq 3 type i\n":                      "twice",
		"file b seq 1 type b\nfile c seq 2 type b\n": "two base",
	} {
		_, err := parseManifest("m", []byte(first+line))
		wantError(t, err, "m, offset", problem)
	}
}

func FuzzManifest(f *testing.F) {
	f.Add([]byte(redisManifest))
	f.Fuzz(func(t *testing.T, data []byte) {
		m, err := parseManifest("m", data)
		if err != nil {
			return
		}
		again, err := parseManifest("m", m.encode())
		if err != nil || !slices.Equal(m.parts, again.parts) {
			t.Fatalf("%+v became %+v, %v", m, again, err)
		}
	})
}

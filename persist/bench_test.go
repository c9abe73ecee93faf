package persist

import (
	"strconv"
	"strings"
	"testing"

	"github.com/aofproxy/aofproxy/internal/config"
	"github.com/aofproxy/aofproxy/internal/resp"
	"github.com/aofproxy/aofproxy/persist/vfs"
)

// BenchmarkRead measures checking and parsing, without the keyspace.
func BenchmarkRead(b *testing.B) {
	r := open(b, vfs.OS(), settings(b.TempDir(), config.FsyncNo))
	value := strings.Repeat("v", 100)
	for i := range 200_000 {
		r.Append(resp.AppendCommand(nil, "SET", "key:"+strconv.Itoa(i), value), int64(i/100))
	}
	must(b, r.Close())
	b.SetBytes(r.Status().CurrentSize)
	for b.Loop() {
		must(b, (&reader{folder: r.folder, manifest: r.manifest, sink: &inspector{}}).read(b.Context()))
	}
}

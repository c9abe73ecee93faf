package test

import (
	"bytes"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/aofproxy/aofproxy/internal/redistest"
	"github.com/aofproxy/aofproxy/internal/resp"
)

const (
	logFolder    = "appendonlydir"
	manifestName = "appendonly.aof.manifest"
)

func (p *proxy) logDir() string { return filepath.Join(p.dir, logFolder) }

// logFiles maps the name of each file in the log's folder to its size.
func (p *proxy) logFiles() map[string]int64 {
	p.t.Helper()
	entries, err := os.ReadDir(p.logDir())
	check(p.t, err)
	sizes := map[string]int64{}
	for _, entry := range entries {
		if info, err := entry.Info(); err == nil {
			sizes[entry.Name()] = info.Size()
		}
	}
	return sizes
}

// copyLog returns a new data folder with the log as it was at one instant. The
// proxy may be running, so a copy during which anything changed is made again.
func (p *proxy) copyLog() (dir string) {
	p.t.Helper()
	dir = p.t.TempDir()
	to := filepath.Join(dir, logFolder)
	redistest.Eventually(p.t, "the log holds still", func() bool {
		check(p.t, os.RemoveAll(to))
		before := p.logFiles()
		return os.CopyFS(to, os.DirFS(p.logDir())) == nil && maps.Equal(before, p.logFiles())
	})
	return dir
}

// stockRedis starts a server with its own AOF on the log in dir.
func stockRedis(t *testing.T, dir string, args ...string) *redistest.Server {
	t.Helper()
	// It would start empty, and look right to a test that expects little.
	_, err := os.Stat(filepath.Join(dir, logFolder, manifestName))
	check(t, err)
	return redistest.StartIn(t, dir, append([]string{"--appendonly", "yes"}, args...)...)
}

// expectLogHolds checks that redis-check-aof accepts the log, and that stock
// Redis loads it, with nothing to repair, to want.
func (p *proxy) expectLogHolds(want redistest.Contents) {
	p.t.Helper()
	dir := p.copyLog()
	out, err := exec.Command(redistest.Tool(p.t, "check-aof"), filepath.Join(dir, logFolder, manifestName)).CombinedOutput()
	if err != nil {
		p.t.Fatalf("check-aof: %v\n%s", err, out)
	}
	stock := stockRedis(p.t, dir, "--aof-load-truncated", "no")
	defer stock.Kill()
	sameData(p.t, "stock Redis on the log differs from the backend", want, redistest.Dump(p.t, stock.Addr))
	// Redis goes on after a command that fails while it loads.
	if strings.Contains(stock.Log(), "== CRITICAL ==") {
		p.t.Errorf("a logged command failed:\n%s", stock.Log())
	}
}

func (p *proxy) expectLogIsBackend(backend *redistest.Server) {
	p.t.Helper()
	p.expectLogHolds(redistest.Dump(p.t, backend.Addr))
}

// parts returns the paths of the manifest's files of one type: "b" or "i".
func (p *proxy) parts(kind string) (paths []string) {
	p.t.Helper()
	manifest, err := os.ReadFile(filepath.Join(p.logDir(), manifestName))
	check(p.t, err)
	for line := range strings.Lines(string(manifest)) {
		if f := strings.Fields(line); len(f) >= 6 && f[0] == "file" && f[5] == kind {
			paths = append(paths, filepath.Join(p.logDir(), f[1]))
		}
	}
	return paths
}

// records returns the commands in the parts of one type, each as its words, with
// the command's name in upper case.
func (p *proxy) records(kind string) (records []string) {
	p.t.Helper()
	for _, path := range p.parts(kind) {
		data, err := os.ReadFile(path)
		check(p.t, err)
		for len(data) > 0 {
			if data[0] == '#' {
				_, data, _ = bytes.Cut(data, []byte("\n"))
				continue
			}
			n, err := new(resp.Scanner).Scan(data)
			check(p.t, err)
			if n == 0 {
				break // it is being written
			}
			args := resp.Split(data[:n], nil)
			args[0] = bytes.ToUpper(args[0])
			records = append(records, string(bytes.Join(args, []byte(" "))))
			data = data[n:]
		}
	}
	return records
}

// expectInHistory checks that some file under history/ holds text.
func (p *proxy) expectInHistory(text string) {
	p.t.Helper()
	found := false
	check(p.t, filepath.WalkDir(filepath.Join(p.dir, "history"), func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		data, err := os.ReadFile(path)
		found = found || bytes.Contains(data, []byte(text))
		return err
	}))
	if !found {
		p.t.Errorf("%q is in no file of history/", text)
	}
}

// fill writes n keys of a kilobyte, in one pipeline.
func fill(t *testing.T, c *redistest.Client, n int) {
	t.Helper()
	var pipeline []byte
	for i := range n {
		pipeline = resp.AppendCommand(pipeline, "SET", fmt.Sprint("fill:", i), fmt.Sprintf("%01024d", i))
	}
	c.SendRaw(string(pipeline))
	for range n {
		if reply := c.Receive(); reply.IsError() {
			t.Fatal(reply.Text())
		}
	}
}

// writeSample writes a key of each mirrored type, a deadline, and a second database.
func writeSample(t *testing.T, c *redistest.Client) {
	t.Helper()
	run(t, c, "SET string logged-value", "SET timed v EX 1000", "RPUSH list a b c", "SADD set 1 2 x", "HSET hash f v",
		"SELECT 5", "ZADD zset 1.5 a -inf b", "SELECT 0")
}

const sampleKeys = 6

package shadow

import (
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/aofproxy/aofproxy/internal/command"
	"github.com/aofproxy/aofproxy/internal/redistest"
	"github.com/aofproxy/aofproxy/internal/resp"
)

// A transcript is a file in testdata. Its unindented lines are the input:
//
//	COMMAND ...          a write, in upper case
//	at SENT ANSWERED     the flight of the writes that follow, in milliseconds after epoch
//	select DB, hello N   the state of the connection
//	backend COMMAND ...  something that the shadow is not told of, such as an expiry
//	begin, end, settle, expire HORIZON, doubt KEY   the methods of that name
//	version V, measure KEY, unmeasured              and of these
//	settle opaque        settle, as if no payload could be decoded
//
// The flag -update writes the indented lines, with the help of a real server:
//
//	< what the server gave: a reply, or for settle the commands that build its keys
//	+ a record
//	? the keys in doubt, after the cause of any new doubt
var update = flag.Bool("update", false, "rewrite the transcripts with a real server's replies")

// epoch is far enough ahead that a real server keeps keys with deadlines near it.
const epoch = 4_000_000_000_000

type session struct {
	t              *testing.T
	k              *Keyspace
	db             int
	flight         Flight
	client, reader *redistest.Client // only for -update
	given          []string          // the lines "<" of the step
	out            strings.Builder
	log            []byte
}

func quote(args [][]byte) string {
	var words []string
	for _, arg := range args {
		var word strings.Builder
		for _, b := range arg {
			if b < ' ' || b > '~' || b == '"' || b == '\\' {
				fmt.Fprintf(&word, `\x%02x`, b)
			} else {
				word.WriteByte(b)
			}
		}
		if s := word.String(); s == "" || strings.ContainsAny(s, ` '\`) {
			words = append(words, `"`+s+`"`)
		} else {
			words = append(words, s)
		}
	}
	return strings.Join(words, " ")
}

func (s *session) words(line string) []string {
	args, ok := resp.Words([]byte(line))
	if !ok {
		s.t.Fatalf("unbalanced quotes in %s", line)
	}
	return toWords(args)
}

func (s *session) number(word string) int64 {
	n, err := strconv.ParseInt(word, 10, 64)
	if err != nil {
		s.t.Fatal(err)
	}
	return n
}

func (s *session) step(line string) {
	before, outcome := s.k.Stats().Doubts, Clean
	words := s.words(line)
	switch words[0] {
	case "at":
		s.flight = Flight{epoch + s.number(words[1]), epoch + s.number(words[2])}
	case "select":
		s.db = int(s.number(words[1]))
		s.tell(words)
	case "hello":
		s.tell(words)
	case "backend":
		s.tell(words[1:])
	case "begin":
		s.k.Begin()
	case "end":
		s.k.End()
	case "doubt":
		s.k.Doubt(s.db, []byte(words[1]), Eviction)
	case "expire":
		for s.k.Expire(epoch + s.number(words[1])) {
		}
	case "settle":
		s.settle(len(words) > 1)
	case "version":
		s.k.SetVersion(words[1])
	case "measure":
		s.k.Measure(s.db, []byte(words[1]), s.ask("XLEN", words[1]))
	case "unmeasured":
		s.k.Unmeasured()
	default:
		outcome = applyWords(s.k, s.db, s.ask(words...), s.flight, words...)
	}
	for _, given := range s.given {
		fmt.Fprintf(&s.out, "  < %s\n", given)
	}
	records := s.k.Records()
	s.log = append(s.log, records...)
	for _, record := range splitRecords(s.t, records) {
		fmt.Fprintf(&s.out, "  + %s\n", quote(record))
	}
	if after := s.k.Stats().Doubts; after != before || outcome == Doubted {
		s.out.WriteString("  ?")
		for cause := range Cause(NumCauses) {
			if after[cause] > before[cause] {
				fmt.Fprintf(&s.out, " %s:", cause)
			}
		}
		for _, key := range s.k.Doubted() {
			fmt.Fprintf(&s.out, " %d/%s", key.DB, key.Name)
		}
		s.out.WriteString("\n")
	}
}

func (s *session) tell(words []string) {
	if *update {
		s.client.Must(words...)
	}
}

func (s *session) ask(words ...string) resp.Reply {
	if *update {
		s.given = []string{strconv.Quote(s.client.Do(words...).String())}
	}
	if len(s.given) != 1 {
		s.t.Fatalf("%q has no reply; run with -update", words)
	}
	reply, err := strconv.Unquote(s.given[0])
	if err != nil {
		s.t.Fatal(err)
	}
	return resp.Reply(reply)
}

func (s *session) settle(opaque bool) {
	if *update {
		held := New()
		for _, it := range reread(s.reader, s.k.Doubted()) {
			if opaque {
				it.Value = OpaqueValue([]byte(s.reader.Must("DUMP", string(it.Key)).Text()))
			}
			held.Put(it)
		}
		s.given = nil
		for _, key := range s.k.Doubted() {
			if it, ok := held.Get(key.DB, []byte(key.Name)); ok {
				buf := resp.AppendCommand(nil, "SELECT", strconv.Itoa(key.DB))
				buf, _ = it.AppendCommands(buf, func(buf []byte) ([]byte, error) { return buf, nil })
				for _, args := range splitRecords(s.t, buf) {
					s.given = append(s.given, quote(args))
				}
			}
		}
	}
	held := New()
	replayer := held.Replayer()
	for _, line := range s.given {
		mustReplay(s.t, replayer, s.words(line)...)
	}
	var items []Item
	for _, key := range s.k.Doubted() {
		it, _ := held.Get(key.DB, []byte(key.Name))
		items = append(items, it)
	}
	s.k.Settle(items)
}

func transcripts(t *testing.T) map[string]string {
	paths, _ := filepath.Glob("testdata/*.txt")
	all := map[string]string{}
	for _, path := range paths {
		content, err := os.ReadFile(path)
		if err != nil {
			t.Fatal(err)
		}
		all[path] = string(content)
	}
	return all
}

func runTranscript(t *testing.T, want string) string {
	s := &session{t: t, k: newDecoding(), flight: Flight{epoch, epoch + 2}}
	// A server without field TTLs can neither give the replies nor load the records.
	foreign := strings.Contains(want, " FIELDS ") && !redistest.Start(t).Client(t).HasFieldTTLs()
	if *update && foreign {
		t.Skip("the server has no field TTLs")
	}
	if *update {
		server := redistest.Start(t)
		s.client, s.reader = server.Client(t), server.Client(t)
	}
	lines := strings.Split(strings.TrimSuffix(want, "\n"), "\n")
	for i, line := range lines {
		if strings.HasPrefix(line, " ") {
			continue
		}
		if s.out.WriteString(line + "\n"); line == "" || line[0] == '#' {
			continue
		}
		s.given = nil
		for _, next := range lines[i+1:] {
			given, ok := strings.CutPrefix(next, "  < ")
			if !ok || *update {
				break
			}
			s.given = append(s.given, given)
		}
		s.step(line)
	}
	if s.k.Open() {
		t.Fatal("the transcript ends in an open transaction")
	}
	replayed := New()
	replayRecords(t, replayed.Replayer(), s.log)
	requireSame(t, "the replayed log", contents(s.k), contents(replayed))
	if !foreign && !strings.Contains(want, "\n  + RESTORE") { // a payload suits only the server that made it
		requireSame(t, "a server that loaded the log", contents(s.k), loadedByServer(t, s.log))
		requireSame(t, "a server that loaded a base", contents(s.k), loadedByServer(t, rewritten(s.k)))
	}
	return s.out.String()
}

func TestTranscripts(t *testing.T) {
	for path, want := range transcripts(t) {
		t.Run(filepath.Base(path), func(t *testing.T) {
			got := runTranscript(t, want)
			if *update {
				if err := os.WriteFile(path, []byte(got), 0o600); err != nil {
					t.Fatal(err)
				}
				return
			}
			gotLines, wantLines := strings.Split(got, "\n"), strings.Split(want, "\n")
			for i := range min(len(gotLines), len(wantLines)) {
				if gotLines[i] != wantLines[i] {
					t.Fatalf("%s:%d:\n got %s\nwant %s", path, i+1, gotLines[i], wantLines[i])
				}
			}
			if got != want {
				t.Fatalf("%s: got %d lines, want %d", path, len(gotLines), len(wantLines))
			}
		})
	}
}

func TestEveryMirrorGivesARecordInATranscript(t *testing.T) {
	var seen []*command.Spec
	for _, transcript := range transcripts(t) {
		lines := strings.Split(transcript, "\n")
		for i := 2; i < len(lines); i++ {
			if strings.HasPrefix(lines[i], "  + ") && strings.HasPrefix(lines[i-1], "  < ") {
				if args, _ := resp.Words([]byte(lines[i-2])); len(args) > 0 {
					seen = append(seen, command.Lookup(args))
				}
			}
		}
	}
	for _, spec := range command.All() {
		if Mirrors(spec) && !slices.Contains(seen, spec) {
			t.Errorf("no transcript shows a record of %s", spec.Name)
		}
	}
}

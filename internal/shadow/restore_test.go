package shadow

import (
	"strings"
	"testing"
	"time"

	"github.com/aofproxy/aofproxy/internal/redistest"
)

// The traffic's payloads are in the plain encodings. These are the server's own.
func TestRestoreOfAServersPayloadsLoadsBack(t *testing.T) {
	for name, k := range map[string]*Keyspace{"with the decoder": newDecoding(), "without": New()} {
		t.Run(name, func(t *testing.T) {
			c := redistest.Start(t).Client(t)
			hasFieldTTLs := !c.Do("HTTL", "absent", "FIELDS", "1", "f").IsError()
			for _, line := range []string{
				"SET s 12", "RPUSH l a 1", "SADD i 1 2", "SADD t a b", "HSET h f v g w", "ZADD z 1.5 a inf b", "PFADD p a",
				"XADD x 1-1 f v", "HPEXPIREAT h 4000000000000 FIELDS 1 f",
			} {
				words := strings.Fields(line)
				if words[0] == "HPEXPIREAT" && !hasFieldTTLs {
					continue
				}
				c.Must(words...)
				restore := []string{"RESTORE", words[1], "4000000000000", c.Must("DUMP", words[1]).Text(), "REPLACE", "ABSTTL"}
				now := time.Now().UnixMilli()
				for _, want := range []Outcome{Dirty, Clean} {
					if got := applyWords(k, 0, c.Must(restore...), Flight{now, now}, restore...); got != want {
						t.Fatalf("after %s: outcome %d, want %d", line, got, want)
					}
				}
			}
			if isOpaque := k.TypeOf(0, []byte("l")) == Opaque; isOpaque != (k.decode == nil) {
				t.Errorf("the list is a %s", k.TypeOf(0, []byte("l")))
			}
			requireSame(t, "a server that loaded the log", c.Dump(), loadedByServer(t, k.Records()))
		})
	}
}

func TestRestoreOfNegativeZeroIsDoubted(t *testing.T) {
	c := redistest.Start(t, "--zset-max-listpack-entries", "0").Client(t)
	c.Must("ZADD", "z", "-0", "a")
	restore := []string{"RESTORE", "copy", "0", c.Must("DUMP", "z").Text()}
	if k := newDecoding(); applyWords(k, 0, c.Must(restore...), Flight{}, restore...) != Doubted {
		t.Error("the shadow guessed whether the server kept the sign")
	}
}

package resp_test

import (
	"bytes"
	"errors"
	"io"
	"math"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/aofproxy/aofproxy/internal/redistest"
	"github.com/aofproxy/aofproxy/internal/resp"
)

var loggedIn = resp.Limits{MaxBulk: 512 << 20, LoggedIn: true}

// parseAll feeds input in pieces of the given size.
func parseAll(input string, piece int, limits resp.Limits) (frames []string, err error) {
	var p resp.Parser
	var buf []byte
	for chunk := range slices.Chunk([]byte(input), piece) {
		buf = append(buf, chunk...)
		for {
			req, n, err := p.Parse(buf, limits)
			if err != nil {
				return frames, err
			}
			if n == 0 {
				break
			}
			if len(req.Args) > 0 {
				if !bytes.Equal(req.Frame, resp.AppendCommand(nil, req.Args...)) {
					return nil, errors.New("the frame is not the canonical form of its arguments")
				}
				frames = append(frames, string(req.Frame))
			}
			buf = buf[n:]
		}
	}
	return frames, nil
}

var requests = []string{
	"*2\r\n$4\r\nECHO\r\n$2\r\nhi\r\n",
	"*2\r\n$4\r\nECHO\r\n$0\r\n\r\n",
	"*2\r\n$4\r\nECHO\r\n$4\r\n\r\n\r\n\r\n",
	"*2\rx$4\ryECHOab$1\r\nzcd",
	"*0\r\n*-1\r\n\r\n\n  \r\nECHO x\n",
	"ECHO \"a\\x41\\n\\q\\\"\\xZZ\"\r\n",
	"ECHO 'it\\'s \\n'\r\n",
	"ECHO a\"b c\"\r\n",
	"\tECHO   \"\"  \r\n",
	"ECHO \"open\r\n",
	"ECHO \"a\"b\r\n",
	"ECHO 'a\r\n",
	"*x\r\n",
	"*02\r\n",
	"*2147483648\r\n",
	"*1\r\n:1\r\n",
	"*1\r\n$-1\r\n",
	"*1\r\n$+1\r\n",
	"*1\r\n$536870913\r\n",
	strings.Repeat("x", 64<<10+1),
	"*" + strings.Repeat("1", 64<<10),
	"*1\r\n$" + strings.Repeat("1", 64<<10),
}

func TestRequestsAreReadAsRedisReadsThem(t *testing.T) {
	server := redistest.Start(t)
	for _, input := range requests {
		direct := server.Client(t)
		direct.SendRaw(input)
		want := direct.Receive().String()
		for _, piece := range []int{1, 3, len(input)} {
			if piece < len(input)/1000 {
				continue
			}
			frames, err := parseAll(input, piece, loggedIn)
			var got string
			if err != nil {
				got = string(resp.AppendError(nil, "ERR "+err.Error()))
			} else if len(frames) == 1 {
				c := server.Client(t)
				c.SendRaw(frames[0])
				got = c.Receive().String()
			}
			if got != want {
				t.Errorf("%.40q in pieces of %d: got %q, Redis gives %q", input, piece, got, want)
			}
		}
	}
}

func TestLimitsBeforeLogin(t *testing.T) {
	server := redistest.Start(t, "--requirepass", "secret")
	for _, input := range []string{"*11\r\n", "*1\r\n$16385\r\n"} {
		c := server.Client(t)
		c.SendRaw(input)
		_, err := parseAll(input, 1, resp.Limits{MaxBulk: 1 << 20})
		if want := c.Receive().Text(); err == nil || "ERR "+err.Error() != want {
			t.Errorf("%q: got %v, Redis gives %q", input, err, want)
		}
	}
}

func FuzzParser(f *testing.F) {
	for _, input := range requests {
		f.Add(input[:min(len(input), 100)], 2)
	}
	f.Fuzz(func(t *testing.T, input string, piece int) {
		if len(input) == 0 || len(input) > 1<<15 || piece < 1 {
			return
		}
		whole, errWhole := parseAll(input, len(input), loggedIn)
		split, errSplit := parseAll(input, piece, loggedIn)
		var protocol resp.ProtocolError
		if errWhole != nil && !errors.As(errWhole, &protocol) {
			t.Fatal(errWhole)
		}
		if !slices.Equal(whole, split) || !errors.Is(errSplit, errWhole) {
			t.Fatalf("whole: %q, %v; split: %q, %v", whole, errWhole, split, errSplit)
		}
	})
}

var replies = []string{
	"+OK\r\n", "-ERR no\r\n", ":-7\r\n", "$-1\r\n", "*-1\r\n", "*0\r\n", "$2\r\n\r\n\r\n", "_\r\n", ",1.5\r\n", "#t\r\n",
	"=6\r\ntxt:hi\r\n", "%1\r\n+k\r\n~2\r\n:1\r\n*1\r\n_\r\n", "|1\r\n+a\r\n+b\r\n:3\r\n", ">2\r\n$1\r\na\r\n$0\r\n\r\n",
	strings.Repeat("*1\r\n", 10000) + ":1\r\n",
}

func TestReaderFindsEachReplyHoweverItArrives(t *testing.T) {
	stream := strings.Join(replies, "")
	for _, src := range []io.Reader{strings.NewReader(stream), iotest.OneByteReader(strings.NewReader(stream))} {
		r := resp.NewReader(src)
		for _, want := range replies {
			if got, err := r.Read(); err != nil || got.String() != want {
				t.Fatalf("got %.40q, %v; want %.40q", got, err, want)
			}
		}
		if _, err := r.Read(); !errors.Is(err, io.EOF) {
			t.Fatalf("at the end: %v", err)
		}
	}
}

func FuzzScanner(f *testing.F) {
	for _, reply := range replies {
		f.Add([]byte(reply[:min(len(reply), 100)]))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		n, _ := new(resp.Scanner).Scan(data)
		reply := resp.Reply(data[:n])
		size := len(reply.Bytes())
		for element := range reply.Elements() {
			size += len(element)
		}
		if len(reply.Slice()) != reply.Len() || size > n {
			t.Fatalf("%q has parts that do not fit it", reply)
		}
	})
}

func TestReplyParts(t *testing.T) {
	r := resp.Reply("%2\r\n+a\r\n=6\r\ntxt:hi\r\n$1\r\nb\r\n*2\r\n:5\r\n$-1\r\n")
	if n, _ := r.Field("b").At(0).Int(); r.Len() != 4 || r.Field("a").Text() != "hi" || n != 5 || !r.Field("b").At(1).IsNull() || r.Field("hi") != nil {
		t.Errorf("misread %q", r)
	}
	if e := resp.Reply(resp.AppendError(nil, "BUSY a\r\nb")); e.String() != "-BUSY a  b\r\n" || !e.HasCode("BUSY") || e.HasCode("BUS") {
		t.Errorf("misread %q", e)
	}
}

func TestNumbersAreReadAsRedisReadsThem(t *testing.T) {
	c := redistest.Start(t).Client(t)
	for _, s := range []string{
		"0", "-0", "7", "07", "+7", "-7", " 7", "7 ", "", "-", "9223372036854775807", "9223372036854775808",
		"-9223372036854775808", "-9223372036854775809", "1.5", ".5", "1e3", "1e999", "inf", "-Infinity", "nan", "0x10", "1_0",
	} {
		c.Must("DEL", "n")
		want, wantOK := c.Do("INCRBY", "n", s).Int()
		if got, ok := resp.ParseInt([]byte(s)); ok != wantOK || (ok && got != want) {
			t.Errorf("ParseInt(%q) = %d, %v; Redis has %d, %v", s, got, ok, want, wantOK)
		}
		got, ok := resp.ParseFloat([]byte(s))
		if ok == c.Do("ZADD", "z", s, "m").IsError() {
			t.Errorf("ParseFloat(%q) accepts: %v; Redis differs", s, ok)
		} else if score, _ := resp.ParseFloat(c.Must("ZSCORE", "z", "m").Bytes()); ok && math.Abs(got-score) > 0 {
			t.Errorf("ParseFloat(%q) = %v; Redis has %v", s, got, score)
		}
	}
}

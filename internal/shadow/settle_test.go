package shadow_test

import (
	"testing"

	"github.com/aofproxy/aofproxy/internal/command"
	"github.com/aofproxy/aofproxy/internal/resp"
	"github.com/aofproxy/aofproxy/internal/shadow"
)

func TestSettleLogsOnlyWhatTheLogHasWrong(t *testing.T) {
	k := shadow.New()
	apply := func(line, reply string, f shadow.Flight) shadow.Outcome {
		args, _ := resp.Words([]byte(line))
		return k.Apply(0, command.Lookup(args), args, resp.Reply(reply), f)
	}
	apply("SADD s a b", ":2\r\n", shadow.Flight{Sent: 1, Answered: 1})
	k.Records()
	if apply("PEXPIRE s 5000", ":1\r\n", shadow.Flight{Sent: 1000, Answered: 1200}) != shadow.Doubted {
		t.Fatal("a late reply dated a TTL")
	}
	item, _ := k.Get(0, []byte(k.Doubted()[0].Name))
	item.Deadline = 6100
	k.Settle([]shadow.Item{item})
	if got, want := string(k.Records()), string(resp.AppendCommand(nil, "PEXPIREAT", "s", "6100")); got != want {
		t.Errorf("logged %q, want %q", got, want)
	}
}

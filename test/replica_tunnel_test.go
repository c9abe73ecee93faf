package test

import (
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/aofproxy/aofproxy/internal/redistest"
)

func TestReplicaSyncsThroughTheProxy(t *testing.T) {
	t.Parallel()
	for _, diskless := range []string{"yes", "no"} {
		t.Run("diskless "+diskless, func(t *testing.T) {
			t.Parallel()
			master := startReplicaSide(t, "--repl-diskless-sync", diskless)
			c := master.client()
			fill(t, c, 1000)
			replica := redistest.Start(t, append(replicaOf(master.addr), "--replica-announce-port", "4242")...)
			other := master.client() // which makes a lane
			run(t, other, "SET shared 1")
			master.await("the replica acknowledges", func() bool {
				c.Must("INCR", "n")
				return c.Must("WAIT", "1", "100").Text() == "1"
			})
			sameData(t, "the replica", redistest.Dump(t, master.addr), redistest.Dump(t, replica.Addr))
			contains(t, c.Info("slave0"), "ip=127.0.0.1,port=4242,state=online")

			replica.Signal(syscall.SIGSTOP)
			run(t, other, "SET unseen 1")
			expect(t, other, "WAIT 1 50", ":0")
			replica.Signal(syscall.SIGCONT)
			expect(t, other, "WAIT 1 0", ":1")

			contains(t, c.Must("CLIENT", "LIST", "TYPE", "replica").Text(), "flags=S", "laddr="+master.addr)
			expect(t, c, "CLIENT KILL TYPE replica", ":1")
			run(t, c, "SET after kill")
			expect(t, c, "WAIT 1 0", ":1")
			equal(t, "partial syncs", c.Info("sync_partial_ok"), "1")
			master.stop()
		})
	}
}

func TestReplicaIsListedAtItsOwnAddress(t *testing.T) {
	t.Parallel()
	backend := redistest.Start(t, replicating...)
	p := startProxy(t, "unix://"+backend.Socket)
	redistest.Start(t, replicaOf(p.addr)...)
	c := p.client()
	p.await("the replica is listed", func() bool { return c.Info("slave0") != "" })
	contains(t, c.Info("slave0"), "ip=127.0.0.1,")
}

func TestReplicaToolsGetASnapshot(t *testing.T) {
	t.Parallel()
	master := startReplicaSide(t)
	writeSample(t, master.client())
	path := filepath.Join(t.TempDir(), "copy.rdb")
	if out, err := exec.Command(redistest.Tool(t, "cli"), "-u", "redis://"+master.addr, "--rdb", path).CombinedOutput(); err != nil {
		t.Fatalf("--rdb: %v\n%s", err, out)
	}
	sameData(t, "the snapshot", redistest.Dump(t, master.addr), loadRDB(t, path))
}

func TestReplicaThatIsRefusedGetsNoTunnel(t *testing.T) {
	t.Parallel()
	p, backend := startPair(t)
	c := p.client()
	run(t, c, "ACL SETUSER app on >pw ~* +@all -psync -sync", "AUTH app pw")
	expect(t, c, "SYNC", "-NOPERM")
	c.SendRaw("PSYNC ? -1\r\nSET logged yes\r\n")
	for _, want := range []string{"-NOPERM", "+OK"} {
		contains(t, c.Receive().String(), want)
	}
	contains(t, strings.Join(p.records("i"), "\n"), "SET logged yes")
	p.expectLogIsBackend(backend)
}

func TestReplicaRunsNoCommandThroughItsTunnel(t *testing.T) {
	t.Parallel()
	master := startReplicaSide(t)
	c := master.client()
	c.Send("PSYNC", "?", "-1")
	direct := master.backend.Client(t)
	master.await("it is a replica", func() bool { return strings.Contains(direct.Info("slave0"), "state=online") })
	c.SendRaw("\nREPLCONF ACK 7\r\n")
	master.await("the ack has passed", func() bool { return strings.Contains(direct.Info("slave0"), "offset=7,") })
	c.Send("DEBUG", "POPULATE", "5")
	master.await("the tunnel has closed", func() bool { return direct.Info("connected_slaves") == "0" })
	expect(t, direct, "DBSIZE", ":0")
}

func TestReplicaSurvivesAnEmptyMaster(t *testing.T) {
	t.Parallel()
	backend := redistest.Start(t, replicating...)
	g := newGate(t, backend.Addr)
	p := startProxy(t, g.addr)
	fill(t, p.client(), 600)
	want := redistest.Dump(t, backend.Addr)
	replica := redistest.Start(t, replicaOf(p.addr)...)
	c := replica.Client(t)
	p.await("the replica has synced", func() bool { return c.Info("master_link_status") == "up" })

	g.stallAfter(200 << 10)
	backend.Restart()
	p.await("the restore is half done", g.stalling)
	expect(t, p.client(), "PSYNC ? -1", "-LOADING")
	p.await("the replica was turned away", func() bool { return strings.Contains(replica.Log(), "-LOADING") })
	sameData(t, "the replica during the restore", want, redistest.Dump(t, replica.Addr))

	g.stallAfter(0)
	p.await("the replica has synced again", func() bool { return c.Info("master_link_status") == "up" })
	sameData(t, "the replica after it", want, redistest.Dump(t, replica.Addr))
}

func TestReplicaWithTwoChannelsGetsNoTunnelEarly(t *testing.T) {
	t.Parallel()
	master := startReplicaSide(t)
	c := master.client()
	const setting = "dual-channel-replication-enabled"
	if c.Do("CONFIG", "SET", setting, "yes").IsError() {
		t.Skip("this test needs Valkey 8")
	}
	run(t, c, "REPLCONF capa eof capa psync2 capa dual-channel")
	expect(t, c, "PSYNC ? -1", "+DUALCHANNELSYNC")
	run(t, c, "SET logged yes")
	master.expectLogIsBackend(master.backend)

	replica := startReplicaSide(t, append(replicaOf(master.addr), "--"+setting, "yes")...)
	replica.awaitFollowing(master)
	replica.expectLogIsBackend(master.backend)
}

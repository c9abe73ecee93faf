package test

import (
	"context"
	"fmt"
	"io"
	"maps"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	appsv1 "k8s.io/api/apps/v1"
	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/runtime"

	"github.com/aofproxy/aofproxy/internal/redistest"
)

// isolated runs the test again with a network and an /etc/hosts of its own, and
// reports whether this is that run. The chart's ports and names need no change there.
func isolated(t *testing.T) bool {
	t.Helper()
	if hosts := os.Getenv("ISOLATED_HOSTS"); hosts != "" {
		run(t, "busybox", "ip", "link", "set", "lo", "up")
		check(t, syscall.Mount(hosts, "/etc/hosts", "", syscall.MS_BIND, ""))
		return true
	}
	dir := t.TempDir()
	run(t, "go", "-C", root, "build", "-o", dir+"/aofproxy", "./cmd/aofproxy")
	check(t, os.WriteFile(dir+"/hosts", nil, 0o600))
	cmd := exec.Command("unshare", "--net", "--mount", os.Args[0], "-test.v", "-test.timeout=10m", "-test.run=^"+t.Name()+"$")
	cmd.Env = append(os.Environ(), "ISOLATED_HOSTS="+dir+"/hosts", "PATH="+dir+":"+os.Getenv("PATH"))
	out, err := cmd.CombinedOutput()
	t.Logf("%s", out)
	check(t, err)
	contains(t, string(out), "--- PASS: "+t.Name())
	return false
}

// member is a pod of the cluster, with its claim and its Service.
type member struct {
	name, volume  string
	spec          corev1.PodSpec
	ip, serviceIP string
	processes     []*exec.Cmd
	listeners     []net.Listener
}

// site does with processes what kubelets, kube-proxy and the DNS would do for a release.
type site struct {
	t       *testing.T
	dir     string
	objects []runtime.Object
	members map[string]*member // by "SHARD-ORDINAL"
	issued  int                // pod IPs
	subnet  int                // of the Services
	shift   int                // rotates the IPs among the Services
	mu      sync.Mutex         // guards each member's ip
}

func newSite(t *testing.T, values string) *site {
	t.Helper()
	dir, err := os.MkdirTemp("", "site") // Short, for the sockets.
	check(t, err)
	s := &site{t: t, dir: dir, members: map[string]*member{}}
	t.Cleanup(func() {
		for _, key := range s.keys() {
			if s.stop(key); t.Failed() {
				log, _ := os.ReadFile(filepath.Join(dir, key+".log"))
				t.Logf("%s printed:\n%s", key, log[max(0, len(log)-4000):])
			}
		}
		_ = os.RemoveAll(dir)
	})
	s.apply(values)
	return s
}

func (s *site) keys() []string { return slices.Sorted(maps.Keys(s.members)) }

// apply renders the chart, and makes the Services and claims that are new.
func (s *site) apply(values string) {
	s.objects = render(s.t, "--set", "cluster.enabled=true,backend.config=cluster-node-timeout 3000,backend.server="+redistest.Binary(s.t)+","+values)
	for _, set := range all[*appsv1.StatefulSet](s.objects) {
		for ordinal := range *set.Spec.Replicas {
			name := fmt.Sprintf("%s-%d", set.Name, ordinal)
			if key := strings.TrimPrefix(name, "cache-aofproxy-shard"); s.members[key] == nil {
				s.members[key] = &member{name: name, volume: s.t.TempDir(), spec: set.Spec.Template.Spec}
			}
		}
	}
	s.makeServices()
}

func (s *site) deleteServices() {
	for _, m := range s.members {
		for _, l := range m.listeners {
			l.Close()
		}
		m.listeners = nil
	}
}

// makeServices makes the pods' Services that are missing.
func (s *site) makeServices() {
	var hosts string
	for _, key := range s.keys() {
		m := s.members[key]
		shard, ordinal := int(key[0]-'0'), int(key[2]-'0')
		m.serviceIP = fmt.Sprintf("127.%d.%d.%d", 96+s.subnet, (shard+s.shift)%len(all[*appsv1.StatefulSet](s.objects)), 1+ordinal)
		hosts += fmt.Sprintf("%s %s.default.svc\n", m.serviceIP, m.name)
		if m.listeners != nil {
			continue
		}
		for _, port := range named[*corev1.Service](s.t, s.objects, m.name).Spec.Ports {
			l, err := net.Listen("tcp", fmt.Sprintf("%s:%d", m.serviceIP, port.Port))
			check(s.t, err)
			m.listeners = append(m.listeners, l)
			go s.forward(l, m, port.Port)
		}
	}
	check(s.t, os.WriteFile(os.Getenv("ISOLATED_HOSTS"), []byte(hosts), 0o600))
}

func (s *site) forward(l net.Listener, m *member, port int32) {
	for {
		in, err := l.Accept()
		if err != nil {
			return
		}
		go func() {
			defer in.Close()
			s.mu.Lock()
			ip := m.ip
			s.mu.Unlock()
			if ip == "" {
				return
			}
			out, err := net.Dial("tcp", net.JoinHostPort(ip, strconv.Itoa(int(port))))
			if err != nil {
				return
			}
			go func() {
				_, _ = io.Copy(out, in)
				out.Close()
			}()
			_, _ = io.Copy(in, out)
		}()
	}
}

// mount makes a pod's volumes, and returns what turns the paths in its containers into theirs.
func (s *site) mount(m *member) *strings.Replacer {
	dir, err := os.MkdirTemp(s.dir, "")
	check(s.t, err)
	paths := strings.NewReplacer("/etc/aofproxy", dir, "/run/redis", dir, "/volume", m.volume)
	check(s.t, os.Mkdir(dir+"/config", 0o700))
	for file, text := range first[*corev1.ConfigMap](s.t, s.objects).Data {
		if file == "redis.conf" {
			text += "bind " + m.ip + "\n"
		}
		check(s.t, os.WriteFile(dir+"/config/"+file, []byte(paths.Replace(text)), 0o600))
	}
	if s.hasPassword() {
		check(s.t, os.Mkdir(dir+"/auth", 0o700))
		check(s.t, os.WriteFile(dir+"/auth/password", []byte(password+"\r\n"), 0o600))
	}
	return paths
}

func (s *site) hasPassword() bool { return len(all[*corev1.Secret](s.objects)) > 0 }

func (s *site) command(ctx context.Context, c corev1.Container, paths *strings.Replacer, given ...string) *exec.Cmd {
	argv := slices.Concat(c.Command, c.Args)
	if c.Command == nil {
		argv = slices.Insert(argv, 0, "aofproxy")
	}
	for i := range argv {
		argv[i] = paths.Replace(argv[i])
	}
	cmd := exec.CommandContext(ctx, argv[0], argv[1:]...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	cmd.Env = []string{"PATH=" + os.Getenv("PATH")}
	for _, variable := range c.Env {
		cmd.Env = append(cmd.Env, variable.Name+"="+paths.Replace(variable.Value))
	}
	cmd.Env = append(cmd.Env, given...)
	return cmd
}

// start makes pods, each at an IP that no pod has had.
func (s *site) start(keys ...string) {
	for _, key := range keys {
		m := s.members[key]
		s.issued++
		s.mu.Lock()
		m.ip = fmt.Sprintf("127.10.0.%d", s.issued)
		s.mu.Unlock()
		log, err := os.OpenFile(filepath.Join(s.dir, key+".log"), os.O_CREATE|os.O_APPEND|os.O_WRONLY, 0o600)
		check(s.t, err)
		paths := s.mount(m)
		for _, c := range slices.Concat(m.spec.InitContainers, m.spec.Containers) {
			cmd := s.command(context.Background(), c, paths, "POD="+m.name, "AOFPROXY_LISTEN="+m.ip+":6379", "AOFPROXY_METRICS_LISTEN="+m.ip+":9121")
			cmd.Stdout, cmd.Stderr = log, log
			check(s.t, cmd.Start())
			m.processes = append(m.processes, cmd)
		}
		check(s.t, log.Close())
	}
}

func (s *site) stop(keys ...string) {
	for _, key := range keys {
		for _, cmd := range s.members[key].processes {
			_ = cmd.Process.Kill()
		}
	}
	for _, key := range keys {
		for _, cmd := range s.members[key].processes {
			_ = cmd.Wait()
		}
		s.members[key].processes = nil
	}
}

// job runs the Job that forms the cluster, for at most that many seconds.
func (s *site) job(patience int) (string, error) {
	c := first[*batchv1.Job](s.t, s.objects).Spec.Template.Spec.Containers[0]
	out, err := s.command(s.t.Context(), c, s.mount(&member{}), "PATIENCE="+strconv.Itoa(patience)).CombinedOutput()
	return string(out), err
}

func (s *site) form() string {
	s.t.Helper()
	out, err := s.job(60)
	if err != nil {
		s.t.Fatalf("the Job: %v\n%s", err, out)
	}
	s.ready(s.keys()...)
	return out
}

// refused runs a Job that must fail.
func (s *site) refused(patience int) string {
	s.t.Helper()
	out, err := s.job(patience)
	if err == nil {
		s.t.Fatalf("the Job succeeded:\n%s", out)
	}
	return out
}

func (s *site) await(what string, holds func() bool) {
	s.t.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(100 * time.Millisecond) {
		if time.Now().After(deadline) {
			s.t.Fatalf("timed out waiting until %s", what)
		}
	}
}

func (s *site) ready(keys ...string) {
	s.t.Helper()
	for _, key := range keys {
		s.await(key+" is ready", answers("http://"+s.members[key].ip+":9121/readyz"))
	}
}

// cli runs redis-cli against a pod's Service, and follows redirections.
func (s *site) cli(key, input string, args ...string) string {
	cmd := exec.Command("timeout", append([]string{"20", "redis-cli", "-c", "-h", s.members[key].serviceIP}, args...)...)
	cmd.Stdin = strings.NewReader(input)
	if s.hasPassword() {
		cmd.Env = append(os.Environ(), "REDISCLI_AUTH="+password)
	}
	out, _ := cmd.CombinedOutput()
	return strings.TrimSpace(string(out))
}

func (s *site) awaitReply(key, command, part string) {
	s.t.Helper()
	s.await(fmt.Sprintf("%s on %s shows %q", command, key, part), func() bool { return strings.Contains(s.cli(key, "", strings.Fields(command)...), part) })
}

// follows waits until a pod is the synced replica of another, through that one's Service and proxy.
func (s *site) follows(replica, master string) {
	s.t.Helper()
	s.awaitReply(replica, "INFO replication", "master_host:"+s.members[master].serviceIP+"\r\nmaster_port:6379\r\nmaster_link_status:up")
	s.ready(replica)
}

// shows checks a pod's metrics, each given as its name without the prefix, and its value.
func (s *site) shows(key string, samples ...string) {
	s.t.Helper()
	_, text := get("http://" + s.members[key].ip + ":9121/metrics")
	for _, sample := range samples {
		contains(s.t, text, "\naofproxy_"+sample+"\n")
	}
}

const clusterKeys = 60

func (s *site) each(via, format string) string {
	var input string
	for i := range clusterKeys {
		input += fmt.Sprintf(format, i)
	}
	return s.cli(via, input)
}

// write sets keys of every shard, each also on a replica.
func (s *site) write(via, value string) {
	s.t.Helper()
	if out := s.each(via, "SET key%d "+value+"\nWAIT 1 5000\n"); strings.Count(out+"\n", "OK\n1\n") != clusterKeys {
		s.t.Fatalf("the writes got:\n%s", out)
	}
}

func (s *site) expect(via, value string) {
	s.t.Helper()
	if out := s.each(via, "GET key%d\n"); strings.Count(out, value) != clusterKeys {
		s.t.Fatalf("want %s, but the reads got:\n%s", value, out)
	}
}

// settle waits, without the Job's help, until every node sees a cluster with no failed node.
func (s *site) settle() {
	s.t.Helper()
	s.ready(s.keys()...)
	for _, key := range s.keys() {
		s.await(key+" sees every node", func() bool {
			nodes := s.cli(key, "", "CLUSTER", "NODES")
			return strings.Count(nodes, " connected") == len(s.members) && !strings.Contains(nodes, "fail")
		})
		s.awaitReply(key, "CLUSTER INFO", "cluster_state:ok")
	}
}

func (s *site) expectNoSteps() {
	s.t.Helper()
	if out := s.form(); strings.Contains(out, ": CLUSTER ") {
		s.t.Errorf("the Job changed a whole cluster:\n%s", out)
	}
}

func TestTheClusterOutlivesItsAddresses(t *testing.T) {
	if !isolated(t) {
		return
	}
	s := newSite(t, "cluster.shards=3")
	pods := s.keys()

	// Pods are ready before the Job has run, and a Job that ends early is finished by the next.
	s.start(pods[:5]...)
	s.ready(pods[:5]...)
	contains(t, s.refused(0), "shard2-1 does not answer")
	s.start(pods[5])
	s.ready(pods[5])
	contains(t, s.refused(0), "ADDSLOTS 0-5460: OK")
	s.form()
	s.write("0-0", "first")
	contains(t, redistest.Dial(t, s.members["0-0"].ip+":6379").Do("GET", "k").String(), "-NOAUTH")
	test := first[*corev1.Pod](t, s.objects).Spec.Containers[0]
	out, err := s.command(t.Context(), test, strings.NewReplacer(), "HOST="+s.members["1-1"].ip, "REDISCLI_AUTH="+password).CombinedOutput()
	if contains(t, string(out), "A write was logged"); err != nil {
		t.Errorf("helm test: %v", err)
	}

	t.Log("a master dies, and comes back at another IP")
	proxy := s.members["1-0"].processes[1]
	check(t, proxy.Process.Kill())
	_ = proxy.Wait()
	listening := run(t, "busybox", "netstat", "-ltn")
	if at := s.members["1-0"].ip + ":"; strings.Count(listening, at) != 1 || !strings.Contains(listening, at+"16379 ") {
		t.Errorf("at %s the backend alone must listen only on its bus:\n%s", at, listening)
	}
	s.stop("1-0")
	s.awaitReply("1-1", "ROLE", "master")
	s.start("1-0")
	s.follows("1-0", "1-1")
	s.settle()
	s.expectNoSteps()
	s.expect("1-0", "first")
	s.write("1-0", "second")
	for _, replica := range []string{"0-1", "1-0"} {
		s.shows(replica, "backend_replica 1", "backend_up 1", "log_stale 0", "set_aside_keys_total 0", "audit_bypass_signs_total 0", `audit_findings_total{kind="value"} 0`)
	}

	t.Log("every pod gets another IP")
	s.stop(pods...)
	s.start(pods...)
	s.settle()
	s.follows("1-0", "1-1")
	s.expect("2-1", "second")
	s.write("2-1", "third")

	for _, change := range []string{"the IP of another shard's", "an IP that none had"} {
		t.Logf("after a reinstall, every Service has %s, and an interrupted sync has left its file", change)
		s.stop(pods...)
		if s.shift == 0 {
			s.shift = 2
		} else {
			s.subnet++
		}
		s.deleteServices()
		s.makeServices()
		check(t, os.WriteFile(s.members["0-1"].volume+"/_node/dump.rdb", []byte("REDIS0009 torn"), 0o600))
		s.start(pods...)
		s.settle()
		s.follows("0-1", "0-0")
		s.follows("1-0", "1-1")
		s.follows("2-1", "2-0")
		s.expect("0-1", "third")
	}
	s.expectNoSteps()

	t.Log("Services are made anew while the pods run")
	s.subnet++
	s.deleteServices()
	s.makeServices()
	contains(t, s.refused(0), "shard0-0 announces 127.97.2.1, but its Service has 127.98.2.1")
}

func TestTheClusterGrowsAndOutlivesAVolume(t *testing.T) {
	if !isolated(t) {
		return
	}
	s := newSite(t, "auth.enabled=false")
	s.start(s.keys()...)
	s.form()
	s.write("0-0", "kept")

	t.Log("a new shard joins without slots")
	s.apply("auth.enabled=false,cluster.shards=4")
	s.start("3-0", "3-1")
	if out := s.form(); strings.Contains(out, "ADDSLOTS") {
		t.Errorf("the Job gave slots away:\n%s", out)
	}
	s.follows("3-1", "3-0")
	contains(t, s.cli("0-0", "", "--cluster", "reshard", s.members["1-0"].name+".default.svc:6379", "--cluster-yes", "--cluster-slots", "50",
		"--cluster-from", s.cli("1-0", "", "CLUSTER", "MYID"), "--cluster-to", s.cli("3-0", "", "CLUSTER", "MYID")), "Moving slot 5510")
	s.expectNoSteps()
	s.expect("3-0", "kept")

	t.Log("all pods start again, and a master has lost its volume: only its replica's log has the data")
	s.stop(s.keys()...)
	s.members["0-0"].volume = t.TempDir()
	s.start(s.keys()...)
	s.ready("0-0", "1-0", "2-0")
	contains(t, s.refused(3), "shard0-0 has lost its volume")
	contains(t, s.cli("0-1", "", "INFO", "replication"), "master_link_status:down")
	s.shows("0-1", "ready 0", "log_stale 1")
	contains(t, s.cli("0-1", "", "CLUSTER", "FAILOVER", "FORCE"), "OK")
	contains(t, s.form(), "CLUSTER FORGET")
	s.follows("0-0", "0-1")
	s.settle()
	s.expect("0-0", "kept")
}

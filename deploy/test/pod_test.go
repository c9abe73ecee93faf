package test

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	appsv1 "k8s.io/api/apps/v1"
	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/yaml"

	"github.com/aofproxy/aofproxy/internal/redistest"
)

const stamp = "v0.0.0-in-a-pod"

// setUpPodman gives the test a store of its own, so that it leaves nothing behind.
func setUpPodman(t *testing.T) {
	t.Helper()
	dir, err := os.MkdirTemp("", "podman")
	check(t, err)
	var files, processes syscall.Rlimit
	const limitOfProcesses = 6
	check(t, syscall.Getrlimit(syscall.RLIMIT_NOFILE, &files))
	check(t, syscall.Getrlimit(limitOfProcesses, &processes))
	for variable, text := range map[string]string{
		"CONTAINERS_CONF": fmt.Sprintf("[containers]\ndefault_ulimits = [\"nofile=%[1]d:%[1]d\", \"nproc=%[2]d:%[2]d\"]\n"+
			"[engine]\nruntime = \"runc\"\ncgroup_manager = \"cgroupfs\"\nevents_logger = \"file\"\ntmp_dir = \"%[3]s/tmp\"\n",
			files.Max, min(processes.Max, 4096), dir),
		"CONTAINERS_STORAGE_CONF": fmt.Sprintf("[storage]\ndriver = \"vfs\"\ngraphroot = \"%[1]s/graph\"\nrunroot = \"%[1]s/run\"\n", dir),
	} {
		path := filepath.Join(dir, variable)
		check(t, os.WriteFile(path, []byte(text), 0o600))
		t.Setenv(variable, path)
	}
	check(t, os.Chmod(dir, 0o755))
	t.Cleanup(func() {
		_ = exec.Command("podman", "pod", "rm", "--all", "--force", "--time", "0").Run()
		_ = os.RemoveAll(dir)
	})
}

// assemble makes an image of a shell and local programs, since none can be pulled.
func assemble(t *testing.T, image string, programs ...string) {
	t.Helper()
	dir := t.TempDir()
	install := func(from, to string) { run(t, "install", "-D", from, filepath.Join(dir, to)) }
	for _, program := range append(programs, "busybox") {
		path, err := exec.LookPath(program)
		check(t, err)
		install(path, "bin/"+program)
		libraries, _ := exec.Command("ldd", path).Output()
		for _, library := range regexp.MustCompile(`/\S+`).FindAllString(string(libraries), -1) {
			install(library, library)
		}
	}
	for _, applet := range strings.Fields("sh cat cut mkdir sed sha256sum tr") {
		check(t, os.Symlink("busybox", filepath.Join(dir, "bin", applet)))
	}
	run(t, "install", "-d", "-m", "1777", filepath.Join(dir, "tmp"))
	check(t, os.Chmod(dir, 0o755))
	archive := filepath.Join(t.TempDir(), "image.tar")
	run(t, "tar", "-C", dir, "-cf", archive, ".")
	run(t, "podman", "import", "--change", "ENV=PATH=/bin:/usr/local/go/bin", "--change", "ENV=GOPROXY=off",
		"--change", "ENV=GOMODCACHE=/modules", "--change", "ENV=GOCACHE=/cache", archive, image)
}

// buildImage runs the real Dockerfile, with this machine's Go lent to the builder.
func buildImage(t *testing.T) {
	t.Helper()
	assemble(t, "localhost/builder")
	run(t, "go", "-C", root, "mod", "download")
	paths := strings.Split(run(t, "go", "env", "GOROOT", "GOMODCACHE", "GOCACHE"), "\n")
	run(t, "podman", "build", "--network", "host", "--pull=never", "--tag", "localhost/aofproxy:test",
		"--build-arg", "BUILDER=localhost/builder", "--build-arg", "VERSION="+stamp,
		"-v", paths[0]+":/usr/local/go:ro", "-v", paths[1]+":/modules", "-v", paths[2]+":/cache", root)
}

// node does for podman what a kubelet and the chart's controllers would do.
type node struct {
	t             *testing.T
	flags         []string
	volumes       map[string]string // folders of this machine, by the volume's name
	addr, metrics string
}

// volume makes a folder as fsGroup leaves it: root's, and open to the pod's group.
func (n *node) volume(name string, files map[string]string) {
	dir := n.t.TempDir()
	check(n.t, os.Chown(dir, 0, 65532))
	check(n.t, os.Chmod(dir, os.ModeSetgid|0o770))
	for file, content := range files {
		check(n.t, os.WriteFile(filepath.Join(dir, file), []byte(content), 0o640))
	}
	n.volumes[name] = dir
}

// play starts a pod. It changes only what podman cannot do, and the addresses.
func (n *node) play(name string, spec corev1.PodSpec) {
	n.t.Helper()
	host, port, _ := net.SplitHostPort(n.addr)
	moved := map[string]string{"AOFPROXY_LISTEN": n.addr, "AOFPROXY_METRICS_LISTEN": n.metrics, "HOST": host, "PORT": port, "REDISCLI_AUTH": password + "\n"}
	spec.HostNetwork, spec.RestartPolicy, spec.Volumes = true, corev1.RestartPolicyNever, nil
	spec.Containers, spec.InitContainers = slices.Concat(spec.InitContainers, spec.Containers), nil
	for i := range spec.Containers {
		c := &spec.Containers[i]
		c.RestartPolicy, c.LivenessProbe, c.Ports = nil, nil, nil
		for j, variable := range c.Env {
			if value, ok := moved[variable.Name]; ok {
				c.Env[j] = corev1.EnvVar{Name: variable.Name, Value: value}
			}
		}
	}
	for volume, dir := range n.volumes {
		spec.Volumes = append(spec.Volumes, corev1.Volume{Name: volume, VolumeSource: corev1.VolumeSource{HostPath: &corev1.HostPathVolumeSource{Path: dir}}})
	}
	manifest, err := yaml.Marshal(corev1.Pod{TypeMeta: metav1.TypeMeta{APIVersion: "v1", Kind: "Pod"}, ObjectMeta: metav1.ObjectMeta{Name: name}, Spec: spec})
	check(n.t, err)
	path := filepath.Join(n.t.TempDir(), "pod.yaml")
	check(n.t, os.WriteFile(path, manifest, 0o600))
	run(n.t, "podman", "kube", "play", "--network", "host", "--log-driver", "k8s-file", path)
}

const password = `a "tricky" pass\word $x #1`

// launch starts the chart's pod, with new volumes but for the claim.
func (n *node) launch(flags ...string) {
	n.t.Helper()
	objects := render(n.t, append(flags, n.flags...)...)
	n.volume("socket", nil)
	n.volume("config", first[*corev1.ConfigMap](n.t, objects).Data)
	n.volume("auth", map[string]string{"password": password + "\n"})
	n.play("cache", first[*appsv1.StatefulSet](n.t, objects).Spec.Template.Spec)
}

func (n *node) serve(flags ...string) *redistest.Client {
	n.t.Helper()
	n.launch(flags...)
	for deadline := time.Now().Add(redistest.Patience); !answers("http://" + n.metrics + "/readyz")(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			n.t.Fatalf("the pod is not ready:\n%s%s", n.logs("cache-backend"), n.logs("cache-aofproxy"))
		}
	}
	c := redistest.Dial(n.t, n.addr)
	contains(n.t, c.Do("GET", "k").String(), "-NOAUTH")
	c.Must("AUTH", password)
	return c
}

func (n *node) logs(container string) string {
	out, _ := exec.Command("podman", "logs", container).CombinedOutput()
	return string(out)
}

// finish waits for a container to exit with status, and returns its log.
func (n *node) finish(container, status string) string {
	n.t.Helper()
	if got := strings.TrimSpace(run(n.t, "timeout", "20", "podman", "wait", container)); got != status {
		n.t.Fatalf("%s ended with %s:\n%s", container, got, n.logs(container))
	}
	return n.logs(container)
}

func (n *node) destroy(pod string) { run(n.t, "podman", "pod", "rm", "--force", "--time", "0", pod) }

func (n *node) maintain(args string) string {
	n.t.Helper()
	defer n.destroy("job")
	n.play("job", first[*batchv1.Job](n.t, render(n.t, append(n.flags, "--set", "maintenance.args={"+args+"}")...)).Spec.Template.Spec)
	return n.finish("job-aofproxy", "0")
}

func TestThePodOfTheChart(t *testing.T) {
	setUpPodman(t)
	buildImage(t)
	assemble(t, "localhost/backend", "redis-server", "redis-cli")
	contains(t, run(t, "podman", "run", "--rm", "--network", "none", "--read-only", "localhost/aofproxy:test", "version"), stamp)
	contains(t, run(t, "podman", "inspect", "--format", "{{.Config.User}}", "localhost/aofproxy:test"), "65532")

	n := &node{t: t, volumes: map[string]string{}, addr: redistest.FreeAddr(t), metrics: redistest.FreeAddr(t), flags: []string{
		"--set", "image.repository=localhost/aofproxy,image.tag=test,image.pullPolicy=Never,backend.image=localhost/backend:latest",
	}}
	n.volume("volume", nil)
	expect := func(c *redistest.Client, want string) {
		t.Helper()
		if got := c.Must("LRANGE", "k", "0", "-1"); got.Len() != len(want) || got.At(len(want)-1).Text() != want[len(want)-1:] {
			t.Fatalf("the list is %q, want %s", got, want)
		}
	}

	c := n.serve()
	c.Must("RPUSH", "k", "a")
	for _, container := range []string{"cache-backend", "cache-aofproxy"} {
		process := "/proc/" + strings.TrimSpace(run(t, "podman", "inspect", "--format", "{{.State.Pid}}", container))
		contains(t, read(t, process+"/status"), "Uid:\t65532\t")
		if strings.Contains(read(t, process+"/cmdline")+read(t, process+"/environ"), "tricky") {
			t.Errorf("%s shows the password", container)
		}
	}
	_, metrics := get("http://" + n.metrics + "/metrics")
	contains(t, metrics, fmt.Sprintf("\ngo_gc_gomemlimit_bytes %g\n", float64(1152<<20)))
	n.play("helm", first[*corev1.Pod](t, render(t, n.flags...)).Spec)
	contains(t, n.finish("helm-test", "0"), "A write was logged")
	n.destroy("cache")

	want := "a"
	for _, order := range [][]string{{"cache-aofproxy", "cache-backend"}, {"cache-backend", "cache-aofproxy"}} {
		c = n.serve("--values", "testdata/settings.yaml")
		expect(c, want)
		want += "b"
		c.Must("RPUSH", "k", "b")
		for _, container := range order {
			run(t, "podman", "kill", "--signal", "TERM", container)
			n.finish(container, "0")
		}
		n.destroy("cache")
	}

	// A pod that will not start says why in its last line, and the Job mends it.
	incr, _ := filepath.Glob(n.volumes["volume"] + "/data/appendonlydir/*.incr.aof")
	log := read(t, incr[0])
	at := strings.LastIndex(log, "RPUSH")
	check(t, os.WriteFile(incr[0], []byte(log[:at]+"L"+log[at+1:]), 0o600))
	n.launch()
	lines := strings.Split(strings.TrimSpace(n.finish("cache-aofproxy", "1")), "\n")
	contains(t, lines[len(lines)-1], "offset", "check --fix")
	n.destroy("cache")
	contains(t, n.maintain("check,--fix,/volume/data"), "FIXED")
	contains(t, n.maintain("restore,--to,/volume/restored"), "restored 1 keys")
	expect(n.serve("--set", "persistence.folder=restored"), "ab")
}

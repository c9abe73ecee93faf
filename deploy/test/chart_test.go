package test

import (
	"os/exec"
	"reflect"
	"slices"
	"strings"
	"testing"

	monitoringv1 "github.com/prometheus-operator/prometheus-operator/pkg/apis/monitoring/v1"
	appsv1 "k8s.io/api/apps/v1"
	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	networkingv1 "k8s.io/api/networking/v1"
	policyv1 "k8s.io/api/policy/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/serializer"
)

// decode refuses unknown kinds, and unknown or repeated fields.
func decode(t *testing.T, document string) runtime.Object {
	t.Helper()
	scheme := runtime.NewScheme()
	types := runtime.NewSchemeBuilder(corev1.AddToScheme, appsv1.AddToScheme, batchv1.AddToScheme,
		networkingv1.AddToScheme, policyv1.AddToScheme, monitoringv1.AddToScheme)
	check(t, types.AddToScheme(scheme))
	object, _, err := serializer.NewCodecFactory(scheme, serializer.EnableStrict).UniversalDeserializer().Decode([]byte(document), nil, nil)
	if err != nil {
		t.Fatalf("%v in:\n%.2000s", err, document)
	}
	return object
}

func render(t *testing.T, flags ...string) (objects []runtime.Object) {
	t.Helper()
	for document := range strings.SplitSeq("\n"+run(t, append([]string{"helm", "template", "cache", chart}, flags...)...), "\n---\n") {
		if strings.Contains(document, "apiVersion:") {
			objects = append(objects, decode(t, document))
		}
	}
	return objects
}

func first[T runtime.Object](t *testing.T, objects []runtime.Object) (found T) {
	t.Helper()
	for _, object := range objects {
		if found, ok := object.(T); ok {
			return found
		}
	}
	t.Fatalf("there is no %T", found)
	return found
}

func is[T comparable](p *T, want T) bool { return p != nil && *p == want }

// checkRestricted holds a pod to the restricted Pod Security profile, and a read-only root.
func checkRestricted(t *testing.T, pod corev1.PodSpec) {
	t.Helper()
	if s := pod.SecurityContext; !is(s.RunAsNonRoot, true) || !is(s.FSGroup, *s.RunAsGroup) || s.SeccompProfile.Type != corev1.SeccompProfileTypeRuntimeDefault ||
		pod.HostNetwork || pod.HostPID || pod.HostIPC {
		t.Errorf("the pod has %+v", s)
	}
	for _, c := range slices.Concat(pod.InitContainers, pod.Containers) {
		s := c.SecurityContext
		if !is(s.AllowPrivilegeEscalation, false) || !is(s.ReadOnlyRootFilesystem, true) || is(s.RunAsUser, 0) || s.Privileged != nil ||
			len(s.Capabilities.Add) > 0 || !slices.Contains(s.Capabilities.Drop, "ALL") || c.TerminationMessagePolicy != corev1.TerminationMessageFallbackToLogsOnError {
			t.Errorf("%s has %+v", c.Name, s)
		}
	}
	for _, v := range pod.Volumes {
		if v.EmptyDir == nil && v.ConfigMap == nil && v.Secret == nil && v.PersistentVolumeClaim == nil {
			t.Errorf("the volume %s is of another kind", v.Name)
		}
	}
}

func TestEveryVariantOfTheChart(t *testing.T) {
	const usual = "ConfigMap Pod Secret Service Service StatefulSet"
	const withoutSecret = "ConfigMap Pod Service Service StatefulSet"
	for name, v := range map[string]struct {
		flags, kinds     string
		sidecars, copies int32
	}{
		"default":            {"--kube-version 1.33.0", usual, 1, 1},
		"an old cluster":     {"--kube-version 1.27.4-eks-1", usual, 0, 1},
		"no native sidecar":  {"--set backend.nativeSidecar=false", usual, 0, 1},
		"an existing Secret": {"--set auth.existingSecret=mine,auth.existingSecretKey=pw", withoutSecret, 1, 1},
		"no password":        {"--set auth.enabled=false", withoutSecret, 1, 1},
		"maintenance":        {"--set maintenance.args={check,--fix,/volume/data}", "ConfigMap Job Pod Secret Service Service StatefulSet", 1, 0},
		"everything": {
			"--values testdata/everything.yaml",
			"ConfigMap ConfigMap NetworkPolicy Pod PodDisruptionBudget PrometheusRule Secret Service Service ServiceMonitor StatefulSet", 1, 1,
		},
	} {
		t.Run(name, func(t *testing.T) {
			flags := strings.Fields(v.flags)
			run(t, append([]string{"helm", "lint", "--strict", chart}, flags...)...)
			objects := render(t, flags...)
			var kinds []string
			for _, object := range objects {
				kinds = append(kinds, reflect.TypeOf(object).Elem().Name())
				switch o := object.(type) {
				case *appsv1.StatefulSet:
					checkRestricted(t, o.Spec.Template.Spec)
				case *batchv1.Job:
					checkRestricted(t, o.Spec.Template.Spec)
				case *corev1.Pod:
					checkRestricted(t, o.Spec)
				}
			}
			if slices.Sort(kinds); strings.Join(kinds, " ") != v.kinds {
				t.Errorf("it renders %s", kinds)
			}
			set := first[*appsv1.StatefulSet](t, objects).Spec
			pod := set.Template.Spec
			if len(pod.InitContainers) != int(v.sidecars) || len(pod.Containers) != 2-int(v.sidecars) || *set.Replicas != v.copies ||
				(v.sidecars == 1 && !is(pod.InitContainers[0].RestartPolicy, corev1.ContainerRestartPolicyAlways)) {
				t.Errorf("%d copies of a pod with %d init containers", *set.Replicas, len(pod.InitContainers))
			}
		})
	}
}

func TestTheSchemaRefusesMistakesByName(t *testing.T) {
	for _, mistake := range []string{"datasizeMiB=1", "proxy.settings.appendfsync=sometimes", "proxy.settings.backend=elsewhere:1", "persistence.folder=../x"} {
		out, err := exec.Command("helm", "template", chart, "--set", mistake).CombinedOutput()
		path, _, _ := strings.Cut(mistake, "=")
		if err == nil || !strings.Contains(string(out), path[strings.LastIndex(path, ".")+1:]) {
			t.Errorf("%s gave %v: %.300s", mistake, err, out)
		}
	}
}

func TestTheSidecarPatchIsAStatefulSet(t *testing.T) {
	patch := "apiVersion: apps/v1\nkind: StatefulSet\n" + read(t, "../kubernetes/sidecar-patch.yaml")
	if c := first[*appsv1.StatefulSet](t, []runtime.Object{decode(t, patch)}).Spec.Template.Spec.Containers; len(c) != 1 || c[0].ReadinessProbe == nil {
		t.Errorf("it adds %+v", c)
	}
}

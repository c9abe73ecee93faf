package test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path"
	"slices"
	"strings"
	"testing"

	appsv1 "k8s.io/api/apps/v1"
	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	networkingv1 "k8s.io/api/networking/v1"
	policyv1 "k8s.io/api/policy/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"
	"k8s.io/apimachinery/pkg/runtime"
)

func all[T runtime.Object](objects []runtime.Object) (found []T) {
	for _, object := range objects {
		if o, ok := object.(T); ok {
			found = append(found, o)
		}
	}
	return found
}

func named[T interface {
	runtime.Object
	GetName() string
}](t *testing.T, objects []runtime.Object, name string) T {
	t.Helper()
	found := all[T](objects)
	i := slices.IndexFunc(found, func(o T) bool { return o.GetName() == name })
	if i < 0 {
		t.Fatalf("%s is not among the %T", name, found)
	}
	return found[i]
}

func TestTheObjectsOfACluster(t *testing.T) {
	flags := []string{
		"--values", "testdata/everything.yaml", "--set", "service.type=ClusterIP,cluster.enabled=true,cluster.shards=4,cluster.replicas=2,cluster.spread.required=true",
		"--set-json", `networkPolicy.clients=[{"podSelector":{"matchLabels":{"app":"shop"}}}]`,
		"--set-json", `affinity.podAntiAffinity={"requiredDuringSchedulingIgnoredDuringExecution":[{"topologyKey":"mine"}]}`,
	}
	run(t, append([]string{"helm", "lint", "--strict", chart}, flags...)...)
	objects := render(t, flags...)
	job := first[*batchv1.Job](t, objects)
	checkRestricted(t, job.Spec.Template.Spec)
	if job.Annotations["helm.sh/hook"] != "" {
		t.Error("the Job is a hook, which --wait runs only once every pod is ready")
	}

	pods := map[string]labels.Set{"job": job.Spec.Template.Labels, "shop": {"app": "shop"}}
	for _, set := range all[*appsv1.StatefulSet](objects) {
		for ordinal := range *set.Spec.Replicas {
			name := fmt.Sprintf("%s-%d", set.Name, ordinal)
			pods[name] = labels.Merge(set.Spec.Template.Labels, labels.Set{appsv1.StatefulSetPodNameLabel: name})
		}
	}
	selected := func(selector map[string]string) (names []string) {
		for name, set := range pods {
			if labels.SelectorFromSet(selector).Matches(set) {
				names = append(names, name)
			}
		}
		slices.Sort(names)
		return names
	}
	servers := selected(named[*corev1.Service](t, objects, "cache-aofproxy").Spec.Selector)
	if len(servers) != 12 {
		t.Fatalf("the Service selects %s", servers)
	}
	for _, name := range servers {
		if s := named[*corev1.Service](t, objects, name).Spec; !s.PublishNotReadyAddresses || s.ClusterIP != "" || !slices.Equal(selected(s.Selector), []string{name}) {
			t.Errorf("the Service %s has %+v", name, s)
		}
	}
	for i, set := range all[*appsv1.StatefulSet](objects) {
		pod, shard := set.Spec.Template.Spec, servers[3*i:3*i+3]
		checkRestricted(t, pod)
		apart := pod.Affinity.PodAntiAffinity.RequiredDuringSchedulingIgnoredDuringExecution
		if len(apart) != 2 || apart[0].TopologyKey != "mine" || !slices.Equal(selected(apart[1].LabelSelector.MatchLabels), shard) || pod.Affinity.NodeAffinity == nil {
			t.Errorf("%s has %v", set.Name, pod.Affinity)
		}
		if !slices.Equal(selected(set.Spec.Selector.MatchLabels), shard) || set.Spec.PodManagementPolicy != appsv1.ParallelPodManagement {
			t.Errorf("%s has %v and is %s", set.Name, set.Spec.Selector, set.Spec.PodManagementPolicy)
		}
	}
	if b := first[*policyv1.PodDisruptionBudget](t, objects).Spec; b.MinAvailable != nil || b.MaxUnavailable.IntValue() != 1 || !slices.Equal(selected(b.Selector.MatchLabels), servers) {
		t.Errorf("the budget is %+v", b)
	}

	allowed := map[string][]string{}
	for _, rule := range first[*networkingv1.NetworkPolicy](t, objects).Spec.Ingress {
		for _, port := range rule.Ports {
			for _, peer := range rule.From {
				if peer.PodSelector != nil {
					allowed[port.Port.String()] = append(allowed[port.Port.String()], selected(peer.PodSelector.MatchLabels)...)
				}
			}
		}
	}
	if slices.Sort(allowed["redis"]); !slices.Equal(allowed["16379"], servers) || !slices.Equal(allowed["redis"], slices.Concat(servers, []string{"job", "shop"})) {
		t.Errorf("the policy allows %v", allowed)
	}
	contains(t, named[*corev1.ConfigMap](t, objects, "cache-aofproxy").Data["redis.conf"],
		"\nport 0\n", "\nrdb-del-sync-files yes\n", "\nrepl-diskless-sync yes\n", "\nrepl-diskless-sync-delay 0\n", "\nrepl-backlog-size 16mb\n")
}

func TestGrowingAClusterRestartsNoPod(t *testing.T) {
	template := func(values string) string {
		return first[*appsv1.StatefulSet](t, render(t, "--set", "cluster.enabled=true,"+values)).Spec.Template.String()
	}
	if template("cluster.shards=3") != template("cluster.shards=5,cluster.replicas=2") {
		t.Error("the pods' template depends on the size of the cluster")
	}
}

func TestMaintenanceOfACluster(t *testing.T) {
	for values, want := range map[string]string{
		"":                        "0 0 0 0-0 0-1 1-0 1-1 2-0 2-1",
		",maintenance.shards={0}": "0 2 2 0-0 0-1",
	} {
		objects := render(t, "--set", "cluster.enabled=true,maintenance.args={check}"+values)
		var got []string
		for _, set := range all[*appsv1.StatefulSet](objects) {
			got = append(got, fmt.Sprint(*set.Spec.Replicas))
		}
		for _, job := range all[*batchv1.Job](objects) {
			got = append(got, strings.TrimPrefix(job.Spec.Template.Spec.Volumes[0].PersistentVolumeClaim.ClaimName, "volume-cache-aofproxy-shard"))
		}
		if strings.Join(got, " ") != want {
			t.Errorf("with %q, the pods and the Jobs' claims are %s", values, got)
		}
	}
}

// apiServer returns the kubeconfig of a mock that holds only these StatefulSets.
func apiServer(t *testing.T, sets ...string) string {
	t.Helper()
	resources := func(version string, kinds ...string) (list metav1.APIResourceList) {
		list.GroupVersion = version
		for _, kind := range kinds {
			list.APIResources = append(list.APIResources, metav1.APIResource{Name: strings.ToLower(kind) + "s", Kind: kind, Namespaced: true, Verbs: []string{"get", "list"}})
		}
		return list
	}
	group := func(name string) metav1.APIGroup {
		return metav1.APIGroup{Name: name, Versions: []metav1.GroupVersionForDiscovery{{GroupVersion: name + "/v1", Version: "v1"}}}
	}
	const collection = "/apis/apps/v1/namespaces/default/statefulsets"
	pages := map[string]any{
		"/version":       map[string]string{"major": "1", "minor": "33", "gitVersion": "v1.33.0"},
		"/api":           metav1.APIVersions{Versions: []string{"v1"}},
		"/apis":          metav1.APIGroupList{Groups: []metav1.APIGroup{group("apps"), group("batch")}},
		"/api/v1":        resources("v1", "ConfigMap", "Pod", "Secret", "Service"),
		"/apis/apps/v1":  resources("apps/v1", "StatefulSet"),
		"/apis/batch/v1": resources("batch/v1", "Job"),
	}
	list := appsv1.StatefulSetList{TypeMeta: metav1.TypeMeta{APIVersion: "apps/v1", Kind: "StatefulSetList"}}
	for _, name := range sets {
		set := appsv1.StatefulSet{TypeMeta: metav1.TypeMeta{APIVersion: "apps/v1", Kind: "StatefulSet"}, ObjectMeta: metav1.ObjectMeta{
			Name: name, Namespace: "default", Labels: map[string]string{"app.kubernetes.io/managed-by": "Helm"},
			Annotations: map[string]string{"meta.helm.sh/release-name": "cache", "meta.helm.sh/release-namespace": "default"},
		}}
		pages[path.Join(collection, name)], list.Items = set, append(list.Items, set)
	}
	pages[collection] = list
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		page, ok := pages[r.URL.Path]
		if !ok {
			http.NotFound(w, r)
			return
		}
		w.Header().Set("Content-Type", "application/json")
		_ = json.NewEncoder(w).Encode(page)
	}))
	t.Cleanup(server.Close)
	config := t.TempDir() + "/config"
	check(t, os.WriteFile(config, fmt.Appendf(nil, `{"apiVersion": "v1", "kind": "Config", "current-context": "mock",
		"contexts": [{"name": "mock", "context": {"cluster": "mock"}}], "clusters": [{"name": "mock", "cluster": {"server": %q}}]}`, server.URL), 0o600))
	return config
}

func TestMistakesAboutAClusterAreRefused(t *testing.T) {
	t.Setenv("KUBECACHEDIR", t.TempDir())
	const four = "cache-aofproxy-shard0 cache-aofproxy-shard1 cache-aofproxy-shard2 cache-aofproxy-shard3"
	for _, c := range []struct{ existing, values, refusal string }{
		{"", "cluster.enabled=true,cluster.shards=2", "cluster.shards must be at least 3"},
		{"", "cluster.enabled=true,cluster.replicas=-1", "replicas"},
		{"", "cluster.enabled=true,service.type=LoadBalancer", "service.type must be ClusterIP"},
		{"", "cluster.enabled=true,maintenance.shards={3}", "the shards are 0 to 2"},
		{"", "maintenance.shards={0}", "needs cluster.enabled"},
		{"cache-aofproxy", "cluster.enabled=true", "cluster.enabled cannot be changed"},
		{four, "cluster.enabled=false", "cluster.enabled cannot be changed"},
		{four, "cluster.enabled=true", "would remove the StatefulSet cache-aofproxy-shard3"},
		{four + " other-aofproxy-shard9", "cluster.enabled=true,cluster.shards=4", ""},
		// What --reuse-values gives a release that has none of the cluster's values.
		{"cache-aofproxy", "cluster=null,maintenance.shards=null,podDisruptionBudget.maxUnavailable=null", ""},
	} {
		out, err := exec.Command("helm", "template", "cache", chart, "--set", c.values, "--dry-run=server", "--disable-openapi-validation",
			"--kubeconfig", apiServer(t, strings.Fields(c.existing)...)).CombinedOutput()
		if (err != nil) != (c.refusal != "") || !strings.Contains(string(out), c.refusal) {
			t.Errorf("%s over %q gave %v: %.300s", c.values, c.existing, err, out)
		}
	}
}

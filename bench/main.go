// Command bench measures aofproxy beside Redis's own AOF and twemproxy, and prints
// the tables of docs/performance.md. Run it through "make bench", with nothing else running.
package main

import (
	"context"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"time"
)

// options are the flags.
type options struct {
	proxy, redis string
	parts, only  string
	rounds, keys int
	period       time.Duration
}

// A part is one table.
type part struct {
	name string
	run  func(*lab) error
}

var parts = []part{
	{"throughput", throughput}, {"mixes", mixes}, {"slowdisk", slowDisk},
	{"memory", memory}, {"rewrite", rewrite}, {"restart", restart},
}

func main() {
	if len(os.Args) == 4 && os.Args[1] == relayCommand {
		fmt.Fprintln(os.Stderr, "relay:", runRelay(os.Args[2], os.Args[3]))
		os.Exit(1)
	}
	var o options
	var names []string
	for _, p := range parts {
		names = append(names, p.name)
	}
	flag.StringVar(&o.proxy, "proxy", "bin/aofproxy", "the proxy's binary")
	flag.StringVar(&o.redis, "redis", "redis-server", "the server's binary")
	flag.StringVar(&o.parts, "parts", strings.Join(names, ","), "what to measure")
	flag.StringVar(&o.only, "only", "", "measure only the rows whose name contains this")
	flag.IntVar(&o.rounds, "rounds", 7, "runs of which each figure is the median")
	flag.IntVar(&o.keys, "keys", 1_000_000, "keys for memory, rewrite and restart")
	flag.DurationVar(&o.period, "period", time.Second, "the length of one run of a load")
	flag.Parse()
	if err := run(o, names); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func run(o options, known []string) error {
	chosen := strings.Split(o.parts, ",")
	for _, name := range chosen {
		if !slices.Contains(known, name) {
			return fmt.Errorf("there is no part %q; choose from %s", name, strings.Join(known, ", "))
		}
	}
	if o.rounds < 1 || o.keys < hotKeys || o.period <= 0 {
		return fmt.Errorf("-rounds must be at least 1, -keys at least %d, and -period positive", hotKeys)
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	fmt.Printf("%d cores, %s/%s; medians of %d runs; logs in %s\n", runtime.NumCPU(), runtime.GOOS, runtime.GOARCH, o.rounds, os.TempDir())
	for _, p := range parts {
		if !slices.Contains(chosen, p.name) {
			continue
		}
		l := &lab{options: o, ctx: ctx}
		err := p.run(l)
		if l.clear(); err != nil {
			return fmt.Errorf("%s: %w", p.name, err)
		}
	}
	return nil
}

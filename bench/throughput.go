package main

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"syscall"
	"time"
)

// race is one row: a load that all subjects run.
type race struct {
	name     string
	mix      mix
	pipeline int
	// hello: neither twemproxy nor the relay can run it.
	hello bool
}

func throughput(l *lab) error {
	racesHeading("Throughput")
	set, get := sets(hotKeys), gets(hotKeys)
	err := l.runRaces("everysec",
		race{name: "SET", mix: set, pipeline: 16}, race{name: "GET", mix: get, pipeline: 16},
		race{name: "SET", mix: set, pipeline: 1}, race{name: "GET", mix: get, pipeline: 1})
	if err == nil {
		err = l.runRaces("always", race{name: "SET", mix: set, pipeline: 16}, race{name: "SET", mix: set, pipeline: 1})
	}
	l.printCosts()
	return err
}

func mixes(l *lab) error {
	racesHeading("Mixes")
	var races []race
	for _, r := range []race{{name: "collections", mix: collections}, {name: "scripts", mix: scripts}, {name: "RESP2 and RESP3", mix: protocols, hello: true}} {
		for _, r.pipeline = range []int{16, 1} {
			races = append(races, r)
		}
	}
	defer l.printCosts()
	return l.runRaces("everysec", races...)
}

func (l *lab) printCosts() {
	heading("Processor time for a command, in µs: load + proxy + server", "Load", "Redis's AOF", "aofproxy", "twemproxy", "bare relay")
	for _, cells := range l.costRows {
		row(cells...)
	}
}

func racesHeading(title string) {
	heading(title, "Load", "Redis's AOF, commands/s", "aofproxy", "(its range)", "(unix socket)", "twemproxy", "bare relay", "unpersisted", "Allocations per command")
}

// The subjects of a race, by their place.
const (
	baseline = iota
	ours
	oursUnix
	twem
	bare
	limit
)

func (l *lab) runRaces(policy string, races ...race) error {
	defer l.clear()
	label := func(r race) string {
		if r.pipeline == 1 {
			return fmt.Sprintf("`%s`, %s, no pipeline", policy, r.name)
		}
		return fmt.Sprintf("`%s`, %s, pipeline %d", policy, r.name, r.pipeline)
	}
	if races = slices.DeleteFunc(races, func(r race) bool { return !l.wants(label(r)) }); len(races) == 0 {
		return nil
	}
	var subjects []*subject
	for _, start := range []func(setup) (*subject, error){
		baseline: l.ownAOF, ours: l.aofproxy, twem: l.twemproxy, bare: l.bareRelay,
		oursUnix: func(s setup) (*subject, error) { s.unix = true; return l.aofproxy(s) },
		limit:    func(setup) (*subject, error) { return l.unpersisted() },
	} {
		s, err := start(setup{policy: policy})
		if errors.Is(err, errNoTwemproxy) {
			fmt.Fprintln(os.Stderr, err)
		} else if err != nil {
			return err
		} else if err := fill(s.front, hotKeys); err != nil {
			return err
		}
		subjects = append(subjects, s)
	}
	for _, r := range races {
		cells, spent, err := l.runRace(r, slices.Clone(subjects))
		if err != nil {
			return fmt.Errorf("%s: %w", label(r), err)
		}
		row(append([]string{label(r)}, cells...)...)
		l.costRows = append(l.costRows, []string{label(r), spent[baseline].String(), spent[ours].String(), spent[twem].String(), spent[bare].String()})
	}
	return nil
}

// runRace takes each ratio within one round, in which the machine is most alike.
func (l *lab) runRace(r race, subjects []*subject) ([]string, []costs, error) {
	if r.hello {
		subjects[twem], subjects[bare] = nil, nil
	}
	rates, spent := make([][]float64, len(subjects)), make([]costs, len(subjects))
	var allocations []float64
	for round := range l.rounds {
		for turn := range subjects {
			i := (round + turn) % len(subjects)
			s := subjects[i]
			if s == nil {
				continue
			}
			syscall.Sync()
			var before float64
			var used []time.Duration
			o, err := load{mix: r.mix, pipeline: r.pipeline, done: during(l.period), connected: func() {
				before, used = subjects[ours].allocations(), s.processorTimes()
			}}.run(s.front)
			if err != nil {
				return nil, nil, err
			}
			spent[i].add(used, s.processorTimes(), o.commands)
			if rates[i] = append(rates[i], o.rate()); i == ours {
				allocations = append(allocations, (s.allocations()-before)/float64(o.commands))
			}
			if err := s.settle(); err != nil {
				return nil, nil, err
			}
		}
	}
	ratios := make([][]float64, len(subjects))
	cell := func(i int) string {
		for round, rate := range rates[i] {
			ratios[i] = append(ratios[i], rate/rates[baseline][round])
		}
		if len(ratios[i]) == 0 {
			return "–"
		}
		return ratio(median(ratios[i]))
	}
	return []string{
		fmt.Sprintf("%.0fk", median(rates[baseline])/1e3), cell(ours), ratio(quantile(ratios[ours], 0)) + "–" + ratio(quantile(ratios[ours], 1)),
		cell(oursUnix), cell(twem), cell(bare), cell(limit), fmt.Sprintf("%.3f", median(allocations)),
	}, spent, nil
}

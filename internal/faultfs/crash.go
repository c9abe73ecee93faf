package faultfs

import (
	"maps"
	"math/rand/v2"
	"slices"
)

// block is the unit in which unsynced data survives. It is far smaller than a
// disk's, so that short files get holes too.
const block = 32

// Kill returns a copy of m as a process finds it after kill -9: all is there and
// no lock is held, and what was not synced still is not.
func (m *Mem) Kill() *Mem {
	m.mu.Lock()
	defer m.mu.Unlock()
	copies := map[*node]*node{}
	var clone func(n *node) *node
	cloneNames := func(names map[string]*node) map[string]*node {
		names = maps.Clone(names)
		for name, child := range names {
			names[name] = clone(child)
		}
		return names
	}
	clone = func(n *node) *node {
		if copies[n] == nil {
			c := &node{data: slices.Clone(n.data), durableData: slices.Clone(n.durableData)}
			copies[n] = c
			c.names, c.durableNames = cloneNames(n.names), cloneNames(n.durableNames)
		}
		return copies[n]
	}

	after := &Mem{root: clone(m.root)}
	for _, c := range m.unsynced {
		c = slices.Clone(c)
		for i, l := range c {
			c[i].dir, c[i].node = clone(l.dir), clone(l.node)
		}
		after.unsynced = append(after.unsynced, c)
	}
	return after
}

// PowerLoss returns a copy of m as it may be after losing power. Each unsynced
// change to a folder, and each unsynced block, survives or not regardless of the
// others, as rng decides. With no rng, none does.
func (m *Mem) PowerLoss(rng *rand.Rand) *Mem {
	after := m.Kill()
	for _, c := range after.unsynced {
		if rng != nil && rng.IntN(2) == 0 {
			for _, l := range c {
				l.apply(l.dir.durableNames)
			}
		}
	}
	return &Mem{root: survivor(after.root, rng)}
}

// survivor copies, so a node that a half-kept series of renames left under two
// names becomes two.
func survivor(n *node, rng *rand.Rand) *node {
	if n.names != nil {
		dir := newDir()
		for _, name := range slices.Sorted(maps.Keys(n.durableNames)) {
			dir.names[name] = survivor(n.durableNames[name], rng)
		}
		dir.durableNames = maps.Clone(dir.names)
		return dir
	}

	data := slices.Clone(n.durableData)
	if rng != nil {
		low, high := min(len(data), len(n.data)), max(len(data), len(n.data))
		data = resize(data, [...]int{low, high, low + rng.IntN(high-low+1)}[rng.IntN(3)])
		holes := rng.IntN(2) == 0
		for i, end := 0, min(len(data), len(n.data)); i < end; i += block {
			if !holes || rng.IntN(4) > 0 {
				copy(data[i:], n.data[i:min(i+block, end)])
			}
		}
	}
	return &node{data: data, durableData: slices.Clone(data)}
}

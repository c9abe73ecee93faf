package persist

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/aofproxy/aofproxy/internal/config"
	"github.com/aofproxy/aofproxy/internal/faultfs"
	"github.com/aofproxy/aofproxy/persist/vfs"
)

// crashDuring runs work on mem, and holds all that a crash before any of its
// changes may leave against check. finished says that work had returned.
func crashDuring(mem *faultfs.Mem, skip faultfs.Op, work func(vfs.FS), check func(disk *faultfs.Mem, finished bool) error) error {
	var mu sync.Mutex
	var crashes []crash
	recorder := faultfs.Wrap(mem)
	recorder.SetHook(func(op faultfs.Op) error {
		mu.Lock()
		defer mu.Unlock()
		if changesDisk(op) {
			crashes = append(crashes, crash{op: op, disk: mem.Kill()})
		}
		if op.Kind == skip.Kind && strings.HasSuffix(op.Path, skip.Path) {
			return faultfs.ErrSkip
		}
		return nil
	})
	work(recorder)
	if len(crashes) < 3 {
		return errors.New("the work hardly touched the disk")
	}
	rng := rand.New(rand.NewPCG(5, 6))
	for i, c := range append(crashes, crash{disk: mem}) {
		for _, disk := range []*faultfs.Mem{c.disk.Kill(), c.disk.PowerLoss(nil), c.disk.PowerLoss(rng), c.disk.PowerLoss(rng)} {
			if err := check(disk, i == len(crashes)); err != nil {
				return fmt.Errorf("crash %d, before %v: %w", i, c.op, err)
			}
		}
	}
	return nil
}

// starts returns the value of k after a start on disk, which must leave the folder tidy.
func starts(t *testing.T, disk *faultfs.Mem) (string, error) {
	r, err := tryOpen(t, disk, settings(memDir, config.FsyncNo))
	if err != nil {
		return "", err
	}
	r.checkTidy()
	return value(r.ks, 0, "k"), r.Close()
}

// redisFolder returns a disk on which the files are durable.
func redisFolder(t *testing.T, files map[string][]byte) *faultfs.Mem {
	mem := faultfs.NewMem()
	for name, data := range files {
		f := folder{fs: mem, dir: memDir}
		path := filepath.Join(memDir, name)
		must(t, errors.Join(f.makeDir(memDir), f.makeDir(filepath.Dir(path)), f.writeSynced(path, data), mem.SyncDir(filepath.Dir(path))))
	}
	return mem
}

// holds reports whether any file below dir has exactly this content.
func holds(disk *faultfs.Mem, dir string, data []byte) bool {
	if content, _ := (folder{fs: disk}).readSmall(dir); bytes.Equal(content, data) {
		return true
	}
	names, _ := disk.List(dir)
	return slices.ContainsFunc(names, func(name string) bool {
		return !strings.HasPrefix(name, tempPrefix) && holds(disk, filepath.Join(dir, name), data)
	})
}

// A version 9 file in which k is "old", without a checksum.
var redisDump = []byte("REDIS0009\xfe\x00\x00\x01k\x03old\xff\x00\x00\x00\x00\x00\x00\x00\x00")

func crashDuringSave(t *testing.T, skip faultfs.Op) error {
	mem := redisFolder(t, map[string][]byte{"dump.rdb": redisDump})
	r := open(t, mem, settings(memDir, config.FsyncAlways))
	r.awaitRelease(r.set("k", "new"))
	must(t, r.Close())
	return crashDuring(mem, skip, func(fs vfs.FS) {
		r := open(t, fs, r.settings)
		must(t, r.StartSave(r.ks.Snapshot(0), func(fn func()) bool { fn(); return true }))
		r.await("the save ends", func() bool { return !r.Status().Save.Running })
		must(t, errors.Join(r.Status().Save.LastErr, r.Close()))
	}, func(disk *faultfs.Mem, finished bool) error {
		dump := newKeyspaceSink()
		if err := (folder{fs: disk}).readerOfFile(filepath.Join(memDir, "dump.rdb"), dump).read(t.Context()); err != nil {
			return err
		}
		logged, err := starts(t, disk)
		if saved := value(dump.keyspace, 0, "k"); err == nil && (logged != "new" || (saved != "new" && (finished || saved != "old")) || !holds(disk, memDir, redisDump)) {
			err = fmt.Errorf("the log has %q and the snapshot %q, or Redis's snapshot is gone", logged, saved)
		}
		return err
	})
}

func TestCrashAtEveryStepOfASnapshot(t *testing.T) {
	t.Parallel()
	must(t, crashDuringSave(t, faultfs.Op{}))
	for _, missing := range []faultfs.Op{{Kind: faultfs.Sync, Path: tempPrefix + "dump"}, {Kind: faultfs.SyncDir, Path: memDir}} {
		if crashDuringSave(t, missing) == nil {
			t.Errorf("nothing is lost without %v", missing)
		}
	}
}

func TestCrashAtEveryStepOfAnImport(t *testing.T) {
	t.Parallel()
	for name, files := range map[string]map[string][]byte{
		"a lone dump":  {"dump.rdb": bytes.Replace(redisDump, []byte("old"), []byte("new"), 1)},
		"a single AOF": {"appendonly.aof": slices.Concat(redisDump, commands("SET k new"))},
		"several parts": {
			"appendonlydir/appendonly.aof.1.base.rdb": redisDump,
			"appendonlydir/appendonly.aof.1.incr.aof": commands("SET k new"),
			"appendonlydir/appendonly.aof.manifest":   newManifest("appendonly.aof", 1, true).encode(),
		},
	} {
		err := crashDuring(redisFolder(t, files), faultfs.Op{}, func(fs vfs.FS) { load(t, fs, memDir) }, func(disk *faultfs.Mem, _ bool) error {
			got, err := starts(t, disk)
			for name, data := range files {
				if err == nil && (got != "new" || !holds(disk, memDir, data)) {
					err = fmt.Errorf("k is %q, or %s is gone", got, name)
				}
			}
			return err
		})
		if err != nil {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestCrashAtEveryStepOfARepair(t *testing.T) {
	t.Parallel()
	const first, second = "appendonlydir/appendonly.aof.1.incr.aof", "appendonlydir/appendonly.aof.2.incr.aof"
	files := map[string][]byte{
		first:  slices.Concat(commands("SET k sound"), []byte("?"), commands("SET k lost")),
		second: commands("SET k behind-a-hole"),
		"appendonlydir/appendonly.aof.manifest": manifest{parts: []entry{
			partEntry("appendonly.aof", 1, typeIncr), partEntry("appendonly.aof", 2, typeIncr),
		}}.encode(),
	}
	repair := func(fs vfs.FS) error {
		r, release, err := location{folder: folder{fs, memDir, "appendonlydir", "appendonly.aof"}}.open(newKeyspaceSink())
		if err != nil {
			return err
		}
		defer release()
		if r.read(t.Context()) == nil {
			return nil
		}
		r.folder.fs = fs
		_, err = r.cut()
		return err
	}
	must(t, crashDuring(redisFolder(t, files), faultfs.Op{}, func(fs vfs.FS) { must(t, repair(fs)) }, func(disk *faultfs.Mem, finished bool) error {
		// One that was cut off is simply run again.
		if !finished {
			must(t, repair(disk))
		}
		got, err := starts(t, disk)
		if err == nil && (got != "sound" || !holds(disk, memDir, files[first]) || !holds(disk, memDir, files[second])) {
			err = fmt.Errorf("k is %q, or a copy is missing", got)
		}
		return err
	}))
}

package tools

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/rs/zerolog"

	"github.com/aofproxy/aofproxy/internal/config"
	"github.com/aofproxy/aofproxy/internal/shadow"
	"github.com/aofproxy/aofproxy/persist"
)

// Restored is the result of Restore.
type Restored struct {
	OK     bool    `json:"ok"`
	Source string  `json:"source"`
	Target string  `json:"target"`
	Until  Instant `json:"until"`
	// LastWrite is the time of the last write that was included.
	LastWrite Instant `json:"last_write"`
	Keys      int     `json:"keys"`
	// Expired counts the keys whose deadline has passed by this machine's clock.
	Expired   int `json:"expired"`
	Libraries int `json:"libraries"`
	// Torn is the unfinished end of the log, which was left out.
	Torn *damage `json:"torn"`
}

// Restore rebuilds the data of dir as of until, or its latest if that is zero,
// in a new data folder, an .rdb or .aof file, or an empty server.
func Restore(ctx context.Context, dir config.Persistence, until time.Time, target string, progress Progress) (*Restored, error) {
	write, name, err := prepare(dir.Dir, target)
	if err != nil {
		return nil, err
	}
	reading, err := readSound(ctx, dir, persist.ReadOptions{Until: until, Progress: progress.of("reading")})
	if err != nil {
		return nil, err
	}
	// Expired keys stay, with their deadlines: the server that loads them knows the time.
	ks, now := reading.Keyspace, time.Now()
	r := &Restored{OK: true, Source: reading.Span.Path, Target: name, Until: Instant(until), LastWrite: Instant(reading.Span.To)}
	r.Torn = damageOf(reading.Damage)
	r.Keys, r.Libraries = ks.Live(now.UnixMilli())
	r.Expired = ks.Stats().Keys - r.Keys
	if err := write(ctx, ks, progress.of("writing")); err != nil {
		return nil, fmt.Errorf("writing to %s: %w", name, err)
	}
	return r, nil
}

type writeFunc func(ctx context.Context, ks *shadow.Keyspace, progress func(done, total int64)) error

// prepare refuses a target before the log is read, which may take long.
func prepare(dir, target string) (write writeFunc, name string, err error) {
	if strings.Contains(target, "://") {
		server, err := config.ParseEndpoint(target)
		if err != nil {
			return nil, "", fmt.Errorf("--to: %w", err)
		}
		return func(ctx context.Context, ks *shadow.Keyspace, progress func(done, total int64)) error {
			session, err := connect(ctx, server)
			if err != nil {
				return err
			}
			defer session.Close()
			return session.Fill(ctx, ks, func(_ string, done, total int64) { progress(done, total) })
		}, server.String(), nil
	}

	if name, err = filepath.Abs(target); err != nil {
		return nil, "", err
	}
	if within(name, dir) {
		return nil, "", fmt.Errorf("--to %s lies in %s, which restore never changes", target, dir)
	}
	switch strings.ToLower(filepath.Ext(name)) {
	case ".rdb":
		write = toFile(name, newRDB)
	case ".aof":
		write = toFile(name, newPlainAOF)
	default:
		entries, err := os.ReadDir(name)
		if (err != nil && !errors.Is(err, fs.ErrNotExist)) || len(entries) > 1 || (len(entries) == 1 && entries[0].Name() != "lost+found") {
			return nil, "", fmt.Errorf("--to %s exists, and is not an empty folder", target)
		}
		return toFolder(name), name, nil
	}
	if _, err := os.Lstat(name); err == nil {
		return nil, "", fmt.Errorf("--to %s exists, and restore overwrites nothing", target)
	}
	return write, name, nil
}

// within follows symbolic links, by comparing files and not names.
func within(path, dir string) bool {
	outer, err := os.Stat(dir)
	for ; err == nil; path = filepath.Dir(path) {
		if resolved, err := filepath.EvalSymlinks(path); err == nil {
			path = resolved
		}
		if info, err := os.Stat(path); err == nil && os.SameFile(info, outer) {
			return true
		}
		if path == filepath.Dir(path) {
			break
		}
	}
	return false
}

// toFolder writes a log that is bound to no backend.
func toFolder(dir string) writeFunc {
	return func(ctx context.Context, ks *shadow.Keyspace, _ func(done, total int64)) error {
		settings := config.Default().Persistence
		settings.Dir = dir
		log, err := persist.Open(persist.Options{Settings: settings, Logger: zerolog.Nop()})
		if err != nil {
			return err
		}
		return errors.Join(log.Replace(ctx, ks, "", false), log.Close())
	}
}

// Clean implements Result.
func (r *Restored) Clean() bool { return r.OK }

// WriteText implements Result.
func (r *Restored) WriteText(w io.Writer) {
	printf(w, "restored %d keys and %d function libraries\nfrom     %s, up to the write at %s\nto       %s",
		r.Keys, r.Libraries, r.Source, r.LastWrite, r.Target)
	if r.Torn != nil {
		printf(w, "left out %s", r.Torn)
	}
	if r.Expired > 0 {
		printf(w, "%d more keys are past their deadline", r.Expired)
	}
}

package persist

import (
	"github.com/aofproxy/aofproxy/internal/resp"
	"github.com/aofproxy/aofproxy/internal/shadow"
)

// commandRun is some commands in a row, which the sink can get ready for together.
// They are valid until the cursor's next read.
type commandRun struct {
	commands []runCommand
	args     [][]byte // of them all
	keys     [][]byte // their likely keys
}

type runCommand struct {
	offset int64
	args   int
}

func (r *commandRun) add(offset int64, args [][]byte) {
	r.commands, r.args = append(r.commands, runCommand{offset, len(args)}), append(r.args, args...)
	if len(args) > 1 {
		r.keys = append(r.keys, args[1])
	}
}

// replay passes on the commands up to end, which are known to be whole.
func (f *fileReader) replay(end, at int64) error {
	for f.c.off < end {
		if err := f.readRun(end); err != nil {
			return err
		}
		if len(f.run.keys) > 1 {
			f.sink.expect(f.run.keys)
		}
		rest := f.run.args
		for _, c := range f.run.commands {
			args := rest[:c.args:c.args]
			if rest = rest[c.args:]; isMulti(args) || isExec(args) {
				continue
			}
			f.commands++
			if err := f.sink.command(args, at); err != nil {
				return &refusalError{f.path, c.offset, err.Error(), remedyImport}
			}
		}
		if err := f.tick(); err != nil {
			return err
		}
	}
	return nil
}

// readRun skips an annotation, or else reads a command and those behind it in the cursor's window.
func (f *fileReader) readRun(end int64) error {
	r, start := &f.run, f.c.off
	r.commands, r.args, r.keys = r.commands[:0], r.args[:0], r.keys[:0]
	args, state := f.c.command(end)
	if state != whole {
		if f.c.at("#") {
			if _, state = f.c.line(); state == whole {
				return nil
			}
		}
		return f.corrupt("a batch holds something other than commands")
	}
	for state == whole {
		if r.add(start, args); len(r.commands) == shadow.WarmBatch {
			break
		}
		start = f.c.off
		args, state = f.c.bufferedCommand(end)
	}
	return nil
}

func isMulti(args [][]byte) bool { return len(args) == 1 && resp.Is(args[0], "multi") }
func isExec(args [][]byte) bool  { return len(args) == 1 && resp.Is(args[0], "exec") }

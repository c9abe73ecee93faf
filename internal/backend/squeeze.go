package backend

import (
	"strings"

	"github.com/aofproxy/aofproxy/internal/resp"
)

// A backend that was full does not quite fit its own data again, and without
// eviction it refuses the rest, so that nobody could connect to delete anything.
// Redis ignores maxmemory while it loads. The same is had here from a script that
// may write when memory is short, which leaves no setting to put back after a crash.
const (
	squeezeScript = "#!lua flags=allow-oom\nreturn redis.pcall(unpack(ARGV))"
	// squeezeWords is the number of words before the command: EVAL, the script, 0.
	squeezeWords = 3
	// mostSqueezedArgs stays within what Lua's unpack can return.
	mostSqueezedArgs = 7000
	// The backend's memory is measured after each maxmemory/squeezeSteps bytes of
	// commands, which fill less than the last quarter of it.
	squeezeSteps = 512
)

// squeezer passes commands to a pipeline, inside the script while the backend is
// within a quarter of its maxmemory. Beyond that the backend is too small, and
// its refusal ends the restore.
type squeezer struct {
	pipe   *pipeline
	limit  int64 // maxmemory, or zero to pass all commands as they are
	used   int64
	unseen int64 // bytes of commands since used was measured
	// asking puts ASKING before each command.
	asking bool
	frame  []byte
	args   [][]byte
}

// squeezeLimit returns the maxmemory of a backend that may refuse writes for it
// and lets the proxy run the script, or else zero.
func squeezeLimit(c *Conn, in info) (int64, error) {
	limit := in.number("maxmemory")
	if limit == 0 || strings.HasPrefix(in["maxmemory_policy"], "allkeys") {
		return 0, nil
	}
	if r, err := c.do("EVAL", squeezeScript, "0", "PING"); err != nil || r.IsError() {
		return 0, err
	}
	return limit, nil
}

// add is pipeline.add.
func (q *squeezer) add(buf []byte) ([]byte, error) {
	if q.limit == 0 && !q.asking {
		return q.pipe.add(buf)
	}
	q.frame = append(q.frame[:0], buf[len(q.pipe.buffer()):]...)
	length, step := int64(len(q.frame)), q.limit/squeezeSteps
	if q.unseen += length; q.limit > 0 && q.unseen > step {
		if err := q.measure(); err != nil {
			return nil, err
		}
		q.unseen = length
	}
	if q.asking {
		if _, err := q.pipe.add(asking(q.pipe.buffer(), true)); err != nil {
			return nil, err
		}
	}
	buf = q.pipe.buffer()
	if quarter := q.limit / 4; q.limit > 0 && q.used <= q.limit+quarter && (q.used >= q.limit-quarter || length > step) {
		if q.args = resp.Split(q.frame, q.args[:0]); len(q.args) <= mostSqueezedArgs {
			buf = resp.AppendArray(buf, squeezeWords+len(q.args))
			buf = resp.AppendBulk(resp.AppendBulk(resp.AppendBulk(buf, "EVAL"), squeezeScript), "0")
			for _, arg := range q.args {
				buf = resp.AppendBulk(buf, arg)
			}
			return q.pipe.add(buf)
		}
	}
	return q.pipe.add(append(buf, q.frame...))
}

func (q *squeezer) measure() error {
	if err := q.pipe.drain(); err != nil {
		return err
	}
	in, err := q.pipe.conn.info()
	q.used = in.number("used_memory")
	return err
}

// unsqueezed returns the command that was meant by args.
func unsqueezed(args [][]byte) [][]byte {
	if len(args) > squeezeWords && string(args[1]) == squeezeScript && string(args[0]) == "EVAL" {
		return args[squeezeWords:]
	}
	return args
}

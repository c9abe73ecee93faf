package script

import (
	"bytes"
	"cmp"
	"crypto/sha1" //nolint:gosec // Redis names scripts by it.
	"embed"
	"encoding/hex"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/aofproxy/aofproxy/internal/resp"
)

//go:embed lua
var luaFiles embed.FS

var (
	traceLua   = embedded("trace")
	apiLua     = embedded("api")
	globalsLua = embedded("globals")
	libraryLua = embedded("library")
)

func embedded(name string) string {
	src, err := luaFiles.ReadFile("lua/" + name + ".lua")
	if err != nil {
		panic(err)
	}
	return oneLine(string(src))
}

// SHA is the name of a script: the SHA-1 of its source, in lower-case hexadecimal.
type SHA [2 * sha1.Size]byte

// Sum returns the name of a script.
func Sum(source []byte) (sha SHA) {
	sum := sha1.Sum(source) //nolint:gosec // Redis names scripts by it.
	hex.Encode(sha[:], sum[:])
	return sha
}

// ParseSHA reads a name in any letter case. Only its length is checked.
func ParseSHA(text []byte) (sha SHA, ok bool) {
	if len(text) != len(sha) {
		return sha, false
	}
	for i, b := range text {
		if 'A' <= b && b <= 'Z' {
			b += 'a' - 'A'
		}
		sha[i] = b
	}
	return sha, true
}

// The layout around the source is what Unwrap goes by. Backends keep libraries
// across upgrades of the proxy, so it must stay readable when the runtime changes.
const (
	tagPrefix = "aofproxy_"
	tagDigits = 16
)

// layout holds the texts that wrapping puts around and into one source.
type layout struct {
	tag   string
	marks [closeEither + 1]string
}

func layoutOf(tag string) layout {
	return layout{tag, [...]string{openKeep: tag + "k(", openGuard: tag + "g(", closeEither: ")--[[" + tag + "]]"}}
}

func tagOf(source []byte) string {
	sha := Sum(source)
	return tagPrefix + string(sha[:tagDigits])
}

// opening has no "..." unless it must, since that declares a local named arg.
func (l layout) opening(varargs bool) string {
	parameters := ""
	if varargs {
		parameters = "..."
	}
	return fmt.Sprintf("local %[1]sg,%[1]sk local body=function(%s)", l.tag, parameters)
}

func (l layout) closing() string { return "\nend--[[" + l.tag + "]]" }

// Wrap returns the script that the backend is to get for source.
func Wrap(source []byte) []byte {
	const refusal = "do return {err='ERR aofproxy cannot parse this script, and so could not log it'} end;"
	return wrap(source, refusal, func(runtime string) string { return runtime + "return run(body)" })
}

// WrapLibrary returns the function library that the backend is to get for source.
func WrapLibrary(source []byte) []byte {
	return wrap(source, "do return end;", func(runtime string) string {
		return "local function start()" + runtime + "return run end " + libraryLua + "body()"
	})
}

func wrap(source []byte, refusal string, launch func(runtime string) string) []byte {
	shebang, body, ok := cutShebang(string(source))
	if !ok {
		return bytes.Clone(source)
	}
	s, ok := parse(body)
	if !ok {
		return []byte(shebang + refusal + body)
	}
	l := layoutOf(tagOf(source))
	out := []byte(shebang + l.opening(s.varargs))
	slices.SortFunc(s.insertions, func(a, b insertion) int { return cmp.Or(cmp.Compare(a.at, b.at), cmp.Compare(a.mark, b.mark)) })
	copied := 0
	for _, in := range s.insertions {
		out = append(append(out, body[copied:in.at]...), l.marks[in.mark]...)
		copied = in.at
	}
	out = append(append(out, body[copied:]...), l.closing()...)
	out = fmt.Appendf(out, "local swap={}%[1]sg=function(v)return swap[v]or v end %[1]sk=function(...)return...end ", l.tag)
	return append(out, launch(s.runtime())...)
}

// cutShebang fails if the shebang has no end, which the server refuses.
func cutShebang(source string) (shebang, body string, ok bool) {
	if !strings.HasPrefix(source, "#!") {
		return "", source, true
	}
	end := strings.IndexByte(source, '\n')
	if end < 0 {
		return "", "", false
	}
	end += lineBreak(source[end:])
	return source[:end], source[end:], true
}

func (s *survey) runtime() string {
	var b strings.Builder
	b.WriteString("local reads,allReads={")
	for _, name := range slices.Sorted(maps.Keys(s.commands)) {
		fmt.Fprintf(&b, "[%q]=%t,", name, s.commands[name])
	}
	b.WriteString("}")
	if s.computesCommand {
		b.WriteString(allReads())
	}
	b.WriteString(traceLua)
	if s.takesAPI {
		b.WriteString(apiLua)
	}
	if s.takesGlobals {
		b.WriteString(globalsLua)
	}
	return b.String()
}

var allReads = sync.OnceValue(func() string {
	names := slices.DeleteFunc(slices.Sorted(maps.Keys(onlyReads())), func(name string) bool { return !onlyReads()[name] })
	return ",' " + strings.Join(names, " ") + " '"
})

// Unwrap returns the source of a wrapped script or library, and any other code as it is.
func Unwrap(code []byte) []byte {
	shebang, rest, _ := cutShebang(string(code))
	digits, found := strings.CutPrefix(rest, "local "+tagPrefix)
	if !found || len(digits) < tagDigits {
		return code
	}
	l := layoutOf(tagPrefix + digits[:tagDigits])
	_, rest, _ = strings.Cut(rest, ")")
	body, _, _ := strings.Cut(rest, l.closing())
	for _, mark := range l.marks {
		body = strings.ReplaceAll(body, mark, "")
	}
	if source := []byte(shebang + body); tagOf(source) == l.tag {
		return source
	}
	return code
}

// IsReadOnly reports whether a script's shebang has the flag no-writes.
func IsReadOnly(source []byte) bool {
	if !bytes.HasPrefix(source, []byte("#!")) {
		return false
	}
	line, _, _ := bytes.Cut(source, []byte("\n"))
	words, _ := resp.Words(line)
	return slices.ContainsFunc(words, func(w []byte) bool {
		flags, found := strings.CutPrefix(string(w), "flags=")
		return found && slices.Contains(strings.Split(flags, ","), "no-writes")
	})
}

// LoadError gives the error of FUNCTION LOAD or RESTORE in the server's words,
// where the wrapper met a bad argument of register_function before the server could.
func LoadError(reply resp.Reply, d Dialect) resp.Reply {
	const prefix = "ERR Error registering functions: ERR "
	for name, message := range map[string]string{
		"'aofproxy_positional'": "second argument to %s.register_function must be a function",
		"'aofproxy_named'":      "callback argument given to %s.register_function must be a function",
		"'aofproxy_table'": "calling %s.register_function with a single argument is only applicable to Lua table " +
			"(representing named arguments).",
	} {
		if text := reply.Text(); strings.HasPrefix(text, prefix) && strings.Contains(text, name) {
			return resp.AppendError(nil, prefix+fmt.Sprintf(message, d.api))
		}
	}
	return reply
}

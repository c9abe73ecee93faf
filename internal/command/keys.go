package command

import "github.com/aofproxy/aofproxy/internal/resp"

// keySpec locates keys: a fixed range, then those that a count announces, then
// those that only the command's own syntax reveals.
type keySpec struct {
	first, last, step int // A negative last counts from the end.
	countAt           int
	more              func(args, dst [][]byte) [][]byte
}

// Keys appends to dst every key that args name. Patterns, such as those of
// SORT, are not keys. It copes with malformed commands.
func (s *Spec) Keys(args, dst [][]byte) [][]byte {
	k := &s.keys
	if k.first > 0 {
		last := k.last
		if last < 0 {
			last += len(args)
		}
		for i := k.first; i <= last && i < len(args); i += k.step {
			dst = append(dst, args[i])
		}
	}
	if 0 < k.countAt && k.countAt < len(args) {
		rest := args[k.countAt+1:]
		if n, ok := resp.ParseInt(args[k.countAt]); ok && 0 < n && n <= int64(len(rest)) {
			dst = append(dst, rest[:n]...)
		}
	}
	if k.more != nil {
		dst = k.more(args, dst)
	}
	return dst
}

func sortTarget(args, dst [][]byte) [][]byte {
	var target []byte
	for i := 2; i+1 < len(args); i++ {
		switch {
		case resp.Is(args[i], "limit"):
			i += 2
		case resp.Is(args[i], "by"), resp.Is(args[i], "get"):
			i++
		case resp.Is(args[i], "store"):
			i++
			target = args[i]
		}
	}
	return appendIfSet(dst, target)
}

func geoTarget(firstOption int) func(args, dst [][]byte) [][]byte {
	return func(args, dst [][]byte) [][]byte {
		var target []byte
		for i := firstOption; i+1 < len(args); i++ {
			if resp.Is(args[i], "store") || resp.Is(args[i], "storedist") {
				i++
				target = args[i]
			}
		}
		return appendIfSet(dst, target)
	}
}

func appendIfSet(dst [][]byte, key []byte) [][]byte {
	if key == nil {
		return dst
	}
	return append(dst, key)
}

// StreamOption returns the position of option among the options of XREAD or
// XREADGROUP, or 0. The last option is "streams".
func StreamOption(args [][]byte, option string) int {
	found := 0
	for i := 1; i < len(args); i++ {
		if resp.Is(args[i], option) {
			found = i
		}
		switch {
		case resp.Is(args[i], "streams"):
			return found
		case resp.Is(args[i], "group"):
			i += 2
		case resp.Is(args[i], "count"), resp.Is(args[i], "block"):
			i++
		}
	}
	return 0
}

func streamKeys(args, dst [][]byte) [][]byte {
	at := StreamOption(args, "streams")
	if at == 0 {
		return dst
	}
	rest := args[at+1:]
	return append(dst, rest[:len(rest)/2]...)
}

func migratedKeys(args, dst [][]byte) [][]byte {
	const keyAt, firstOption = 3, 6
	for i := firstOption; i < len(args); i++ {
		switch {
		case resp.Is(args[i], "auth"):
			i++
		case resp.Is(args[i], "auth2"):
			i += 2
		case resp.Is(args[i], "keys"):
			return append(dst, args[i+1:]...)
		}
	}
	if len(args) <= keyAt {
		return dst
	}
	return append(dst, args[keyAt])
}

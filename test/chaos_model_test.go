package test

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"
)

// checkLimit bounds the search in one history. Running out of it is a failure.
const checkLimit = time.Minute

// cellState is the value of a cell: a counter and a text, in two keys. No
// operation spans cells, so each has a history of its own.
type cellState struct {
	count int64
	text  string
}

// cellOp is an atomic operation on a cell. One that changes nothing is a read.
type cellOp struct {
	incr  bool
	token string // to append; unique in its history
}

func (o cellOp) writes() bool { return o != cellOp{} }

// cellReply is what a client learnt. Keys that an operation left alone are zero.
type cellReply struct {
	unanswered bool
	count      int64
	length     int64  // from APPEND
	text       string // from a read
}

var cellModel = porcupine.Model{
	Init: func() any { return cellState{} },
	Step: func(state, input, output any) (bool, any) {
		s, op, got := state.(cellState), input.(cellOp), output.(cellReply)
		var want cellReply
		if op.incr {
			s.count++
			want.count = s.count
		}
		if op.token != "" {
			s.text += op.token
			want.length = int64(len(s.text))
		}
		if !op.writes() {
			want = cellReply{count: s.count, text: s.text}
		}
		return got.unanswered || got == want, s
	},
}

// event is one operation in a history, with the times of its call and its reply.
type event struct {
	op        cellOp
	reply     cellReply
	call, ret int64
}

// judge checks a cell's history, which ends with a read after all else.
func judge(history []event) porcupine.CheckResult {
	final := history[len(history)-1].reply.text
	var operations []porcupine.Operation
	for _, e := range history {
		if e.reply.unanswered {
			// Texts only grow, so a write whose token is missing at the end must never
			// have happened. Leaving it out spares the search every order of such writes.
			if !e.op.writes() || !strings.Contains(final, e.op.token) {
				continue
			}
			// To take effect after the last read is not to take effect.
			e.ret = math.MaxInt64
		}
		operations = append(operations, porcupine.Operation{Input: e.op, Output: e.reply, Call: e.call, Return: e.ret})
	}
	return porcupine.CheckOperationsTimeout(cellModel, operations, checkLimit)
}

func describeHistory(history []event) string {
	var b strings.Builder
	for _, e := range slices.SortedFunc(slices.Values(history), func(a, b event) int { return cmp.Compare(a.call, b.call) }) {
		const shown = 40
		size := len(e.reply.text)
		e.reply.text = e.reply.text[max(0, size-shown):]
		fmt.Fprintf(&b, "%d..%d %+v %+v of %d bytes\n", e.call, e.ret, e.op, e.reply, size)
	}
	return b.String()
}

func TestChaosCheckerRejectsLostAndDoubledWrites(t *testing.T) {
	t.Parallel()
	incr := func(n int64) event { return event{op: cellOp{incr: true}, reply: cellReply{count: n}} }
	add := func(token string, n int64) event { return event{op: cellOp{token: token}, reply: cellReply{length: n}} }
	read := func(n int64, text string) event { return event{reply: cellReply{count: n, text: text}} }
	maybe := func(incr bool, token string) event {
		return event{op: cellOp{incr, token}, reply: cellReply{unanswered: true}}
	}
	for want, histories := range map[porcupine.CheckResult]map[string][]event{
		porcupine.Ok: {
			"all answered":             {incr(1), add("a;", 2), incr(2), read(2, "a;")},
			"unanswered, and happened": {maybe(true, ""), maybe(true, "a;"), read(2, "a;")},
			"unanswered, and did not":  {maybe(true, ""), maybe(true, "a;"), incr(1), read(1, "")},
		},
		porcupine.Illegal: {
			"lost INCR":                 {incr(1), incr(2), read(1, "")},
			"lost INCR, made up for":    {incr(1), maybe(true, ""), incr(1), read(2, "")},
			"lost APPEND":               {add("a;", 2), add("b;", 4), read(0, "a;")},
			"doubled INCR":              {incr(1), read(2, "")},
			"doubled APPEND":            {add("a;", 2), read(0, "a;a;")},
			"doubled unanswered INCR":   {maybe(true, ""), read(2, "")},
			"doubled unanswered APPEND": {maybe(false, "a;"), read(0, "a;a;")},
			"seen, then lost":           {maybe(false, "a;"), read(0, "a;"), read(0, "")},
			"first half of a pair":      {maybe(true, "a;"), read(1, "")},
			"second half of a pair":     {maybe(true, "a;"), read(0, "a;")},
		},
	} {
		for name, history := range histories {
			for i := range history {
				history[i].call, history[i].ret = int64(2*i), int64(2*i+1)
			}
			equal(t, name, judge(history), want)
		}
	}
}

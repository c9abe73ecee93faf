package script

import "slices"

// Lua's own limits. They also bound the parser's stack and its search for a name.
const (
	maxDepth  = 200
	maxLocals = 200
)

// parser checks the syntax of a chunk and follows its scopes. It builds no tree:
// all that it learns goes into the survey.
type parser struct {
	survey
	lexer   lexer
	token   token
	lastEnd int // of the token before
	failed  bool
	depth   int
	locals  []local
	fn      function
}

type local struct {
	name string
	// alias: it was declared with the value of something guarded.
	alias bool
}

type function struct {
	nested     bool
	firstLocal int
	loops      int
}

// parse reports whether src is a chunk.
func parse(src string) (survey, bool) {
	p := parser{lexer: lexer{src: src}}
	p.advance()
	p.statements()
	return p.survey, !p.failed && p.token.kind == endOfInput
}

func (p *parser) advance() token {
	taken := p.token
	p.lastEnd, p.token = taken.end(), p.lexer.next()
	return taken
}

func (p *parser) peek() token {
	ahead := p.lexer
	return ahead.next()
}

// fail ends the input, so that every rule unwinds.
func (p *parser) fail() {
	p.failed, p.lexer.at = true, len(p.lexer.src)
	p.advance()
}

func (p *parser) at(words ...string) bool { return slices.Contains(words, p.token.text) }

func (p *parser) accept(w string) bool {
	if p.token.text != w {
		return false
	}
	p.advance()
	return true
}

func (p *parser) expect(w string) {
	if !p.accept(w) {
		p.fail()
	}
}

func (p *parser) name() string {
	if p.token.kind != identifier {
		p.fail()
	}
	return p.advance().text
}

func (p *parser) descend() {
	if p.depth++; p.depth > maxDepth {
		p.fail()
	}
}

func (p *parser) declare(locals ...local) {
	if p.locals = append(p.locals, locals...); len(p.locals)-p.fn.firstLocal > maxLocals {
		p.fail()
	}
}

func (p *parser) atBlockEnd() bool {
	return p.token.kind == endOfInput || p.at("end", "else", "elseif", "until")
}

func (p *parser) statements() {
	p.descend()
	for last := false; !last && !p.atBlockEnd(); p.accept(";") {
		last = p.at("return", "break")
		p.statement()
	}
	p.depth--
}

func (p *parser) block(locals ...local) {
	outer := len(p.locals)
	p.declare(locals...)
	p.statements()
	p.locals = p.locals[:outer]
}

func (p *parser) loopBody(locals ...local) {
	p.expect("do")
	p.fn.loops++
	p.block(locals...)
	p.fn.loops--
	p.expect("end")
}

func (p *parser) statement() {
	switch {
	case p.accept("if"):
		p.conditional()
	case p.accept("while"):
		p.expression()
		p.loopBody()
	case p.accept("for"):
		p.forLoop()
	case p.accept("repeat"):
		outer := len(p.locals)
		p.fn.loops++
		p.statements()
		p.fn.loops--
		p.expect("until")
		p.expression()
		p.locals = p.locals[:outer]
	case p.accept("do"):
		p.block()
		p.expect("end")
	case p.accept("function"):
		for p.name(); p.accept("."); {
			p.name()
		}
		if p.accept(":") {
			p.name()
		}
		p.functionBody()
	case p.accept("local"):
		p.declaration()
	case p.accept("return"):
		p.returned()
	case p.accept("break"):
		if p.fn.loops == 0 {
			p.fail()
		}
	default:
		p.callOrAssignment()
	}
}

func (p *parser) conditional() {
	for more := true; more; more = p.accept("elseif") {
		p.expression()
		p.expect("then")
		p.block()
	}
	if p.accept("else") {
		p.block()
	}
	p.expect("end")
}

func (p *parser) names() []local {
	locals := []local{{name: p.name()}}
	for p.accept(",") {
		locals = append(locals, local{name: p.name()})
	}
	return locals
}

func (p *parser) forLoop() {
	locals := p.names()
	if len(locals) == 1 && p.accept("=") {
		if n := len(p.expressions()); n != 2 && n != 3 {
			p.fail()
		}
	} else {
		p.expect("in")
		p.expressions()
	}
	// A loop keeps its state in three locals without a name.
	p.loopBody(append(locals, local{}, local{}, local{})...)
}

func (p *parser) declaration() {
	if p.accept("function") {
		p.declare(local{name: p.name()})
		p.functionBody()
		return
	}
	locals := p.names()
	if p.accept("=") {
		for i, value := range p.expressions() {
			if i < len(locals) {
				locals[i].alias = value.guarded && value.calls == 0
			}
		}
	}
	p.declare(locals...)
}

func (p *parser) returned() {
	if p.atBlockEnd() || p.at(";") {
		return
	}
	start := p.token.at
	if values := p.expressions(); len(values) == 1 && values[0].guarded && values[0].isCall {
		p.enclose(openKeep, start, p.lastEnd)
	}
}

func (p *parser) callOrAssignment() {
	target := p.suffixed()
	if target.isCall {
		p.noteRead(target)
		return
	}
	for {
		if target.isCall || !target.assignable {
			p.fail()
		}
		// An assignment to a global, or to a field of one, is left to fail on the real table.
		if target.suffixes > 1 {
			p.noteRead(target)
		}
		if !p.accept(",") {
			break
		}
		target = p.suffixed()
	}
	p.expect("=")
	p.expressions()
}

func (p *parser) functionBody() {
	outer := p.fn
	p.fn = function{nested: true, firstLocal: len(p.locals)}
	var parameters []local
	p.expect("(")
	for more := !p.at(")"); more && !p.accept("..."); more = p.accept(",") {
		parameters = append(parameters, local{name: p.name()})
	}
	p.expect(")")
	p.block(parameters...)
	p.expect("end")
	p.fn = outer
}

func (p *parser) expressions() []chain {
	values := []chain{p.expression()}
	for p.accept(",") {
		values = append(values, p.expression())
	}
	return values
}

// expression returns the zero chain for anything with an operator. Precedence
// has no bearing on what is valid.
func (p *parser) expression() (only chain) {
	p.descend()
	operators := 0
	for {
		for p.at("not", "-", "#") {
			p.advance()
			operators++
		}
		only = p.operand()
		if !p.at("..", "==", "~=", "+", "-", "*", "/", "%", "^", "<", "<=", ">", ">=", "and", "or") {
			break
		}
		p.advance()
		operators++
	}
	p.depth--
	if operators > 0 {
		return chain{}
	}
	return only
}

func (p *parser) operand() chain {
	switch {
	case p.token.kind == quoted:
		p.noteString(p.advance().text)
	case p.token.kind == number, p.at("nil", "true", "false"):
		p.advance()
	case p.accept("..."):
		p.varargs = p.varargs || !p.fn.nested
	case p.accept("function"):
		p.functionBody()
	case p.at("{"):
		p.table()
	default:
		c := p.suffixed()
		p.noteRead(c)
		return c
	}
	return chain{}
}

func (p *parser) table() {
	p.expect("{")
	for more := true; more && !p.at("}"); more = p.accept(",") || p.accept(";") {
		if p.accept("[") {
			p.expression()
			p.expect("]")
			p.expect("=")
		} else if p.token.kind == identifier && p.peek().text == "=" {
			p.advance()
			p.advance()
		}
		p.expression()
	}
	p.expect("}")
}

// resolve starts a chain at a name.
func (p *parser) resolve(name token) chain {
	for _, l := range slices.Backward(p.locals) {
		if l.name == name.text {
			return chain{guarded: l.alias, assignable: true}
		}
	}
	return chain{global: name, guarded: leadsToCall(name.text), assignable: true}
}

func (p *parser) suffixed() (c chain) {
	if p.accept("(") {
		p.expression()
		p.expect(")")
	} else {
		root := p.token
		p.name()
		c = p.resolve(root)
	}
	for ; ; c.suffixes++ {
		switch {
		case p.accept("."):
			if c.suffixes == 0 {
				c.field = p.token
			}
			p.name()
			c.isCall, c.assignable = false, true
		case p.accept("["):
			p.expression()
			p.expect("]")
			c.isCall, c.assignable = false, true
		case p.accept(":"):
			p.name()
			p.arguments(&c)
		case p.token.kind == quoted, p.at("(", "{"):
			p.arguments(&c)
		default:
			return c
		}
	}
}

func (p *parser) arguments(c *chain) {
	c.isCall = true
	c.calls++
	switch {
	case p.token.kind == quoted, p.at("{"):
		p.operand()
		return
	case !p.accept("("):
		p.fail()
	case c.suffixes == 1 && p.token.kind == quoted:
		after := p.peek().text
		c.literalCommand = after == "," || after == ")"
	case c.suffixes == 0 && changesTable(c.global.text) && leadsToCall(p.token.text) && p.peek().text == ",":
		// Like an assignment, this is left to fail on the real table.
		p.advance()
		p.advance()
		p.expressions()
		p.expect(")")
		return
	}
	if !p.at(")") {
		p.expressions()
	}
	p.expect(")")
}

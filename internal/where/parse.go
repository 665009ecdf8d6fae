package where

import (
	"encoding/hex"
	"fmt"
	"strings"
	"unicode/utf8"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/value"
)

// The limits of a condition. A long list for "in" goes in a placeholder.
const (
	MaxBytes = 1 << 20
	MaxDepth = 100
	MaxTests = 10000
)

// Parse reads a condition, with one valid argument for each "?" in it. An empty
// condition matches every row. Errors are [fault.Invalid] and point at the place.
func Parse(source string, args ...value.Value) (Expr, error) {
	if len(source) > MaxBytes {
		return nil, fault.Invalid.Errorf("a condition may be at most %d bytes long; pass long values through placeholders", MaxBytes)
	}
	if !utf8.ValidString(source) {
		return nil, fault.Invalid.Errorf("the condition is not valid UTF-8")
	}
	tokens, err := scan(source)
	if err != nil {
		return nil, err
	}
	p := parser{source: source, tokens: tokens, args: args}
	var e Expr = And{}
	if p.peek().kind != tokenEnd {
		e = p.or()
	}
	if p.peek().kind != tokenEnd {
		p.expected(`"and", "or" or the end`)
	}
	if len(p.args) > 0 {
		p.fail(p.peek(), "%d values were given for %d placeholders", len(args), len(args)-len(p.args))
	}
	if p.err != nil {
		return nil, p.err
	}
	return e, nil
}

// parser descends recursively. After its first error it sees only the end.
type parser struct {
	source       string
	tokens       []token
	args         []value.Value
	depth, tests int
	err          error
}

func (p *parser) peek() token { return p.tokens[0] }

func (p *parser) take() token {
	t := p.tokens[0]
	if t.kind != tokenEnd {
		p.tokens = p.tokens[1:]
	}
	return t
}

func (p *parser) accept(s string) bool {
	found := p.peek().is(s)
	if found {
		p.take()
	}
	return found
}

func (p *parser) require(s string) {
	if !p.accept(s) {
		p.expected(`"` + s + `"`)
	}
}

func (p *parser) fail(at token, format string, args ...any) {
	if p.err == nil {
		p.err = errorAt(p.source, at.at, fmt.Sprintf(format, args...))
		p.tokens = p.tokens[len(p.tokens)-1:]
	}
}

func (p *parser) expected(what string) { p.fail(p.peek(), "expected %s, found %s", what, p.peek()) }

func (p *parser) or() Expr  { return list[Or](p, "or", p.and) }
func (p *parser) and() Expr { return list[And](p, "and", p.not) }

func list[List interface {
	~[]Expr
	Expr
}](p *parser, word string, part func() Expr) Expr {
	parts := List{part()}
	for p.accept(word) {
		parts = append(parts, part())
	}
	if len(parts) == 1 {
		return parts[0]
	}
	return parts
}

func (p *parser) not() Expr {
	p.depth++
	defer func() { p.depth-- }()
	switch {
	case p.depth > MaxDepth:
		p.fail(p.peek(), "a condition may nest at most %d deep", MaxDepth)
		return Constant(Unknown)
	case p.accept("not"):
		return Negate(p.not())
	case p.accept("("):
		e := p.or()
		p.require(")")
		return e
	}
	return p.test()
}

// operand is a field if it has a path, and a value otherwise.
type operand struct {
	path  value.Path
	value value.Value
	start token
}

var comparisons = map[string]Op{
	"=": Equal, "==": Equal, "!=": NotEqual, "<>": NotEqual,
	"<": Less, "<=": LessOrEqual, ">": Greater, ">=": GreaterOrEqual,
}

func (p *parser) test() Expr {
	if p.tests++; p.tests > MaxTests {
		p.fail(p.peek(), `a condition may hold at most %d tests; use "in" for a list of values`, MaxTests)
	}
	left := p.operand()
	next := p.peek()
	if op, ok := comparisons[next.text]; ok && next.kind == tokenSymbol {
		p.take()
		return p.compare(left, op, p.operand())
	}
	if next.kind == tokenEnd || next.is(")") || next.is("and") || next.is("or") {
		if left.path == nil && left.value.Kind() > value.KindBool {
			p.expected("an operator")
		}
		return p.compare(left, Equal, operand{value: value.Bool(true)})
	}

	var e Expr
	is := p.accept("is")
	negated := p.accept("not")
	switch {
	case is:
		e = p.is(left)
	case p.accept("between"):
		low := p.compare(left, GreaterOrEqual, p.operand())
		p.require("and")
		e = And{low, p.compare(left, LessOrEqual, p.operand())}
	case p.accept("in"):
		e = NewIn(left.path, p.values())
	case p.accept("like"):
		e = p.like(left.path)
	case p.accept("contains"):
		e = Contains{left.path, NewLiteral(p.literal())}
	default:
		p.expected("an operator (= != < <= > >= between in like contains is)")
		return Constant(Unknown)
	}
	if left.path == nil {
		e = onValue(e, left.value)
	}
	if negated {
		return Negate(e)
	}
	return e
}

// loneValue is a row that has one value at every path.
type loneValue value.Value

func (v loneValue) At(value.Path) value.Value { return value.Value(v) }

// onValue settles a test whose subject is a value, as in "? is null", unless
// it has other operands that are fields.
func onValue(e Expr, v value.Value) Expr {
	for _, path := range Paths(e) {
		if path != nil {
			return e
		}
	}
	return Constant(e.Eval(loneValue(v)))
}

func (p *parser) compare(left operand, op Op, right operand) Expr {
	switch {
	case left.path == nil && right.path == nil:
		return onValue(Compare{nil, op, NewLiteral(right.value)}, left.value)
	case left.path == nil:
		return Compare{right.path, op.mirrored(), NewLiteral(left.value)}
	case right.path == nil:
		return Compare{left.path, op, NewLiteral(right.value)}
	case len(left.path) == 1 && len(right.path) == 1 && left.start.kind == tokenWord && right.start.kind == tokenName:
		// With no schema to say that there is no such field, this slip would just match nothing.
		p.fail(right.start, "text goes in single quotes; to compare two fields, put both names in double quotes")
	}
	return CompareFields{left.path, op, right.path}
}

func (p *parser) is(left operand) Expr {
	if truth := p.peek().is("true"); truth || p.peek().is("false") {
		p.take()
		return And{Not{IsNull{left.path}}, Compare{left.path, Equal, NewLiteral(value.Bool(truth))}}
	}
	p.require("null")
	return IsNull{left.path}
}

// values reads the list after "in". A lone placeholder may stand for all of it.
func (p *parser) values() []value.Value {
	if start := p.peek(); start.is("?") {
		list := p.literal()
		if list.Kind() != value.KindArray && !list.IsNull() {
			p.fail(start, "this placeholder needs a list, not %s", list.Kind())
		}
		return list.Items()
	}
	p.require("(")
	var values []value.Value
	placeholder := p.peek().is("?")
	for more := !p.peek().is(")"); more; more = p.accept(",") {
		values = append(values, p.literal())
	}
	p.require(")")
	if placeholder && len(values) == 1 && values[0].Kind() == value.KindArray {
		return values[0].Items()
	}
	return values
}

func (p *parser) like(path value.Path) Expr {
	start, pattern, escape := p.peek(), p.literal(), ""
	if p.accept("escape") {
		at, v := p.peek(), p.literal()
		if escape = v.Text(); v.Kind() != value.KindText || utf8.RuneCountInString(escape) != 1 {
			p.fail(at, "the escape must be one character")
		}
	}
	compiled, ok := compileLike(pattern.Text(), escape)
	switch {
	case pattern.IsNull():
		return Constant(Unknown)
	case pattern.Kind() != value.KindText:
		p.fail(start, "a pattern must be text, not %s", pattern.Kind())
	case !ok:
		p.fail(start, "the pattern ends with its escape character")
	}
	return Like{path, compiled}
}

func (p *parser) literal() value.Value {
	o := p.operand()
	if o.path != nil {
		p.fail(o.start, "expected a value, found a field's name; text goes in single quotes")
	}
	return o.value
}

func (p *parser) operand() operand {
	t := p.take()
	o := operand{start: t}
	switch {
	case t.kind == tokenText:
		o.value = value.Text(t.text)
	case t.kind == tokenNumber:
		var ok bool
		if o.value, ok = value.ParseNumber(t.text); !ok {
			p.fail(t, "this number does not fit in 64 bits")
		}
	case t.is("?") && len(p.args) == 0:
		p.fail(t, "no value was given for this placeholder")
	case t.is("?"):
		o.value, p.args = p.args[0], p.args[1:]
	case t.is("null"):
	case t.is("true") || t.is("false"):
		o.value = value.Bool(t.is("true"))
	case t.kind == tokenWord && isReserved(t.text):
		p.fail(t, "expected a field or a value, found the keyword %s; a field of that name goes in double quotes", t)
	case t.kind == tokenWord && p.peek().kind == tokenText:
		o.value = p.typed(t)
	case t.kind == tokenWord || t.kind == tokenName:
		for o.path = (value.Path{t.text}); p.accept("."); {
			if kind := p.peek().kind; kind != tokenWord && kind != tokenName {
				p.expected("a field's name")
			}
			o.path = append(o.path, p.take().text)
		}
	default:
		p.fail(t, "expected a field or a value, found %s", t)
	}
	return o
}

// typed reads the text that follows the name of a type, as in date '2024-01-31'.
func (p *parser) typed(name token) value.Value {
	t := p.take()
	switch strings.ToLower(name.text) {
	case "timestamp", "date":
		v, ok := value.ParseTime(t.text)
		if !ok {
			p.fail(t, "expected a time such as '2024-01-31' or '2024-01-31T12:00:00Z'")
		}
		return v
	case "x":
		b, err := hex.DecodeString(t.text)
		if err != nil {
			p.fail(t, "expected pairs of hexadecimal digits")
		}
		return value.Bytes(b)
	case "json":
		v, err := value.ParseJSON([]byte(t.text))
		if err != nil {
			p.fail(t, "%v", err)
		}
		return v
	}
	p.fail(t, "expected an operator before this text")
	return value.Null
}

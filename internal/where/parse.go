package where

import (
	"fmt"
	"slices"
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
	return parse(parser{source: source, args: args})
}

func parse(p parser) (_ Expr, err error) {
	if len(p.source) > MaxBytes {
		return nil, fault.Invalid.Errorf("a condition may be at most %d bytes long; pass long values through placeholders", MaxBytes)
	}
	if !utf8.ValidString(p.source) {
		return nil, fault.Invalid.Errorf("the condition is not valid UTF-8")
	}
	if p.tokens, err = scan(p.source); err != nil {
		return nil, err
	}
	given := len(p.args)
	var e Expr = And{}
	if p.peek().kind != tokenEnd {
		e = p.or()
	}
	if p.peek().kind != tokenEnd {
		p.expected(`"and", "or" or the end`)
	}
	if len(p.args) > 0 {
		p.fail(p.peek(), "%d values were given for %d placeholders", given, given-len(p.args))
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
	format1      bool // see [ParseFormat1]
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

// nest counts one level of nesting, until the caller calls leave.
func (p *parser) nest() (leave func()) {
	p.depth++
	if p.depth > MaxDepth {
		p.fail(p.peek(), "a condition may nest at most %d deep", MaxDepth)
	}
	return func() { p.depth-- }
}

func (p *parser) not() Expr {
	defer p.nest()()
	switch {
	case p.accept("not"):
		return Negate(p.not())
	case p.accept("("):
		e := p.or()
		p.require(")")
		return e
	case p.acceptCall("any"):
		return p.any()
	}
	return p.test()
}

func (p *parser) any() Expr {
	array := p.operand()
	if !array.isField() || array.path.Lower {
		p.fail(array.start, "expected the field that holds the array, as in any(items, sku = 'A')")
	}
	p.require(",")
	condition := p.or()
	p.require(")")
	return Any{array.path, condition}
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
		e := p.compare(left, op, p.operand())
		return forSome(e, e.String)
	}
	if next.kind == tokenEnd || next.is(")") || next.is("and") || next.is("or") {
		if !left.isField() && left.value.Kind() > value.KindBool {
			p.expected("an operator")
		}
		e := p.compare(left, Equal, operand{value: value.Bool(true)})
		return forSome(e, e.String)
	}

	is := p.accept("is")
	negated := p.accept("not")
	e, spell := p.wordTest(left, is)
	if !left.isField() {
		e = onValue(e, left.value)
	}
	_, wholeArray := e.(Contains)
	not := ""
	if negated {
		e = Negate(e)
		not = "not "
	}
	if wholeArray {
		return e
	}
	return forSome(e, func() string { return spell(not) })
}

// A speller writes a test with a word, such as "not ", where SQL puts that.
type speller func(not string) string

// wordTest reads a test whose operator is a word, behind any "is" and "not".
func (p *parser) wordTest(left operand, is bool) (Expr, speller) {
	switch {
	case is:
		return p.is(left)
	case p.accept("between"):
		return p.between(left)
	case p.accept("in"):
		e := newIn(left.path, p.values(), p.literal)
		list, _ := e.(In) // with an empty list it is a constant, which needs no speller
		return e, list.spell
	case p.accept("like"):
		return p.like(left.path, false)
	case !p.format1 && p.accept("ilike"):
		return p.like(left.path, true)
	case p.accept("contains"):
		return Contains{left.path, p.literal(p.constant())}, nil
	}
	p.expected("an operator (= != < <= > >= between in like ilike contains is)")
	return Constant(Unknown), nil
}

// onValue settles a test whose subject is a value, as in "? is null", unless
// it has other operands that are fields.
func onValue(e Expr, v value.Value) Expr {
	if slices.ContainsFunc(Paths(e), func(path value.Path) bool { return !path.IsZero() }) {
		return e
	}
	subject := value.NewPath("")
	like, _ := e.(Like)
	subject.Lower = like.caseless
	onSubject := mapPaths(e, func(value.Path) value.Path { return subject })
	return Constant(onSubject.Eval(value.Object{{Value: v}}))
}

func (p *parser) compare(left operand, op Op, right operand) Expr {
	switch {
	case !left.isField() && !right.isField():
		return onValue(Compare{Op: op, Literal: p.literal(right.value)}, left.value)
	case !left.isField():
		return Compare{right.path, op.mirrored(), p.literal(left.value)}
	case !right.isField():
		return Compare{left.path, op, p.literal(right.value)}
	case left.isName(tokenWord) && right.isName(tokenName):
		// With no schema to say that there is no such field, this slip would just match nothing.
		p.fail(right.start, "text goes in single quotes; to compare two fields, put both names in double quotes")
	}
	return CompareFields{left.path, op, right.path}
}

func (p *parser) between(left operand) (Expr, speller) {
	low := p.operand()
	p.require("and")
	high := p.operand()
	return And{p.compare(left, GreaterOrEqual, low), p.compare(left, LessOrEqual, high)}, func(not string) string {
		subject := left.String()
		if left.isName(tokenName) && subject[0] != '"' {
			subject = `"` + subject + `"` // or a bound in quotes would be taken for a slip
		}
		return fmt.Sprintf("%s %sbetween %s and %s", subject, not, low, high)
	}
}

func (p *parser) is(left operand) (Expr, speller) {
	var e Expr = IsNull{left.path}
	word := strings.ToLower(p.peek().text)
	if p.accept("true") || p.accept("false") {
		e = And{Not{e}, Compare{left.path, Equal, NewLiteral(value.Bool(word == "true"))}}
	} else {
		p.require("null")
	}
	return e, func(not string) string { return fmt.Sprintf("%s is %s%s", left, not, word) }
}

// values reads the list after "in". A lone placeholder may stand for all of it.
func (p *parser) values() []value.Value {
	if start := p.peek(); start.is("?") {
		list := p.constant()
		if list.Kind() != value.KindArray && !list.IsNull() {
			p.fail(start, "this placeholder needs a list, not %s", list.Kind())
		}
		return list.Items()
	}
	p.require("(")
	var values []value.Value
	placeholder := p.peek().is("?")
	for more := !p.peek().is(")"); more; more = p.accept(",") {
		values = append(values, p.constant())
	}
	p.require(")")
	if placeholder && len(values) == 1 && values[0].Kind() == value.KindArray {
		return values[0].Items()
	}
	return values
}

func (p *parser) like(path value.Path, caseless bool) (Expr, speller) {
	start, pattern, escape := p.peek(), p.constant(), ""
	if p.accept("escape") {
		at, v := p.peek(), p.constant()
		if escape = v.Text(); v.Kind() != value.KindText || utf8.RuneCountInString(escape) != 1 {
			p.fail(at, "the escape must be one character")
		}
	}
	compiled, ok := compileLike(pattern.Text(), escape)
	switch {
	case pattern.IsNull():
		return Constant(Unknown), nil
	case pattern.Kind() != value.KindText:
		p.fail(start, "a pattern must be text, not %s", pattern.Kind())
	case !ok:
		p.fail(start, "the pattern ends with its escape character")
	}
	e := Like{Path: path, pattern: compiled}
	if caseless {
		e = e.ignoringCase()
	}
	return e, e.spell
}

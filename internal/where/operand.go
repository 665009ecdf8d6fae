package where

import (
	"encoding/hex"
	"strconv"
	"strings"

	"github.com/zdb/zdb/internal/value"
)

// operand is a field if it has a path, and a value otherwise.
type operand struct {
	path  value.Path
	value value.Value
	start token
}

func (o operand) isField() bool { return !o.path.IsZero() }

// isName reports whether the operand is a single name, written as this kind of token.
func (o operand) isName(kind tokenKind) bool {
	return len(o.path.Steps) == 1 && o.path.OnlyNames() && o.start.kind == kind
}

func (o operand) String() string {
	if o.isField() {
		return formatPath(o.path)
	}
	return formatValue(o.value)
}

// constant reads an operand that must be a value.
func (p *parser) constant() value.Value {
	o := p.operand()
	if o.isField() {
		p.fail(o.start, "expected a value, found a field's name; text goes in single quotes")
	}
	return o.value
}

func (p *parser) literal(v value.Value) Literal {
	if p.format1 {
		return format1Literal(v)
	}
	return NewLiteral(v)
}

func (p *parser) operand() operand {
	if p.acceptCall("lower") {
		return p.lower()
	}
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
	case t.kind == tokenWord && p.peek().is("("):
		p.fail(t, "there is no function %s here; a condition has any() and lower()", t)
	case t.kind == tokenWord || t.kind == tokenName:
		o.path = p.path(t)
	default:
		p.fail(t, "expected a field or a value, found %s", t)
	}
	return o
}

// acceptCall takes a function's name and its opening parenthesis. Without that,
// the name is a field's.
func (p *parser) acceptCall(name string) bool {
	found := !p.format1 && p.peek().is(name) && p.tokens[1].is("(")
	if found {
		p.tokens = p.tokens[2:]
	}
	return found
}

func (p *parser) lower() operand {
	defer p.nest()()
	o := p.operand()
	p.require(")")
	o.path.Lower = o.isField()
	o.value = value.Lower(o.value)
	return o
}

// path reads the rest of a path, after its first name.
func (p *parser) path(first token) (path value.Path) {
	path.Steps = []value.Step{p.step(first)}
	for p.accept(".") {
		if kind := p.peek().kind; kind != tokenWord && kind != tokenName {
			p.expected("a field's name")
		}
		path.Steps = append(path.Steps, p.step(p.take()))
	}
	if p.format1 && len(path.Steps) > 1 {
		return path.AsFormat1()
	}
	return path
}

func (p *parser) step(name token) value.Step {
	step := value.Step{Name: name.text}
	for !p.format1 && p.accept("[") {
		t := p.take()
		position, err := strconv.ParseUint(t.text, 10, 29)
		if t.kind != tokenNumber || err != nil {
			p.fail(t, "expected the place of a member, counted from 0; for any member, leave the brackets out")
		}
		p.require("]")
		step.Positions = append(step.Positions, int(position))
	}
	return step
}

// typed reads the text that follows the name of a type, as in date '2024-01-31'.
func (p *parser) typed(name token) value.Value {
	t := p.take()
	switch strings.ToLower(name.text) {
	case "timestamp", "date":
		v, ambiguous := readTime(t.text)
		if ambiguous {
			p.fail(t, "this may have the day or the month first; write the year first, as in '2024-01-31'")
		} else if v.IsNull() {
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

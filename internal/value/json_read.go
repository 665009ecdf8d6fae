package value

import (
	"cmp"
	"context"
	"encoding/base64"
	"math"
	"slices"
	"strconv"
	"strings"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/zdb/zdb/internal/fault"
)

// ParseJSON reads one valid value, and understands the wrappers that
// [AppendJSON] writes. Unlike encoding/json it keeps the order of fields, and
// refuses what it would have to change: a repeated name, broken Unicode, an
// integer that does not fit. It keeps no reference to data.
func ParseJSON(data []byte) (Value, error) {
	return JSONDialect{}.Parse(context.Background(), string(data))
}

// A JSONDialect adds what other programs write to what [ParseJSON] reads.
type JSONDialect struct {
	// Literal, if set, is offered the rest of the text wherever a number could
	// stand. It returns how many bytes it has read, or 0 to decline.
	Literal func(text string) (v Value, size int, err error)
	// Unwrap, if set, is offered each object inside the value whose first name
	// starts with $, unless that object is wrapped in $object.
	Unwrap func(o Object) (v Value, replaced bool, err error)
	// MaxMemory, unless 0, bounds the bytes of the arrays and objects that are made.
	MaxMemory int64
}

// Parse is [ParseJSON] for the dialect. The value shares memory with text.
func (d JSONDialect) Parse(ctx context.Context, text string) (Value, error) {
	p := jsonParser{JSONDialect: d, ctx: ctx, text: text, members: countMembers(text)}
	v, err := p.value(0)
	if err != nil {
		return Null, err
	}
	if p.skipSpace(); p.at < len(p.text) {
		return Null, p.expected("the end")
	}
	if p.wrappers {
		if v, err = p.unwrap(v, 0); err != nil {
			return Null, err
		}
	}
	return v, v.Validate()
}

// ParseJSONObject is [ParseJSON] for a document.
func ParseJSONObject(data []byte) (Object, error) {
	v, err := ParseJSON(data)
	if err == nil && v.kind != KindObject {
		err = fault.Invalid.Errorf("a document must be a JSON object, not %s", v.kind)
	}
	return v.Object(), err
}

type jsonParser struct {
	JSONDialect
	ctx      context.Context
	text     string
	at       int
	members  []int32          // of the arrays and objects that are yet to open
	shared   map[string]Value // by their text
	memory   int64            // that the values so far take
	wrappers bool             // some object looks like a wrapper
}

func (p *jsonParser) errorf(format string, args ...any) error {
	return fault.Invalid.Errorf("JSON, at byte %d: "+format, append([]any{p.at + 1}, args...)...)
}

func (p *jsonParser) expected(what string) error {
	if p.at >= len(p.text) {
		return p.errorf("expected %s, found the end", what)
	}
	found, _ := utf8.DecodeRuneInString(p.text[p.at:])
	return p.errorf("expected %s, found %q", what, found)
}

func (p *jsonParser) skipSpace() {
	for p.at < len(p.text) && (p.text[p.at] == ' ' || p.text[p.at] == '\n' || p.text[p.at] == '\t' || p.text[p.at] == '\r') {
		p.at++
	}
}

// next consumes c if it comes next.
func (p *jsonParser) next(c byte) bool {
	if p.at < len(p.text) && p.text[p.at] == c {
		p.at++
		return true
	}
	return false
}

// token consumes c if it comes next after any space.
func (p *jsonParser) token(c byte) bool {
	p.skipSpace()
	return p.next(c)
}

func (p *jsonParser) word(w string) bool {
	found := strings.HasPrefix(p.text[p.at:], w)
	if found {
		p.at += len(w)
	}
	return found
}

func (p *jsonParser) value(depth int) (Value, error) {
	if err := p.ctx.Err(); err != nil {
		return Null, err
	}
	switch {
	case depth > maxJSONDepth:
		return Null, errTooDeep
	case p.token('"'):
		s, err := p.stringBody()
		return Text(s), err
	case p.next('{'):
		return p.objectBody(depth)
	case p.next('['):
		return p.arrayBody(depth)
	case p.word("null"):
		return Null, nil
	case p.word("true"):
		return Bool(true), nil
	case p.word("false"):
		return Bool(false), nil
	}
	if p.Literal != nil {
		v, size, err := p.Literal(p.text[p.at:])
		if size > 0 || err != nil {
			p.at += size
			return v, err
		}
	}
	return p.number()
}

func (p *jsonParser) objectBody(depth int) (Value, error) {
	start, memoryBefore := p.at-len("{"), p.memory
	room, err := p.reserve(fieldSize)
	if err != nil {
		return Null, err
	}
	o := make(Object, 0, room)
	for !p.token('}') {
		if len(o) > 0 && !p.next(',') {
			return Null, p.expected("a comma or }")
		}
		if !p.token('"') {
			return Null, p.expected("a field's name in double quotes")
		}
		name, err := p.stringBody()
		if err != nil {
			return Null, err
		}
		if !p.token(':') {
			return Null, p.expected("a colon")
		}
		v, err := p.value(depth + 1)
		if err != nil {
			return Null, err
		}
		o = append(o, Field{name, v})
	}
	p.wrappers = p.wrappers || mayBeWrapper(o)
	return p.share(o.Value(), start, memoryBefore), nil
}

func (p *jsonParser) arrayBody(depth int) (Value, error) {
	start, memoryBefore := p.at-len("["), p.memory
	room, err := p.reserve(itemSize)
	if err != nil {
		return Null, err
	}
	items := slices.Grow([]Value(nil), room)
	for !p.token(']') {
		if len(items) > 0 && !p.next(',') {
			return Null, p.expected("a comma or ]")
		}
		v, err := p.value(depth + 1)
		if err != nil {
			return Null, err
		}
		items = append(items, v)
	}
	return p.share(Array(items...), start, memoryBefore), nil
}

func (p *jsonParser) stringBody() (string, error) {
	var unescaped strings.Builder
	for start := p.at; p.at < len(p.text); {
		switch c := p.text[p.at]; {
		case c == '"':
			rest := p.text[start:p.at]
			p.at++
			if unescaped.Len() == 0 {
				return rest, nil
			}
			unescaped.WriteString(rest)
			return unescaped.String(), nil
		case c == '\\':
			if unescaped.Len() == 0 {
				unescaped.Grow(endOfString(p.text, start) - start)
			}
			unescaped.WriteString(p.text[start:p.at])
			r, err := p.escape()
			if err := cmp.Or(err, p.ctx.Err()); err != nil {
				return "", err
			}
			unescaped.WriteRune(r)
			start = p.at
		case c < ' ':
			return "", p.errorf("a control character in a string must be escaped")
		default:
			p.at++
		}
	}
	return "", p.expected("a closing double quote")
}

func (p *jsonParser) escape() (rune, error) {
	if r, ok := p.codeUnit(); ok {
		if !utf16.IsSurrogate(r) {
			return r, nil
		}
		low, _ := p.codeUnit()
		if r = utf16.DecodeRune(r, low); r == utf8.RuneError {
			return 0, p.errorf("half of a surrogate pair is not a character")
		}
		return r, nil
	}
	if p.at++; p.at < len(p.text) {
		if i := strings.IndexByte(`"\/bfnrt`, p.text[p.at]); i >= 0 {
			p.at++
			return rune("\"\\/\b\f\n\r\t"[i]), nil
		}
	}
	return 0, p.expected("an escape after the backslash")
}

// codeUnit consumes \uXXXX if it comes next.
func (p *jsonParser) codeUnit() (rune, bool) {
	rest := p.text[p.at:]
	if len(rest) < 6 || rest[:2] != `\u` {
		return 0, false
	}
	unit, err := strconv.ParseUint(rest[2:6], 16, 16)
	if err != nil {
		return 0, false
	}
	p.at += 6
	return rune(unit), true
}

func (p *jsonParser) digits() bool {
	start := p.at
	for p.at < len(p.text) && '0' <= p.text[p.at] && p.text[p.at] <= '9' {
		p.at++
	}
	return p.at > start
}

func (p *jsonParser) number() (Value, error) {
	start := p.at
	if p.next('-'); !p.next('0') && !p.digits() {
		return Null, p.expected("a value")
	}
	if p.next('.') && !p.digits() {
		return Null, p.expected("a digit")
	}
	if p.next('e') || p.next('E') {
		if _ = p.next('+') || p.next('-'); !p.digits() {
			return Null, p.expected("a digit")
		}
	}
	v, ok := ParseNumber(p.text[start:p.at])
	if !ok {
		literal := p.text[start:p.at]
		p.at = start
		return Null, p.errorf("the number %.40s does not fit in 64 bits; put it in quotes to keep it as text", literal)
	}
	return v, nil
}

// ParseNumber reads a decimal number: a float if it has a point or an exponent,
// else an integer. An integer beyond 64 bits becomes a float only if the float
// is written with the same digits.
func ParseNumber(s string) (Value, bool) {
	whole := !strings.ContainsAny(s, ".eE")
	if whole {
		if i, err := strconv.ParseInt(s, 10, 64); err == nil {
			return Int(i), true
		}
	}
	f, err := strconv.ParseFloat(s, 64)
	return Float(f), err == nil && (!whole || strconv.FormatFloat(f, 'f', -1, 64) == s)
}

func mayBeWrapper(o Object) bool { return len(o) > 0 && strings.HasPrefix(o[0].Name, "$") }

// unwrap replaces the wrappers in a freshly parsed value by what they stand for.
func (p *jsonParser) unwrap(v Value, depth int) (_ Value, err error) {
	if err := p.ctx.Err(); err != nil {
		return Null, err
	}
	switch o := v.Object(); {
	case isWrapper(o):
		v = o[0].Value
		if o[0].Name != jsonObject || v.kind != KindObject {
			return unwrapScalar(o[0].Name, v)
		}
	case mayBeWrapper(o) && p.Unwrap != nil && depth > 0:
		unwrapped, replaced, err := p.Unwrap(o)
		if err != nil {
			return Null, err
		}
		if replaced {
			v = unwrapped
		}
	}
	for i, item := range v.Items() {
		if v.nested.items[i], err = p.unwrap(item, depth+1); err != nil {
			return Null, err
		}
	}
	for i, f := range v.Object() {
		if v.nested.fields[i].Value, err = p.unwrap(f.Value, depth+1); err != nil {
			return Null, inField(f.Name, err)
		}
	}
	return v, nil
}

func unwrapScalar(wrapper string, v Value) (Value, error) {
	want := "an object"
	switch wrapper {
	case jsonTime:
		if t, ok := ParseTime(v.text); ok {
			return t, nil
		}
		want = `a time such as "2024-01-31T12:00:00Z"`
	case jsonBytes:
		if b, err := base64.StdEncoding.DecodeString(v.text); err == nil && v.kind == KindText {
			return Bytes(b), nil
		}
		want = "base64 text"
	case jsonFloat:
		if sign, ok := map[string]int{"Infinity": 1, "-Infinity": -1}[v.text]; ok {
			return Float(math.Inf(sign)), nil
		}
		want = `"Infinity" or "-Infinity"`
	}
	return Null, fault.Invalid.Errorf(`%q must hold %s; to store a field of that name, write {"$object": {%[1]q: ...}}`, wrapper, want)
}

package tabular

import (
	"context"
	"math/bits"
	"strings"

	"github.com/zdb/zdb/internal/value"
)

// A CSV file that this package wrote shows the type of each cell, though other
// programs see nothing unusual in it. Numbers, booleans, times and null stand
// bare, in one spelling each, and arrays, objects and bytes are compact JSON.
// Text that could pass for one of the former is quoted, and text that could pass
// for one of the latter has the apostrophe that also guards against formulas.

// exportedValue reads a cell of such a file. It reports false for bare text.
func exportedValue(ctx context.Context, c cell) (value.Value, bool) {
	if v, ok := nestedValue(ctx, c.text); ok {
		return v, true
	}
	if c.quoted {
		return value.Text(unguard(ctx, c.text)), true
	}
	return bareValue(c.text)
}

func bareValue(text string) (value.Value, bool) {
	switch {
	case text == "null":
		return value.Null, true
	case text == "true" || text == "false":
		return value.Bool(text == "true"), true
	case text == "" || len(text) > maxNumberSize || text[0] != '-' && !isDigit(text[0]):
		return value.Null, false
	}
	if v, ok := value.ParseTime(text); ok {
		return v, plainText(v) == text
	}
	var spelled [maxNumberSize]byte
	v, ok := value.ParseNumber(text)
	return v, ok && string(value.AppendJSON(spelled[:0], v)) == text
}

func nestedValue(ctx context.Context, text string) (value.Value, bool) {
	if text == "" || text[0] != '[' && text[0] != '{' {
		return value.Null, false
	}
	v, err := parseJSON(ctx, value.JSONDialect{}, text)
	return v, err == nil && string(value.AppendJSON(make([]byte, 0, len(text)), v)) == text
}

// quotedBytes are those for which any cell is put in quotes.
const quotedBytes = "\",;|\t\r\n"

// passesForOther reports whether text would come back changed if it stood bare.
func passesForOther(text string) bool {
	return text == "" || text != trimSpace(text) || looksTyped(text) ||
		text == "null" || strings.EqualFold(text, "true") || strings.EqualFold(text, "false")
}

// guard puts an apostrophe before text that a spreadsheet would run, or that
// would come back as JSON. It also does so if apostrophes come first, so that it
// can be undone.
func guard(ctx context.Context, text string) string {
	rest := strings.TrimLeft(text, "' \n")
	for _, start := range []string{"=", "+", "-", "@", "\t", "\r", "＝", "＋", "－", "＠"} {
		if strings.HasPrefix(rest, start) {
			return "'" + text
		}
	}
	if _, ok := nestedValue(ctx, rest); ok {
		return "'" + text
	}
	return text
}

func unguard(ctx context.Context, text string) string {
	if bare, ok := strings.CutPrefix(text, "'"); ok && guard(ctx, bare) == text {
		return bare
	}
	return text
}

// kinds is a set of the kinds of values.
type kinds uint16

func (k *kinds) add(kind value.Kind) { *k |= 1 << kind }

func (k kinds) mixed() bool { return bits.OnesCount16(uint16(k)) > 1 }

// columnType names the set. Null fits every type.
func (k kinds) columnType() Type {
	switch k &^= 1 << value.KindNull; k {
	case 0, 1 << value.KindArray, 1 << value.KindObject, 1<<value.KindArray | 1<<value.KindObject:
		return JSON
	default:
		if k.mixed() {
			return mixed
		}
		return Type(value.Kind(bits.TrailingZeros16(uint16(k))).String())
	}
}

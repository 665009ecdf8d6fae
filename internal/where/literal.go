package where

import (
	"slices"
	"strings"

	"github.com/zdb/zdb/internal/timetext"
	"github.com/zdb/zdb/internal/value"
)

// Literal is a value in a condition.
type Literal struct {
	Value value.Value
	// AsTime is what Value stands for beside a time, if it is a text that spells one.
	AsTime value.Value
}

// NewLiteral returns v as a literal.
func NewLiteral(v value.Value) Literal {
	if v.Kind() != value.KindText {
		return Literal{Value: v}
	}
	asTime, _ := readTime(v.Text())
	return Literal{Value: v, AsTime: asTime}
}

// format1Literal is NewLiteral with the five spellings of a time that format 1 knows.
func format1Literal(v value.Value) Literal {
	if t, ok := value.ParseTime(v.Text()); ok && v.Kind() == value.KindText {
		return Literal{Value: v, AsTime: t}
	}
	return Literal{Value: v}
}

// readTime returns the time that a text spells, or null.
func readTime(text string) (v value.Value, ambiguous bool) {
	if !hasDigit(text) {
		return value.Null, false
	}
	if v, ok := value.ParseTime(text); ok {
		return v, false
	}
	t, ambiguous, ok := timetext.ReadUnordered(strings.TrimSpace(text))
	if v = value.Time(t); !ok || v.Validate() != nil {
		return value.Null, ambiguous
	}
	return v, false
}

// hasDigit spares most texts a closer look.
func hasDigit(text string) bool { return strings.ContainsAny(text, "0123456789") }

// Readings returns the values that l stands for: none if it is null, and two
// if it is a text that spells a time.
func (l Literal) Readings() []value.Value {
	return slices.DeleteFunc([]value.Value{l.Value, l.AsTime}, value.Value.IsNull)
}

func (l Literal) beside(v value.Value) value.Value {
	if v.Kind() == value.KindTime && !l.AsTime.IsNull() {
		return l.AsTime
	}
	return l.Value
}

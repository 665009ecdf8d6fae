// Package where parses and evaluates conditions. They read and behave like
// SQL's, with three-valued logic and an absent field as null.
//
// Values of different kinds are unequal, and neither is less than the other:
// such a comparison is unknown. Integers and floats count as one kind, and a
// time is compared with a text in the condition by reading that text as a time.
//
// A test on a path through arrays holds if it holds for any member: see [Some] and [Any].
package where

import (
	"slices"

	"github.com/zdb/zdb/internal/value"
)

// Truth is one of SQL's three truth values.
type Truth int8

// In this order, "and" is the minimum, "or" the maximum and "not" the negative.
const (
	False Truth = iota - 1
	Unknown
	True
)

func truthOf(b bool) Truth {
	if b {
		return True
	}
	return False
}

// Expr is a condition. A document matches it if it evaluates to [True].
type Expr interface {
	Eval(value.Object) Truth
	// String writes the condition so that [Parse] reads it back.
	String() string
}

// And holds if all its parts do. With no parts it matches every row.
type And []Expr

// Eval implements [Expr].
func (e And) Eval(doc value.Object) Truth {
	t := True
	for i := 0; i < len(e) && t != False; i++ {
		t = min(t, e[i].Eval(doc))
	}
	return t
}

// Or holds if any of its parts does.
type Or []Expr

// Eval implements [Expr].
func (e Or) Eval(doc value.Object) Truth {
	t := False
	for i := 0; i < len(e) && t != True; i++ {
		t = max(t, e[i].Eval(doc))
	}
	return t
}

// Not holds if its operand is false. [Negate] leaves one only around a single test.
type Not struct{ Operand Expr }

// Eval implements [Expr].
func (e Not) Eval(doc value.Object) Truth { return -e.Operand.Eval(doc) }

// Negate returns "not e", with the negation moved down to the single tests.
func Negate(e Expr) Expr {
	switch e := e.(type) {
	case And:
		return Or(mapParts(e, Negate))
	case Or:
		return And(mapParts(e, Negate))
	case Not:
		return e.Operand
	case Constant:
		return -e
	case Compare:
		e.Op = e.Op.negated()
		return e
	}
	return Not{e}
}

// Constant is a condition that names no field.
type Constant Truth

// Eval implements [Expr].
func (e Constant) Eval(value.Object) Truth { return Truth(e) }

// Op is a comparison: the set of outcomes that it accepts.
type Op uint8

// The comparisons.
const (
	Less Op = 1 << iota
	Equal
	Greater
	LessOrEqual    = Less | Equal
	GreaterOrEqual = Greater | Equal
	NotEqual       = Less | Greater
)

func (op Op) negated() Op { return op ^ (Less | Equal | Greater) }

// mirrored returns the comparison that holds with the operands swapped.
func (op Op) mirrored() Op { return op&Equal | op&Less<<2 | op&Greater>>2 }

func (op Op) test(a, b value.Value) Truth {
	switch {
	case a.IsNull() || b.IsNull():
		return Unknown
	case value.Comparable(a, b):
		return truthOf(op&(1<<(value.Compare(a, b)+1)) != 0)
	case op == Equal || op == NotEqual:
		return truthOf(op == NotEqual)
	}
	return Unknown
}

// Compare compares a field with a literal.
type Compare struct {
	Path    value.Path
	Op      Op
	Literal Literal
}

// Eval implements [Expr].
func (e Compare) Eval(doc value.Object) Truth {
	v := doc.At(e.Path)
	return e.Op.test(v, e.Literal.beside(v))
}

// CompareFields compares two fields of a row.
type CompareFields struct {
	Left  value.Path
	Op    Op
	Right value.Path
}

// Eval implements [Expr].
func (e CompareFields) Eval(doc value.Object) Truth {
	return e.Op.test(doc.At(e.Left), doc.At(e.Right))
}

// In holds if a field equals one of a list of values.
type In struct {
	Path value.Path
	// Values holds every reading of the list's literals, sorted and distinct.
	Values []value.Value
	// HasNull says that the list held a null, so that "not in" never holds.
	HasNull bool
}

// newIn returns the condition that the field at path is among values.
func newIn(path value.Path, values []value.Value, literal func(value.Value) Literal) Expr {
	if len(values) == 0 {
		return Constant(False) // even for a null, as in SQL
	}
	e := In{Path: path}
	for _, v := range values {
		e.Values = append(e.Values, literal(v).Readings()...)
		e.HasNull = e.HasNull || v.IsNull()
	}
	slices.SortFunc(e.Values, value.Compare)
	e.Values = slices.CompactFunc(e.Values, func(a, b value.Value) bool { return value.Compare(a, b) == 0 })
	return e
}

// Eval implements [Expr].
func (e In) Eval(doc value.Object) Truth {
	v := doc.At(e.Path)
	_, found := slices.BinarySearchFunc(e.Values, v, value.Compare)
	if !found && (v.IsNull() || e.HasNull) {
		return Unknown
	}
	return truthOf(found)
}

// IsNull holds if a field is null or absent.
type IsNull struct{ Path value.Path }

// Eval implements [Expr].
func (e IsNull) Eval(doc value.Object) Truth { return truthOf(doc.At(e.Path).IsNull()) }

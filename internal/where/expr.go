// Package where parses and evaluates conditions. They read and behave like
// SQL's, with three-valued logic and an absent field as null.
//
// Values of different kinds are unequal, and neither is less than the other:
// such a comparison is unknown. Integers and floats count as one kind, and a
// time is compared with a text in the condition by reading that text as a time.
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

// Row is what a condition is evaluated on. A [value.Object] is one.
type Row interface {
	// At returns the value at a path, or null.
	At(value.Path) value.Value
}

// Expr is a condition. A row matches it if it evaluates to [True].
type Expr interface {
	Eval(Row) Truth
	// String writes the condition so that [Parse] reads it back.
	String() string
}

// And holds if all its parts do. With no parts it matches every row.
type And []Expr

// Eval implements [Expr].
func (e And) Eval(row Row) Truth {
	t := True
	for i := 0; i < len(e) && t != False; i++ {
		t = min(t, e[i].Eval(row))
	}
	return t
}

// Or holds if any of its parts does.
type Or []Expr

// Eval implements [Expr].
func (e Or) Eval(row Row) Truth {
	t := False
	for i := 0; i < len(e) && t != True; i++ {
		t = max(t, e[i].Eval(row))
	}
	return t
}

// Not holds if its operand is false. [Negate] leaves one only around a single test.
type Not struct{ Operand Expr }

// Eval implements [Expr].
func (e Not) Eval(row Row) Truth { return -e.Operand.Eval(row) }

// Negate returns "not e", with the negation moved down to the single tests.
func Negate(e Expr) Expr {
	each := func(parts []Expr) []Expr {
		negated := make([]Expr, len(parts))
		for i, part := range parts {
			negated[i] = Negate(part)
		}
		return negated
	}
	switch e := e.(type) {
	case And:
		return Or(each(e))
	case Or:
		return And(each(e))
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
func (e Constant) Eval(Row) Truth { return Truth(e) }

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

// Literal is a value in a condition.
type Literal struct {
	Value value.Value
	// AsTime is what Value stands for beside a time, if it is a text that spells one.
	AsTime value.Value
}

// NewLiteral returns v as a literal.
func NewLiteral(v value.Value) Literal {
	l := Literal{Value: v}
	if t, ok := value.ParseTime(v.Text()); ok && v.Kind() == value.KindText {
		l.AsTime = t
	}
	return l
}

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

// Compare compares a field with a literal.
type Compare struct {
	Path    value.Path
	Op      Op
	Literal Literal
}

// Eval implements [Expr].
func (e Compare) Eval(row Row) Truth {
	v := row.At(e.Path)
	return e.Op.test(v, e.Literal.beside(v))
}

// CompareFields compares two fields of a row.
type CompareFields struct {
	Left  value.Path
	Op    Op
	Right value.Path
}

// Eval implements [Expr].
func (e CompareFields) Eval(row Row) Truth { return e.Op.test(row.At(e.Left), row.At(e.Right)) }

// In holds if a field equals one of a list of values.
type In struct {
	Path value.Path
	// Values holds every reading of the list's literals, sorted and distinct.
	Values []value.Value
	// HasNull says that the list held a null, so that "not in" never holds.
	HasNull bool
}

// NewIn returns the condition that the field at path is among values.
func NewIn(path value.Path, values []value.Value) Expr {
	if len(values) == 0 {
		return Constant(False) // even for a null, as in SQL
	}
	e := In{Path: path}
	for _, v := range values {
		e.Values = append(e.Values, NewLiteral(v).Readings()...)
		e.HasNull = e.HasNull || v.IsNull()
	}
	slices.SortFunc(e.Values, value.Compare)
	e.Values = slices.CompactFunc(e.Values, func(a, b value.Value) bool { return value.Compare(a, b) == 0 })
	return e
}

// Eval implements [Expr].
func (e In) Eval(row Row) Truth {
	v := row.At(e.Path)
	_, found := slices.BinarySearchFunc(e.Values, v, value.Compare)
	if !found && (v.IsNull() || e.HasNull) {
		return Unknown
	}
	return truthOf(found)
}

// Contains holds if a field is an array with a member that equals the literal.
type Contains struct {
	Path    value.Path
	Literal Literal
}

// Eval implements [Expr].
func (e Contains) Eval(row Row) Truth {
	v := row.At(e.Path)
	if v.IsNull() || e.Literal.Value.IsNull() {
		return Unknown
	}
	return truthOf(slices.ContainsFunc(v.Items(), func(item value.Value) bool {
		return Equal.test(item, e.Literal.beside(item)) == True
	}))
}

// IsNull holds if a field is null or absent.
type IsNull struct{ Path value.Path }

// Eval implements [Expr].
func (e IsNull) Eval(row Row) Truth { return truthOf(row.At(e.Path).IsNull()) }

// Conjuncts returns the parts of e that must all hold.
func Conjuncts(e Expr) []Expr { return flatten[And](nil, e) }

// Disjuncts returns the parts of e of which one must hold.
func Disjuncts(e Expr) []Expr { return flatten[Or](nil, e) }

func flatten[List ~[]Expr](parts []Expr, e Expr) []Expr {
	list, ok := e.(List)
	if !ok {
		return append(parts, e)
	}
	for _, part := range list {
		parts = flatten[List](parts, part)
	}
	return parts
}

// Paths returns the fields that e reads, each once.
func Paths(e Expr) []value.Path { return appendPaths(nil, e) }

func appendPaths(paths []value.Path, e Expr) []value.Path {
	var parts []Expr
	var own []value.Path
	switch e := e.(type) {
	case And:
		parts = e
	case Or:
		parts = e
	case Not:
		parts = []Expr{e.Operand}
	case Compare:
		own = []value.Path{e.Path}
	case CompareFields:
		own = []value.Path{e.Left, e.Right}
	case In:
		own = []value.Path{e.Path}
	case Like:
		own = []value.Path{e.Path}
	case Contains:
		own = []value.Path{e.Path}
	case IsNull:
		own = []value.Path{e.Path}
	}
	for _, part := range parts {
		paths = appendPaths(paths, part)
	}
	for _, path := range own {
		if !slices.ContainsFunc(paths, path.Equal) {
			paths = append(paths, path)
		}
	}
	return paths
}

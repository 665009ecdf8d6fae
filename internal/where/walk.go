package where

import (
	"slices"

	"github.com/zdb/zdb/internal/value"
)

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

// EachTest visits the tests in e that have no parts, with their paths from the
// document's top. An [Any] whose condition names no field is visited as a test
// for null, since it reads as much.
func EachTest(e Expr, visit func(Expr)) {
	switch e := e.(type) {
	case And:
		for _, part := range e {
			EachTest(part, visit)
		}
	case Or:
		EachTest(And(e), visit)
	case Not:
		EachTest(e.Operand, visit)
	case Some:
		EachTest(e.Test, visit)
	case Any:
		tests := 0
		EachTest(e.Condition, func(inner Expr) {
			tests++
			visit(mapPaths(inner, e.Path.Join))
		})
		if tests == 0 {
			visit(IsNull{e.Path})
		}
	case Constant:
	default:
		visit(e)
	}
}

// Paths returns the fields that e reads, each once.
func Paths(e Expr) (paths []value.Path) {
	note := func(path value.Path) value.Path {
		if !slices.ContainsFunc(paths, path.Equal) {
			paths = append(paths, path)
		}
		return path
	}
	EachTest(e, func(test Expr) { mapPaths(test, note) })
	return paths
}

// literalsOf returns the values that a test compares its field with.
func literalsOf(test Expr) (value.Path, []value.Value) {
	switch test := test.(type) {
	case Compare:
		return test.Path, []value.Value{test.Literal.Value}
	case Contains:
		return test.Path, []value.Value{test.Literal.Value}
	case In:
		return test.Path, test.Values
	}
	return value.Path{}, nil
}

func mapParts(parts []Expr, change func(Expr) Expr) []Expr {
	changed := make([]Expr, len(parts))
	for i, part := range parts {
		changed[i] = change(part)
	}
	return changed
}

// mapPaths returns a test with other paths. It must hold no [Some] and no [Any].
func mapPaths(e Expr, replace func(value.Path) value.Path) Expr {
	inPart := func(part Expr) Expr { return mapPaths(part, replace) }
	switch e := e.(type) {
	case And:
		return And(mapParts(e, inPart))
	case Or:
		return Or(mapParts(e, inPart))
	case Not:
		return Not{mapPaths(e.Operand, replace)}
	case Compare:
		e.Path = replace(e.Path)
		return e
	case CompareFields:
		e.Left = replace(e.Left)
		e.Right = replace(e.Right)
		return e
	case In:
		e.Path = replace(e.Path)
		return e
	case Like:
		e.Path = replace(e.Path)
		return e
	case Contains:
		e.Path = replace(e.Path)
		return e
	case IsNull:
		return IsNull{replace(e.Path)}
	}
	return e
}

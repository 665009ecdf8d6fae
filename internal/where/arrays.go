package where

import (
	"slices"
	"strconv"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/value"
)

// Some is a single test whose paths may fan out. It holds if the test holds for
// any member. So "items.sku != 'A'" asks for an item with another sku, and
// "not items.sku = 'A'" for an order in which no item has that one.
type Some struct {
	// Test is what Some comes to in a document where no path fans out.
	Test Expr

	paths []value.Path
	// onValues is Test with the name of a place in paths for each path.
	onValues Expr
	// spelling is needed since Test may have several parts, as "between" has,
	// and written one by one they could hold for different members.
	spelling string
}

// forSome returns a single test as it holds for any member of the arrays on its paths.
func forSome(test Expr, spelling func() string) Expr {
	paths := Paths(test)
	if !slices.ContainsFunc(paths, value.Path.MayFanOut) {
		return test
	}
	onValues := mapPaths(test, func(path value.Path) value.Path {
		return value.NewPath(strconv.Itoa(slices.IndexFunc(paths, path.Equal)))
	})
	return Some{Test: test, paths: paths, onValues: onValues, spelling: spelling()}
}

// NotNull returns "path is not null".
func NotNull(path value.Path) Expr {
	return forSome(Not{IsNull{path}}, func() string { return formatPath(path) + " is not null" })
}

// Eval implements [Expr].
func (e Some) Eval(doc value.Object) Truth {
	if !doc.FansOut(e.paths...) {
		return e.Test.Eval(doc)
	}
	row := make(value.Object, len(e.paths))
	for i := range row {
		row[i].Name = strconv.Itoa(i)
	}
	t := False
	for values := range doc.Combinations(e.paths) {
		for i, v := range values {
			row[i].Value = v
		}
		t = max(t, e.onValues.Eval(row))
		if t == True {
			break
		}
	}
	return t
}

// Any holds if one member of an array meets a whole condition, whose paths
// start at that member. An object counts as an array of one. Like SQL's EXISTS,
// it is never unknown.
type Any struct {
	Path      value.Path
	Condition Expr
}

// Eval implements [Expr].
func (e Any) Eval(doc value.Object) Truth {
	for v := range doc.Each(e.Path) {
		if e.holdsIn(v) {
			return True
		}
	}
	return False
}

func (e Any) holdsIn(v value.Value) bool {
	if v.Kind() == value.KindArray {
		return slices.ContainsFunc(v.Items(), e.holdsIn)
	}
	return !v.IsNull() && e.Condition.Eval(v.Object()) == True
}

// Contains holds if a field is an array with a member that equals the literal.
// A path that fans out stands for an array of all that it reaches.
type Contains struct {
	Path    value.Path
	Literal Literal
}

// Eval implements [Expr].
func (e Contains) Eval(doc value.Object) Truth {
	if e.Literal.Value.IsNull() {
		return Unknown
	}
	fansOut := doc.FansOut(e.Path)
	t := Unknown
	for v := range doc.Each(e.Path) {
		if slices.ContainsFunc(v.Items(), e.equals) || (fansOut && e.equals(v)) {
			return True
		}
		if !v.IsNull() {
			t = False
		}
	}
	return t
}

func (e Contains) equals(v value.Value) bool { return Equal.test(v, e.Literal.beside(v)) == True }

// maxCombinations bounds the work of one test on one document.
const maxCombinations = 1 << 22

// Crossings returns the tests in e that compare the members of two arrays, each with each.
func Crossings(e Expr) (crossings []Crossing) {
	EachTest(e, func(test Expr) {
		if fields, ok := test.(CompareFields); ok && fields.Left.MayFanOut() && fields.Right.MayFanOut() {
			crossings = append(crossings, Crossing(fields))
		}
	})
	return crossings
}

// A Crossing is a comparison whose work can grow with the square of a document's size.
type Crossing CompareFields

// Check refuses a document on which the comparison would take very long.
func (c Crossing) Check(doc value.Object) error {
	pairs := 0
	for range doc.Combinations([]value.Path{c.Left, c.Right}) {
		pairs++
		if pairs > maxCombinations {
			return fault.Invalid.Errorf("%s would compare more than %d pairs of members in document %s; split the document, or narrow the query by an index", CompareFields(c), maxCombinations, doc.At(value.IDPath))
		}
	}
	return nil
}

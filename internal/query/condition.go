package query

import (
	"slices"

	"github.com/zdb/zdb/internal/value"
	"github.com/zdb/zdb/internal/where"
)

// maxMemberTests bounds how many "contains" of one condition are looked up in an index.
const maxMemberTests = 8

// condition is a list of parts that must all hold, and what they say about
// single fields.
type condition struct {
	parts       []where.Expr
	constraints []constraint
}

// constraint says that a field of every match, or one of its members, is in a set.
type constraint struct {
	path    value.Path
	members bool
	set     keySet
	from    []int // the parts that it comes from
	settles []int // those of them that hold for every value in the set
}

func newCondition(parts []where.Expr) *condition {
	c := &condition{parts: parts}
	memberTests := 0
	for n, part := range parts {
		if test, ok := part.(where.Contains); ok && memberTests < maxMemberTests {
			memberTests++
			c.constraints = append(c.constraints, constraint{test.Path, true, points(test.Literal.Readings()), []int{n}, []int{n}})
			continue
		}
		path, set, exact := matching(part)
		if path == nil {
			continue
		}
		known := c.on(path)
		if known == nil {
			c.constraints = append(c.constraints, constraint{path: path, set: set})
			known = &c.constraints[len(c.constraints)-1]
		} else {
			known.set = known.set.intersect(set)
		}
		if known.from = append(known.from, n); exact {
			known.settles = append(known.settles, n)
		}
	}
	return c
}

// on returns the constraint on a field's whole value, or nil.
func (c *condition) on(path value.Path) *constraint {
	for i := range c.constraints {
		if k := &c.constraints[i]; !k.members && k.path.Equal(path) {
			return k
		}
	}
	return nil
}

// impossible reports whether it is plain that nothing matches.
func (c *condition) impossible() bool {
	return slices.ContainsFunc(c.constraints, func(k constraint) bool { return len(k.set) == 0 }) ||
		slices.ContainsFunc(c.parts, func(e where.Expr) bool { return len(where.Disjuncts(e)) == 0 })
}

// fixes reports whether all matches have the same value in a field.
func (c *condition) fixes(path value.Path) bool {
	k := c.on(path)
	return k != nil && len(k.set) == 1 && k.set.isPoints()
}

// simplified returns a condition that matches the same rows and holds no
// constant: an empty And stands for true, and an empty Or for false. Unknown
// can be taken for false because no "not" stands above it.
func simplified(e where.Expr) where.Expr {
	switch e := e.(type) {
	case where.Constant:
		if where.Truth(e) == where.True {
			return where.And{}
		}
		return where.Or{}
	case where.And:
		return simplifiedList[where.And](e, where.Conjuncts, where.Disjuncts)
	case where.Or:
		return simplifiedList[where.Or](e, where.Disjuncts, where.Conjuncts)
	}
	return e
}

func simplifiedList[List interface {
	~[]where.Expr
	where.Expr
}](list List, same, opposite func(where.Expr) []where.Expr) where.Expr {
	var parts List
	for _, part := range list {
		if part = simplified(part); len(opposite(part)) == 0 {
			return part // false in an And, or true in an Or
		}
		parts = append(parts, same(part)...)
	}
	if len(parts) == 1 {
		return parts[0]
	}
	return parts
}

// matching returns the one field that e tests, or nil, and a set that holds
// every value of it for which e is true. If exact, it holds no other.
func matching(e where.Expr) (path value.Path, set keySet, exact bool) {
	switch e := e.(type) {
	case where.Compare:
		return e.Path, comparing(e.Op, e.Literal.Readings()), true
	case where.In:
		return e.Path, points(e.Values), true
	case where.IsNull:
		return e.Path, keySet{point(value.Null)}, true
	case where.Like:
		prefix, whole, sufficient := e.Prefix()
		if whole {
			return e.Path, keySet{point(value.Text(prefix))}, true
		}
		return e.Path, keySet{withPrefix(value.TextPrefixKey(prefix))}, sufficient
	case where.Not:
		switch e := e.Operand.(type) {
		case where.IsNull:
			return e.Path, allBut(nil), true
		case where.In:
			if e.HasNull {
				return e.Path, nil, true
			}
			return e.Path, allBut(points(e.Values)), true
		}
	case where.And:
		return matchingAll(e, keySet.intersect)
	case where.Or:
		path, set, exact = matchingAll(e, func(a, b keySet) keySet { return append(a, b...) })
		return path, set.normalized(), exact
	}
	return nil, nil, false
}

func matchingAll(parts []where.Expr, combine func(a, b keySet) keySet) (path value.Path, set keySet, exact bool) {
	for i, part := range parts {
		p, s, e := matching(part)
		switch {
		case p == nil || i > 0 && !p.Equal(path):
			return nil, nil, false
		case i == 0:
			path, set, exact = p, s, e
		default:
			set, exact = combine(set, s), exact && e
		}
	}
	return path, set, exact
}

// comparing returns the values that stand in a relation to a literal.
func comparing(op where.Op, readings []value.Value) (set keySet) {
	if op == where.NotEqual && len(readings) > 0 {
		return allBut(points(readings))
	}
	for _, v := range readings {
		i, kind := point(v), ofKind(v.Kind())
		switch op {
		case where.Less:
			i = interval{kind.low, i.low}
		case where.LessOrEqual:
			i.low = kind.low
		case where.Greater:
			i = interval{i.high, kind.high}
		case where.GreaterOrEqual:
			i.high = kind.high
		}
		set = append(set, i)
	}
	return set.normalized()
}

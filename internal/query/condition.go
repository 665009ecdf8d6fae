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
	parts []where.Expr
	// constraints hold for the matches in which their paths do not fan out.
	constraints []constraint
	// onSome each hold for some value that their path reaches, in every match.
	// Two on one path may hold for different values, so they stay apart.
	onSome []constraint
}

// constraint says that a field of every match, or one of its members, is in a set.
type constraint struct {
	path    value.Path
	members bool
	set     keySet
	from    []int // the parts that it comes from
	settles []int // those of them that hold for every value in the set
}

// orNull returns a constraint that also lets null through, and so settles nothing.
func (k *constraint) orNull() *constraint {
	if k == nil {
		return nil
	}
	return &constraint{path: k.path, set: append(keySet{point(value.Null)}, k.set...).normalized(), from: k.from}
}

func newCondition(parts []where.Expr) *condition {
	c := &condition{parts: parts}
	memberTests := 0
	for n, part := range parts {
		switch test := part.(type) {
		case where.Contains:
			if memberTests < maxMemberTests {
				memberTests++
				c.constraints = append(c.constraints, constraint{test.Path, true, points(test.Literal.Readings()), []int{n}, []int{n}})
			}
		case where.Any:
			c.addAny(n, test)
		default:
			c.addTest(n, part)
		}
	}
	return c
}

func (c *condition) addTest(n int, part where.Expr) {
	path, set, exact := matching(part)
	if path.IsZero() {
		return
	}
	k := constraint{path: path, set: set, from: []int{n}}
	if exact {
		k.settles = []int{n}
	}
	if path.MayFanOut() && asksForSome(part) {
		c.onSome = append(c.onSome, k)
	}
	c.add(k)
}

// addAny takes what the member's own condition says about its fields.
func (c *condition) addAny(n int, test where.Any) {
	member := newCondition(where.Conjuncts(simplified(test.Condition)))
	single := slices.DeleteFunc(member.constraints, func(k constraint) bool { return k.members || k.path.MayFanOut() })
	for _, inner := range slices.Concat(single, member.onSome) {
		k := constraint{path: test.Path.Join(inner.path), set: inner.set, from: []int{n}}
		c.onSome = append(c.onSome, k)
		c.add(k)
	}
}

func (c *condition) add(k constraint) {
	known := c.on(k.path)
	if known == nil {
		c.constraints = append(c.constraints, k)
		return
	}
	known.set = known.set.intersect(k.set)
	known.from = append(known.from, k.from...)
	known.settles = append(known.settles, k.settles...)
}

// asksForSome reports whether e holds as soon as one value that its path reaches passes a test.
func asksForSome(e where.Expr) bool {
	return !slices.ContainsFunc(where.Disjuncts(e), func(part where.Expr) bool {
		_, some := part.(where.Some)
		return !some
	})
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

// onSomeValue returns one constraint on a path that fans out, a list of values if it can, or nil.
func (c *condition) onSomeValue(path value.Path) (best *constraint) {
	for i := range c.onSome {
		if k := &c.onSome[i]; k.path.Equal(path) && (best == nil || k.set.isPoints() && !best.set.isPoints()) {
			best = k
		}
	}
	return best
}

// impossible reports whether it is plain that nothing matches.
func (c *condition) impossible() bool {
	return slices.ContainsFunc(c.constraints, func(k constraint) bool { return len(k.set) == 0 && !k.path.MayFanOut() }) ||
		slices.ContainsFunc(c.parts, func(e where.Expr) bool { return len(where.Disjuncts(e)) == 0 })
}

// fixes reports whether all matches have the same value in a field.
func (c *condition) fixes(path value.Path) bool {
	k := c.on(path)
	return k != nil && len(k.set) == 1 && k.set.isPoints() && !path.MayFanOut()
}

// needsKind reports whether every match has a value in a field that can be compared with v.
func (c *condition) needsKind(path value.Path, v value.Value) bool {
	kind := ofKind(v.Kind())
	return slices.ContainsFunc(c.constraints, func(k constraint) bool {
		return k.path.Equal(path) && len(k.set) > 0 && k.set[0].low.compare(kind.low) >= 0 && k.set[len(k.set)-1].high.compare(kind.high) <= 0
	})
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

// matching returns the one field that e tests, if there is one, and a set that
// holds every value of it for which e is true. If exact, it holds no other. It
// takes the field to have one value.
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
	case where.Some:
		return matching(e.Test)
	case where.Not:
		switch e := e.Operand.(type) {
		case where.Some:
			return matching(where.Negate(e.Test))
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
	return value.Path{}, nil, false
}

func matchingAll(parts []where.Expr, combine func(a, b keySet) keySet) (path value.Path, set keySet, exact bool) {
	for i, part := range parts {
		p, s, e := matching(part)
		switch {
		case p.IsZero() || i > 0 && !p.Equal(path):
			return value.Path{}, nil, false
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

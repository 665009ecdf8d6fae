package value

import (
	"fmt"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"
)

// A Path names a field through the objects and arrays that hold it, as in
// items.sku or items[0].sku. It may also stand for that field in lower case.
//
// Where a path meets an array and has steps left, it goes on in every member,
// and so reaches several values. It is then said to fan out.
type Path struct {
	// Steps is empty only in the zero Path, which names nothing.
	Steps []Step
	Lower bool

	// format1 marks a path that keeps the meaning of format 1: see [Path.AsFormat1].
	format1 bool
	// column is set if the path was read from a list of fields, and its spelling
	// could as well be a column's name. It names that column.
	column *Path
}

// A Step is a field's name, and the subscripts that follow it.
type Step struct {
	Name      string
	Positions []int
}

// IDPath is the path of a document's id.
var IDPath = NewPath(IDField)

// NewPath returns the path through the fields with exactly these names.
func NewPath(names ...string) Path {
	steps := make([]Step, len(names))
	for i, name := range names {
		steps[i].Name = name
	}
	return Path{Steps: steps}
}

func (s Step) equal(t Step) bool { return s.Name == t.Name && slices.Equal(s.Positions, t.Positions) }

func (s Step) sameName(t Step) bool { return s.Name == t.Name }

// IsZero reports whether p names nothing.
func (p Path) IsZero() bool { return len(p.Steps) == 0 }

// IsID reports whether p names a document's id.
func (p Path) IsID() bool { return len(p.Steps) == 1 && p.Steps[0].Name == IDField && p.OnlyNames() }

// OnlyNames reports whether p has no subscript and no lower().
func (p Path) OnlyNames() bool {
	return !p.Lower && !slices.ContainsFunc(p.Steps, func(s Step) bool { return len(s.Positions) > 0 })
}

// MayFanOut reports whether p reaches several values in some documents.
func (p Path) MayFanOut() bool { return len(p.Steps) > 1 && !p.format1 }

// Equal reports whether p and q reach the same values in every document.
func (p Path) Equal(q Path) bool { return p.SpeltLike(q) && p.MayFanOut() == q.MayFanOut() }

// SpeltLike is Equal, except that one of the two may stop at arrays.
func (p Path) SpeltLike(q Path) bool {
	return p.Lower == q.Lower && slices.EqualFunc(p.Steps, q.Steps, Step.equal)
}

// Beyond returns what is left of p after it has passed the field q. It ignores
// subscripts, so it misses no path that can lead through that field.
func (p Path) Beyond(q Path) (rest Path, ok bool) {
	n := len(q.Steps)
	if len(p.Steps) <= n || !slices.EqualFunc(p.Steps[:n], q.Steps, Step.sameName) {
		return Path{}, false
	}
	return Path{Steps: p.Steps[n:], Lower: p.Lower, format1: p.format1}, true
}

// Overlaps reports whether one of the two fields can be the other, or lie in it.
func (p Path) Overlaps(q Path) bool {
	n := min(len(p.Steps), len(q.Steps))
	return slices.EqualFunc(p.Steps[:n], q.Steps[:n], Step.sameName)
}

// Within reports whether p reaches nothing but what a projection on q keeps.
func (p Path) Within(q Path) bool {
	n := len(q.Steps)
	if q.Lower || len(p.Steps) < n || (q.StopsAtArrays() && p.MayFanOut()) {
		return false
	}
	return slices.EqualFunc(p.Steps[:n], q.Steps, func(own, kept Step) bool {
		return own.equal(kept) || (own.sameName(kept) && len(kept.Positions) == 0 && !q.StopsAtArrays())
	})
}

// Join returns the path of a field that lies within the field p.
func (p Path) Join(inner Path) Path {
	return Path{Steps: slices.Concat(p.Steps, inner.Steps), Lower: inner.Lower}
}

// Roots returns the names of the top-level fields that the paths may read.
func Roots(paths []Path) []string {
	names := make([]string, 0, len(paths))
	for _, p := range paths {
		names = append(names, p.Steps[0].Name)
		if p.column != nil {
			names = append(names, p.column.Steps[0].Name)
		}
	}
	return names
}

// Column returns the other thing that p's spelling can mean: a column that is
// really called lower(email) or tags[0]. In a document that has such a column,
// p reads that.
func (p Path) Column() (column Path, ok bool) {
	if p.column == nil {
		return Path{}, false
	}
	return *p.column, true
}

// withoutColumn returns p with one meaning in every document.
func (p Path) withoutColumn() Path {
	p.column = nil
	return p
}

// Shadows reports whether o has a column that one of the paths reads in place of its other meaning.
func (o Object) Shadows(paths ...Path) bool {
	return slices.ContainsFunc(paths, func(p Path) bool { return p.column != nil && o.Has(*p.column) })
}

// in returns what p means in one document.
func (p Path) in(o Object) Path {
	if o.Shadows(p) {
		return *p.column
	}
	return p
}

// String writes p so that [ParseFields] reads it back.
func (p Path) String() string { return p.Spell(QuoteName) }

// Heading writes p without quotes, as the heading of a column.
func (p Path) Heading() string { return p.Spell(func(name string) string { return name }) }

// Spell writes p with each name as quote returns it.
func (p Path) Spell(quote func(name string) string) string {
	var b strings.Builder
	for i, step := range p.Steps {
		if i > 0 {
			b.WriteByte('.')
		}
		b.WriteString(quote(step.Name))
		for _, position := range step.Positions {
			fmt.Fprintf(&b, "[%d]", position)
		}
	}
	if p.Lower {
		return "lower(" + b.String() + ")"
	}
	return b.String()
}

// QuoteName puts a field's name in double quotes, unless it is a plain word.
func QuoteName(name string) string {
	if isWord(name) {
		return name
	}
	return `"` + strings.ReplaceAll(name, `"`, `""`) + `"`
}

// IsWordRune reports whether r may stand in a field's name without quotes.
func IsWordRune(r rune) bool {
	return r == '_' || unicode.IsLetter(r) || unicode.IsDigit(r) || unicode.IsMark(r)
}

func isWord(name string) bool {
	first, _ := utf8.DecodeRuneInString(name)
	return name != "" && !unicode.IsDigit(first) && !strings.ContainsFunc(name, func(r rune) bool { return !IsWordRune(r) })
}

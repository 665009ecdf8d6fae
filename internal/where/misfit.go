package where

import (
	"regexp"
	"slices"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/value"
)

// A Misfit is a text or a number in a condition that is no time. If its field
// holds times, it equals none of them and differs from all, which is hardly
// what the condition's author meant.
type Misfit struct {
	Path  value.Path
	Value value.Value
	// Garbled says that it was plainly meant as a time. Any other may be meant
	// for values of its own kind, in a field that holds both.
	Garbled bool
	// Members says that it is held against the members of an array.
	Members bool
	// pattern says that it is the pattern of a "like".
	pattern bool
}

var looksLikeDate = regexp.MustCompile(`^\s*\d{1,4}[-/.:]\d`)

// Misfits returns one misfit for each field and kind in e: a garbled one, if there is any.
func Misfits(e Expr) (misfits []Misfit) {
	add := func(m Misfit) {
		i := slices.IndexFunc(misfits, func(other Misfit) bool {
			return other.Path.Equal(m.Path) && other.Members == m.Members && value.Comparable(other.Value, m.Value)
		})
		if i < 0 {
			misfits = append(misfits, m)
		} else if m.Garbled && !misfits[i].Garbled {
			misfits[i] = m
		}
	}
	literal := func(m Misfit) {
		switch {
		case m.Path.IsID():
		case m.Value.IsNumber():
			add(m)
		case m.Value.Kind() == value.KindText:
			if asTime, ambiguous := readTime(m.Value.Text()); asTime.IsNull() {
				m.Garbled = ambiguous || looksLikeDate.MatchString(m.Value.Text())
				add(m)
			}
		}
	}
	EachTest(e, func(test Expr) {
		switch test := test.(type) {
		case Compare:
			literal(Misfit{Path: test.Path, Value: test.Literal.Value})
		case Contains:
			literal(Misfit{Path: test.Path, Value: test.Literal.Value, Members: true})
		case In:
			for _, v := range test.Values {
				literal(Misfit{Path: test.Path, Value: v})
			}
		case Like:
			literal(Misfit{Path: test.Path, Value: value.Text(""), pattern: true})
		}
	})
	return misfits
}

// OfKind returns the condition that a field holds a value which can be compared with v.
func OfKind(path value.Path, v value.Value) Expr {
	test := Or{Compare{path, Less, Literal{Value: v}}, Compare{path, GreaterOrEqual, Literal{Value: v}}}
	return forSome(test, func() string { return "(" + test.String() + ")" })
}

// Refusal returns the error for a misfit beside a time.
func (m Misfit) Refusal() error {
	_, ambiguous := readTime(m.Value.Text())
	switch {
	case m.pattern:
		return fault.Invalid.Errorf("field %s holds times, and like works on text; compare them with >= and <, as in %[1]s >= '2024-01-01'", m.Path)
	case ambiguous:
		return fault.Invalid.Errorf("field %s holds times, and %s may have the day or the month first; write the year first, as in '2024-01-31'", m.Path, formatValue(m.Value))
	}
	return fault.Invalid.Errorf("field %s holds times, and %.80s is not one; write a time as '2024-01-31' or '2024-01-31 12:00:00+02:00'", m.Path, formatValue(m.Value))
}

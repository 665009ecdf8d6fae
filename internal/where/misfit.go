package where

import (
	"regexp"
	"slices"
	"strings"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/value"
)

// A Misfit is a text or a number in a condition that is no time. If its field
// holds times, it equals none of them and differs from all, which is hardly
// what the condition's author meant.
type Misfit struct {
	Path  value.Path
	Value value.Value
	// Garbled says that it looks like a time. See [Misfit.Fits].
	Garbled bool
	// Members says that it is held against the members of an array.
	Members bool
	// pattern says that it is the pattern of a "like".
	pattern bool
}

// looksLikeTime matches the shapes of a date or a time of day, but not an address or a telephone number.
var looksLikeTime = regexp.MustCompile(`(?i)` + strings.Join([]string{
	`^\s*\d{4}[-/.]\d\d?([-/.]\d\d?)?($|[^-/.\d])`,
	`^\s*\d\d?[-/.]\d\d?[-/.]\d{2,4}($|[^-/.\d])`,
	`^\s*(19|20)\d\d[01]\d[0-3]\d($|[t ])`,
	`\b\d\d?:\d\d\b`,
	`\d[-. ]*` + monthName + `\b`,
	`\b` + monthName + `[-. ]*\d`,
}, "|"))

const monthName = `(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?|oct(ober)?|nov(ember)?|dec(ember)?)`

// maxMisfits bounds the garbled ones of a long list, each of which is held against every document.
const maxMisfits = 16

// Misfits returns the garbled misfits in e, and one other for each field and kind.
func Misfits(e Expr) (misfits []Misfit) {
	add := func(m Misfit) {
		known := slices.ContainsFunc(misfits, func(other Misfit) bool {
			alike := other.Path.Equal(m.Path) && other.Members == m.Members && other.Garbled == m.Garbled
			return alike && value.Comparable(other.Value, m.Value) && (!m.Garbled || len(misfits) >= maxMisfits)
		})
		if !known {
			misfits = append(misfits, m)
		}
	}
	literal := func(m Misfit) {
		switch {
		case m.Path.IsID():
		case m.Value.IsNumber():
			add(m)
		case m.Value.Kind() == value.KindText:
			if asTime, ambiguous := readTime(m.Value.Text()); asTime.IsNull() {
				m.Garbled = ambiguous || (hasDigit(m.Value.Text()) && looksLikeTime.MatchString(m.Value.Text()))
				add(m)
			}
		}
	}
	EachTest(e, func(test Expr) {
		if like, ok := test.(Like); ok {
			literal(Misfit{Path: like.Path, Value: value.Text(""), pattern: true})
		}
		_, members := test.(Contains)
		path, literals := literalsOf(test)
		for _, v := range literals {
			literal(Misfit{Path: path, Value: v, Members: members})
		}
	})
	return misfits
}

// Fits reports whether a stored value shows that the misfit was not meant as a
// time. For a garbled one that takes the same text, and otherwise any of its kind.
func (m Misfit) Fits(v value.Value) bool {
	if m.Garbled {
		return v == m.Value
	}
	return value.Comparable(v, m.Value)
}

// Fitting returns the condition that the misfit's field holds a value which fits.
func (m Misfit) Fitting() Expr {
	var test Expr = Compare{m.Path, Equal, Literal{Value: m.Value}}
	if !m.Garbled {
		test = Or{Compare{m.Path, Less, Literal{Value: m.Value}}, Compare{m.Path, GreaterOrEqual, Literal{Value: m.Value}}}
	}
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

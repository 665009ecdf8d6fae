package value

import (
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/zdb/zdb/internal/fault"
)

// Path names a field, through the objects that hold it. It is never empty.
type Path []string

// Equal reports whether p and q name the same field.
func (p Path) Equal(q Path) bool { return slices.Equal(p, q) }

// HasPrefix reports whether p is q or lies inside it.
func (p Path) HasPrefix(q Path) bool { return len(p) >= len(q) && slices.Equal(p[:len(q)], q) }

// IsID reports whether p names a document's id.
func (p Path) IsID() bool { return len(p) == 1 && p[0] == IDField }

// String writes p so that [ParseFields] reads it back.
func (p Path) String() string {
	names := make([]string, len(p))
	for i, name := range p {
		names[i] = name
		if !isWord(name) {
			names[i] = `"` + strings.ReplaceAll(name, `"`, `""`) + `"`
		}
	}
	return strings.Join(names, ".")
}

// IsWordRune reports whether r may stand in a field's name without quotes.
func IsWordRune(r rune) bool {
	return r == '_' || unicode.IsLetter(r) || unicode.IsDigit(r) || unicode.IsMark(r)
}

func isWord(name string) bool {
	first, _ := utf8.DecodeRuneInString(name)
	return name != "" && !unicode.IsDigit(first) && !strings.ContainsFunc(name, func(r rune) bool { return !IsWordRune(r) })
}

// Term is one field of a sort or of an index. The catalog stores it.
type Term struct {
	Path       Path `cbor:"1,keyasint"`
	Descending bool `cbor:"2,keyasint,omitempty"`
}

// String writes t so that [ParseFields] reads it back.
func (t Term) String() string {
	if t.Descending {
		return "-" + t.Path.String()
	}
	return t.Path.String()
}

// Terms is a list of fields, as in "country,-population".
type Terms []Term

// String writes ts so that [ParseFields] reads it back.
func (ts Terms) String() string {
	parts := make([]string, len(ts))
	for i, t := range ts {
		parts[i] = t.String()
	}
	return strings.Join(parts, ",")
}

// Paths returns the path of each term.
func (ts Terms) Paths() []Path {
	paths := make([]Path, len(ts))
	for i, t := range ts {
		paths[i] = t.Path
	}
	return paths
}

// ParseFields reads lists of fields. Commas part fields and dots part the names
// in a path. A name that holds either, or starts with a sign, goes in double quotes.
func ParseFields(lists ...string) (Terms, error) {
	var terms Terms
	for _, list := range lists {
		for rest, more := list, true; more; {
			term, after, problem := cutTerm(rest)
			if rest, more = strings.CutPrefix(after, ","); problem == "" && !more && rest != "" {
				problem = "expected a comma before " + rest
			}
			if problem != "" {
				return nil, fault.Invalid.Errorf("fields %q: %s", list, problem)
			}
			terms = append(terms, term)
		}
	}
	return terms, nil
}

// ParsePaths is [ParseFields] where a direction makes no sense.
func ParsePaths(lists ...string) ([]Path, error) {
	terms, err := ParseFields(lists...)
	for _, t := range terms {
		if t.Descending {
			return nil, fault.Invalid.Errorf("field %s: a leading - has no meaning here; if it is part of the name, put the name in double quotes", t)
		}
	}
	return terms.Paths(), err
}

// ParsePath reads the name of one field.
func ParsePath(s string) (Path, error) {
	paths, err := ParsePaths(s)
	if err != nil {
		return nil, err
	}
	if len(paths) != 1 {
		return nil, fault.Invalid.Errorf("%q names %d fields; if the comma is part of the name, put the name in double quotes", s, len(paths))
	}
	return paths[0], nil
}

func cutTerm(s string) (t Term, rest, problem string) {
	if !utf8.ValidString(s) {
		return t, "", "not valid UTF-8"
	}
	if s, t.Descending = strings.CutPrefix(strings.TrimSpace(s), "-"); !t.Descending {
		s = strings.TrimPrefix(s, "+")
	}
	for more := true; more; s, more = strings.CutPrefix(s, ".") {
		var name string
		if strings.HasPrefix(s, `"`) {
			var closed bool
			if name, s, closed = CutQuoted(s); !closed {
				return t, "", "a double quote is not closed"
			}
		} else {
			end := strings.IndexAny(s, ".,")
			if end < 0 {
				end = len(s)
			}
			if name, s = strings.TrimSpace(s[:end]), s[end:]; name == "" {
				return t, "", "a field's name is missing"
			}
		}
		t.Path = append(t.Path, name)
	}
	return t, strings.TrimSpace(s), ""
}

// CutQuoted reads the quoted string that s starts with. As in SQL, a doubled
// quote stands for itself.
func CutQuoted(s string) (content, rest string, closed bool) {
	quote := s[:1]
	var b strings.Builder
	for rest = s[1:]; ; rest = rest[1:] {
		var part string
		if part, rest, closed = strings.Cut(rest, quote); !closed {
			return "", "", false
		}
		b.WriteString(part)
		if !strings.HasPrefix(rest, quote) {
			return b.String(), rest, true
		}
		b.WriteString(quote)
	}
}

package value

import (
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/zdb/zdb/internal/fault"
)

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

var sqlDirection = regexp.MustCompile(`(?is)^(.*\S)\s+(asc|desc)$`)

// AsSQL returns what a term such as "age DESC" would mean in SQL. Here it is
// the name of a field, since a real column may be called "item desc".
func (t Term) AsSQL() (meant Term, ok bool) {
	if !strings.ContainsFunc(t.Path.Steps[len(t.Path.Steps)-1].Name, unicode.IsSpace) {
		return Term{}, false
	}
	parts := sqlDirection.FindStringSubmatch(t.Path.Heading())
	if parts == nil || t.Descending {
		return Term{}, false
	}
	path, err := ParsePath(parts[1])
	return Term{Path: path, Descending: strings.EqualFold(parts[2], "desc")}, err == nil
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
// in a path. A name that holds either, or starts with a sign, goes in double
// quotes. Subscripts may follow a name, and lower() may stand around a path.
func ParseFields(lists ...string) (Terms, error) {
	var terms Terms
	for _, list := range lists {
		parsed, err := parseList(list)
		if err != nil {
			return nil, fault.Invalid.Errorf("fields %q: %w", list, err)
		}
		terms = append(terms, parsed...)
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
		return Path{}, err
	}
	if len(paths) != 1 {
		return Path{}, fault.Invalid.Errorf("%q names %d fields; if the comma is part of the name, put the name in double quotes", s, len(paths))
	}
	return paths[0], nil
}

func parseList(list string) (terms Terms, err error) {
	if !utf8.ValidString(list) {
		return nil, errors.New("not valid UTF-8")
	}
	for {
		term, rest, err := cutTerm(list)
		if err != nil {
			return nil, err
		}
		terms = append(terms, term)
		switch {
		case rest == "":
			return terms, nil
		case rest[0] == ',':
			list = rest[1:]
		case strings.EqualFold(rest, "desc"):
			return nil, errors.New("for a descending order, put - before the field")
		default:
			return nil, fmt.Errorf("expected a comma before %s", rest)
		}
	}
}

func cutTerm(s string) (t Term, rest string, err error) {
	s, t.Descending = strings.CutPrefix(strings.TrimSpace(s), "-")
	if !t.Descending {
		s = strings.TrimPrefix(s, "+")
	}
	var lowered bool
	if t.Path, rest, lowered = cutLower(s); lowered {
		return t, rest, nil
	}
	t.Path, rest, err = cutPath(s, ",")
	return t, rest, err
}

var lowerCall = regexp.MustCompile(`^\s*(?i:lower)\s*\(\s*`)

// cutLower reads lower(PATH), if that is all of the field that s starts with.
func cutLower(s string) (p Path, rest string, ok bool) {
	call := lowerCall.FindString(s)
	if call == "" {
		return Path{}, "", false
	}
	inner, rest, err := cutPath(s[len(call):], ",)")
	rest, closed := strings.CutPrefix(rest, ")")
	column := NewPath(strings.TrimSpace(s[:len(s)-len(rest)]))
	rest = strings.TrimSpace(rest)
	if err != nil || !closed || (rest != "" && rest[0] != ',') {
		return Path{}, "", false
	}
	return Path{Steps: inner.Steps, Lower: true, column: &column}, rest, true
}

var (
	// Nine digits fit an int everywhere, and no document has that many members.
	leadingSubscripts  = regexp.MustCompile(`^(?:\[\d{1,9}\])+`)
	trailingSubscripts = regexp.MustCompile(`(?s)^(.+?)((?:\[\d{1,9}\])+)$`)
)

// cutPath reads names with dots between them. One without quotes also ends at any of the stops.
func cutPath(s, stops string) (p Path, rest string, err error) {
	var column Path // with the subscripts as parts of the names
	for more := true; more; s, more = strings.CutPrefix(s, ".") {
		var name, subscripts string
		if strings.HasPrefix(s, `"`) {
			var closed bool
			if name, s, closed = CutQuoted(s); !closed {
				return p, "", errors.New("a double quote is not closed")
			}
			subscripts = leadingSubscripts.FindString(s)
			s = s[len(subscripts):]
		} else {
			name, subscripts, s = cutBareName(s, "."+stops)
			if name == "" {
				return p, "", errors.New("a field's name is missing")
			}
		}
		p.Steps = append(p.Steps, Step{Name: name, Positions: positionsOf(subscripts)})
		column.Steps = append(column.Steps, Step{Name: name + subscripts})
	}
	if !p.OnlyNames() {
		p.column = &column
	}
	return p, strings.TrimSpace(s), nil
}

func cutBareName(s, stops string) (name, subscripts, rest string) {
	end := strings.IndexAny(s, stops)
	if end < 0 {
		end = len(s)
	}
	name = strings.TrimSpace(s[:end])
	if strings.HasSuffix(name, "]") {
		if parts := trailingSubscripts.FindStringSubmatch(name); parts != nil {
			return parts[1], parts[2], s[end:]
		}
	}
	return name, "", s[end:]
}

func positionsOf(subscripts string) (positions []int) {
	for digits := range strings.FieldsFuncSeq(subscripts, func(r rune) bool { return r == '[' || r == ']' }) {
		position, _ := strconv.Atoi(digits) // the patterns let nothing else through
		positions = append(positions, position)
	}
	return positions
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

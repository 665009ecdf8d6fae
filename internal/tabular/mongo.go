package tabular

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/zdb/zdb/internal/value"
)

// Any document may have a field called $date, so an export of this package can
// look like MongoDB's Extended JSON. The first document that shows either program
// decides for the whole file.

// mongoReader converts the wrappers of Extended JSON, unless the file is not that.
type mongoReader struct {
	dialect Dialect // empty until the file has shown one
	chosen  bool    // by the user
	line    int     // of the document that is being parsed
	// The first lines with a wrapper that was converted, with one that was left
	// as it is, and with a decimal that was kept as text.
	firstConverted, firstLeft, firstDecimal int
}

func newMongoReader(chosen Dialect, head string) mongoReader {
	m := mongoReader{dialect: chosen, chosen: chosen != ""}
	if !m.chosen && hasOwnWrapper(head) {
		m.dialect = Own
	}
	return m
}

var generatedID = regexp.MustCompile(`^\{"_id":"[f-m][2-7a-z]{15}"`)

// isOwnJSON reports whether a document has what only this package writes.
func isOwnJSON(text string) bool {
	return hasOwnWrapper(text) || strings.HasPrefix(text, `{"_id":"`) && generatedID.MatchString(text)
}

func hasOwnWrapper(text string) bool {
	// Dollar signs are rare, so this is far quicker than searching for each wrapper.
	for at := 0; ; {
		next := strings.IndexByte(text[at:], '$')
		if next < 0 {
			return false
		}
		at += next + 1
		for _, name := range []string{`time":`, `bytes":`, `float":`, `object":`} {
			if strings.HasPrefix(text[at:], name) && strings.HasSuffix(text[:at], `{"$`) {
				return true
			}
		}
	}
}

// begin is told of each document before it is parsed. Its error ends the import.
func (m *mongoReader) begin(line int, text string) error {
	m.line = line
	switch {
	case m.dialect == "" && isOwnJSON(text):
		m.dialect = Own
	case m.dialect == MongoDB && !m.chosen && hasOwnWrapper(text):
		return badRow(line, fmt.Errorf("this looks like an export of zdb, but line %d like one of MongoDB; pass --dialect zdb or --dialect mongodb", m.firstConverted))
	}
	return nil
}

// unwrap converts o if it is a wrapper, and the file is Extended JSON.
func (m *mongoReader) unwrap(o value.Object) (v value.Value, replaced bool, err error) {
	if m.chosen && m.dialect != MongoDB {
		return v, false, nil
	}
	v, err = readMongoWrapper(o)
	switch {
	case errors.Is(err, errNoWrapper):
		return v, false, nil
	case m.dialect == Own, m.dialect == "" && errors.Is(err, errMalformed):
		m.firstLeft = cmp.Or(m.firstLeft, m.line)
		return v, false, nil
	}
	m.dialect = MongoDB
	m.firstConverted = cmp.Or(m.firstConverted, m.line)
	if err != nil {
		return v, false, fmt.Errorf("%s: %w (--dialect plain keeps such objects as they are)", shorten(o[0].Name, 40), err)
	}
	if o[0].Name == "$numberDecimal" && v.Kind() == value.KindText {
		m.firstDecimal = cmp.Or(m.firstDecimal, m.line)
	}
	return v, true, nil
}

func (m *mongoReader) noteOutcome(r *Reader) {
	if m.firstConverted != 0 && !m.chosen {
		r.notef("the file is read as MongoDB Extended JSON, first on line %d; --dialect plain keeps $oid, $date and the like as objects", m.firstConverted)
	}
	switch {
	case m.firstLeft != 0 && m.dialect == Own:
		r.notef("the file looks like an export of zdb, so what looks like MongoDB Extended JSON stays an object, first on line %d; --dialect mongodb converts it", m.firstLeft)
	case m.firstLeft != 0:
		r.notef("objects with the names of MongoDB Extended JSON but other values stay objects, first on line %d", m.firstLeft)
	}
	if m.firstDecimal != 0 {
		r.notef("decimals with more digits than a float keeps are kept as text, first on line %d", m.firstDecimal)
	}
}

// appendUnmistakable is [value.AppendJSON], but puts each object that could be
// taken for Extended JSON into $object.
func appendUnmistakable(dst []byte, v value.Value) []byte {
	if !hasMongoWrapper(v) {
		return value.AppendJSON(dst, v)
	}
	if v.Kind() == value.KindArray {
		separator := byte('[')
		for _, item := range v.Items() {
			dst = appendUnmistakable(append(dst, separator), item)
			separator = ','
		}
		return append(dst, ']')
	}
	wrap := strings.HasPrefix(v.Object()[0].Name, "$")
	if wrap {
		dst = append(dst, `{"$object":`...)
	}
	separator := byte('{')
	for _, field := range v.Object() {
		dst = value.AppendJSON(append(dst, separator), value.Text(field.Name))
		dst = appendUnmistakable(append(dst, ':'), field.Value)
		separator = ','
	}
	if wrap {
		dst = append(dst, '}')
	}
	return append(dst, '}')
}

func hasMongoWrapper(v value.Value) bool {
	if o := v.Object(); len(o) > 0 && strings.HasPrefix(o[0].Name, "$") {
		if _, err := readMongoWrapper(o); !errors.Is(err, errNoWrapper) && !errors.Is(err, errMalformed) {
			return true
		}
	}
	return slices.ContainsFunc(v.Items(), hasMongoWrapper) ||
		slices.ContainsFunc(v.Object(), func(f value.Field) bool { return hasMongoWrapper(f.Value) })
}

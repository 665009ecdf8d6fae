package tabular

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"runtime/debug"
	"slices"
	"strings"

	"github.com/zdb/zdb/internal/value"
)

// maxValuesSize bounds the memory of one row's text and values together. A value
// takes at least 40 bytes there, however short its text is.
const maxValuesSize = 352 << 20

var errManyValues = errors.New("the row has too many values for one document, whose limit is 16 MiB")

// parseJSON refuses text whose values would not fit in memory.
func parseJSON(ctx context.Context, dialect value.JSONDialect, text string) (value.Value, error) {
	if len(text) <= bulkySize {
		return dialect.Parse(ctx, text)
	}
	// Sharing saves some memory, but far more values make too large a document anyway.
	estimate := value.JSONMemory(text)
	if estimate > maxValuesSize+maxValuesSize/4 {
		return value.Null, errManyValues
	}
	// One array can take most of it at once, before the collector would get to the last such row.
	if estimate > maxValuesSize/4 {
		debug.FreeOSMemory()
	}
	dialect.MaxMemory = maxValuesSize - int64(len(text))
	v, err := dialect.Parse(ctx, text)
	if errors.Is(err, value.ErrJSONMemory) {
		return value.Null, errManyValues
	}
	return v, err
}

// documentParser also takes what programs write though a document cannot hold
// it as it stands: long numbers, and Python's Infinity. For the rest it names the cause.
type documentParser struct {
	dialect   value.JSONDialect
	mongo     mongoReader
	nanIsNull bool
	line      int // of the document that is being parsed
	// The first lines with an integer that was kept as text, and with a rounded number.
	firstLong, firstRounded int
}

func newDocumentParser(options *Options, head string) *documentParser {
	p := &documentParser{
		mongo:     newMongoReader(options.Dialect, head),
		nanIsNull: slices.Contains(options.Null, "NaN"),
	}
	p.dialect = value.JSONDialect{Literal: p.literal, Unwrap: p.unwrap}
	return p
}

// notObjectError is the error of a row that is valid JSON, but no document.
type notObjectError struct{ kind value.Kind }

func (e notObjectError) Error() string {
	return fmt.Sprintf("a document must be a JSON object, not %s", e.kind)
}

func (p *documentParser) parse(ctx context.Context, line int, text string) (value.Object, error) {
	p.line = line
	v, err := parseJSON(ctx, p.dialect, text)
	switch {
	case err != nil && hasComment(text):
		return nil, errors.New("JSON has no comments; remove them")
	case err != nil:
		return nil, err
	case v.Kind() != value.KindObject:
		return nil, notObjectError{v.Kind()}
	}
	return v.Object(), nil
}

// hasComment looks for // and /* outside strings.
func hasComment(text string) bool {
	inString := false
	for i := 0; i < len(text)-1; i++ {
		switch c := text[i]; {
		case inString && c == '\\':
			i++
		case c == '"':
			inString = !inString
		case !inString && c == '/' && (text[i+1] == '/' || text[i+1] == '*'):
			return true
		}
	}
	return false
}

func (p *documentParser) literal(text string) (v value.Value, size int, err error) {
	for size < len(text) && isWordByte(text[size]) {
		size++
	}
	word := text[:size]
	switch word {
	case "Infinity", "+Infinity", "-Infinity":
		v, _ = readFloat(word, '.')
		return v, size, nil
	case "NaN":
		if p.nanIsNull {
			return value.Null, size, nil
		}
		return v, 0, errNaN
	}
	if size > 0 && word[0] > '9' {
		wrapper, size := cutShellCall(text)
		v, replaced, err := p.unwrap(wrapper)
		if !replaced {
			return v, 0, err
		}
		return v, size, nil
	}
	switch lossy, whole := losesDigits(word); {
	case lossy && whole:
		p.firstLong = cmp.Or(p.firstLong, p.line)
		return value.Text(word), size, nil
	case lossy:
		p.firstRounded = cmp.Or(p.firstRounded, p.line)
	}
	return v, 0, nil
}

func (p *documentParser) unwrap(o value.Object) (v value.Value, replaced bool, err error) {
	v, replaced, err = p.mongo.unwrap(o)
	if p.nanIsNull && errors.Is(err, errNaN) {
		return value.Null, true, nil
	}
	return v, replaced, err
}

func isWordByte(c byte) bool {
	return isDigit(c) || c|0x20-'a' < 26 || c == '-' || c == '+' || c == '.'
}

// losesDigits reports whether word is a number that fits neither of the types
// for numbers, and whether it is an integer.
func losesDigits(word string) (lossy, whole bool) {
	digits := strings.TrimPrefix(word, "-")
	if len(digits) <= exactDigits || !isDigit(digits[0]) {
		return false, false
	}
	n := numeral{plain: word, whole: countDigits(digits) == len(digits), digits: len(digits)}
	return !n.fitsInt() && !n.fitsFloat(), n.whole
}

func (p *documentParser) noteOutcome(r *Reader) {
	p.mongo.noteOutcome(r)
	if p.firstLong != 0 {
		r.notef("integers that do not fit in 64 bits are kept as text, first on line %d", p.firstLong)
	}
	if p.firstRounded != 0 {
		r.notef("numbers with more digits than a float keeps are rounded, first on line %d; put them in quotes to keep them as text", p.firstRounded)
	}
}

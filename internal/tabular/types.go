package tabular

import (
	"context"
	"encoding/base64"
	"encoding/hex"
	"fmt"
	"strings"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/timetext"
	"github.com/zdb/zdb/internal/value"
	"github.com/zdb/zdb/internal/xlsx"
)

// Type is how a column's cells are read.
type Type string

// The types of a column. Bytes are in base64.
const (
	Text  Type = "text"
	Int   Type = "integer"
	Float Type = "float"
	Bool  Type = "boolean"
	Time  Type = "time"
	Bytes Type = "bytes"
	JSON  Type = "json"

	// mixed is found in exported files only, and cannot be asked for.
	mixed Type = "mixed"
)

// ParseType reads a type's name, or a usual synonym.
func ParseType(name string) (Type, error) {
	switch t := Type(strings.ToLower(strings.TrimSpace(name))); t {
	case Text, Int, Float, Bool, Time, Bytes, JSON:
		return t, nil
	case "string":
		return Text, nil
	case "int":
		return Int, nil
	case "number":
		return Float, nil
	case "bool":
		return Bool, nil
	case "date":
		return Time, nil
	}
	return "", fault.Invalid.Errorf("unknown type %q; use text, integer, float, boolean, time, bytes or json", name)
}

// DateOrder says how to read 01/02/2024.
type DateOrder = timetext.Order

// The zero DateOrder leaves it to the other dates of the column.
const (
	DayFirst   = timetext.DayFirst
	MonthFirst = timetext.MonthFirst
)

// cellReader turns the cells of one column into values.
type cellReader struct {
	Column
	ctx   context.Context // ends the parsing of a long cell of JSON
	mark  byte
	order DateOrder // if 0, a date that depends on it is refused
	exact bool      // each cell shows its type, as in an exported file
}

// readPlain is read for most cells: text, and bare digits. It appends their
// fields in place, since copying values around is much of an import's time.
func (c *cellReader) readPlain(doc *value.Object, text string) bool {
	var n int64
	switch {
	case c.Type == Text:
		*doc = append(*doc, value.Field{Name: c.Name})
		(*doc)[len(*doc)-1].Value = value.Text(text)
		return true
	case c.Type != Int || text == "" || len(text) > exactDigits || (text[0] == '0' && len(text) > 1):
		return false
	}
	for _, digit := range []byte(text) {
		if digit-'0' > 9 {
			return false
		}
		n = 10*n + int64(digit-'0')
	}
	*doc = append(*doc, value.Field{Name: c.Name})
	(*doc)[len(*doc)-1].Value = value.Int(n)
	return true
}

func (c *cellReader) read(from cell) (value.Value, error) {
	if c.Type == Text {
		return value.Text(from.text), nil
	}
	mark, text := c.mark, trimSpace(from.text)
	if from.kind == xlsx.Number {
		mark = '.'
	}
	v, ok, err := c.parse(text, mark)
	if !ok && err == nil {
		v, ok, err = c.parse(respell(text, c.Type), mark)
	}
	if !ok && err == nil {
		err = fmt.Errorf("column %q is of type %s, but holds %q", c.Name, c.Type, shorten(text, 40))
	}
	return v, err
}

func (c *cellReader) parse(text string, mark byte) (v value.Value, ok bool, err error) {
	switch c.Type {
	case Int:
		v, ok = readInt(text, mark)
	case Float:
		v, ok = readFloat(text, mark)
	case Bool:
		v, ok = readBool(text)
	case Time:
		if c.order != 0 {
			v, _, ok = readTime(text, c.order)
			break
		}
		t, ambiguous, isTime := timetext.ReadUnordered(text)
		if ambiguous {
			return v, false, c.unclearDate(text)
		}
		v, ok = value.Time(t), isTime
	case Bytes:
		v, ok = readBytes(text)
	case JSON:
		if v, err = parseJSON(c.ctx, value.JSONDialect{}, text); err != nil {
			return v, false, fmt.Errorf("column %q: %w", c.Name, err)
		}
		ok = true
	}
	return v, ok, nil
}

func (c *cellReader) unclearDate(text string) error {
	return fmt.Errorf("in column %q, %q may have the day or the month first; pass --dates dmy or --dates mdy, or --type %q to keep it as it is",
		c.Name, text, c.Name+"=text")
}

// readTime is [timetext.Read] for a value.
func readTime(text string, order DateOrder) (v value.Value, zoneless, ok bool) {
	t, zoneless, ok := timetext.Read(text, order)
	return value.Time(t), zoneless, ok
}

// readBytes takes base64, or hexadecimal digits after \x as PostgreSQL writes them.
func readBytes(text string) (value.Value, bool) {
	decode := base64.StdEncoding.DecodeString
	text, isHex := strings.CutPrefix(text, `\x`)
	if isHex {
		decode = hex.DecodeString
	}
	data, err := decode(text)
	return value.Bytes(data), err == nil
}

func readBool(text string) (value.Value, bool) {
	switch strings.ToLower(text) {
	case "true", "t", "yes", "y", "1":
		return value.Bool(true), true
	case "false", "f", "no", "n", "0":
		return value.Bool(false), true
	}
	return value.Null, false
}

// looksTyped reports whether text is a number or a date in some spelling.
func looksTyped(text string) bool {
	_, point := readNumeral(text, '.')
	_, comma := readNumeral(text, ',')
	_, _, dayFirst := readTime(text, DayFirst)
	_, _, monthFirst := readTime(text, MonthFirst)
	return point || comma || dayFirst || monthFirst
}

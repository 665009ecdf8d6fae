package tabular

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
)

// TSV is taken for COPY text if it has a mark that only COPY writes, and no
// backslash that COPY would not write. Escapes alone are not enough, since
// C:\new\table is a path.

// mayBeCopy reports whether the head and the options leave it to the marks.
func (f *csvFile) mayBeCopy() bool {
	first, _ := cutFirstLine(f.input.head)
	tabs := strings.Contains(first, "\t") || !strings.ContainsAny(f.input.head, delimiters)
	return f.dialect == "" && tabs && !f.options.insistsOnCSV() && !strings.HasPrefix(first, `"`) &&
		(f.options.Delimiter == 0 || f.options.Delimiter == '\t') && !slices.Contains(f.options.Null, copyNull)
}

// backslashes tells what kinds of them some whole lines have.
type backslashes struct {
	marks   bool // \N as a cell, \. as a line, or bytes
	escapes bool // others that COPY writes
	foreign bool // those that it does not
}

func (b *backslashes) scan(text string, delimiter byte) {
	isEdge := func(at int) bool {
		return at < 0 || at >= len(text) || text[at] == delimiter || text[at] == '\n' || text[at] == '\r'
	}
	for at := 0; ; at += 2 {
		next := strings.IndexByte(text[min(at, len(text)):], '\\')
		if next < 0 {
			return
		}
		at += next
		rest := text[at:]
		switch {
		case isEdge(at-1) && isEdge(at+2) && (strings.HasPrefix(rest, copyNull) || strings.HasPrefix(rest, copyEnd)):
			b.marks = true
		case isEdge(at-1) && strings.HasPrefix(rest, `\\x`) && isEdge(len(text)-len(strings.TrimLeft(rest[3:], hexDigits))):
			b.marks = true
		case len(rest) > 1 && strings.IndexByte(copyEscapes, rest[1]) >= 0:
			b.escapes = true
		default:
			b.foreign = true
		}
	}
}

// copyHints looks at TSV that is being read as it stands.
type copyHints struct {
	*csvFile
	eligible bool
	seen     backslashes
}

func (h *copyHints) inspect(c *chunk) error {
	h.seen.scan(c.text, '\t')
	if h.seen.marks && h.eligible {
		h.dialect = Postgres
		return misreadError{}
	}
	return nil
}

func (h *copyHints) noteOutcome() {
	if h.seen.escapes && !h.seen.foreign {
		h.notef(`backslashes are kept as they are; if they are escapes such as \n, as in PostgreSQL's COPY text, pass --dialect postgres`)
	}
}

// copyCheck looks at a file that is being read as COPY text.
type copyCheck struct {
	*csvFile
	layout *layout
	ended  bool
}

func (k *copyCheck) detected() bool { return k.options.Dialect == "" && k.dump == nil }

func (k *copyCheck) inspect(c *chunk) error {
	for _, row := range c.records {
		if k.detected() && !k.couldBeCopy(row) {
			k.dialect = Plain
			return misreadError{fmt.Sprintf(`the file has marks of PostgreSQL's COPY text, but line %d is not such text, so backslashes are kept as they are; `+
				`--dialect postgres decodes them, and --null '\N' takes that as empty`, row.line)}
		}
		if k.ended && row.text != "" {
			return badRow(row.line, errors.New(`text follows the line \. that ends the data; put each table in a file of its own`))
		}
		k.ended = k.ended || row.text == copyEnd
	}
	return nil
}

func (k *copyCheck) couldBeCopy(row record) bool {
	var seen backslashes
	seen.scan(row.text, k.layout.delimiter)
	if seen.foreign || !strings.Contains(row.text, `"`) {
		return !seen.foreign
	}
	// A program that quotes doubles the quotes inside, and may break a row over lines.
	isQuoted := func(c cell) bool {
		return len(c.text) > 2 && c.text[0] == '"' && c.text[len(c.text)-1] == '"' && strings.Contains(c.text[1:len(c.text)-1], `""`)
	}
	return len(row.cells) == len(k.layout.names) && !slices.ContainsFunc(row.cells, isQuoted)
}

func (k *copyCheck) noteOutcome() {
	if k.detected() {
		k.notef(`the file is read as PostgreSQL's COPY text, in which \N is an absent field and a backslash escapes; --dialect plain keeps them as they are`)
	}
}

// findCopyLayout is findLayout for COPY text, which has no titles or remarks.
func (f *csvFile) findCopyLayout(start window) (layout, error) {
	l := layout{firstLine: f.options.HeaderLine}
	l.syntax = syntax{delimiter: cmp.Or(f.options.Delimiter, '\t'), noQuotes: true, copyText: true}
	if f.dump != nil && f.dump.columns != nil {
		header := record{line: start.line - 1}
		for _, name := range f.dump.columns {
			header.cells = append(header.cells, cell{text: name})
			l.declaredText = append(l.declaredText, f.dump.isText(name))
		}
		return l, f.nameColumns(&l, header)
	}
	rows := l.sample(f.input.ctx, start, sampleRows)
	if len(rows) == 0 {
		return l, errNoHeader
	}
	f.findCopyHeader(&l, rows)
	return l, f.nameColumns(&l, rows[0])
}

var sqlName = regexp.MustCompile(`^[a-z_]\w*$`)

// findCopyHeader settles whether COPY text has a header, which it has only on request.
func (f *csvFile) findCopyHeader(l *layout, rows []record) {
	l.headerless = f.options.NoHeader
	if f.options.NoHeader || f.options.HeaderLine != 0 {
		return
	}
	first := rows[0]
	like := compareFirst(rows)
	full := first.filled() == len(first.cells)
	allNames := !slices.ContainsFunc(first.cells, func(c cell) bool { return !sqlName.MatchString(c.text) || shapeOf(c.text) != wordShape })
	switch {
	case full && like.names > 0 && like.alike == 0:
	case full && f.options.Dialect == "" && f.dump == nil && allNames:
		f.notef("line %d was read as the header; if it is data, pass --no-header", first.line)
	default:
		l.headerless = true
		f.notef("line %d looks like data, so the columns are called column1 and so on, as with --no-header; if it is the header, pass --header-line %[1]d", first.line)
	}
}

package tabular

import (
	"fmt"
	"slices"
	"strings"
)

// Most programs write TSV without quoting. If one cell starts with a quote and a
// later one ends with a quote, the rows between them pass for a single cell.

// strayQuotes looks for such cells in the first pass.
type strayQuotes struct {
	*csvFile
	layout  *layout
	suspect *record // the first row that may be several, without its text
	// quoting is set once a cell was in quotes that it needed, or the header had any.
	quoting bool
}

func (s *strayQuotes) inspect(c *chunk) error {
	if s.layout.noQuotes || s.layout.exported || s.suspect != nil || !strings.Contains(c.text, `"`) {
		return nil
	}
	for _, row := range c.records {
		var lines []record
		if row.lastLine > row.line && row.line >= s.layout.firstLine {
			lines = s.layout.linesAsRows(row)
		}
		if lines == nil {
			s.quoting = s.quoting || s.layout.showsQuoting(row)
			continue
		}
		if s.layout.delimiter == '\t' && !s.quoting && !s.options.insistsOnCSV() && areRows(lines, len(s.layout.names)) {
			s.noQuotes = true
			return misreadError{fmt.Sprintf("quotes are read as ordinary characters, as with --no-quotes, since lines %d to %d would else be one row; --input-format csv reads them so", row.line, row.lastLine)}
		}
		s.suspect = &record{line: row.line, lastLine: row.lastLine}
		break
	}
	return nil
}

func (s *strayQuotes) noteOutcome() {
	if row := s.suspect; row != nil {
		s.notef("lines %d to %d are one row, as a cell in quotes spans them, but each looks like a row; if quotes are ordinary characters in this file, pass --no-quotes", row.line, row.lastLine)
	}
}

// linesAsRows splits the first lines of a row as if it had no quotes. It returns
// nil unless they then have the table's width.
func (l *layout) linesAsRows(row record) []record {
	plain := syntax{delimiter: l.delimiter, noQuotes: true}
	var c chunk
	plain.split(&window{text: row.text, line: row.line, final: true}, &c)
	lines := slices.DeleteFunc(c.records, record.blank)
	fitting := countRows(lines, func(line record) bool { return len(line.cells) == len(l.names) })
	// Prose has commas but seldom tabs, so with tabs fewer lines need to fit.
	if len(l.names) < 2 || fitting < 2 || fitting < len(lines) && (l.delimiter != '\t' || 2*fitting < len(lines)) {
		return nil
	}
	return lines
}

// showsQuoting reports whether a row has quotes that only a program which quotes would write.
func (l *layout) showsQuoting(row record) bool {
	return slices.ContainsFunc(row.cells, func(c cell) bool {
		return c.quoted && (row.line < l.firstLine || strings.ContainsAny(c.text, "\"\t\r\n"))
	})
}

// areRows reports whether lines all have the table's width, and numbers or the
// like in the same column.
func areRows(lines []record, width int) bool {
	columns := shapesOf(lines, width)
	return countRows(lines, func(line record) bool { return len(line.cells) == width && columns.compare(line).alike > 0 }) == len(lines)
}

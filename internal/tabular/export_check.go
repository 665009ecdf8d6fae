package tabular

import (
	"fmt"
	"slices"
	"strings"
)

// Other programs' tables can start with a column _id too. This package spells
// each value in just one way, so one cell in another spelling gives them away.

// exportCheck tests a file that starts like an export of this package.
type exportCheck struct {
	*csvFile
	layout  *layout
	columns []textSpellings
	// special is the first cell that would be read in another way in another file.
	special example
	// objectID is the first cell that may be from mongoexport.
	objectID example
}

// textSpellings are those of ordinary text in a column. An export has it all
// bare, or in a column of mixed types all in quotes.
type textSpellings struct{ bare, quoted bool }

func newExportCheck(f *csvFile, l *layout) *exportCheck {
	return &exportCheck{csvFile: f, layout: l, columns: make([]textSpellings, len(l.names))}
}

func (e *exportCheck) inspect(c *chunk) error {
	for _, row := range c.records {
		if row.blank() || len(row.cells) != len(e.columns) {
			continue
		}
		for i, cell := range row.cells {
			column := &e.columns[i]
			if row.line < e.layout.firstLine {
				column = &textSpellings{bare: true}
			}
			if !e.couldBeOwn(row.line, cell, column) {
				e.dialect = notOwn
				return misreadError{fmt.Sprintf("the file starts with _id like an export of zdb, but is read like any other, as zdb would not write %q as line %d has it; --dialect zdb reads it as an export",
					shorten(cell.text, 40), row.line)}
			}
		}
	}
	return nil
}

func (e *exportCheck) couldBeOwn(line int, c cell, column *textSpellings) bool {
	if start := strings.TrimLeft(c.text, "' \n"); strings.HasPrefix(start, "[") || strings.HasPrefix(start, "{") {
		e.special.set(line, c.text)
		return true // it may be JSON, which is not worth parsing once more
	}
	if !c.quoted {
		if _, ok := bareValue(c.text); ok || c.text == "" {
			if c.text == "null" {
				e.special.set(line, c.text)
			}
			return true
		}
	}
	text := unguard(e.input.ctx, c.text)
	ambiguous := passesForOther(text)
	if ambiguous || text != c.text {
		e.special.set(line, c.text)
	}
	if _, ok := cutObjectID(text); ok {
		e.objectID.set(line, text)
	}
	switch {
	case guard(e.input.ctx, text) != c.text:
		return false
	case ambiguous || strings.ContainsAny(text, quotedBytes):
		return c.quoted
	case c.quoted:
		column.quoted = true
	default:
		column.bare = true
	}
	return !column.bare || !column.quoted
}

func (e *exportCheck) noteOutcome() {
	if e.special.line != 0 || slices.ContainsFunc(e.Columns, func(c Column) bool { return c.Type == mixed }) {
		e.notef("the file is read as an export of zdb, in which each cell shows its type; if another program wrote it, pass --dialect plain")
	}
	if e.objectID.line != 0 {
		e.notef("line %d holds %q, which is kept as it is; if mongoexport wrote the file, pass --dialect mongodb", e.objectID.line, e.objectID.text)
	}
}

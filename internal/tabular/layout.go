package tabular

import (
	"fmt"
	"slices"

	"github.com/zdb/zdb/internal/xlsx"
)

const (
	// sampleRows is how many rows tell the delimiter and the table's width.
	sampleRows = 200
	// A header is looked for in this many rows, or as many as have this many cells.
	searchRows  = 5000
	searchCells = 1 << 18
	maxColumns  = xlsx.MaxColumns
)

// layout is where the table lies in a CSV file or a sheet.
type layout struct {
	syntax
	firstLine    int // rows that start before it are not data
	names        []string
	named        int // how many columns there are up to the last with a name of its own
	unnamed      []bool
	declaredText []bool // by column, if the file declares types
	headerless   bool
	guessed      bool // the user has not said how the file is split
	// exported is set if the file starts as this package writes it, with a bare _id.
	exported bool
	// objectIDs is set if ObjectId(...) stands for its digits.
	objectIDs bool
	// sheet is set for a workbook, whose cells have types and whose rows end anywhere.
	sheet bool
}

// dataRows drops the rows that are blank or lie above the table.
func (l layout) dataRows(rows []record) []record {
	return slices.DeleteFunc(rows, func(r record) bool { return !l.isData(r) })
}

func (l *layout) isData(row record) bool {
	if l.copyText {
		// An empty line is a row only where a row is one cell.
		return row.line >= l.firstLine && row.text != copyEnd && (row.text != "" || len(l.names) == 1)
	}
	return row.line >= l.firstLine && row.line > l.remarksEnd && (!row.blank() || l.exported && row.cells[0].quoted)
}

// nameColumns gives each column a name of its own.
func (r *Reader) nameColumns(l *layout, header record) error {
	if header.err != nil {
		return badRow(header.line, header.err)
	}
	l.names, l.unnamed = make([]string, len(header.cells)), make([]bool, len(header.cells))
	if l.headerless {
		l.named = len(l.names)
	} else {
		l.firstLine, l.named = header.line+1, header.width()
		for i, c := range header.cells {
			if l.names[i] = c.text; !l.exported || !c.quoted {
				l.names[i] = trimSpace(c.text)
			}
			if l.exported {
				l.names[i] = unguard(r.input.ctx, l.names[i])
			}
			l.unnamed[i] = l.names[i] == ""
		}
	}
	taken, seen := map[string]bool{}, map[string]int{}
	for _, name := range l.names {
		taken[name] = true
	}
	for i, name := range l.names {
		if seen[name]++; seen[name] == 1 && (name != "" || l.exported && header.cells[i].quoted) {
			continue
		}
		stem, number := name+"_", seen[name]
		if name == "" {
			stem, number = "column", i+1
		}
		for taken[fmt.Sprint(stem, number)] {
			number++
		}
		seen[name] = number // so that many repeats do not try the same numbers
		l.names[i] = fmt.Sprint(stem, number)
		taken[l.names[i]] = true
		if name != "" {
			r.notef("column %d repeats the name %q and is called %q", i+1, shorten(name, 100), shorten(l.names[i], 120))
		}
	}
	return nil
}

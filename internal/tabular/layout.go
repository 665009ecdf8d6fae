package tabular

import (
	"fmt"
	"slices"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/xlsx"
)

const (
	sampleRows = 200
	// maxTitleRows is how far down a header is looked for.
	maxTitleRows = 30
	maxColumns   = xlsx.MaxColumns
)

// layout is where the table lies in a CSV file or a sheet.
type layout struct {
	syntax
	firstLine int // rows that start before it are not data
	names     []string
	named     int // how many columns there are up to the last with a name of its own
	unnamed   []bool
	// exported is set if the file starts as this package writes it, with a bare _id.
	exported bool
	// sheet is set for a workbook, whose cells have types and whose rows end anywhere.
	sheet bool
}

// dataRows drops the rows that are blank or lie above the table.
func (l layout) dataRows(rows []record) []record {
	return slices.DeleteFunc(rows, func(r record) bool { return !l.isData(r) })
}

func (l *layout) isData(row record) bool {
	return row.line >= l.firstLine && (!row.blank() || l.exported && row.cells[0].quoted)
}

// skipTitle returns the sampled rows from the header on.
func (r *Reader) skipTitle(l *layout, rows []record) ([]record, error) {
	if r.options.HeaderLine != 0 || r.options.NoHeader || l.exported {
		return rows, nil
	}
	skip, err := l.countTitleRows(withoutMargin(rows))
	if skip > 0 {
		r.notef("line %d is the header and what stands above it was skipped; --header-line chooses another", rows[skip].line)
		l.firstLine = rows[skip].line
	}
	return rows[skip:], err
}

// withoutMargin drops the empty columns to the left of a table.
func withoutMargin(rows []record) []record {
	margin := maxColumns
	for _, row := range rows {
		margin = min(margin, max(0, slices.IndexFunc(row.cells, func(c cell) bool { return !c.blank() })))
	}
	rows = slices.Clone(rows)
	for i := range rows {
		rows[i].cells = rows[i].cells[margin:]
	}
	return rows
}

// countTitleRows returns how many rows stand above the header. They must be
// much emptier than the table, and either set off by a blank line or plain titles.
func (l *layout) countTitleRows(rows []record) (int, error) {
	typical := func(measure func(record) int) int {
		var sizes []int
		for _, row := range rows[len(rows)/2:] {
			sizes = append(sizes, measure(row))
		}
		slices.Sort(sizes)
		return sizes[len(sizes)/2]
	}
	filled, width := typical(record.filled), typical(record.width)
	header := slices.IndexFunc(rows, func(r record) bool { return 2*r.filled() > filled && (l.sheet || len(r.cells) >= width) })
	gapAbove := func(i int) bool { return rows[i].line > rows[i-1].lastLine+1 }
	if width == 1 && len(rows) > 2 && gapAbove(1) && !gapAbove(2) && !looksTyped(rows[1].trimmed(0)) {
		return 0, fault.Failed.Errorf("line %d may be a title or the name of the only column; say which line is the header with --header-line", rows[0].line)
	}
	if header <= 0 || header > maxTitleRows || slices.ContainsFunc(rows[:header], func(r record) bool { return r.err != nil }) {
		return 0, nil
	}
	setOff := gapAbove(header)
	titles := !slices.ContainsFunc(rows[:header], func(r record) bool { return r.width() > 1 })
	allText := !slices.ContainsFunc(rows[header].cells, func(c cell) bool { return looksTyped(trimSpace(c.text)) })
	switch {
	case allText && (setOff || titles && width > 2), setOff && titles:
		return header, nil
	case allText || titles && width > 2:
		return 0, fault.Failed.Errorf("line %d has fewer cells than line %d, and may be a title or the header; say which line is the header with --header-line",
			rows[0].line, rows[header].line)
	}
	return 0, nil
}

// nameColumns gives each column a name of its own.
func (r *Reader) nameColumns(l *layout, header record) error {
	if header.err != nil {
		return badRow(header.line, header.err)
	}
	l.names, l.unnamed = make([]string, len(header.cells)), make([]bool, len(header.cells))
	if r.options.NoHeader {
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
		if !slices.ContainsFunc(l.names, func(name string) bool { return !looksTyped(name) }) {
			r.notef("line %d was read as the header, but looks like data; if it is, pass --no-header", header.line)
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
			r.notef("column %d repeats the name %q and is called %q", i+1, name, l.names[i])
		}
	}
	return nil
}

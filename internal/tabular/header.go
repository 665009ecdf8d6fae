package tabular

import (
	"slices"

	"github.com/zdb/zdb/internal/fault"
)

// maxTitleRows is how many rows of several cells may stand above a header.
const maxTitleRows = 30

// findHeader returns the sampled rows from the header on, or from the first row
// of data if there is no header.
func (r *Reader) findHeader(l *layout, rows []record) ([]record, error) {
	l.headerless = r.options.NoHeader
	if r.options.HeaderLine != 0 || l.exported {
		return rows, nil
	}
	skip := 0
	if !l.headerless {
		var err error
		skip, err = r.countRowsAbove(l, withoutMargin(rows))
		if err != nil {
			return nil, err
		}
		r.doubtHeader(l, rows[skip:])
	}
	rows = rows[skip:]
	l.firstLine = rows[0].line
	switch {
	case skip == 0 && l.remarksEnd == 0:
	case l.headerless:
		r.notef("the table starts on line %d and what stands above it was skipped; --header-line chooses another start", l.firstLine)
	default:
		r.notef("line %d is the header and what stands above it was skipped; --header-line chooses another", l.firstLine)
	}
	return rows, nil
}

// doubtHeader looks whether the first row is data. Numbers can be names, as years
// are, but no column of dates is named by a date.
func (r *Reader) doubtHeader(l *layout, rows []record) {
	header := rows[0]
	like := compareFirst(rows)
	allTyped := !slices.ContainsFunc(header.cells[:header.width()], func(c cell) bool { return !looksTyped(trimSpace(c.text)) })
	switch {
	case header.err != nil:
	case like.isData() && like.dates:
		l.headerless = true
		r.notef("line %d looks like data, so the columns are called column1 and so on, as with --no-header; if it is the header, pass --header-line %[1]d", header.line)
	case like.isData() || allTyped:
		r.notef("line %d was read as the header, but looks like data; if it is, pass --no-header", header.line)
	}
}

// countRowsAbove returns how many rows stand above the header.
func (r *Reader) countRowsAbove(l *layout, rows []record) (int, error) {
	late := l.findLateHeader(rows)
	if late.confidence == certain {
		return late.row, nil
	}
	titles, err := l.countTitleRows(rows[:min(len(rows), sampleRows)])
	switch {
	case late.confidence == unseen || titles >= late.row:
		return titles, err
	case late.confidence == likely:
		return 0, fault.Failed.Errorf("line %d may be the header, or line %d; say which line is the header with --header-line", rows[titles].line, rows[late.row].line)
	}
	r.notef("line %d looks like a header too; if the table starts there, pass --header-line %[1]d", rows[late.row].line)
	return titles, err
}

// confidence is how sure it is that a row is the header.
type confidence uint8

const (
	unseen   confidence = iota
	possible            // which is worth a note
	likely              // so the user must say
	certain
)

// A lateHeader is a row of names below rows that are no part of its table.
type lateHeader struct {
	row        int
	width      int
	overData   bool // some of its names stand over numbers, dates or the like
	confidence confidence
}

// preamble describes the rows above a header.
type preamble struct {
	rows    []record
	widest  int
	remarks int // rows with one cell
}

// findLateHeader returns the best of the rows that could be a late header.
func (l *layout) findLateHeader(rows []record) (best lateHeader) {
	var above preamble
	// Each try reads a block of rows, and a header is among the first rows of its width.
	tries := 2 * maxTitleRows
	for i := 1; i < len(rows)-1 && tries > 0; i++ {
		above.rows = rows[:i]
		above.widest = max(above.widest, rows[i-1].width())
		if rows[i-1].width() <= 1 {
			above.remarks++
		}
		width := rows[i].width()
		switch {
		case width < 2 || width < best.width || width == best.width && best.overData:
			continue
		case width <= above.widest && i > maxTitleRows && 2*above.remarks < i:
			continue
		case !l.heads(rows[i], blockAt(rows[i+1:])):
			continue
		}
		tries--
		late := above.judge(rows)
		if late.confidence != unseen && (width > best.width || late.overData) {
			best = late
		}
	}
	return best
}

// heads reports whether a row has only names, and the rows of a block fit below it.
func (l *layout) heads(header record, block []record) bool {
	width := header.width()
	fitting := countRows(block, func(row record) bool { return row.width() <= width && (l.sheet || len(row.cells) >= width) })
	if 2*header.filled() <= width || !isMost(fitting, len(block)) {
		return false
	}
	return !slices.ContainsFunc(header.cells, func(c cell) bool { return looksTyped(trimSpace(c.text)) })
}

// judge weighs the row that follows the preamble.
func (p preamble) judge(rows []record) lateHeader {
	const fewLabels = 5
	at := len(p.rows)
	header, block := rows[at], blockAt(rows[at+1:])
	columns := shapesOf(block, header.width())
	names := columns.compare(header).names
	if gapAbove(rows, at+1) && columns.compare(block[0]).names > 0 {
		names = 0 // the block has a header of its own
	}
	late := lateHeader{row: at, width: header.width(), overData: names > 0}

	labels := at - p.remarks // rows of several cells
	setOff := gapAbove(rows, at) && !gapAbove(rows, at+1)
	wider := late.width > p.widest && 2*countRows(block, func(row record) bool { return row.width() > p.widest }) >= len(block)
	// If a row above is like the data, the table has begun already.
	begun := slices.ContainsFunc(p.rows[max(1, at-maxTitleRows):], func(row record) bool { return columns.compare(row).isData() })
	switch {
	case wider && setOff && labels <= min(maxTitleRows, max(fewLabels, len(rows)-at)):
		late.confidence = certain
	case !late.overData:
		if wider && setOff {
			late.confidence = possible
		}
	case wider && labels == 0 && (at > 1 || late.width > 2):
		late.confidence = certain
	case p.remarks > labels && at > 2 && !begun && p.rows[0].width() < late.width:
		late.confidence = certain
	case wider && labels <= maxTitleRows, setOff && !begun:
		late.confidence = likely
	case wider, setOff, names > 1 && !begun:
		late.confidence = possible
	}
	return late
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
	if width == 1 && len(rows) > 2 && gapAbove(rows, 1) && !gapAbove(rows, 2) && !looksTyped(rows[1].trimmed(0)) {
		return 0, fault.Failed.Errorf("line %d may be a title or the name of the only column; say which line is the header with --header-line", rows[0].line)
	}
	if header <= 0 || header > maxTitleRows || slices.ContainsFunc(rows[:header], func(r record) bool { return r.err != nil }) {
		return 0, nil
	}
	setOff := gapAbove(rows, header)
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

package xlsx

import (
	"iter"
	"strconv"
	"strings"
)

// MaxColumns is the width of a sheet, from A to XFD.
const MaxColumns = 1 << 14

// Kind says what a cell holds, and how its text is spelled.
type Kind uint8

// The kinds of cells.
const (
	Text         Kind = iota // also a time of day, a duration, and a number that is shown as 00601
	Number                   // as Go would write it
	Date                     // in ISO 8601, with or without a time of day
	Bool                     // true or false
	Error                    // such as #N/A
	Uncalculated             // a formula that was saved without a result; the text is the formula
)

// Cell is one value. The zero Cell is empty.
type Cell struct {
	Kind Kind
	Text string
}

// Row has the cells from column A up to the last that is not empty.
type Row struct {
	Number int // counted from 1
	Hidden bool
	Cells  []Cell
}

// Area is a rectangle of merged cells.
type Area struct {
	Name    string // such as A2:A5
	LastRow int
}

// Sheet is one sheet of a workbook.
type Sheet struct {
	Name   string
	Hidden bool

	// These tell of what Rows has read so far.
	Progress    float64 // from 0 to 1
	LowestMerge Area
	// Stale is set if the results of its formulas may be placeholders.
	Stale bool

	book     *Workbook
	partName string
	text     []byte
}

// Rows yields the rows that are not empty. It reuses their Cells. Damage may
// show only at the end, where the checksum is.
func (s *Sheet) Rows() iter.Seq2[Row, error] {
	return func(yield func(Row, error) bool) {
		p, _ := s.book.archive.open(s.partName)
		var row Row
		for e := range p.children() {
			switch e.name() {
			case "sheetData":
				for e := range p.children() {
					if e.name() == "row" && s.readRow(p, e, &row) && !yield(row, nil) {
						p.abandon()
						return
					}
				}
			case "mergeCells":
				s.readMerges(p)
			}
		}
		if err := p.close(); err != nil {
			yield(Row{}, err)
		}
	}
}

func (s *Sheet) readMerges(p *part) {
	for e := range p.children() {
		name := e.attribute("ref")
		_, corner, _ := strings.Cut(name, ":")
		if last, _ := strconv.Atoi(corner[countLetters(corner):]); last > s.LowestMerge.LastRow {
			s.LowestMerge = Area{name, last}
		}
	}
}

// readRow moves row on, and reports whether it has cells.
func (s *Sheet) readRow(p *part, e element, row *Row) bool {
	number := row.Number + 1
	if given := e.attribute("r"); given != "" {
		n, err := strconv.ParseInt(given, 10, 32)
		if err != nil || int(n) < number {
			p.fail(damaged("row %.20q follows row %d", given, row.Number))
		}
		number = int(n)
	}
	*row = Row{Number: number, Hidden: isTrue(e.attribute("hidden")), Cells: row.Cells[:0]}
	column, size := -1, 0
	for e := range p.children() {
		if e.name() != "c" {
			continue
		}
		if column = columnOf(e.attribute("r"), column+1); column < 0 || column >= MaxColumns {
			p.fail(damaged("row %d has a cell outside the sheet", number))
			break
		}
		c, ok := s.readCell(p, e)
		switch size += len(c.Text); {
		case !ok:
			p.fail(damaged("cell %s cannot be read", CellName(column, number)))
		case int64(size) > p.left.row:
			p.fail(errTooLarge)
		case c.Text == "":
		case column >= len(row.Cells):
			row.Cells = append(append(row.Cells, make([]Cell, column-len(row.Cells))...), c)
		case row.Cells[column].Text == "":
			row.Cells[column] = c
		default:
			p.fail(damaged("cell %s is there twice", CellName(column, number)))
		}
	}
	// One read of XML can hold many rows that repeat a long shared string.
	p.fail(p.ctx.Err())
	const cellOverhead = 8
	p.fail(spend(&p.left.cells, size+cellOverhead*len(row.Cells)))
	s.Progress = min(1, float64(p.read)/float64(max(1, p.file.UncompressedSize64)))
	return p.err == nil && len(row.Cells) > 0
}

func (s *Sheet) readCell(p *part, e element) (Cell, bool) {
	kind := e.attribute("t")
	var formula string
	hasValue := false
	s.text = s.text[:0]
	for e := range p.children() {
		switch e.name() {
		case "v":
			if !hasValue {
				s.text, hasValue = p.appendText(s.text), true
			}
		case "is":
			s.text, hasValue, kind = p.appendRichText(s.text[:0]), true, "inlineStr"
		case "f":
			formula, s.Stale = "="+string(p.appendText(nil)), s.book.recalculate
		}
	}
	if hasValue && (kind == "str" || kind == "inlineStr") {
		return Cell{Text, unescape(string(s.text))}, true
	}
	stored := strings.TrimSpace(string(s.text))
	switch {
	case stored == "" && formula != "":
		return Cell{Uncalculated, formula}, true
	case stored == "":
		return Cell{}, true
	}
	switch kind {
	case "s":
		i, err := strconv.Atoi(stored)
		if err != nil || i < 0 || i >= len(s.book.shared.ends) {
			return Cell{}, false
		}
		text, err := s.book.shared.get(i)
		p.fail(err)
		return Cell{Text, text}, true
	case "b":
		return Cell{Bool, strconv.FormatBool(isTrue(stored))}, isTrue(stored) || stored == "0" || stored == "false"
	case "e":
		return Cell{Error, stored}, true
	case "d":
		return Cell{Date, stored}, true
	case "", "n":
		var f format
		style, _ := strconv.Atoi(e.attribute("s"))
		if style > 0 && s.book.stylesLost {
			return Cell{}, false
		}
		if 0 <= style && style < len(s.book.formats) {
			f = s.book.formats[style]
		}
		return f.number(stored, s.book.from1904)
	}
	return Cell{}, false
}

func countLetters(name string) (n int) {
	for n < len(name) && name[n]|0x20-'a' < 26 {
		n++
	}
	return n
}

// columnOf returns the column of a cell such as B7, counted from 0, or -1.
func columnOf(name string, unnamed int) (column int) {
	if name == "" {
		return unnamed
	}
	letters := countLetters(name)
	if letters > len("XFD") {
		return -1
	}
	for _, c := range []byte(name[:letters]) {
		column = 26*column + int(c|0x20-'a') + 1
	}
	return column - 1
}

// CellName returns a name such as B7. Columns are counted from 0, and rows from 1.
func CellName(column, row int) string {
	name := strconv.Itoa(row)
	for column++; column > 0; column = (column - 1) / 26 {
		name = string(rune('A'+(column-1)%26)) + name
	}
	return name
}

package tabular

import (
	"fmt"
	"slices"
	"strings"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/value"
)

const (
	sampleRows = 200
	// maxTitleRows is how far down a header is looked for.
	maxTitleRows = 30
	maxColumns   = 1 << 14
)

// layout is where the table lies in a CSV file.
type layout struct {
	dialect
	firstLine int // rows that start before it are not data
	names     []string
	named     int // how many columns there are up to the last with a name of its own
	// exported is set if the file starts as this package writes it, with a bare
	// _id. Then quotes mark text, and the guard against formulas is undone.
	exported bool
}

// findLayout looks at the start of the file.
func (r *Reader) findLayout(format string) (layout, error) {
	start := window{text: r.input.head, line: 1, final: len(r.input.head) < chunkSize-len("\ufeff")}
	l := layout{dialect: dialect{delimiter: r.options.Delimiter, noQuotes: r.options.NoQuotes}}
	if delimiter, rest, ok := cutSepLine(start.text); ok {
		if start.text, start.line = rest, 2; l.delimiter == 0 {
			l.delimiter = delimiter
		}
	}
	l.firstLine = max(start.line, r.options.HeaderLine)
	if l.delimiter == 0 {
		l.delimiter = l.guessDelimiter(start, format)
	}
	rows := l.sample(start)
	if len(rows) == 0 {
		return l, fault.Failed.Errorf("no header found in the first %d KiB of the file; check --header-line, and look for a quote that is never closed", chunkSize>>10)
	}
	if r.options.HeaderLine == 0 && !r.options.NoHeader {
		skip, err := countTitleRows(rows)
		if err != nil {
			return l, err
		}
		if skip > 0 {
			r.notef("line %d is the header and what stands above it was skipped; --header-line chooses another", rows[skip].line)
			l.firstLine, rows = rows[skip].line, rows[skip:]
		}
	}
	if l.padded = isPadded(rows[0]); l.padded {
		rows = l.sample(start)
	}
	if len(rows) == 0 {
		return l, notSkipped(badRow(l.firstLine, errOpenQuote))
	}
	return l, r.nameColumns(&l, rows[0])
}

// cutSepLine reads the "sep=;" that tells Excel the delimiter.
func cutSepLine(text string) (delimiter byte, rest string, ok bool) {
	end := strings.IndexAny(text, "\r\n")
	if end < 0 {
		return 0, "", false
	}
	line := strings.Trim(text[:end], `"`)
	if len(line) < len("sep=;") || !strings.EqualFold(line[:4], "sep=") || strings.Trim(line[5:], line[4:5]+`" `) != "" {
		return 0, "", false
	}
	rest, _ = cutLineEnd(text[end:], true)
	return line[4], rest, true
}

// sample returns the first rows that are not blank.
func (l layout) sample(start window) []record {
	var c chunk
	l.split(&start, &c)
	rows := slices.DeleteFunc(c.records, func(r record) bool { return r.line < l.firstLine || r.blank() })
	return rows[:min(len(rows), sampleRows)]
}

// guessDelimiter picks the one that splits most rows alike, the first included.
func (l layout) guessDelimiter(start window, format string) byte {
	best, bestScore := byte(','), 0.5
	if format == "tsv" {
		best = '\t'
	}
	l.padded = true
	// Ties go to the delimiter that is least likely to be part of a value.
	for _, l.delimiter = range []byte("\t;,|") {
		rows := l.sample(start)
		if len(rows) == 0 {
			continue
		}
		byLength, commonest := map[int]int{}, 0
		for _, row := range rows {
			if len(row.cells) > 1 {
				byLength[len(row.cells)]++
				commonest = max(commonest, byLength[len(row.cells)])
			}
		}
		score := float64(commonest) / float64(len(rows))
		if len(rows[0].cells) > 1 {
			score += 0.45
		}
		if score > bestScore {
			best, bestScore = l.delimiter, score
		}
	}
	return best
}

func (r record) filled() (n int) {
	for _, c := range r.cells {
		if !c.blank() {
			n++
		}
	}
	return n
}

func (r record) lastLine() int {
	line := r.line
	for _, c := range r.cells {
		line += countLines(c.text)
	}
	return line
}

// countTitleRows returns how many rows stand above the header. They must be
// much emptier than the table, and either set off by a blank line or plain titles.
func countTitleRows(rows []record) (int, error) {
	typical := func(measure func(record) int) int {
		var sizes []int
		for _, row := range rows[len(rows)/2:] {
			sizes = append(sizes, measure(row))
		}
		slices.Sort(sizes)
		return sizes[len(sizes)/2]
	}
	filled, width := typical(record.filled), typical(record.width)
	header := slices.IndexFunc(rows, func(r record) bool { return 2*r.filled() > filled && len(r.cells) >= width })
	if header <= 0 || header > maxTitleRows || slices.ContainsFunc(rows[:header], func(r record) bool { return r.err != nil }) {
		return 0, nil
	}
	setOff := rows[header].line > rows[header-1].lastLine()+1
	titles := !slices.ContainsFunc(rows[:header], func(r record) bool { return r.width() > 1 })
	allText := !slices.ContainsFunc(rows[header].cells, func(c cell) bool { return looksTyped(trimSpace(c.text)) })
	switch {
	case allText && (setOff || titles && width > 2), setOff && titles:
		return header, nil
	case allText || titles && width > 2:
		return 0, fault.Failed.Errorf("line %d has %d column names, but line %d has %d cells; say which line is the header with --header-line",
			rows[0].line, rows[0].filled(), rows[header].line, rows[header].filled())
	}
	return 0, nil
}

func isPadded(header record) bool {
	return len(header.cells) > 1 && !slices.ContainsFunc(header.cells[1:], func(c cell) bool {
		return c.quoted || !strings.HasPrefix(c.text, " ")
	})
}

// nameColumns gives each column a name of its own.
func (r *Reader) nameColumns(l *layout, header record) error {
	switch {
	case header.err != nil:
		return badRow(header.line, header.err)
	case len(header.cells) > maxColumns:
		return badRow(header.line, fmt.Errorf("%d columns are more than the %d that a table may have", len(header.cells), maxColumns))
	}
	l.names = make([]string, len(header.cells))
	if r.options.NoHeader {
		l.named = len(l.names)
	} else {
		l.firstLine, l.named = header.line+1, header.width()
		l.exported = header.cells[0] == cell{text: value.IDField} && l.delimiter == ','
		for i, c := range header.cells {
			if l.names[i] = trimSpace(c.text); l.exported {
				l.names[i] = unguardFormula(l.names[i])
			}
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
		if seen[name]++; name != "" && seen[name] == 1 {
			continue
		}
		stem, number := name+"_", seen[name]
		if name == "" {
			stem, number = "column", i+1
		}
		for taken[fmt.Sprint(stem, number)] {
			number++
		}
		l.names[i] = fmt.Sprint(stem, number)
		taken[l.names[i]] = true
		if name != "" {
			r.notef("column %d repeats the name %q and is called %q", i+1, name, l.names[i])
		}
	}
	return nil
}

// check refuses a row that does not have the table's shape.
func (l *layout) check(row record) error {
	if row.err == nil && (len(row.cells) < l.named || row.width() > len(l.names)) {
		return fmt.Errorf("the table has %d columns, but this row has %d", l.named, len(row.cells))
	}
	return row.err
}

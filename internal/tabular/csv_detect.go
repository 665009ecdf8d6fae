package tabular

import (
	"cmp"
	"context"
	"slices"
	"strings"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/value"
)

var errNoHeader = fault.Failed.Errorf("no header found; check --header-line, and look for a quote that is never closed")

// findLayout looks at the start of the file.
func (f *csvFile) findLayout() (layout, error) {
	if err := f.input.checkEncoding(f.input.wholeLines(), f.input.line); err != nil {
		return layout{}, err
	}
	start := window{text: f.input.head, line: f.input.line, final: f.input.whole}
	if f.dialect == Postgres {
		return f.findCopyLayout(start)
	}
	l := layout{syntax: syntax{delimiter: f.options.Delimiter, noQuotes: f.noQuotes, backslash: f.dialect == Backslash}}
	if delimiter, rest, ok := cutSepLine(start.text); ok {
		start.text = rest
		start.line++
		l.delimiter = cmp.Or(l.delimiter, delimiter)
	}
	l.firstLine = max(start.line, f.options.HeaderLine)
	rows, err := f.sampleTable(&l, start)
	if err != nil {
		return l, err
	}
	startsAsExport := !f.options.NoHeader && l.delimiter == ',' && l.remarksEnd == 0 && len(rows[0].cells) > 0 && rows[0].cells[0] == cell{text: value.IDField}
	l.exported = f.dialect == Own || f.dialect == "" && startsAsExport
	l.objectIDs = !l.exported && slices.Contains([]Dialect{"", notOwn, MongoDB}, f.dialect)
	l.guessed = f.options.Delimiter == 0 && !f.options.insistsOnCSV() && !l.exported
	if l.guessed {
		if err := refuseSpaced(rows[:min(len(rows), sampleRows)]); err != nil {
			return l, err
		}
	}
	rows, err = f.findHeader(&l, rows)
	if err != nil {
		return l, err
	}
	if l.guessed && len(rows[0].cells) == 1 {
		f.doubtOneColumn(&l, rows)
	}
	l.padded = isPadded(rows[0])
	if l.padded {
		rows = l.sample(f.input.ctx, start, sampleRows)
	}
	if len(rows) == 0 {
		return l, notSkipped(l.firstLine, errOpenQuote)
	}
	header := rows[0]
	if f.options.NoHeader && f.options.ShortRows {
		widest := slices.MaxFunc(rows, func(a, b record) int { return len(a.cells) - len(b.cells) })
		header.cells = widest.cells
	}
	return l, f.nameColumns(&l, header)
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

// sampleTable settles the remarks and the delimiter, and returns the rows in
// which to look for the header. If it must see more, it returns errNoHeader.
func (f *csvFile) sampleTable(l *layout, start window) ([]record, error) {
	ctx := f.input.ctx
	if f.options.HeaderLine == 0 {
		end, inSight := l.endOfRemarks(ctx, start, f.format)
		if !inSight && f.input.canWidenHead() {
			return nil, errNoHeader
		}
		l.remarksEnd = end
	}
	if l.delimiter == 0 {
		delimiter, sawAll := l.guessDelimiter(ctx, start, f.format)
		if !sawAll && f.input.canWidenHead() {
			return nil, errNoHeader
		}
		l.delimiter = delimiter
		if f.options.HeaderLine == 0 && !f.options.NoHeader {
			l.delimiter = l.delimiterBelowRemarks(ctx, start)
		}
	}
	rows := l.sample(ctx, start, searchRows)
	if len(rows) == 0 {
		return nil, errNoHeader
	}
	return rows, nil
}

// sample returns the first rows that are not blank.
func (l layout) sample(ctx context.Context, start window, most int) (rows []record) {
	for cells := 0; len(rows) < most && cells < searchCells && ctx.Err() == nil; {
		var c chunk
		l.split(&start, &c)
		if c.text == "" {
			break
		}
		if data := l.dataRows(c.records); len(data) > 0 {
			rows = append(rows, data...)
			cells += len(c.cells)
		}
	}
	return rows[:min(len(rows), most)]
}

// delimiters are those that are detected. The first is least likely to be part of a value.
const delimiters = "\t;,|"

// delimiterBelowRemarks corrects a guess that many unmarked remarks have misled.
func (l layout) delimiterBelowRemarks(ctx context.Context, start window) byte {
	guess := l.delimiter
	splitAlike := func(rows []record) int {
		return countRows(rows, func(row record) bool { return len(row.cells) > 1 && len(row.cells) == len(rows[0].cells) })
	}
	if rows := l.sample(ctx, start, searchRows); strings.HasPrefix(start.text, value.IDField+",") || splitAlike(rows) == len(rows) {
		return guess
	}
	for _, l.delimiter = range []byte(delimiters) {
		rows := l.sample(ctx, start, searchRows)
		late := l.findLateHeader(rows)
		if table := rows[late.row:]; late.confidence == certain && isMost(splitAlike(table), len(table)) {
			return l.delimiter
		}
	}
	return guess
}

// guessDelimiter picks the one that splits most rows alike, the first included.
// It also reports whether a whole row was in sight with each of them.
func (l layout) guessDelimiter(ctx context.Context, start window, format string) (best byte, sawAll bool) {
	if strings.HasPrefix(start.text, value.IDField+",") {
		return ',', true
	}
	bestScore := 0.5
	best, sawAll = ',', true
	if format == "tsv" {
		best = '\t'
	}
	l.padded = true
	for _, l.delimiter = range []byte(delimiters) {
		rows := l.sample(ctx, start, sampleRows)
		if len(rows) == 0 {
			sawAll = false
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
	return best, sawAll
}

func isPadded(header record) bool {
	return len(header.cells) > 1 && !slices.ContainsFunc(header.cells[1:], func(c cell) bool {
		return c.quoted || !strings.HasPrefix(c.text, " ")
	})
}

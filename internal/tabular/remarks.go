package tabular

import (
	"context"
	"strings"
)

// isRemark reports whether a line starts as a comment does. A header may start
// so too, with a column called #.
func isRemark(line string) bool {
	for _, mark := range []string{"#", "//", "%", "!", "-- "} {
		if rest, ok := strings.CutPrefix(line, mark); ok {
			return rest == "" || !strings.ContainsAny(rest[:1], ",;|\t") || strings.Trim(rest, ",;|\t") == ""
		}
	}
	return false
}

// cutRemarks consumes the remarks and blank lines that w starts with. It returns
// the window as it was at the last remark, and how many remarks there were.
func cutRemarks(w *window) (last window, count int) {
	for {
		end := strings.IndexAny(w.text, "\r\n")
		if end < 0 {
			return last, count
		}
		switch line := strings.TrimSpace(w.text[:end]); {
		case isRemark(line):
			last = *w
			count++
		case line != "":
			return last, count
		}
		w.text, _ = cutLineEnd(w.text[end:], true)
		w.line++
	}
}

// endOfRemarks returns the last line of the remarks above the table, or 0. It
// reports false if the table is not yet in sight.
func (l layout) endOfRemarks(ctx context.Context, start window, format string) (line int, inSight bool) {
	table := start
	lastRemark, count := cutRemarks(&table)
	if count == 0 {
		return 0, true
	}
	inSight = len(table.text) >= chunkSize/2
	if l.delimiter == 0 {
		l.delimiter, _ = l.guessDelimiter(ctx, table, format)
	}
	rows := l.sample(ctx, table, sampleRows)
	if len(rows) == 0 {
		return 0, inSight
	}
	// A line with as many cells as the table may be its header, or one of its rows.
	fits := func(w window) bool {
		first := l.sample(ctx, w, 1)
		return len(first) > 0 && rows[0].width() <= first[0].width() && first[0].width() <= len(rows[0].cells)
	}
	like := compareFirst(rows)
	prose := strings.HasPrefix(strings.TrimLeft(lastRemark.text, "#/%!-"), " ")
	switch {
	case count == 1 && !prose && like.isData() && strings.IndexByte(start.text[:endOfLine(start.text)], l.delimiter) >= 0:
		return 0, inSight // a header whose last columns have no names
	case !fits(lastRemark):
		return table.line - 1, inSight
	case prose && (like.names > 0 && like.alike == 0 || len(rows[0].cells) == 1 && count > 1 && !like.isData()):
		return table.line - 1, inSight
	case count == 1 || !prose && fits(start):
		return 0, inSight
	}
	return lastRemark.line - 1, inSight
}

package tabular

import (
	"bufio"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/rivo/uniseg"

	"github.com/zdb/zdb/internal/value"
)

const (
	// pageRows is how many rows are laid out together, under one header.
	pageRows = 500
	gap      = "  "
	// narrowest is the width below which text is not cut to make room.
	narrowest = 18

	boldOn, boldOff = "\x1b[1m", "\x1b[22m"
)

// Printable escapes what a terminal would obey or hide: control characters,
// marks that reorder text, and bytes that are not UTF-8.
func Printable(s string) string {
	unsafe := func(r rune) bool {
		return unicode.IsControl(r) || r == utf8.RuneError || r > unicode.MaxLatin1 && unicode.In(r, unicode.Bidi_Control, unicode.Zl, unicode.Zp)
	}
	if !strings.ContainsFunc(s, unsafe) {
		return s
	}
	var b strings.Builder
	for _, r := range s {
		if unsafe(r) && r != utf8.RuneError {
			b.WriteString(strings.Trim(strconv.QuoteRuneToASCII(r), "'"))
		} else {
			b.WriteRune(r)
		}
	}
	return b.String()
}

// span is printable text in one weight.
type span struct {
	text string
	bold bool
}

// label is what one cell of a table shows.
type label []span

func (l label) width() (n int) {
	for _, s := range l {
		n += uniseg.StringWidth(s.text)
	}
	return n
}

// cut shortens the label to a width, between characters as readers see them.
func (l label) cut(width int) label {
	if l.width() <= width {
		return l
	}
	room := width - 1
	for i, s := range l {
		for rest := s.text; rest != ""; {
			_, after, cells, _ := uniseg.FirstGraphemeClusterInString(rest, -1)
			if room -= cells; room < 0 {
				return append(l[:i:i], span{s.text[:len(s.text)-len(rest)], s.bold}, span{text: "…"})
			}
			rest = after
		}
	}
	return l
}

type tableColumn struct {
	cells   []label // the name, then the rows
	width   int
	numbers bool
}

// tableWriter lays documents out for a person at a terminal.
type tableWriter struct {
	out     *bufio.Writer
	style   Style
	page    []value.Object
	written int
}

func (w *tableWriter) Write(doc value.Object) error {
	if w.page = append(w.page, doc); len(w.page) < pageRows {
		return nil
	}
	return w.Flush()
}

func (w *tableWriter) Close() error   { return w.Flush() }
func (w *tableWriter) Abandon() error { return w.Flush() }

func (w *tableWriter) Flush() error {
	if len(w.page) == 0 {
		return nil
	}
	if w.written > 0 {
		fmt.Fprintln(w.out)
	}
	columns := w.columns()
	if len(w.page) == 1 && w.style.Width > 0 && totalWidth(columns) > w.style.Width {
		w.writeFields(columns)
	} else {
		w.writeRows(columns)
	}
	w.written, w.page = w.written+len(w.page), w.page[:0]
	return w.out.Flush()
}

func (w *tableWriter) columns() []tableColumn {
	set := columnSet{paths: w.style.Columns}
	if set.paths == nil {
		for _, doc := range w.page {
			set.add(doc)
		}
	}
	columns := make([]tableColumn, len(set.paths))
	for i, path := range set.paths {
		name := path.Heading()
		c := tableColumn{cells: []label{{{Printable(name), true}}}, numbers: true}
		for row, doc := range w.page {
			v := doc.At(path)
			c.numbers = c.numbers && (v.IsNull() || v.Kind() == value.KindInt || v.Kind() == value.KindFloat)
			c.cells = append(c.cells, w.label(w.written+row, name, plainText(v)))
		}
		for _, cell := range c.cells {
			c.width = max(c.width, cell.width())
		}
		columns[i] = c
	}
	return columns
}

func (w *tableWriter) label(row int, column, text string) (l label) {
	if w.style.Width > 0 && len(w.page) > 1 {
		text = shorten(text, 4*w.style.Width) // more cannot show, and is slow to measure
	}
	at := 0
	if w.style.Emphasis != nil {
		for _, part := range w.style.Emphasis(row, column) {
			if at <= part[0] && part[0] < part[1] && part[1] <= len(text) {
				l = append(l, span{text: Printable(text[at:part[0]])}, span{Printable(text[part[0]:part[1]]), true})
				at = part[1]
			}
		}
	}
	return append(l, span{text: Printable(text[at:])})
}

func totalWidth(columns []tableColumn) int {
	total := -len(gap)
	for _, c := range columns {
		total += c.width + len(gap)
	}
	return total
}

// fit drops the last columns and narrows the widest text until the rest fits.
// A number is never cut short, since it would read as another.
func fit(columns []tableColumn, width int) []tableColumn {
	narrowed := func(count, limit int) []tableColumn {
		shown := slices.Clone(columns[:count])
		for i, c := range shown {
			if !c.numbers {
				shown[i].width = min(c.width, limit)
			}
		}
		return shown
	}
	count := min(len(columns), width)
	for count > 1 && totalWidth(narrowed(count, narrowest)) > width {
		count--
	}
	limit := width
	for limit > narrowest && totalWidth(narrowed(count, limit)) > width {
		limit--
	}
	return narrowed(count, limit)
}

func (w *tableWriter) writeRows(columns []tableColumn) {
	shown := columns
	if w.style.Width > 0 {
		shown = fit(columns, w.style.Width)
	}
	for row := range len(w.page) + 1 {
		var line label
		for _, c := range shown {
			cell := c.cells[row].cut(c.width)
			padding := label{{text: strings.Repeat(" ", max(0, c.width-cell.width()))}}
			if c.numbers {
				cell, padding = padding, cell
			}
			line = slices.Concat(line, cell, padding, label{{text: gap}})
		}
		w.writeLine(line)
	}
	if hidden := columns[len(shown):]; len(hidden) > 0 {
		names := make([]string, len(hidden))
		for i, c := range hidden {
			names[i] = c.cells[0][0].text
		}
		note := fmt.Sprintf("(%d more, see --fields or --format: %s)", len(hidden), strings.Join(names, ", "))
		w.writeLine(label{{text: note}}.cut(w.style.Width))
	}
}

// writeFields shows one wide document in full, a field a line.
func (w *tableWriter) writeFields(columns []tableColumn) {
	width := 0
	for _, c := range columns {
		width = max(width, c.cells[0].width())
	}
	for _, c := range columns {
		padding := label{{text: strings.Repeat(" ", width-c.cells[0].width()) + gap}}
		w.writeLine(slices.Concat(c.cells[0], padding, c.cells[1]))
	}
}

func (w *tableWriter) writeLine(line label) {
	var b strings.Builder
	for _, s := range line {
		if s.bold && w.style.Bold {
			s.text = boldOn + s.text + boldOff
		}
		b.WriteString(s.text)
	}
	fmt.Fprintln(w.out, strings.TrimRight(b.String(), " "))
}

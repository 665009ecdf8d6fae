package tabular

import (
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/zdb/zdb/internal/xlsx"
)

// syntax is how a CSV file marks its cells. encoding/csv will not do: it
// rewrites line ends inside cells, knows no lone CR, and forgets the quotes.
type syntax struct {
	delimiter  byte
	remarksEnd int // up to this line, the text is not split at all
	noQuotes   bool
	backslash  bool // inside quotes, \" is a quote and \\ a backslash
	copyText   bool // the file is PostgreSQL's COPY text
	padded     bool // a space follows each delimiter and is not part of the cell
}

type cell struct {
	text     string
	quoted   bool
	objectID bool      // the text is the digits of one
	kind     xlsx.Kind // text, but in a workbook
}

func (c cell) blank() bool { return trimSpace(c.text) == "" }

// record is a row of cells, or the reason why it could not be split.
type record struct {
	line, lastLine int
	text           string // as the file has it, without the line end
	cells          []cell
	err            error
}

// width counts cells up to the last that is not blank.
func (r record) width() int {
	n := len(r.cells)
	for n > 0 && r.cells[n-1].blank() {
		n--
	}
	return n
}

func (r record) filled() (n int) {
	for _, c := range r.cells {
		if !c.blank() {
			n++
		}
	}
	return n
}

// trimmed returns the text of a cell that the row may not have.
func (r record) trimmed(column int) string {
	if column >= len(r.cells) {
		return ""
	}
	return trimSpace(r.cells[column].text)
}

func (r record) blank() bool { return r.err == nil && r.width() == 0 }

// chunk is a run of whole records and the text that they were cut from.
type chunk struct {
	text    string
	line    int
	records []record
	cells   []cell
}

func (c *chunk) reset() {
	// Cells that are left over would keep the text of earlier rows alive.
	clear(c.records)
	clear(c.cells)
	*c = chunk{records: c.records[:0], cells: c.cells[:0]}
}

func (c *chunk) bulky() bool { return len(c.text) > bulkySize }

var (
	errIncomplete     = errors.New("the row goes on")
	errTooWide        = fmt.Errorf("the row has more than the %d columns that a table may have", maxColumns)
	errOpenQuote      = errors.New(`a cell's opening quote is never closed; if quotes are ordinary characters in this file, pass --no-quotes`)
	errAfterQuote     = errors.New(`text follows a cell's closing quote; write a quote inside quotes as "", or pass --no-quotes if quotes are ordinary characters in this file`)
	errBackslashQuote = errors.New(`a quote is escaped with a backslash, as \", where CSV has ""; pass --dialect backslash`)
)

// quoteError prefers the likelier cause of a fault in a quoted cell.
func (x syntax) quoteError(err error, cell string) error {
	if !x.backslash && strings.Contains(cell, `\"`) {
		return errBackslashQuote
	}
	return err
}

// read fills c with the next records of w, or returns io.EOF.
func (x syntax) read(w *window, c *chunk) error {
	for {
		if w.final && w.text == "" {
			return io.EOF
		}
		x.split(w, c)
		if c.text != "" {
			return nil
		}
		err := w.extend()
		if errors.Is(err, errLongRow) {
			return badRow(w.line, fmt.Errorf("%w; look for a quote that is never closed", err))
		}
		if err != nil {
			return err
		}
	}
}

// split moves whole records of w to c. It stops after a step, since the window
// that held one long row may go on with millions of short ones.
func (x syntax) split(w *window, c *chunk) {
	c.reset()
	c.line = w.line
	var ends [256]bool
	ends[x.delimiter], ends['\n'], ends['\r'] = true, true, true
	text := w.text
	for w.text != "" && len(text)-len(w.text) < stepSize {
		// Empty lines are rows only in COPY text.
		if w.text[0] == '\n' && !x.copyText {
			w.text = w.text[1:]
			w.line++
			continue
		}
		first := len(c.cells)
		var end, lines int
		var err error
		if w.line > x.remarksEnd {
			end, lines, err = x.cutCells(w.text, w.final, &ends, c)
		}
		if errors.Is(err, errIncomplete) {
			break
		}
		// After a fault, resume on the next line, so that one stray quote costs one row.
		if err != nil || w.line <= x.remarksEnd {
			c.cells = c.cells[:first]
			end = endOfLine(w.text)
		}
		rest, ok := cutLineEnd(w.text[end:], w.final)
		if !ok {
			break
		}
		c.records = append(c.records, record{line: w.line, lastLine: w.line + lines, text: w.text[:end], cells: c.cells[first:], err: err})
		w.text, w.line = rest, w.line+lines+1
	}
	c.text = text[:len(text)-len(w.text)]
}

func endOfLine(s string) int {
	if end := strings.IndexAny(s, "\r\n"); end >= 0 {
		return end
	}
	return len(s)
}

// cutLineEnd drops the line end that s starts with, if all of it is in sight.
func cutLineEnd(s string, final bool) (rest string, ok bool) {
	switch {
	case s == "" || s == "\r":
		return "", final
	case strings.HasPrefix(s, "\r\n"):
		return s[2:], true
	}
	return s[1:], true
}

// cutCells appends the cells of the record that s starts with to c. It returns
// where they end, and how many line ends lie inside them.
func (x syntax) cutCells(s string, final bool, ends *[256]bool, c *chunk) (at, lines int, err error) {
	if x.copyText {
		return x.cutCopyCells(s, final, ends, c)
	}
	for range maxColumns {
		if x.padded {
			at = x.skipSpaces(s, at)
		}
		start := at
		if at < len(s) && s[at] == '"' && !x.noQuotes {
			text, size := x.cutQuoted(s[at:])
			switch at = x.skipSpaces(s, at+size); {
			case size == 0 && final:
				return 0, 0, x.quoteError(errOpenQuote, s[start:])
			case size == 0:
				return 0, 0, errIncomplete
			case at < len(s) && !ends[s[at]]:
				return 0, 0, x.quoteError(errAfterQuote, s[start:at])
			}
			lines += countLines(text)
			c.cells = append(c.cells, cell{text: text, quoted: true})
		} else {
			for at < len(s) && !ends[s[at]] {
				at++
			}
			c.cells = append(c.cells, cell{text: s[start:at]})
		}
		if at == len(s) || s[at] != x.delimiter {
			return at, lines, nil
		}
		at++
	}
	return 0, 0, errTooWide
}

func (x syntax) skipSpaces(s string, at int) int {
	for at < len(s) && s[at] == ' ' && x.delimiter != ' ' {
		at++
	}
	return at
}

// cutQuoted returns the content and the size of the quoted cell that s starts
// with. The size is 0 if the quote is not closed.
func (x syntax) cutQuoted(s string) (content string, size int) {
	if x.backslash {
		return cutBackslashQuoted(s)
	}
	doubled := 0
	for at := 1; ; {
		next := strings.IndexByte(s[at:], '"')
		if next < 0 {
			return "", 0
		}
		at += next
		for strings.HasPrefix(s[at:], `""`) {
			at += 2
			doubled++
		}
		if at < len(s) && s[at] == '"' {
			return undouble(s[1:at], doubled), at + 1
		}
	}
}

// undouble is several times as fast as strings.ReplaceAll on a cell full of quotes.
func undouble(text string, doubled int) string {
	if doubled == 0 {
		return text
	}
	var single strings.Builder
	single.Grow(len(text) - doubled)
	for at := 0; at < len(text); at++ {
		single.WriteByte(text[at])
		if text[at] == '"' {
			at++
		}
	}
	return single.String()
}

var backslashEscapes = strings.NewReplacer(`\"`, `"`, `\\`, `\`, `""`, `"`)

func cutBackslashQuoted(s string) (content string, size int) {
	for at := 1; at < len(s); at++ {
		switch {
		case s[at] == '\\', strings.HasPrefix(s[at:], `""`):
			at++
		case s[at] == '"':
			return backslashEscapes.Replace(s[1:at]), at + 1
		}
	}
	return "", 0
}

// trimSpace is strings.TrimSpace with a shortcut for most cells.
func trimSpace(s string) string {
	if s == "" || s[0]-'!' <= '~'-'!' && s[len(s)-1]-'!' <= '~'-'!' {
		return s
	}
	return strings.TrimSpace(s)
}

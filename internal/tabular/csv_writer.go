package tabular

import (
	"bufio"
	"errors"
	"io"
	"strings"

	"github.com/zdb/zdb/internal/spill"
	"github.com/zdb/zdb/internal/value"
)

// csvWriter writes RFC 4180 with bare line feeds. Unless its columns are fixed
// it must see every document before it can write the header, and holds them
// in sealed temporary storage until then.
type csvWriter struct {
	out     *bufio.Writer
	columns columnSet
	held    *spill.Spool // JSON Lines
	line    []byte
	rows    int
}

func newCSVWriter(out *bufio.Writer, columns []value.Path) *csvWriter {
	w := &csvWriter{out: out, columns: columnSet{paths: columns}}
	if columns == nil {
		w.held = spill.NewSpool(spoolMemory)
	} else {
		w.writeHeader()
	}
	return w
}

func (w *csvWriter) Write(doc value.Object) error {
	if w.rows++; w.held == nil {
		return w.writeRow(doc.At)
	}
	w.columns.add(doc)
	w.line = append(value.AppendJSON(w.line[:0], doc.Value()), '\n')
	_, err := w.held.Write(w.line)
	return err
}

func (w *csvWriter) Flush() error { return w.out.Flush() }

func (w *csvWriter) Close() error {
	if w.held == nil {
		return w.Flush()
	}
	return errors.Join(w.writeHeld(), w.held.Close())
}

func (w *csvWriter) Abandon() error {
	if w.held != nil {
		return w.held.Close()
	}
	if w.rows == 0 {
		return nil // not even the header
	}
	return w.Flush()
}

func (w *csvWriter) writeHeld() error {
	if len(w.columns.paths) == 0 {
		return nil
	}
	w.writeHeader()
	for lines := bufio.NewReader(w.held.Reader()); ; {
		line, err := lines.ReadBytes('\n')
		if errors.Is(err, io.EOF) {
			return w.Flush()
		}
		if err != nil {
			return err
		}
		doc, err := value.ParseJSONObject(line)
		if err != nil {
			return err
		}
		if err := w.writeRow(doc.At); err != nil {
			return err
		}
	}
}

// A bufio.Writer keeps its first error for the next write.
func (w *csvWriter) writeHeader() {
	_ = w.writeRow(func(column value.Path) value.Value { return value.Text(strings.Join(column, ".")) })
}

func (w *csvWriter) writeRow(at func(column value.Path) value.Value) error {
	w.line = w.line[:0]
	for i, column := range w.columns.paths {
		if i > 0 {
			w.line = append(w.line, ',')
		}
		w.line = appendCell(w.line, at(column))
	}
	w.line = append(w.line, '\n')
	_, err := w.out.Write(w.line)
	return err
}

// appendCell quotes text that would otherwise come back as another type.
// Semicolons and tabs are quoted for the spreadsheets that split cells at them.
func appendCell(dst []byte, v value.Value) []byte {
	text, quote := plainText(v), false
	switch v.Kind() {
	case value.KindBytes:
		text = v.String()
	case value.KindText:
		quote = text == "" || text != trimSpace(text) || looksTyped(text) || strings.EqualFold(text, "true") || strings.EqualFold(text, "false")
		text = guardFormula(text)
	}
	if !quote && !strings.ContainsAny(text, "\",;|\t\r\n") {
		return append(dst, text...)
	}
	return append(append(append(dst, '"'), strings.ReplaceAll(text, `"`, `""`)...), '"')
}

// guardFormula puts an apostrophe before text that a spreadsheet would run. It
// also does so if apostrophes come first, so that it can be undone.
func guardFormula(text string) string {
	rest := strings.TrimLeft(text, "' \n")
	for _, start := range []string{"=", "+", "-", "@", "\t", "\r", "＝", "＋", "－", "＠"} {
		if strings.HasPrefix(rest, start) {
			return "'" + text
		}
	}
	return text
}

func unguardFormula(text string) string {
	if bare, ok := strings.CutPrefix(text, "'"); ok && guardFormula(bare) == text {
		return bare
	}
	return text
}

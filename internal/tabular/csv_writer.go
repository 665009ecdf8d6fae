package tabular

import (
	"bufio"
	"context"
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
	// terminal is set if control characters must be escaped.
	terminal bool
	// kinds tells what each field has held, if documents are held.
	kinds map[string]kinds
}

func newCSVWriter(out *bufio.Writer, style Style) *csvWriter {
	w := &csvWriter{out: out, columns: columnSet{paths: style.Columns}, terminal: style.Width > 0}
	if style.Columns == nil {
		w.held, w.kinds = spill.NewSpool(spoolMemory), map[string]kinds{}
	} else {
		w.writeHeader()
	}
	return w
}

func (w *csvWriter) Write(doc value.Object) error {
	if w.rows++; w.held == nil {
		return w.writeRow(doc, nil)
	}
	w.columns.add(doc)
	for _, field := range doc {
		if seen := w.kinds[field.Name]; seen&(1<<field.Value.Kind()) == 0 {
			seen.add(field.Value.Kind())
			w.kinds[field.Name] = seen
		}
	}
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
	var explicit []bool
	if w.columns.paths[0].IsID() {
		for _, column := range w.columns.paths {
			seen := w.kinds[column.Steps[0].Name]
			explicit = append(explicit, seen.mixed() || seen == 1<<value.KindNull)
		}
	}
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
		if err := w.writeRow(doc, explicit); err != nil {
			return err
		}
	}
}

// A bufio.Writer keeps its first error for the next write.
func (w *csvWriter) writeHeader() {
	w.line = w.line[:0]
	for _, column := range w.columns.paths {
		w.appendCell(value.Text(column.Heading()), false)
	}
	_ = w.endLine()
}

// In an explicit column, which has several kinds of values, all text is quoted
// and null is spelled out.
func (w *csvWriter) writeRow(doc value.Object, explicit []bool) error {
	w.line = w.line[:0]
	for i, column := range w.columns.paths {
		v, present := doc.Lookup(column)
		w.appendCell(v, present && explicit != nil && explicit[i])
	}
	return w.endLine()
}

func (w *csvWriter) endLine() error {
	_, err := w.out.Write(append(w.line[:max(0, len(w.line)-len(","))], '\n'))
	return err
}

// appendCell quotes text that would otherwise come back as another type.
// Semicolons and tabs are quoted for the spreadsheets that split cells at them.
func (w *csvWriter) appendCell(v value.Value, explicit bool) {
	text, quote := plainText(v), false
	switch kind := v.Kind(); {
	case kind == value.KindBytes, kind == value.KindNull && explicit:
		text = v.String()
	case kind == value.KindText:
		quote = explicit || passesForOther(text)
		text = guard(context.Background(), text)
	}
	if w.terminal {
		text = Printable(text)
	}
	if quote || strings.ContainsAny(text, quotedBytes) {
		text = `"` + strings.ReplaceAll(text, `"`, `""`) + `"`
	}
	w.line = append(append(w.line, text...), ',')
}

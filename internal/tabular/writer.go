package tabular

import (
	"bufio"
	"bytes"
	"encoding/base64"
	"io"
	"time"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/value"
)

// Writer writes documents in one format.
type Writer interface {
	// Write may keep doc until the next Flush or Close.
	Write(doc value.Object) error
	// Flush passes on what can be written so far.
	Flush() error
	// Close finishes the output. It does not close the destination.
	Close() error
	// Abandon is Close for output that is incomplete, and must not look whole.
	Abandon() error
}

// Style is how a Writer lays its output out.
type Style struct {
	// Columns fixes the columns of CSV or a table. By default they are the
	// documents' top-level fields, in the order in which they first appear.
	Columns []value.Path
	// Width is that of the terminal, or 0 if the output goes elsewhere. A table is
	// cut to it, and CSV escapes control characters.
	Width int
	// Bold allows a table to use bold type.
	Bold bool
	// Export keeps JSON from being read back as MongoDB's Extended JSON.
	Export bool
	// Emphasis returns the parts of a table's cell to set in bold, as pairs of
	// byte offsets in ascending order. row counts the documents from 0.
	Emphasis func(row int, column string) [][2]int
}

// NewWriter returns a writer of table, jsonl, json or csv.
func NewWriter(w io.Writer, format string, style Style) (Writer, error) {
	out := bufio.NewWriterSize(w, 64<<10)
	switch format {
	case "table":
		return &tableWriter{out: out, style: style}, nil
	case "jsonl", "json":
		return &jsonWriter{Writer: out, array: format == "json", export: style.Export}, nil
	case "csv":
		return newCSVWriter(out, style), nil
	}
	return nil, fault.Invalid.Errorf("unknown format %q; use table, jsonl, json or csv", format)
}

type jsonWriter struct {
	*bufio.Writer
	array, started bool
	export         bool
	line           []byte
}

func (w *jsonWriter) Write(doc value.Object) error {
	w.line = w.line[:0]
	switch {
	case w.array && w.started:
		w.line = append(w.line, ",\n"...)
	case w.array:
		w.line = append(w.line, "[\n"...)
	}
	w.started = true
	start := len(w.line)
	w.line = value.AppendJSON(w.line, doc.Value())
	if text := w.line[start:]; w.export && bytes.Contains(text, []byte(`{"$`)) && hasMongoWrapper(doc.Value()) && !isOwnJSON(string(text)) {
		w.line = appendUnmistakable(w.line[:start], doc.Value())
	}
	if !w.array {
		w.line = append(w.line, '\n')
	}
	_, err := w.Writer.Write(w.line)
	return err
}

func (w *jsonWriter) Abandon() error { return w.Flush() }

// A bufio.Writer keeps its first error for Flush.
func (w *jsonWriter) Close() error {
	switch {
	case w.array && w.started:
		_, _ = w.WriteString("\n]\n")
	case w.array:
		_, _ = w.WriteString("[]\n")
	}
	return w.Flush()
}

// plainText returns a value as people write it: text without quotes, a date
// without a time of day, null as nothing.
func plainText(v value.Value) string {
	switch v.Kind() {
	case value.KindNull:
		return ""
	case value.KindText:
		return v.Text()
	case value.KindBytes:
		return base64.StdEncoding.EncodeToString(v.Bytes())
	case value.KindTime:
		t := v.Time()
		if t.Location() == time.UTC && t.Equal(t.Truncate(24*time.Hour)) {
			return t.Format(time.DateOnly)
		}
		return t.Format(time.RFC3339Nano)
	}
	return v.String()
}

// columnSet collects the top-level fields of documents in their order.
type columnSet struct {
	paths []value.Path
	seen  map[string]bool
}

func (s *columnSet) add(doc value.Object) {
	if s.seen == nil {
		s.seen = map[string]bool{}
	}
	for _, field := range doc {
		if !s.seen[field.Name] {
			s.seen[field.Name], s.paths = true, append(s.paths, value.NewPath(field.Name))
		}
	}
}

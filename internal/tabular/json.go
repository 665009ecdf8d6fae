package tabular

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/zdb/zdb/internal/value"
)

const jsonSpace = " \t\r\n"

// jsonFile cuts JSON into documents: one a line, the members of an array, or
// objects that follow each other, as jq prints them.
type jsonFile struct {
	window
	input *input
	lines bool
	// In an array:
	open, needComma bool

	idPath  value.Path
	readers []cellReader // for the fields whose type the user chose
	met     []bool       // by reader: some document has had its field
	parser  *documentParser
}

func (r *Reader) openJSON(format string) error {
	f := &jsonFile{window: window{source: r.input, line: r.input.line}, input: r.input, parser: newDocumentParser()}
	f.lines = isJSONLines(r.input.head, format)

	// The options are matched against the fields of the first documents.
	var first batch
	err := f.read(&first)
	if err != nil && !errors.Is(err, io.EOF) {
		return err
	}
	seen := map[string]bool{}
	for _, row := range first.rows {
		for _, field := range row.Doc {
			if !seen[field.Name] {
				seen[field.Name], r.names = true, append(r.names, field.Name)
			}
		}
	}
	if err := f.configure(r); err != nil {
		return err
	}
	if len(first.rows) == 1 && f.final && f.text == "" && !strings.HasPrefix(strings.TrimSpace(r.input.head), "[") {
		r.noteEnvelope(first.rows[0].Doc)
	}
	r.fill = func(b *batch) error {
		*b, first = first, batch{}
		if len(b.rows) == 0 {
			if err := f.read(b); err != nil {
				if errors.Is(err, io.EOF) {
					f.noteOutcome(r)
				}
				return err
			}
		}
		for i := range b.rows {
			if row := &b.rows[i]; row.Err == nil {
				row.Doc, row.Err = f.finish(row.Doc)
			}
		}
		return nil
	}
	return nil
}

func (f *jsonFile) noteOutcome(r *Reader) {
	f.parser.noteOutcome(r)
	for i, reader := range f.readers {
		if !f.met[i] {
			r.notef("--type has no effect on %q, as no document has that field", reader.Name)
		}
	}
}

func (r *Reader) noteEnvelope(doc value.Object) {
	for _, field := range doc {
		if items := field.Value.Items(); len(items) > 1 && items[0].Kind() == value.KindObject {
			r.notef("the file is one document; to import the objects in its field %q instead, pipe it through jq '.[%[1]q]'", field.Name)
			return
		}
	}
}

// isJSONLines reports whether each line stands alone, so that a bad one does
// not take those after it along.
func isJSONLines(head, format string) bool {
	head = strings.TrimLeft(head, jsonSpace)
	end := strings.IndexAny(head, "\r\n")
	if strings.HasPrefix(head, "[") {
		return false
	}
	if end < 0 {
		return format == "jsonl"
	}
	first, next := strings.TrimSpace(head[:end]), strings.TrimLeft(head[end:], "\r\n")
	return endOfValue(first) == len(first) || strings.HasPrefix(next, "{") || format == "jsonl" && first != "{"
}

func (f *jsonFile) configure(r *Reader) (err error) {
	if id := r.options.ID; id != "" {
		if f.idPath, err = r.Field(value.NewPath(strings.Split(id, ".")...)); err != nil {
			return err
		}
	}
	for name, forced := range r.options.Types {
		if match, ok := matchName(r.names, name); ok {
			name = match
		}
		reader := cellReader{ctx: r.input.ctx, Column: Column{Name: name, Type: forced}, mark: r.options.Decimal, order: r.options.Dates}
		if reader.mark == 0 {
			reader.mark = '.'
		}
		f.readers, f.met = append(f.readers, reader), append(f.met, false)
	}
	return nil
}

// read appends the next documents to b, or returns io.EOF.
func (f *jsonFile) read(b *batch) error {
	for len(b.rows) == 0 {
		if f.final && f.text == "" {
			if f.open {
				return badRow(f.line, errors.New("the array is never closed; the file may be cut short"))
			}
			return io.EOF
		}
		if err := f.extend(); errors.Is(err, errLongRow) {
			return badRow(f.line, err)
		} else if err != nil {
			return err
		}
		for {
			line, text, err := f.next()
			if err == nil {
				err = f.input.checkEncoding(text, line)
			}
			if err != nil {
				return err
			}
			if text == "" {
				break
			}
			doc, err := f.parser.parse(f.input.ctx, line, text)
			b.rows = append(b.rows, Row{Line: line, Doc: doc, Err: err})
			b.size += len(text)
		}
	}
	return nil
}

func (f *jsonFile) consume(n int) string {
	text := f.text[:n]
	f.text, f.line = f.text[n:], f.line+countLines(text)
	return text
}

// next returns the text of the next document, or none if it is not all in sight.
func (f *jsonFile) next() (line int, text string, err error) {
	for {
		rest := strings.TrimLeft(f.text, jsonSpace)
		if rest == "" && !f.final {
			return 0, "", nil // left in place, as a CR may be half of a line end
		}
		if f.consume(len(f.text) - len(rest)); rest == "" {
			return 0, "", nil
		}
		switch c := rest[0]; {
		case f.lines:
			return f.take(strings.IndexAny(rest, "\r\n"))
		case c == '[' && !f.open:
			f.open = true
		case c == ']' && f.open:
			f.open, f.needComma = false, false
		case c == ',' && f.needComma:
			f.needComma = false
		case f.needComma:
			return 0, "", badRow(f.line, fmt.Errorf("expected a comma or ] after a document, found %q", shorten(rest, 20)))
		default:
			line, text, err = f.take(endOfValue(rest))
			f.needComma = f.open && text != ""
			return line, text, err
		}
		f.consume(1)
	}
}

// take consumes the text up to end, where -1 is the end of the file.
func (f *jsonFile) take(end int) (line int, text string, err error) {
	if end < 0 && f.final {
		end = len(f.text)
	}
	line = f.line
	return line, f.consume(max(end, 0)), nil
}

// endOfValue returns the length of the JSON value that s starts with, or -1.
// It only matches brackets and quotes; the parser judges the rest.
func endOfValue(s string) int {
	depth, inString := 0, false
	for i := 0; i < len(s); i++ {
		switch c := s[i]; {
		case inString && c == '\\':
			i++
		case c == '"':
			inString = !inString
		case inString:
		case c == '{' || c == '[':
			depth++
		case depth == 0 && i > 0 && (c == ',' || c == ']' || c == '\n'):
			return i
		case c == '}' || c == ']':
			if depth--; depth <= 0 {
				return i + 1
			}
		}
	}
	return -1
}

// finish applies the types and the id that the user chose.
func (f *jsonFile) finish(doc value.Object) (_ value.Object, err error) {
	for n, reader := range f.readers {
		i := slices.IndexFunc(doc, func(field value.Field) bool { return field.Name == reader.Name })
		if f.met[n] = f.met[n] || i >= 0; i < 0 || doc[i].Value.IsNull() {
			continue
		}
		if doc[i].Value.Kind() != value.KindText {
			reader.mark = '.'
		}
		if doc[i].Value, err = reader.read(cell{text: plainText(doc[i].Value)}); err != nil {
			return nil, err
		}
	}
	own, _ := doc.Get(value.IDField)
	if f.idPath.IsZero() {
		if own.IsNull() {
			return doc, nil
		}
		return doc, value.ValidateID(own)
	}
	id, err := idFrom(f.idPath.Heading(), doc.At(f.idPath), own)
	if err != nil {
		return nil, err
	}
	return slices.Insert(doc.Without(value.IDPath), 0, value.Field{Name: value.IDField, Value: id}), nil
}

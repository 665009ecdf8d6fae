package tabular

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/zdb/zdb/internal/value"
)

// spoolMemory is how much of a file or of a result stays off the disk.
const spoolMemory = 4 << 20

// table reads a CSV file or a sheet twice: to choose the types, then to make documents.
type table struct {
	layout
	ctx      context.Context
	options  *Options
	surveys  []survey
	readers  []cellReader
	idColumn int  // the source of _id, or -1
	ownID    int  // the column that is named _id, or -1
	hasJSON  bool // some cells may be parsed as JSON
}

// source fills a chunk with the next records, or returns io.EOF.
type source func(*chunk) error

// openTable reads first to its end, and then starts again. inspect gets each
// chunk of the first pass, on the core that does not parse.
func (r *Reader) openTable(l layout, first source, inspect func(*chunk) error, again func() source) error {
	t := &table{layout: l, ctx: r.input.ctx, options: &r.options}
	r.names = t.names
	if err := t.planSurveys(); err != nil {
		return err
	}
	if err := r.survey(t, first, inspect); err != nil {
		return err
	}
	if err := r.chooseTypes(t); err != nil {
		return err
	}
	read := again()
	var c chunk
	r.fill = func(b *batch) error {
		if err := read(&c); err != nil {
			return err
		}
		b.size = len(c.text)
		b.fields = slices.Grow(b.fields, len(c.cells)+len(c.records))
		for _, row := range c.records {
			if t.isData(row) {
				doc, err := t.document(row, b.fields[len(b.fields):])
				b.fields = b.fields[:len(b.fields)+len(doc)]
				b.rows = append(b.rows, Row{Line: row.line, Doc: slices.Clip(doc), Err: err})
			}
		}
		return nil
	}
	return nil
}

// planSurveys finds the columns that the options name.
func (t *table) planSurveys() (err error) {
	find := func(name string) (int, error) {
		match, ok := matchName(t.names, name)
		if !ok {
			return 0, noColumn(name, t.names)
		}
		return slices.Index(t.names, match), nil
	}
	t.hasJSON = t.exported
	t.surveys = make([]survey, len(t.names))
	for i := range t.surveys {
		t.surveys[i] = survey{possible: anyReading, exported: t.exported, exact: t.exported, sheet: t.sheet, textOnly: t.sheet, copyText: t.copyText}
		if t.declaredText != nil && t.declaredText[i] {
			t.surveys[i].forced = Text
		}
	}
	for name, forced := range t.options.Types {
		i, err := find(name)
		if err != nil {
			return err
		}
		t.surveys[i].forced = forced
		t.hasJSON = t.hasJSON || forced == JSON
	}
	t.ownID = slices.Index(t.names, value.IDField)
	if t.idColumn = t.ownID; t.options.ID != "" {
		t.idColumn, err = find(t.options.ID)
	}
	return err
}

// check refuses a row that does not have the table's shape.
func (t *table) check(row record) error {
	switch {
	case t.hasJSON && jsonMemory(row) > maxValuesSize:
		return errManyValues
	case t.sheet:
		return t.checkCells(row)
	case row.err != nil:
		return row.err
	case len(row.cells) < t.named && !t.options.ShortRows, row.width() > len(t.names):
		return fmt.Errorf("the table has %d columns, but this row has %d%s", t.named, len(row.cells), t.explainWidth(row))
	}
	return nil
}

// explainWidth guesses why a row has too few or too many cells, as the end of a message.
func (t *table) explainWidth(row record) string {
	switch {
	case !t.noQuotes && !t.backslash && strings.Contains(row.text, `\"`):
		return `; if the file escapes a quote with a backslash, as \", pass --dialect backslash`
	case row.lastLine > row.line && !t.noQuotes:
		return fmt.Sprintf("; a cell in quotes runs on to line %d, so if quotes are ordinary characters in this file, pass --no-quotes", row.lastLine)
	case t.named == 1:
		return fmt.Sprintf("; if it is the header, pass --header-line %d", row.line)
	case len(row.cells) < t.named:
		return "; if it only lacks empty cells at its end, pass --short-rows"
	}
	return ""
}

// jsonMemory estimates the memory of a row whose cells are parsed as JSON if they look like it.
func jsonMemory(row record) (size int64) {
	for _, c := range row.cells {
		size += int64(len(c.text))
		if text := trimSpace(c.text); strings.HasPrefix(text, "[") || strings.HasPrefix(text, "{") {
			size += value.JSONMemory(text)
		}
	}
	return size
}

// content returns what a cell holds, or false if its field is absent.
func (t *table) content(c cell) (cell, bool) {
	if c.quoted && t.exported {
		return c, true
	}
	if digits, ok := cutObjectID(c.text); ok && t.objectIDs {
		return cell{text: digits, quoted: true, objectID: true}, true
	}
	trimmed := trimSpace(c.text)
	if t.options.Trim && !c.quoted {
		c.text = trimmed
	}
	return c, (trimmed != "" || c.quoted && (c.text != "" || t.copyText)) && !slices.Contains(t.options.Null, trimmed)
}

// survey is the first pass.
func (r *Reader) survey(t *table, read source, inspect func(*chunk) error) error {
	surveys := t.surveys
	var last example
	var run delimitedRun
	misread := false
	interrupt := func() {
		if !misread { // or the input is needed again
			r.input.stop()
		}
	}
	for c, err := range ahead(read, interrupt) {
		if err == nil {
			err = cmp.Or(r.input.ctx.Err(), inspect(c))
			misread = errors.As(err, new(misreadError))
		}
		if err != nil {
			return err
		}
		for _, row := range c.records {
			if !t.isData(row) {
				continue
			}
			r.Count++
			if err := t.check(row); err != nil {
				if t.options.SkipBadRows {
					continue
				}
				return notSkipped(row.line, err)
			}
			for i, c := range row.cells[:min(len(row.cells), len(surveys))] {
				if c, ok := t.content(c); ok {
					surveys[i].add(t.ctx, row.line, c)
				}
			}
			last = example{row.line, row.cells[0].text}
			if t.guessed && len(t.names) == 1 {
				run.add(row)
			}
		}
		r.reportProgress()
	}
	run.note(r)
	if word := strings.ToLower(strings.Trim(last.text, " :")); slices.Contains([]string{"total", "totals", "grand total", "sum"}, word) {
		r.notef("line %d looks like a row of totals, and is read as a document like the others", last.line)
	}
	return nil
}

func (r *Reader) chooseTypes(t *table) error {
	surveys := t.surveys
	file := convention{chosen: t.options.Decimal, semicolons: t.delimiter == ';', point: t.copyText}
	for i := range surveys {
		if surveys[i].cells > 0 && surveys[i].forced != Text {
			file.learn(&surveys[i])
		}
	}
	for i, name := range t.names {
		reader, err := surveys[i].choose(name, file, t.options.Dates)
		if err != nil {
			return err
		}
		reader.ctx = t.ctx
		if s := &surveys[i]; reader.Type == Float && s.losesZeros() {
			r.notef("line %d holds %q as text, which is read as a number like the rest of its column; --type %q keeps it", s.zeroEnded.line, s.zeroEnded.text, name+"=text")
		}
		if i == t.ownID && reader.Type != Int && reader.Type != mixed {
			reader.Type, reader.exact = Text, false
		}
		if t.readers = append(t.readers, reader); !t.unnamed[i] || surveys[i].cells > 0 {
			r.Columns = append(r.Columns, reader.Column)
		}
	}
	return nil
}

// document appends a row's fields to doc, the id first.
func (t *table) document(row record, doc value.Object) (value.Object, error) {
	if err := t.check(row); err != nil {
		return nil, err
	}
	if t.idColumn >= 0 {
		doc = append(doc, value.Field{Name: value.IDField})
	}
	var id, own value.Value
	for i, c := range row.cells[:min(len(row.cells), len(t.readers))] {
		c, ok := t.content(c)
		if !ok {
			continue
		}
		reader := &t.readers[i]
		if !t.exported && i != t.idColumn && i != t.ownID && reader.readPlain(&doc, c.text) {
			continue
		}
		var v value.Value
		if reader.exact {
			v, _ = exportedValue(t.ctx, c)
		}
		if t.exported {
			c.text = unguard(t.ctx, c.text)
		}
		if !reader.exact {
			var err error
			if v, err = reader.read(c); err != nil {
				return nil, err
			}
		}
		if i == t.idColumn {
			if id = v; !v.IsNull() && v.Kind() != value.KindInt && v.Kind() != value.KindFloat {
				id = value.Text(c.text)
			}
		}
		if i == t.ownID {
			own = v
		} else {
			doc = append(doc, value.Field{Name: reader.Name, Value: v})
		}
	}
	switch {
	case t.idColumn < 0:
		return doc, nil
	case id.IsNull() && t.options.ID == "":
		return slices.Delete(doc, 0, 1), nil
	}
	id, err := idFrom(t.names[t.idColumn], id, own)
	if err != nil {
		return nil, err
	}
	doc[0].Value = id
	return doc, nil
}

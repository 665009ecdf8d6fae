package tabular

import (
	"io"
	"slices"
	"strings"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/spill"
	"github.com/zdb/zdb/internal/value"
)

// spoolMemory is how much of a file or of a result stays off the disk.
const spoolMemory = 16 << 20

// table reads a CSV file twice: to choose the types, then to make documents.
type table struct {
	layout
	options  *Options
	readers  []cellReader
	idColumn int // the source of _id, or -1
	ownID    int // the column that is named _id, or -1
}

func (r *Reader) openCSV(format string) (err error) {
	if d := r.options.Delimiter; d == '"' || d == '\n' || d == '\r' || d > '~' {
		return fault.Invalid.Errorf("%q cannot be a delimiter", d)
	}
	// Whole lines only, or the last character could be cut in two.
	if err := r.input.checkEncoding(r.input.head[:strings.LastIndexAny(r.input.head, "\r\n")+1], 1); err != nil {
		return err
	}
	t := &table{options: &r.options}
	if t.layout, err = r.findLayout(format); err != nil {
		return err
	}
	r.names = t.names
	surveys, err := t.planSurveys()
	if err != nil {
		return err
	}
	spool := spill.NewSpool(spoolMemory)
	r.cleanup = spool.Close
	if err := r.surveyCSV(t, surveys, spool); err != nil {
		return err
	}
	if err := r.chooseTypes(t, surveys); err != nil {
		return err
	}
	text := &window{source: spool.Reader(), line: 1}
	var c chunk
	r.fill = func(b *batch) error {
		if err := t.read(text, &c); err != nil {
			return err
		}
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
func (t *table) planSurveys() ([]survey, error) {
	find := func(name string) (int, error) {
		match, ok := matchName(t.names, name)
		if !ok {
			return 0, noColumn(name, t.names)
		}
		return slices.Index(t.names, match), nil
	}
	surveys := make([]survey, len(t.names))
	for i := range surveys {
		surveys[i].possible = anyReading
	}
	for name, forced := range t.options.Types {
		i, err := find(name)
		if err != nil {
			return nil, err
		}
		surveys[i].forced = forced
	}
	var err error
	t.ownID = slices.Index(t.names, value.IDField)
	if t.idColumn = t.ownID; t.options.ID != "" {
		t.idColumn, err = find(t.options.ID)
	}
	return surveys, err
}

func (t *table) isData(row record) bool { return row.line >= t.firstLine && !row.blank() }

// content returns what a cell holds, or false if its field is absent.
func (t *table) content(c cell) (cell, bool) {
	if c.quoted && t.exported {
		return c, true
	}
	trimmed := trimSpace(c.text)
	if t.options.Trim && !c.quoted {
		c.text = trimmed
	}
	return c, (trimmed != "" || c.quoted && c.text != "") && !slices.Contains(t.options.Null, trimmed)
}

// surveyCSV is the first pass. It copies the text to spool.
func (r *Reader) surveyCSV(t *table, surveys []survey, spool io.Writer) error {
	text := &window{source: r.input, line: 1}
	read := func(c *chunk) error {
		if err := t.read(text, c); err != nil {
			return err
		}
		if err := r.input.checkEncoding(c.text, c.line); err != nil {
			return err
		}
		_, err := io.WriteString(spool, c.text)
		return err
	}
	var last example
	for c, err := range ahead(read, r.input.stop) {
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
				return notSkipped(badRow(row.line, err))
			}
			for i, c := range row.cells[:min(len(row.cells), len(surveys))] {
				if c, ok := t.content(c); ok {
					surveys[i].add(row.line, c, t.exported)
				}
			}
			last = example{row.line, row.cells[0].text}
		}
		r.reportProgress()
	}
	if word := strings.ToLower(strings.Trim(last.text, " :")); slices.Contains([]string{"total", "totals", "grand total", "sum"}, word) {
		r.notef("line %d looks like a row of totals, and is read as a document like the others", last.line)
	}
	return nil
}

func (r *Reader) chooseTypes(t *table, surveys []survey) error {
	file := convention{chosen: t.options.Decimal, semicolons: t.delimiter == ';'}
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
		if i == t.ownID && reader.Type != Int {
			reader.Type = Text
		}
		if t.readers = append(t.readers, reader); i < t.named || surveys[i].cells > 0 {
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
		if t.exported {
			c.text = unguardFormula(c.text)
		}
		v, err := reader.read(c.text)
		if err != nil {
			return nil, err
		}
		if i == t.idColumn {
			if id = v; reader.Type != Int && reader.Type != Float {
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

package tabular

import (
	"errors"
	"fmt"
	"io"
	"iter"
	"slices"
	"strings"
	"sync"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/value"
)

// jsonFile makes rows of the records in a JSON file.
type jsonFile struct {
	input  *input
	cutter *recordCutter
	next   func() (jsonRecord, bool)
	parser *documentParser
	count  int         // of the records so far
	lists  recordLists // in the first record

	idPath  value.Path
	readers []cellReader // for the fields whose type the user chose
	met     []bool       // by reader: some document has had its field
}

func (r *Reader) openJSON(format string) error {
	in := r.input
	f := &jsonFile{input: in, parser: newDocumentParser(&r.options, in.head)}
	f.cutter = &recordCutter{
		jsonScanner: jsonScanner{ctx: in.ctx, window: window{source: in, line: in.line}},
		head:        in.head,
		lines:       isJSONLines(in.head, format),
	}
	if r.options.Records != "" {
		path, err := value.ParsePath(r.options.Records)
		if err != nil {
			return fmt.Errorf("--records takes a path such as data.items: %w", err)
		}
		if path.Lower {
			return fault.Invalid.Errorf("--records takes a path such as data.items, not %s", path)
		}
		f.cutter.path = path
	}
	var stop func()
	unlocked(func() { f.next, stop = iter.Pull(f.cutter.all) })
	r.cleanup = func() error {
		unlocked(stop)
		return nil
	}

	// The options are matched against the fields of the first documents.
	var first batch
	var err error
	unlocked(func() { err = f.read(&first) })
	if err != nil && !errors.Is(err, io.EOF) {
		return err
	}
	if err := f.refuseOtherValues(first.rows); err != nil {
		return err
	}
	r.names = fieldNames(first.rows)
	if err := f.configure(r); err != nil {
		return err
	}
	r.explainSize = f.explainSize
	r.fill = func(b *batch) error {
		var err error
		if len(first.rows) > 0 {
			*b = first
			first = batch{}
		} else {
			err = f.read(b)
		}
		if errors.Is(err, io.EOF) {
			f.noteOutcome(r)
		}
		for i := range b.rows {
			if row := &b.rows[i]; row.Err == nil {
				row.Doc, row.Err = f.finish(row.Doc)
			}
		}
		return err
	}
	return nil
}

// unlocked runs work on a goroutine of its own. The runtime ends the process if
// an iterator from [iter.Pull] passes between a goroutine that is locked to its
// thread, as the caller's may be, and any other.
func unlocked(work func()) {
	var done sync.WaitGroup
	done.Go(work)
	done.Wait()
}

// read fills an empty batch with the next documents, or returns io.EOF.
func (f *jsonFile) read(b *batch) error {
	for b.size < stepSize {
		record, more := f.next()
		if !more {
			break
		}
		if record.err != nil {
			return record.err
		}
		if err := f.input.checkEncoding(record.text, record.line); err != nil {
			return err
		}
		if err := f.parser.mongo.begin(record.line, record.text); err != nil {
			return err
		}
		f.count++
		if f.count == 1 {
			f.lists = findLists(f.input.ctx, record.text)
		}
		doc, err := f.parser.parse(f.input.ctx, record.line, record.text)
		if errors.Is(err, errManyValues) {
			err = f.explainSize(err, record.text)
		}
		b.rows = append(b.rows, Row{Line: record.line, Doc: doc, Err: err, json: record.text})
		b.size += len(record.text)
	}
	if len(b.rows) == 0 {
		return io.EOF
	}
	return nil
}

func (f *jsonFile) explainSize(tooLarge error, text string) error {
	if wrapped := f.cutter.explainWrapped(tooLarge, text); wrapped != nil {
		return noUseSkipping{wrapped}
	}
	return tooLarge
}

// refuseOtherValues fails if the first rows are all JSON, but none is an object.
func (f *jsonFile) refuseOtherValues(rows []Row) error {
	var kind value.Kind
	for _, row := range rows {
		other, ok := errors.AsType[notObjectError](row.Err)
		if !ok {
			return nil
		}
		kind = other.kind
	}
	if len(rows) == 0 {
		return nil
	}
	members := jqPath(f.cutter.path) + "[]"
	switch {
	case kind != value.KindArray:
		return fault.Failed.Errorf("the rows are single values or arrays of them, and a document must be an object; "+
			"name each value with jq %s, or make CSV of an array a line with jq -r @csv", shellWord(members+" | {value: .}"))
	case strings.HasPrefix(strings.TrimLeft(rows[0].json, "["+jsonSpace), "{"):
		return fault.Failed.Errorf("the rows are arrays of objects, and a document must be one object; pipe the file through jq %s", shellWord(members+"[]"))
	}
	return fault.Failed.Errorf("the rows are arrays, and a document must be an object with named fields; make CSV of them with jq -r %s", shellWord(members+" | @csv"))
}

// fieldNames returns the top-level names in rows, or as many as a table could have.
func fieldNames(rows []Row) (names []string) {
	seen := map[string]bool{}
	for _, row := range rows {
		for _, field := range row.Doc {
			if len(names) < maxColumns && !seen[field.Name] {
				seen[field.Name] = true
				names = append(names, strings.Clone(field.Name))
			}
		}
	}
	return names
}

func (f *jsonFile) noteOutcome(r *Reader) {
	if f.count == 1 && len(f.lists) > 0 && f.cutter.path.IsZero() {
		r.notef("the file is one document; %s", f.lists.advice(value.Path{}))
	}
	if f.cutter.lacking > 0 {
		r.notef("objects without %s gave no documents (%d of them)", f.cutter.path, f.cutter.lacking)
	}
	f.parser.noteOutcome(r)
	for i, reader := range f.readers {
		if !f.met[i] {
			r.notef("--type has no effect on %q, as no document has that field", reader.Name)
		}
	}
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
		return doc, checkOwnID(own)
	}
	id, err := idFrom(f.idPath.Heading(), f.idOf(doc), own)
	if err != nil {
		return nil, err
	}
	return slices.Insert(doc.Without(value.IDPath), 0, value.Field{Name: value.IDField, Value: id}), nil
}

// idOf also finds the value of a path such as ref.$oid, whose wrapper is gone.
func (f *jsonFile) idOf(doc value.Object) value.Value {
	id, present := doc.Lookup(f.idPath)
	last := len(f.idPath.Steps) - 1
	if present || last == 0 || !strings.HasPrefix(f.idPath.Steps[last].Name, "$") {
		return id
	}
	return doc.At(value.Path{Steps: f.idPath.Steps[:last]})
}

// checkOwnID names a way in for the ids of other databases, which may have any type.
func checkOwnID(id value.Value) error {
	err := value.ValidateID(id)
	switch {
	case err == nil || id.Kind() == value.KindText:
		return err
	case id.Kind() == value.KindObject && hasMongoWrapper(id):
		return fmt.Errorf("%w; if the file is MongoDB Extended JSON, pass --dialect mongodb", err)
	}
	return fmt.Errorf("%w; pass --type _id=text to take it as text", err)
}

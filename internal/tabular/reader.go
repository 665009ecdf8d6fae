// Package tabular reads documents from files as people save them, and writes
// documents for programs, spreadsheets and terminals.
//
// [Open] reads CSV, TSV, JSON, JSON Lines and xlsx, gzipped or not, and what
// MongoDB and PostgreSQL export (see [Dialect]). It changes nothing silently:
// what it decides is in [Reader.Columns] and [Reader.Notes], and what it cannot
// decide is an error that names the flag of "zdb import" that settles it.
// [NewWriter] goes the other way.
package tabular

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"math"
	"slices"
	"strings"
	"unicode"

	"golang.org/x/text/unicode/norm"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/value"
)

// Column is a column of a CSV file or a sheet, and the type chosen for it.
type Column struct {
	Name string
	Type Type
	// Why is set where the type may surprise, as for numbers kept as text.
	Why string
}

// Row is one document of a file, or the reason why it is not one.
type Row struct {
	Line int
	// Doc is reused for a later row. The values in it stay valid.
	Doc value.Object
	Err error

	json string // its text, in a JSON file
}

// Reader reads one file.
type Reader struct {
	// Columns describes a CSV file or a sheet. JSON carries its own types.
	Columns []Column
	// Notes lists what was skipped, renamed or assumed. It is complete once
	// Rows has ended.
	Notes []string
	// Count is the number of rows, if it is known before they are read.
	Count int

	options Options
	input   *input
	dump    *dumpReader // if the input is a table in a script of pg_dump
	names   []string    // all columns of a table, the first fields seen in JSON
	// fill appends the next rows to an empty batch, or returns io.EOF.
	fill func(*batch) error
	// explainSize adds the cause, if the JSON of a row that is too large shows one.
	explainSize func(tooLarge error, json string) error
	cleanup     func() error
}

// batch is a group of rows that passes between goroutines and is then reused.
type batch struct {
	rows   []Row
	fields []value.Field
	size   int // of the rows' text
}

func (b *batch) bulky() bool { return b.size > bulkySize }

// Open starts to read a file. It reads a table to its end, into sealed
// temporary storage, since a column's type depends on all of its cells.
//
// When ctx ends or the Reader is closed, one Read of r may still be under way.
func Open(ctx context.Context, r io.Reader, options Options) (*Reader, error) {
	in, err := openInput(ctx, r, &options)
	if err != nil {
		return nil, err
	}
	reader := &Reader{options: options, input: in, cleanup: func() error { return nil }}
	// Detection that was cut short may have come to any conclusion.
	if err := reader.open(); err != nil || ctx.Err() != nil {
		return nil, errors.Join(cmp.Or(ctx.Err(), err), reader.Close())
	}
	return reader, nil
}

func (r *Reader) open() error {
	if err := r.enterDump(); err != nil {
		return err
	}
	format := chooseFormat(r.options, r.input)
	if r.dump != nil {
		format = "tsv"
	}
	// An export of no documents is an empty file, but a workbook never is.
	if r.input.empty() && format != "xlsx" {
		r.notef("the file is empty")
		r.fill = func(*batch) error { return io.EOF }
		return nil
	}
	if !r.options.insistsOnCSV() && r.dump == nil && r.options.Dialect != Postgres {
		if err := refuseText(r.input.head); err != nil {
			return err
		}
	}
	r.noteIdleOptions(format)
	switch format {
	case "csv", "tsv":
		return r.openCSV(format)
	case "json", "jsonl":
		return r.openJSON(format)
	case "xlsx":
		return r.openWorkbook()
	}
	return fault.Invalid.Errorf("unknown input format %q; use csv, tsv, json, jsonl or xlsx", format)
}

// Rows yields the file's rows, once. They are parsed on another goroutine,
// ahead of the caller.
func (r *Reader) Rows() iter.Seq2[Row, error] {
	return func(yield func(Row, error) bool) {
		fill := func(b *batch) error {
			*b = batch{rows: b.rows[:0], fields: b.fields[:0]}
			return r.fill(b)
		}
		for b, err := range ahead(fill, r.input.stop) {
			if err != nil {
				yield(Row{}, err)
				return
			}
			r.reportProgress()
			for _, row := range b.rows {
				if err := r.input.ctx.Err(); err != nil {
					yield(Row{}, err)
					return
				}
				if row.Err == nil {
					row.Err = r.checkSize(row, b.size)
				}
				if row.Err != nil {
					if !r.options.SkipBadRows {
						yield(Row{}, notSkipped(row.Line, row.Err))
						return
					}
					row.Err = badRow(row.Line, row.Err)
				}
				if !yield(row, nil) {
					return
				}
			}
		}
	}
}

// checkSize refuses a document that is too large to store. Its text was no longer than textSize.
func (r *Reader) checkSize(row Row, textSize int) error {
	// No value's stored form is this many times as long as its text.
	const mostGrowth = 16
	limit := r.options.MaxDocumentBytes
	if limit == 0 || textSize <= limit/mostGrowth {
		return nil
	}
	size := value.StoredSize(row.Doc)
	if size <= limit {
		return nil
	}
	err := fmt.Errorf("the document takes %d bytes, and the limit is %d MiB", size, limit>>20)
	if row.json == "" {
		return err
	}
	return r.explainSize(err, row.json)
}

// Close frees the reader's temporary storage.
func (r *Reader) Close() error {
	r.input.stop()
	return r.cleanup()
}

func (r *Reader) reportProgress() {
	if r.options.Progress != nil {
		r.options.Progress(r.input.bytesRead.Load())
	}
}

func (r *Reader) notef(format string, args ...any) {
	r.Notes = append(r.Notes, fmt.Sprintf(format, args...))
}

// A file's faults are failures, not wrong usage, whichever package found them.
func badRow(line int, err error) error { return fault.Failed.Errorf("line %d: %v", line, err) }

// noUseSkipping marks the fault of a row without which little would be left.
type noUseSkipping struct{ error }

// notSkipped is badRow for a row that --skip-bad-rows would leave out.
func notSkipped(line int, err error) error {
	if errors.As(err, new(noUseSkipping)) {
		return badRow(line, err)
	}
	return fmt.Errorf("%w (--skip-bad-rows leaves such rows out)", badRow(line, err))
}

// Field returns the path of the column that a user means by path, whatever
// its letter case and spaces. A table must have that column; in JSON it may
// yet come.
func (r *Reader) Field(path value.Path) (value.Path, error) {
	if path.IsID() {
		return path, nil
	}
	if name, ok := matchName(r.names, path.Heading()); ok {
		return value.NewPath(name), nil
	}
	if name, ok := matchName(r.names, value.Path{Steps: path.Steps}.Heading()); ok {
		return value.Path{Steps: []value.Step{{Name: name}}, Lower: path.Lower}, nil
	}
	if name, ok := matchName(r.names, path.Steps[0].Name); ok {
		path.Steps = slices.Clone(path.Steps)
		path.Steps[0].Name = name
		return path, nil
	}
	if r.Columns == nil {
		return path, nil
	}
	return value.Path{}, noColumn(path.Heading(), r.names)
}

func noColumn(name string, names []string) error {
	return fault.Invalid.Errorf("the file has no column %q; its columns are %s", name, shorten(strings.Join(names, ", "), 400))
}

// matchName finds name, or else the only one that differs from it just in
// letter case, spaces or the composition of accents.
func matchName(names []string, name string) (string, bool) {
	if slices.Contains(names, name) {
		return name, true
	}
	fold := func(s string) string {
		return strings.ToLower(strings.Join(strings.FieldsFunc(norm.NFC.String(s), unicode.IsSpace), ""))
	}
	matches := slices.DeleteFunc(slices.Clone(names), func(n string) bool { return fold(n) != fold(name) })
	if len(matches) != 1 {
		return "", false
	}
	return matches[0], true
}

// idFrom makes an id of the value in the column that the user chose. It must
// not be at odds with an _id that the row has already.
func idFrom(column string, id, own value.Value) (value.Value, error) {
	// Data frames write the integer 7 as 7.0.
	if f := id.Float(); id.Kind() == value.KindFloat && f == math.Trunc(f) && math.Abs(f) < 1<<53 {
		id = value.Int(int64(f))
	}
	switch {
	case id.IsNull():
		return id, fmt.Errorf("the id column %q is empty", column)
	case id.Kind() == value.KindFloat:
		return id, fmt.Errorf("%s cannot be an id; pass --type %q to take it as text", id, column+"=text")
	case !own.IsNull() && !value.Identical(id, own):
		return id, fmt.Errorf("the row has the _id %s, but --id asks for %s; leave --id out to keep it", own, id)
	}
	return id, value.ValidateID(id)
}

// shorten cuts users' text for a message.
func shorten(s string, runes int) string {
	for i := range s {
		if runes--; runes < 0 {
			return s[:i] + "…"
		}
	}
	return s
}

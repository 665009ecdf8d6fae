package zdb

import (
	"bufio"
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"slices"
	"strings"

	"github.com/zdb/zdb/internal/collection"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/spill"
	"github.com/zdb/zdb/internal/tabular"
	"github.com/zdb/zdb/internal/value"
)

// ImportOptions configures [CollectionOf.Import]. The zero value detects what
// can be detected. Where a file is ambiguous, the error names a flag of
// "zdb import", which is the field of the same name here.
//
// A column may be named in any letter case and with other spaces.
type ImportOptions struct {
	// ID is the column that is copied to _id. Without it, a document keeps its
	// _id or gets a generated one.
	ID string
	// Indexes are added in the same commit.
	Indexes []Index
	// Types overrides the types of columns: text, integer, float, boolean, time,
	// bytes (in base64) or json.
	Types map[string]string
	// SkipBadRows, if set, is told of each row that cannot be read, and the
	// import goes on without it.
	SkipBadRows func(error)

	// FileName hints at the format. InputFormat sets it: csv, tsv, json, jsonl or xlsx.
	FileName, InputFormat string
	// Dialect names what the file's program adds to the format, in place of detecting
	// it: plain for nothing, zdb, mongodb, postgres for COPY text, or backslash for \" in CSV.
	Dialect string
	// Sheet is the name of a workbook's sheet. It is needed if several have tables.
	Sheet string
	// Table is the name of a table in a script of pg_dump. It is needed if there are several.
	Table string
	// Records is the path of the array that holds the documents in a JSON file, such
	// as "data.items". The rest of the file is passed over, in bounded memory.
	Records string
	// Encoding is needed for all but UTF-8 and UTF-16, as in "windows-1252".
	Encoding string
	// Decimal is the decimal mark, "." or ",".
	Decimal string
	// Dates is "dmy" or "mdy", for dates such as 01/02/2024.
	Dates string

	// Delimiter is the ASCII character between the cells of a CSV file.
	Delimiter string
	// HeaderLine is the line, counted from 1, that has the columns' names. With
	// NoHeader they are called column1, column2 and so on.
	HeaderLine int
	NoHeader   bool
	// NoQuotes makes the double quote an ordinary character.
	NoQuotes bool
	// ShortRows lets a row leave out cells at its end. Their fields are absent.
	ShortRows bool
	// Trim drops the spaces around text that is not in quotes.
	Trim bool
	// Null lists cells that stand for an absent field, as the empty one does.
	Null []string

	// Progress is as in [LoadOptions]. The first stage is "scanning", which counts
	// bytes of the input towards Size.
	Progress func(Progress)
	Size     int64
}

// An ImportResult tells what was stored, and how the file was understood.
type ImportResult struct {
	LoadResult
	Skipped int64 `json:"skipped"`
	// Columns is empty for JSON, which has types of its own.
	Columns []ImportColumn `json:"columns,omitempty"`
	// Notes says in words what was skipped, renamed or assumed.
	Notes []string `json:"notes,omitempty"`
}

// An ImportColumn is a column of a CSV file or a sheet, and the type that it got.
type ImportColumn struct {
	Name string `json:"name"`
	Type string `json:"type"`
	// Why is set where the type may surprise, as for numbers kept as text.
	Why string `json:"why,omitempty"`
}

// Import is [CollectionOf.Load] for a file: CSV, TSV, JSON, JSON Lines or xlsx,
// gzipped or not. It stores all of it or nothing. A column gets the
// narrowest type that loses nothing over the whole file, and an empty cell is
// an absent field. What does not fit in memory waits in sealed temporary files.
//
// If Import fails, one Read of file may still be under way.
func (c *CollectionOf[T]) Import(ctx context.Context, file io.Reader, options ImportOptions) (ImportResult, error) {
	return importing(ctx, file, options, func(im *importer) (LoadResult, error) {
		result, err := c.load(ctx, im.documents, LoadOptions{Indexes: im.indexes, Progress: im.loadProgress})
		return result, im.withLines(err)
	})
}

// PreviewImport reads a file as [CollectionOf.Import] would, and returns what
// importing it into an empty collection gives. It needs no database.
func PreviewImport(ctx context.Context, file io.Reader, options ImportOptions) (ImportResult, error) {
	return importing(ctx, file, options, func(im *importer) (LoadResult, error) { return im.preview(ctx) })
}

type importer struct {
	options ImportOptions
	file    *tabular.Reader
	indexes []Index      // with the columns' real names
	line    int          // of the document that was yielded last
	lines   *spill.Spool // for each document, how many lines it is below the one before
	skipped int64
}

func importing(ctx context.Context, file io.Reader, options ImportOptions, store func(*importer) (LoadResult, error)) (_ ImportResult, err error) {
	settings, err := options.forReader()
	if err != nil {
		return ImportResult{}, err
	}
	const linesMemory = 4 << 20
	im := &importer{options: options, lines: spill.NewSpool(linesMemory)}
	defer func() { _ = im.lines.Close() }() // it only frees a temporary file
	if options.Progress != nil {
		settings.Progress = im.scanProgress
	}
	if im.file, err = tabular.Open(ctx, file, settings); err != nil {
		return ImportResult{}, err
	}
	defer func() { _ = im.file.Close() }() // it only frees a temporary file
	if err := im.resolveIndexes(); err != nil {
		return ImportResult{}, err
	}
	loaded, err := store(im)
	if err != nil {
		return ImportResult{}, err
	}
	result := ImportResult{LoadResult: loaded, Skipped: im.skipped, Notes: im.file.Notes}
	for _, column := range im.file.Columns {
		result.Columns = append(result.Columns, ImportColumn{column.Name, string(column.Type), column.Why})
	}
	return result, nil
}

func (o ImportOptions) forReader() (t tabular.Options, err error) {
	t = tabular.Options{
		Name: o.FileName, Format: o.InputFormat, Sheet: o.Sheet, Encoding: o.Encoding, ID: o.ID, SkipBadRows: o.SkipBadRows != nil,
		HeaderLine: o.HeaderLine, NoHeader: o.NoHeader, NoQuotes: o.NoQuotes, Trim: o.Trim, Null: o.Null,
		Types: map[string]tabular.Type{}, MaxDocumentBytes: collection.MaxDocumentBytes,
		Table: o.Table, Records: o.Records, ShortRows: o.ShortRows,
	}
	for column, name := range o.Types {
		if t.Types[column], err = tabular.ParseType(name); err != nil {
			return t, err
		}
	}
	t.Dialect, err = tabular.ParseDialect(o.Dialect)
	if err != nil {
		return t, err
	}
	var known bool
	if t.Dates, known = map[string]tabular.DateOrder{"": 0, "dmy": tabular.DayFirst, "mdy": tabular.MonthFirst}[strings.ToLower(o.Dates)]; !known {
		return t, fault.Invalid.Errorf("the order of dates is dmy or mdy, not %q", o.Dates)
	}
	if t.Decimal, known = map[string]byte{"": 0, ".": '.', ",": ','}[o.Decimal]; !known {
		return t, fault.Invalid.Errorf("the decimal mark is a point or a comma, not %q", o.Decimal)
	}
	switch {
	case len(o.Delimiter) > 1:
		return t, fault.Invalid.Errorf("a delimiter is one ASCII character, not %q", o.Delimiter)
	case o.HeaderLine < 0:
		return t, fault.Invalid.Errorf("lines are counted from 1, so the header cannot be on line %d", o.HeaderLine)
	case o.Delimiter != "":
		t.Delimiter = o.Delimiter[0]
	}
	return t, nil
}

// resolveIndexes spells the indexes' fields as the file does.
func (im *importer) resolveIndexes() error {
	for _, index := range im.options.Indexes {
		terms, err := value.ParseFields(index.Fields)
		for i := 0; i < len(terms) && err == nil; i++ {
			terms[i].Path, err = im.file.Field(terms[i].Path)
		}
		if err == nil {
			index.Fields = terms.String()
			_, err = index.definition()
		}
		if err != nil {
			return err
		}
		im.indexes = append(im.indexes, index)
	}
	return nil
}

func (im *importer) documents(yield func(value.Object, error) bool) {
	var step []byte
	for row, err := range im.file.Rows() {
		if row.Err != nil {
			im.skipped++
			im.options.SkipBadRows(row.Err)
			continue
		}
		if err == nil {
			step, im.line = binary.AppendUvarint(step[:0], uint64(row.Line-im.line)), row.Line
			_, err = im.lines.Write(step)
		}
		if !yield(row.Doc, err) {
			return
		}
	}
}

// withLines names the two documents with one id by their lines.
func (im *importer) withLines(failure error) error {
	repeated, ok := errors.AsType[*collection.RepeatedIDError](failure)
	if !ok {
		return failure
	}
	var first, line uint64
	steps := bufio.NewReader(im.lines.Reader())
	for place := range repeated.Second {
		step, err := binary.ReadUvarint(steps)
		if err != nil {
			return failure
		}
		if line += step; place+1 == repeated.First {
			first = line
		}
	}
	return repeatedID(repeated.Collection(), first, line, repeated.ID.String())
}

func repeatedID(name string, firstLine, secondLine uint64, id string) error {
	return collection.Duplicatef(name, value.IDField, "lines %d and %d both have _id %s; remove one of them, or take the ids from another column with --id",
		firstLine, secondLine, id)
}

// A table is scanned and then read, when its number of rows is known. JSON
// is read once, and only its bytes tell how far that has come.
func (im *importer) scanned() bool { return im.file != nil && im.file.Columns != nil }

func (im *importer) scanProgress(bytesRead int64) {
	if !im.scanned() {
		im.options.Progress(Progress{Stage: "scanning", Done: bytesRead, Total: im.options.Size, InBytes: true})
	}
}

func (im *importer) loadProgress(p Progress) {
	if p.Stage == "reading" {
		p.Total = int64(im.file.Count)
	}
	if im.options.Progress != nil && (p.Stage != "reading" || im.scanned()) {
		im.options.Progress(p)
	}
}

// preview counts the documents and looks for a repeated id.
func (im *importer) preview(ctx context.Context) (result LoadResult, err error) {
	const sortMemory = 32 << 20
	ids := spill.NewSorter(sortMemory)
	defer func() { err = errors.Join(err, ids.Close()) }()
	for doc, err := range im.documents {
		if id, _ := doc.Get(value.IDField); err == nil && !id.IsNull() {
			err = ids.Add(value.AppendJSON(nil, id), binary.AppendUvarint(nil, uint64(im.line)))
		}
		if err != nil {
			return result, err
		}
		result.Inserted++
	}
	var lastID []byte
	var lastLine uint64
	sorted := ids.Sorted()
	for sorted.Next() {
		if err := ctx.Err(); err != nil {
			return result, err
		}
		line, _ := binary.Uvarint(sorted.Value())
		if bytes.Equal(sorted.Key(), lastID) {
			return result, repeatedID("", lastLine, line, string(lastID))
		}
		lastID, lastLine = slices.Clone(sorted.Key()), line
	}
	return result, sorted.Err()
}

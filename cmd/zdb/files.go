package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"os"
	"runtime/debug"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/tabular"
)

const importHelp = `Import a file into a collection, all of it or nothing.

It reads CSV, TSV, JSON, JSON Lines and xlsx, gzipped or not; - is standard input.
It knows MongoDB's Extended JSON, PostgreSQL's COPY text and scripts of pg_dump.
A document replaces any that has its id. A column gets the narrowest type
that loses nothing over the whole file, and an empty cell is an absent field.
Where a file is ambiguous, the message names the flag that settles it.`

// importFlags are the options that need translating.
type importFlags struct {
	zdb.ImportOptions
	indexes, texts, types []string
	language              string
	skipBadRows, dryRun   bool
}

func (c *call) importCommand() *cobra.Command {
	var f importFlags
	command := c.command("import COLL FILE", importHelp,
		`zdb import cities cities.csv.gz --id geonameid --index name --index country_code,population
zdb import notes notes.jsonl --text title,body
zdb import users answer.json --records data.items
zdb import orders orders.xlsx --sheet 2024 --type zip=text --dates dmy --dry-run`,
		func(ctx context.Context, args []string) error { return c.importFile(ctx, args[0], args[1], f) })
	f.register(command)
	command.Flags().BoolVar(&f.dryRun, "dry-run", false, "read the file and show the types, but store nothing")
	return command
}

func (f *importFlags) register(command *cobra.Command) {
	flags := command.Flags()
	flags.SortFlags = false
	flags.StringVar(&f.ID, "id", "", "copy this `COLUMN` to _id")
	flags.StringArrayVar(&f.indexes, "index", nil, "add an index on `FIELDS`; may be repeated")
	flags.StringArrayVar(&f.texts, "text", nil, "add a full-text index on `FIELDS`; may be repeated")
	flags.StringVar(&f.language, "language", "", "the `LANGUAGE` of the text (default english)")
	flags.StringArrayVar(&f.types, "type", nil, "override a type, as `COLUMN=TYPE`: text, integer, float, boolean, time, bytes or json; may be repeated")
	flags.BoolVar(&f.skipBadRows, "skip-bad-rows", false, "report rows that cannot be read, and import the others")
	flags.StringVar(&f.InputFormat, "input-format", "", "the file's `FORMAT`: csv, tsv, json, jsonl or xlsx")
	flags.StringVar(&f.Dialect, "dialect", "", "read the file as written in this `DIALECT`: plain, zdb, mongodb, postgres or backslash")
	flags.StringVar(&f.Sheet, "sheet", "", "read the workbook's sheet with this `NAME`")
	flags.StringVar(&f.Table, "table", "", "read the table with this `NAME` from a script of pg_dump")
	flags.StringVar(&f.Records, "records", "", "the documents are the JSON array at this `PATH`, such as data.items")
	flags.StringVar(&f.Encoding, "encoding", "", "the file's `ENCODING`, such as windows-1252")
	flags.StringVar(&f.Delimiter, "delimiter", "", "the `CHARACTER` between cells, or tab")
	flags.StringVar(&f.Decimal, "decimal", "", "the decimal `MARK`, . or ,")
	flags.StringVar(&f.Dates, "dates", "", "the `ORDER` of dates such as 01/02/2024, dmy or mdy")
	flags.IntVar(&f.HeaderLine, "header-line", 0, "line `N` has the columns' names")
	flags.BoolVar(&f.NoHeader, "no-header", false, "call the columns column1, column2 and so on")
	flags.BoolVar(&f.NoQuotes, "no-quotes", false, "take double quotes as ordinary characters")
	flags.BoolVar(&f.ShortRows, "short-rows", false, "take the cells that a row lacks at its end as empty")
	flags.BoolVar(&f.Trim, "trim", false, "drop the spaces around text that is not in quotes")
	flags.StringArrayVar(&f.Null, "null", nil, "take a cell with this `TEXT` as empty; may be repeated")
}

func (f importFlags) options() (zdb.ImportOptions, error) {
	o := f.ImportOptions
	if o.Delimiter == "tab" || o.Delimiter == `\t` {
		o.Delimiter = "\t"
	}
	for _, fields := range f.indexes {
		o.Indexes = append(o.Indexes, zdb.Index{Fields: fields})
	}
	for _, fields := range f.texts {
		o.Indexes = append(o.Indexes, zdb.Index{Fields: fields, Text: true, Language: f.language})
	}
	if f.language != "" && len(f.texts) == 0 {
		return o, fault.Invalid.Errorf("--language needs --text")
	}
	o.Types = map[string]string{}
	for _, override := range f.types {
		at := strings.LastIndexByte(override, '=')
		if at < 0 {
			return o, fault.Invalid.Errorf("--type takes COLUMN=TYPE, as in zip=text, not %q", override)
		}
		o.Types[override[:at]] = override[at+1:]
	}
	return o, nil
}

func (c *call) importFile(ctx context.Context, collection, path string, f importFlags) error {
	options, err := f.options()
	if err != nil {
		return err
	}
	file, size, err := c.openFile(ctx, path)
	if err != nil {
		return err
	}
	defer func() { _ = file.Close() }() // it was only read

	defer c.limitMemory()()

	store := zdb.PreviewImport
	if !f.dryRun {
		db, err := c.openOrCreate(ctx)
		if err != nil {
			return err
		}
		store = zdb.Collection[zdb.Document](db, collection).Import
	}
	m := c.newMeter()
	options.FileName, options.Size, options.Progress = path, size, m.show
	if f.skipBadRows {
		options.SkipBadRows = func(err error) {
			m.clear()
			c.notef("skipped %s", err)
		}
	}
	result, err := store(ctx, file, options)
	if m.clear(); err != nil {
		return err
	}
	return c.printImport(collection, result, f.dryRun)
}

// limitMemory has garbage collected early for the time of an import. One large
// row can take 400 MiB, and the heap would otherwise grow to twice that.
func (c *call) limitMemory() (restore func()) {
	const importMemory = 424 << 20
	before := debug.SetMemoryLimit(-1)
	if before == math.MaxInt64 { // or GOMEMLIMIT has set one
		debug.SetMemoryLimit(importMemory + max(0, int64(c.flags.cache)-zdb.DefaultCacheSize))
	}
	return func() { debug.SetMemoryLimit(before) }
}

// openFile opens a file, or standard input for "-". Its size is 0 if unknown.
func (c *call) openFile(ctx context.Context, path string) (io.ReadCloser, int64, error) {
	if path == "-" {
		stdin, err := c.input()
		return io.NopCloser(stdin), 0, err
	}
	info, err := os.Stat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil, 0, fault.NotFound.Errorf("there is no file %s", path)
	case err != nil:
		return nil, 0, err
	case info.IsDir():
		return nil, 0, fault.Invalid.Errorf("%s is a folder; name a file in it", path)
	}
	// Opening a named pipe waits for a writer.
	file, err := await(ctx, func() (*os.File, error) { return os.Open(path) })
	return file, info.Size(), err
}

func (c *call) printImport(collection string, result zdb.ImportResult, dryRun bool) error {
	for _, note := range result.Notes {
		c.notef("note: %s", note)
	}
	var types strings.Builder
	w := tabwriter.NewWriter(&types, 0, 0, 2, ' ', 0)
	for _, column := range result.Columns {
		if column.Why != "" {
			column.Type += " (" + column.Why + ")"
		}
		fmt.Fprintf(w, "  %s\t%s\n", tabular.Printable(fmt.Sprintf("%.200s", column.Name)), column.Type)
	}
	_ = w.Flush() // a Builder takes everything
	c.notef("%s", &types)

	sentence := fmt.Sprintf("imported %s into %s", plural(result.Inserted+result.Replaced, "document"), collection)
	if dryRun {
		sentence = "would have " + sentence
	} else {
		result.Columns, result.Notes = nil, nil
	}
	if result.Replaced > 0 {
		sentence += ", replacing " + plural(result.Replaced, "document")
	}
	if result.Skipped > 0 {
		sentence += ", and skipped " + plural(result.Skipped, "bad row")
	}
	return c.printSummary(result, "%s", sentence)
}

func (c *call) exportCommand() *cobra.Command {
	var q queryFlags
	command := c.command("export COLL [WHERE]", `Print a collection in the order of its ids.

JSON Lines, JSON and CSV import again as the same documents. In CSV, text that a
spreadsheet would run as a formula gets a leading apostrophe.`,
		"zdb export cities > cities.jsonl\nzdb export cities --format csv --fields name,population > cities.csv",
		func(ctx context.Context, args []string) error {
			collection, err := c.collection(ctx, args[0])
			if err != nil {
				return err
			}
			rows := findAhead(ctx, collection, q.query(args[1:]...).Sort("_id"))
			if !isTerminal(c.stdout) {
				rows = metered(c.newMeter(), "exporting", rows)
			}
			style := columnsOf(q.fields)
			style.Export = true
			return printAll(c, rows, style, func() error { return c.explainEmpty(ctx, args[0]) })
		})
	q.registerArguments(command)
	q.registerFields(command)
	return command
}

package tabular

import (
	"slices"
	"strings"

	"github.com/zdb/zdb/internal/fault"
)

// Options settle what a file leaves open. The zero value detects everything.
type Options struct {
	Name     string // the file's name, whose extension hints at its format
	Format   string // csv, tsv, json, jsonl or xlsx
	Encoding string // as the WHATWG Encoding Standard names it
	Dialect  Dialect
	ID       string // the column that is copied to _id

	Types   map[string]Type // by column
	Decimal byte            // '.' or ','
	Dates   DateOrder
	// SkipBadRows leaves a bad row to the caller, as [Row.Err].
	SkipBadRows bool
	// MaxDocumentBytes, unless 0, makes a row bad whose stored form is longer.
	MaxDocumentBytes int

	// For CSV and workbooks.
	HeaderLine int // counted from 1
	NoHeader   bool
	Trim       bool     // spaces around unquoted text are dropped
	Null       []string // cells that stand for an absent field

	// For CSV only.
	Delimiter byte
	NoQuotes  bool // a double quote is an ordinary character
	ShortRows bool // a row may leave out cells at its end

	Sheet   string // of a workbook, by its name
	Table   string // of a script of pg_dump, by its name
	Records string // the path of the array that holds the documents, in JSON

	// Progress is told how many bytes of the input have been read. It is called
	// on the goroutine that called Open or ranges over Rows.
	Progress func(bytesRead int64)
}

// A Dialect is what a program adds to CSV or JSON. The zero Dialect is detected.
type Dialect string

// The dialects.
const (
	Plain     Dialect = "plain"     // nothing is added
	Own       Dialect = "zdb"       // as this package writes
	MongoDB   Dialect = "mongodb"   // Extended JSON, and ObjectId(...) in CSV
	Postgres  Dialect = "postgres"  // COPY text
	Backslash Dialect = "backslash" // CSV with \" for a quote

	// notOwn is what is known of a file that only starts like an export.
	notOwn Dialect = "not zdb"
)

// ParseDialect reads a dialect's name, which may be empty.
func ParseDialect(name string) (Dialect, error) {
	switch d := Dialect(strings.ToLower(name)); d {
	case "", Plain, Own, MongoDB, Postgres, Backslash:
		return d, nil
	}
	return "", fault.Invalid.Errorf("unknown dialect %q; use plain, zdb, mongodb, postgres or backslash", name)
}

// insistsOnCSV reports whether the user has said that the file is CSV, whatever it looks like.
func (o *Options) insistsOnCSV() bool { return strings.EqualFold(o.Format, "csv") }

// noteIdleOptions tells of the options that mean nothing in a format.
func (r *Reader) noteIdleOptions(format string) {
	o, isJSON, isWorkbook := r.options, strings.HasPrefix(format, "json"), format == "xlsx"
	for _, option := range []struct {
		flag string
		idle bool
	}{
		{"sheet", o.Sheet != "" && !isWorkbook},
		{"dialect", o.Dialect != "" && isWorkbook},
		{"table", o.Table != "" && r.dump == nil},
		{"records", o.Records != "" && !isJSON},
		{"encoding", o.Encoding != "" && isWorkbook},
		{"delimiter", o.Delimiter != 0 && (isJSON || isWorkbook)},
		{"no-quotes", o.NoQuotes && (isJSON || isWorkbook)},
		{"short-rows", o.ShortRows && isJSON},
		{"header-line", o.HeaderLine != 0 && isJSON},
		{"no-header", o.NoHeader && isJSON},
		{"trim", o.Trim && isJSON},
		{"null", isJSON && slices.ContainsFunc(o.Null, func(text string) bool { return text != "NaN" })},
	} {
		if option.idle {
			r.notef("--%s has no effect, as the file is %s", option.flag, format)
		}
	}
}

package tabular

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"regexp"
	"strings"

	"github.com/zdb/zdb/internal/fault"
)

// A script of pg_dump has the rows of each table as COPY text, between a line
// such as "COPY public.t (a, b) FROM stdin;" and the line \. that ends them.

const sqlWord = `((?:"[^"]*"|[^ "])+)`

var (
	dumpStart   = regexp.MustCompile(`^(--\r?\n-- PostgreSQL database |((--|SET |\\)(?s:.*)\n)?COPY [^\n]+ FROM (?i:stdin);\r?\n)`)
	copyLine    = regexp.MustCompile(`^COPY ` + sqlWord + ` *(?:\((.*)\) )?FROM (?i:stdin);$`)
	createLine  = regexp.MustCompile(`^CREATE (?:UNLOGGED )?TABLE ` + sqlWord + ` \($`)
	textColumn  = regexp.MustCompile(`^    ` + sqlWord + ` (?:text|character)\b`)
	errNoTables = fault.Failed.Errorf("this script of pg_dump has no COPY statement; dump the data without --inserts or --schema-only")
)

// dumpReader reads the rows of one table from such a script.
type dumpReader struct {
	script  *bufio.Reader
	line    int    // that comes next
	midLine bool   // the last piece did not end its line
	wanted  string // the table that the user named, if any

	table   string   // that is being read
	columns []string // as its COPY statement lists them
	others  []string // the first of the other tables
	// declaredText has the columns that are text, whatever their cells look like.
	declaredText map[columnName]bool

	unread []byte
	err    error // what Read returns once unread is empty
}

type columnName struct{ table, column string }

// openDump reads up to the first row of the table.
func openDump(script io.Reader, line int, wanted string) (*dumpReader, error) {
	// The longest COPY statement has 1,600 names of 63 bytes.
	const longestStatement = 256 << 10
	d := &dumpReader{script: bufio.NewReaderSize(script, longestStatement), line: line, wanted: wanted, declaredText: map[columnName]bool{}}
	for {
		table, columns, err := d.nextTable()
		switch {
		case errors.Is(err, io.EOF) && len(d.others) == 0:
			return nil, errNoTables
		case errors.Is(err, io.EOF):
			return nil, fault.Invalid.Errorf("the dump has no table %q; its tables are %s", wanted, strings.Join(d.others, ", "))
		case err != nil:
			return nil, err
		case d.wants(table):
			d.table = table
			d.columns = splitNames(columns)
			return d, nil
		}
		if err := d.skipTable(table); err != nil {
			return nil, err
		}
	}
}

// wants takes a name with or without its schema.
func (d *dumpReader) wants(table string) bool {
	wanted := unquoteName(d.wanted)
	return wanted == "" || strings.EqualFold(table, wanted) || strings.HasSuffix(strings.ToLower(table), "."+strings.ToLower(wanted))
}

func (d *dumpReader) isText(column string) bool {
	return d.declaredText[columnName{d.table, unquoteName(column)}]
}

func unquoteName(name string) string { return strings.ReplaceAll(name, `"`, "") }

func splitNames(list string) (names []string) {
	var c chunk
	syntax{delimiter: ',', padded: true}.split(&window{text: list, line: 1, final: true}, &c)
	for _, cell := range c.cells {
		names = append(names, cell.text)
	}
	return names
}

// nextPiece returns the next line, or a part of one that is very long. whole
// reports the former.
func (d *dumpReader) nextPiece() (piece []byte, whole bool, err error) {
	piece, err = d.script.ReadSlice('\n')
	cutShort := errors.Is(err, bufio.ErrBufferFull)
	whole = !d.midLine && !cutShort
	d.midLine = cutShort
	if !cutShort {
		d.line++
	}
	if cutShort || errors.Is(err, io.EOF) && len(piece) > 0 {
		err = nil
	}
	return piece, whole, err
}

// nextTable reads up to the end of the next COPY statement, or returns io.EOF.
func (d *dumpReader) nextTable() (table, columns string, err error) {
	const mostColumns, longestLine = 100_000, 300
	var created string
	for {
		piece, whole, err := d.nextPiece()
		if err != nil {
			return "", "", err
		}
		if !whole {
			continue
		}
		line := strings.TrimRight(string(piece), "\r\n")
		if parts := copyLine.FindStringSubmatch(line); parts != nil {
			return unquoteName(parts[1]), parts[2], nil
		}
		if len(line) > longestLine {
			continue
		}
		if parts := createLine.FindStringSubmatch(line); parts != nil {
			created = unquoteName(parts[1])
		} else if !strings.HasPrefix(line, " ") {
			created = ""
		}
		if parts := textColumn.FindStringSubmatch(line); parts != nil && len(d.declaredText) < mostColumns {
			d.declaredText[columnName{created, unquoteName(parts[1])}] = true
		}
	}
}

// nextRows returns the next piece of a table's rows, or io.EOF after the last.
func (d *dumpReader) nextRows() ([]byte, error) {
	piece, whole, err := d.nextPiece()
	switch {
	case errors.Is(err, io.EOF):
		return nil, fault.Failed.Errorf(`the dump ends before the line \. that ends its table; it may be cut short`)
	case err != nil:
		return nil, err
	case whole && string(bytes.TrimRight(piece, "\r\n")) == copyEnd:
		return nil, io.EOF
	}
	return piece, nil
}

func (d *dumpReader) skipTable(table string) error {
	const mostNamed = 100
	if len(d.others) < mostNamed {
		d.others = append(d.others, strings.Clone(shorten(table, 130)))
	}
	for {
		_, err := d.nextRows()
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return err
		}
	}
}

// Read reads the table's rows.
func (d *dumpReader) Read(p []byte) (n int, err error) {
	for n < len(p) && d.err == nil {
		if len(d.unread) == 0 {
			d.unread, d.err = d.nextRows()
		}
		if errors.Is(d.err, io.EOF) {
			d.err = d.finish()
		}
		copied := copy(p[n:], d.unread)
		d.unread = d.unread[copied:]
		n += copied
	}
	return n, d.err
}

// finish returns io.EOF if the rest of the script has no table that could be meant as well.
func (d *dumpReader) finish() error {
	ambiguous := false
	for {
		table, _, err := d.nextTable()
		if errors.Is(err, io.EOF) && ambiguous {
			return fault.Failed.Errorf("the dump has the tables %s, %s; choose one with --table", d.table, strings.Join(d.others, ", "))
		}
		if err != nil {
			return err
		}
		ambiguous = ambiguous || d.wants(table)
		if err := d.skipTable(table); err != nil {
			return err
		}
	}
}

// enterDump makes the rows of a table the input, if the file is a script of pg_dump.
func (r *Reader) enterDump() error {
	in := r.input
	if r.options.insistsOnCSV() || r.options.Dialect == Plain || !dumpStart.MatchString(in.head) {
		return nil
	}
	dump, err := openDump(in.Reader, in.line, r.options.Table)
	if err != nil {
		return err
	}
	r.dump = dump
	r.notef("the file is read as a script of pg_dump, for the table %s", dump.table)
	in.line = dump.line
	in.keepBlank = true
	return in.readHead(dump)
}

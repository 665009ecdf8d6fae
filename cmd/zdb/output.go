package main

import (
	"cmp"
	"errors"
	"fmt"
	"iter"
	"os"
	"slices"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/internal/tabular"
	"github.com/zdb/zdb/internal/value"
)

var mapper value.Mapper[zdb.Document, zdb.Field]

// outputFormat is the format that results are printed in.
func (c *call) outputFormat() format {
	if isTerminal(c.stdout) {
		return cmp.Or(c.flags.format, "table")
	}
	return cmp.Or(c.flags.format, "jsonl")
}

// A printer writes documents, or anything else with fields, to standard output.
type printer struct {
	tabular.Writer
	rows int
}

func (c *call) newPrinter(f format, style tabular.Style) (*printer, error) {
	style.Width = windowWidth(c.stdout)
	style.Bold = style.Width > 0 && os.Getenv("NO_COLOR") == "" && os.Getenv("TERM") != "dumb"
	w, err := tabular.NewWriter(results{c.stdout}, string(f), style)
	return &printer{Writer: w}, err
}

func (p *printer) print(row any) error {
	v, err := mapper.FromGo(row)
	if err != nil {
		return err
	}
	p.rows++
	return p.Write(v.Object())
}

// finish ends the output. After a failure it passes on the rows so far, but
// does not close a JSON array that is incomplete.
func (p *printer) finish(failure error) error {
	if failure == nil {
		return p.Close()
	}
	if !errors.Is(failure, errOutputClosed) {
		_ = p.Abandon() // the first error matters
	}
	return failure
}

// printAll prints rows. whenEmpty, if set, may find that having none is an error.
func printAll[T any](c *call, rows iter.Seq2[T, error], style tabular.Style, whenEmpty func() error) error {
	p, err := c.newPrinter(c.outputFormat(), style)
	if err != nil {
		return err
	}
	for row, err := range rows {
		if err == nil {
			err = p.print(row)
		}
		if err != nil {
			return p.finish(err)
		}
	}
	if p.rows == 0 && whenEmpty != nil {
		err = whenEmpty()
	}
	if p.rows == 0 && err == nil && c.outputFormat() == "table" {
		c.notef("no rows")
	}
	return p.finish(err)
}

// each turns a slice into what printAll takes.
func each[T any](rows []T) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		for _, row := range rows {
			if !yield(row, nil) {
				return
			}
		}
	}
}

// printObjects prints the receipts of a command: as JSON even on a terminal,
// unless a format was asked for.
func printObjects[T any](c *call, objects ...T) error {
	p, err := c.newPrinter(cmp.Or(c.flags.format, "jsonl"), tabular.Style{})
	if err != nil {
		return err
	}
	for i := 0; i < len(objects) && err == nil; i++ {
		err = p.print(objects[i])
	}
	return p.finish(err)
}

// printSummary prints a sentence for a person, or the object for a program.
func (c *call) printSummary(object any, format string, args ...any) error {
	if c.outputFormat() != "table" {
		return printObjects(c, object)
	}
	return c.printLine(tabular.Printable(fmt.Sprintf(format, args...)))
}

func (c *call) printLine(line any) error {
	_, err := fmt.Fprintln(results{c.stdout}, line)
	return err
}

// columnsOf lays a table out as --fields asks, after the id and any extra columns.
func columnsOf(fields []string, first ...string) tabular.Style {
	paths, err := value.ParsePaths(fields...)
	if err != nil || len(paths) == 0 {
		return tabular.Style{} // the query reports the error
	}
	if !slices.ContainsFunc(paths, value.Path.IsID) {
		first = append([]string{value.IDField}, first...)
	}
	for i, name := range first {
		paths = slices.Insert(paths, i, value.NewPath(name))
	}
	return tabular.Style{Columns: paths}
}

// plural counts things in words: "1 document", "1,200 documents".
func plural[N int | int64](n N, noun string) string {
	digits := fmt.Sprint(n)
	for at := len(digits) - 3; at > 0; at -= 3 {
		digits = digits[:at] + "," + digits[at:]
	}
	if n != 1 {
		noun += "s"
	}
	return digits + " " + noun
}

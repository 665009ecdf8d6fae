package main

import (
	"os"
	"strconv"
	"strings"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/zdb/zdb/internal/xlsx/xlsxtest"
)

// workbook FILE SHEET... writes an xlsx file. Each sheet is a file for [xlsxtest.Grid].
func scriptWorkbook(ts *testscript.TestScript, _ bool, args []string) {
	book := xlsxtest.Book{Formats: []string{"yyyy-mm-dd"}}
	for _, name := range args[1:] {
		book.Sheets = append(book.Sheets, xlsxtest.Sheet{Name: name, XML: xlsxtest.Grid(strings.Split(ts.ReadFile(name), "\n")...)})
	}
	ts.Check(os.WriteFile(ts.MkAbs(args[0]), []byte(book.File()), 0o600))
}

// bytes FILE TEXT writes a file that a script cannot hold. TEXT has Go's escapes.
func scriptBytes(ts *testscript.TestScript, _ bool, args []string) {
	text, err := strconv.Unquote(`"` + args[1] + `"`)
	ts.Check(err)
	ts.Check(os.WriteFile(ts.MkAbs(args[0]), []byte(text), 0o600))
}

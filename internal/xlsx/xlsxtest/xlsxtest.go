// Package xlsxtest writes small workbooks for tests.
package xlsxtest

import (
	"archive/zip"
	"fmt"
	"html"
	"io"
	"maps"
	"slices"
	"strconv"
	"strings"
)

// Sheet is a worksheet. XML is what its root element holds, as [Grid] makes it.
type Sheet struct {
	Name, State, XML string
}

// Book is a workbook. Each text is the XML inside the element that it fills.
type Book struct {
	Sheets   []Sheet
	Shared   []string // the shared strings
	Settings string   // beside the list of sheets
	// Formats are the number formats of styles 1, 2 and so on: a code, or the
	// number of a built-in one.
	Formats []string
}

// Grid makes a sheet's XML of lines with bars between their cells. A cell is a
// number if it looks like one, and XML if it starts with <. Any other is text,
// without a leading apostrophe.
func Grid(lines ...string) string {
	var b strings.Builder
	for _, line := range lines {
		b.WriteString("<row>")
		for text := range strings.SplitSeq(line, "|") {
			switch _, err := strconv.ParseFloat(text, 64); {
			case strings.HasPrefix(text, "<"):
				b.WriteString(text)
			case err == nil || text == "":
				fmt.Fprintf(&b, "<c><v>%s</v></c>", text)
			default:
				fmt.Fprintf(&b, `<c t="inlineStr"><is><t>%s</t></is></c>`, html.EscapeString(strings.TrimPrefix(text, "'")))
			}
		}
		b.WriteString("</row>")
	}
	return "<sheetData>" + b.String() + "</sheetData>"
}

// Of returns a workbook with one sheet, whose style 1 is a date.
func Of(lines ...string) Book {
	return Book{Sheets: []Sheet{{Name: "Sheet1", XML: Grid(lines...)}}, Formats: []string{"14"}}
}

// Parts returns the files of the archive, by name.
func (b Book) Parts() map[string]string {
	link := func(id, kind, target string) string {
		return fmt.Sprintf(`<Relationship Id=%q Type="http://schemas.openxmlformats.org/officeDocument/2006/relationships/%s" Target=%q/>`, id, kind, target)
	}
	parts := map[string]string{"_rels/.rels": "<Relationships>" + link("w", "officeDocument", "xl/workbook.xml") + "</Relationships>"}
	links := link("t", "sharedStrings", "sharedStrings.xml") + link("s", "styles", "/xl/styles.xml")
	var list, shared, codes, styles string
	for i, sheet := range b.Sheets {
		name := fmt.Sprintf("worksheets/sheet%d.xml", i+1)
		parts["xl/"+name] = "<worksheet>" + sheet.XML + "</worksheet>"
		links += link(name, "worksheet", name)
		list += fmt.Sprintf(`<sheet name="%s" state=%q r:id=%q/>`, html.EscapeString(sheet.Name), sheet.State, name)
	}
	for _, item := range b.Shared {
		shared += "<si>" + item + "</si>"
	}
	for i, code := range b.Formats {
		id, err := strconv.Atoi(code)
		if err != nil || strings.HasPrefix(code, "0") {
			id = 164 + i
			codes += fmt.Sprintf(`<numFmt numFmtId="%d" formatCode="%s"/>`, id, html.EscapeString(code))
		}
		styles += fmt.Sprintf(`<xf numFmtId="%d"/>`, id)
	}
	parts["xl/workbook.xml"] = "<workbook>" + b.Settings + "<sheets>" + list + "</sheets></workbook>"
	parts["xl/_rels/workbook.xml.rels"] = "<Relationships>" + links + "</Relationships>"
	parts["xl/sharedStrings.xml"] = "<sst>" + shared + "</sst>"
	parts["xl/styles.xml"] = "<styleSheet><numFmts>" + codes + `</numFmts><cellXfs><xf numFmtId="0"/>` + styles + "</cellXfs></styleSheet>"
	return parts
}

// File returns the workbook as it is saved.
func (b Book) File() string { return Zip(b.Parts(), zip.Deflate) }

// Zip returns an archive of files.
func Zip(files map[string]string, method uint16) string {
	var b strings.Builder
	w := zip.NewWriter(&b)
	// A Builder takes everything.
	for _, name := range slices.Sorted(maps.Keys(files)) {
		file, _ := w.CreateHeader(&zip.FileHeader{Name: name, Method: method})
		_, _ = io.WriteString(file, files[name])
	}
	_ = w.Close()
	return b.String()
}

package xlsx

import (
	"archive/zip"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"

	"github.com/zdb/zdb/internal/xlsx/xlsxtest"
)

// readAll lists the cells of every sheet, as in "B2 number 1.5".
func readAll(file string, bounds limits) (cells []string, err error) {
	book, err := open(context.Background(), strings.NewReader(file), int64(len(file)), bounds)
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, book.Close()) }()
	kinds := map[Kind]string{Text: "text", Number: "number", Date: "date", Bool: "bool", Error: "error", Uncalculated: "uncalculated"}
	for _, sheet := range book.Sheets {
		for row, err := range sheet.Rows() {
			if err != nil {
				return nil, err
			}
			for i, c := range row.Cells {
				if c != (Cell{}) {
					cells = append(cells, fmt.Sprint(CellName(i, row.Number), " ", kinds[c.Kind], " ", c.Text))
				}
			}
		}
	}
	return cells, nil
}

func read(file string) string {
	cells, err := readAll(file, limitsFor(int64(len(file))))
	if err != nil {
		return err.Error()
	}
	return strings.Join(cells, "; ")
}

func ofRows(rows string) xlsxtest.Book {
	return xlsxtest.Book{Sheets: []xlsxtest.Sheet{{Name: "Sheet1", XML: "<sheetData>" + rows + "</sheetData>"}}}
}

func TestCells(t *testing.T) {
	for cell, want := range map[string]string{
		`<c t="s"><v>0</v></c>`: "text  a & b ",
		`<c t="s"><v>1</v></c>`: "text 東京",
		`<c t="inlineStr"><is><r><t>in</t></r><r><t><![CDATA[<line>]]></t></r></is></c>`:        "text in<line>",
		`<c t="inlineStr"><is><t>_x000D_ _x005F_x000D_ _xD83D__xDE00_ _xD83D_ _x1</t></is></c>`: "text \r _x000D_ 😀 _xD83D_ _x1",
		`<x:c t="b"><x:v>1</x:v></x:c>`:                    "bool true",
		`<c t="b"><v>0</v></c>`:                            "bool false",
		`<c t="e"><f>1/0</f><v>#DIV/0!</v></c>`:            "error #DIV/0!",
		`<c t="d"><v>2024-01-31T10:00:00Z</v></c>`:         "date 2024-01-31T10:00:00Z",
		`<c><f>1+1</f><v>2</v></c>`:                        "number 2",
		`<c t="str"><f>"0"&amp;1</f><v>01</v></c>`:         "text 01",
		`<c><f>1+1</f><v/></c>`:                            "uncalculated =1+1",
		`<c t="str"><f t="shared" si="0"/></c>`:            "uncalculated =",
		`<c><v>0.10000000000000001</v></c>`:                "number 0.1",
		`<c><v>0.30000000000000004</v></c>`:                "number 0.30000000000000004",
		`<c s="99"><v>1.2E3</v></c>`:                       "number 1200",
		`<c><v>-0.0</v></c>`:                               "number 0",
		`<c><v>1.5E-9</v></c>`:                             "number 1.5e-09",
		`<c><v>1E+20</v></c>`:                              "number 1e+20",
		`<c><v>12345678901234567891</v></c>`:               "number 12345678901234567891",
		`<c t="str"><f>""</f><v/></c><c s="1"/><c t="s"/>`: "",
	} {
		book := ofRows("<row>" + cell + "</row>")
		book.Shared = []string{`<t xml:space="preserve"> a &amp; b </t>`, `<r><rPr><b/></rPr><t>東</t></r><r><t>京</t></r><rPh><t>トウキョウ</t></rPh>`}
		if got := strings.TrimPrefix(read(book.File()), "A1 "); got != want {
			t.Errorf("%s:\n got %q\nwant %q", cell, got, want)
		}
	}
}

func TestFormatsTellDatesFromNumbers(t *testing.T) {
	const old = `<workbookPr date1904="1"/>`
	for _, c := range []struct{ format, stored, settings, want string }{
		{"14", "45322", "", "date 2024-01-31"},
		{"14", "43860", old, "date 2024-01-31"},
		{"14", "0", old, "date 1904-01-01"},
		{"31", "45322", "", "date 2024-01-31"},
		{"14", "45322.604166666664", "", "date 2024-01-31T14:30:00"},
		{"22", "45322.99999999999", "", "date 2024-02-01"},
		{"hh:mm:ss.000", "45322.000001423614", "", "date 2024-01-31T00:00:00.123"},
		{`[$-F800]dddd\,\ mmmm\ dd\,\ yyyy;@`, "45322", "", "date 2024-01-31"},
		{"MMM", "45322", "", "date 2024-01-31"},
		{"14", "1", "", "date 1900-01-01"},
		{"14", "59", "", "date 1900-02-28"},
		{"14", "60", "", "text 1900-02-29"},
		{"14", "61", "", "date 1900-03-01"},
		{"14", "-364", "", "date 1898-12-31"},
		{"14", "2958465", "", "date 9999-12-31"},
		{"14", "2958465", old, "number 2958465"},
		{"14", "20240131", "", "number 20240131"},
		{"14", "0", "", "number 0"},
		{"20", "0.60416666666666663", "", "text 14:30:00"},
		{"h:mm AM/PM", "0.5", old, "text 12:00:00"},
		{"20", "1", "", "text 24:00:00"},
		{"h:mm:ss", "100.25", old, "text 2406:00:00"},
		{"[h]:mm", "1.5", "", "text 36:00:00"},
		{"46", "-0.25", old, "text -06:00:00"},
		{"00000", "601", "", "text 00601"},
		{"00000", "10001", "", "number 10001"},
		{`00000\-0000`, "21340001", "", "text 02134-0001"},
		{`00000\-0000`, "100010001", "", "text 10001-0001"},
		{`000-00-0000`, "1234567", "", "text 001-23-4567"},
		{`"No. "000`, "7", "", "text No. 007"},
		{`"No. "000`, "12345", "", "text No. 12345"},
		{`[Blue]0000_);\(0000\);0;@`, "7", "", "text 0007"},
		{`[$-409]0000`, "0", "", "text 0000"},
		{`0#" "##" "##`, "12345", "", "text 01 23 45"},
		{`[<=99999]00000;00000\-0000`, "2134", "", "text 02134"},
		{`[<=99999]00000;00000\-0000`, "21340001", "", "text 02134-0001"},
		{"0000;@", "7.5", "", "number 7.5"},
		{"0000;@", "-7", "", "number -7"},
		{`"$"00`, "7", "", "number 7"},
		{`0" kg"`, "7", "", "number 7"},
		{"00.0", "7", "", "number 7"},
		{"00%", "7", "", "number 7"},
		{"9", "0.15", "", "number 0.15"},
		{"General", "7", "", "number 7"},
		{`0.0 "days"`, "7", "", "number 7"},
		{`[Red][$USD-409] 0\h_d`, "7", "", "number 7"},
		{"#,##0 DM", "7", "", "number 7"},
	} {
		book := ofRows(`<row><c s="1"><v>` + c.stored + "</v></c></row>")
		book.Formats, book.Settings = []string{c.format}, c.settings
		if got := read(book.File()); got != "A1 "+c.want {
			t.Errorf("%s as %s %s: got %q, want %q", c.stored, c.format, c.settings, got, c.want)
		}
	}
}

func TestCellsKeepTheirPlaces(t *testing.T) {
	book := ofRows(`<row r="2"><c r="AA2"><v>1</v></c><c><v>2</v></c><c r="b2"><v>3</v></c></row><row/><row><c r="XFD4"><v>4</v></c></row>`)
	parts := book.Parts()
	parts[`XL\Worksheets\Sheet1.xml`] = "\ufeff" + `<?xml version="1.0" encoding="UTF-8"?>` + parts["xl/worksheets/sheet1.xml"]
	delete(parts, "xl/worksheets/sheet1.xml")
	if got, want := read(xlsxtest.Zip(parts, zip.Store)), "B2 number 3; AA2 number 1; AB2 number 2; XFD4 number 4"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestPartsInOtherEncodings(t *testing.T) {
	for _, c := range []struct {
		declared string
		actual   encoding.Encoding
	}{
		{"UTF-16", unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)},
		{"UTF-16BE", unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)},
		{"utf-16", unicode.UTF8},
		{"ISO-8859-1", charmap.ISO8859_1},
	} {
		parts := xlsxtest.Of("Größe", "3").Parts()
		for name, content := range parts {
			encoded, err := c.actual.NewEncoder().String(`<?xml version="1.0" encoding="` + c.declared + `"?>` + content)
			if err != nil {
				t.Fatal(err)
			}
			parts[name] = encoded
		}
		if got := read(xlsxtest.Zip(parts, zip.Store)); got != "A1 text Größe; A2 number 3" {
			t.Errorf("%s: %s", c.declared, got)
		}
	}
}

func TestMissingPartsMatterOnlyIfUsed(t *testing.T) {
	for cell, want := range map[string]string{
		"3":                     "A1 number 3",
		`<c t="s"><v>0</v></c>`: "A1 cannot be read",
		`<c s="1"><v>9</v></c>`: "A1 cannot be read",
	} {
		parts := xlsxtest.Of(cell).Parts()
		delete(parts, "xl/sharedStrings.xml")
		delete(parts, "xl/styles.xml")
		if got := read(xlsxtest.Zip(parts, zip.Store)); !strings.Contains(got, want) {
			t.Errorf("%s: %s", cell, got)
		}
	}
}

func TestSharedStringsBeyondMemory(t *testing.T) {
	const count = 400
	var book xlsxtest.Book
	var cells, want []string
	text := func(number int) string { return fmt.Sprint(number, strings.Repeat("é", number*number%9000)) }
	for i := range count {
		book.Shared = append(book.Shared, "<t>"+text(i)+"</t>")
		scattered := i * 7 % count
		cells = append(cells, fmt.Sprintf(`<c t="s"><v>%d</v></c>`, scattered))
		want = append(want, fmt.Sprint("A", i+1, " text ", text(scattered)))
	}
	book.Sheets = []xlsxtest.Sheet{{XML: xlsxtest.Grid(cells...)}}
	file := book.File()
	bounds := limitsFor(int64(len(file)))
	bounds.sharedInMemory = 1000
	got, err := readAll(file, bounds)
	if err != nil || !slices.Equal(got, want) {
		t.Errorf("%d cells of %d, or some differ; error %v", len(got), count, err)
	}
}

func TestReadingStopsWithTheContext(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	file := xlsxtest.Of("1", "2", "3").File()
	book, err := Open(ctx, strings.NewReader(file), int64(len(file)))
	if err != nil {
		t.Fatal(err)
	}
	for row, err := range book.Sheets[0].Rows() {
		if ctx.Err() != nil && !errors.Is(err, context.Canceled) {
			t.Errorf("row %d, error %v", row.Number, err)
		}
		cancel()
	}
	if err := book.Close(); err != nil {
		t.Error(err)
	}
	if _, err := Open(ctx, strings.NewReader(file), int64(len(file))); !errors.Is(err, context.Canceled) || strings.Contains(err.Error(), "damaged") {
		t.Errorf("opening: %v", err)
	}
}

func TestRefusals(t *testing.T) {
	good := xlsxtest.Of("a", "1234")
	with := func(name, content string) string {
		parts := good.Parts()
		if parts[name] = content; content == "" {
			delete(parts, name)
		}
		return xlsxtest.Zip(parts, zip.Store)
	}
	const sheet = "xl/worksheets/sheet1.xml"
	cell := func(xml string) string { return ofRows("<row>" + xml + "</row>").File() }
	for i, c := range []struct{ file, want string }{
		{good.File()[:500], "cut short"},
		{strings.Replace(xlsxtest.Zip(good.Parts(), zip.Store), "1234", "1235", 1), "checksum"},
		{with(sheet, "<worksheet><sheetData><row><c><v>1</v></c></row>"), "cut short"},
		{with(sheet, ""), "no part /" + sheet},
		{with(sheet, strings.Repeat("<a>", 100)), "nested"},
		{with(sheet, `<!DOCTYPE a [<!ENTITY e "x">]><a>&e;</a>`), "entity"},
		{with("xl/workbook.xml", "<document/>"), "no xlsx workbook"},
		{with("_rels/.rels", `<R><R Type="x/officeDocument" Target="xl/workbook.bin"/></R>`), ".xlsb"},
		{xlsxtest.Zip(map[string]string{"a.csv": "a"}, zip.Store), "unpack it"},
		{xlsxtest.Zip(map[string]string{"mimetype": "", "content.xml": ""}, zip.Store), ".ods"},
		{ofRows(`<row r="2"/><row r="2"/>`).File(), "follows row 2"},
		{cell(`<c r="XFE1"/>`), "outside the sheet"},
		{cell(`<c r="A1"><v>1</v></c><c r="A1"><v>2</v></c>`), "A1 is there twice"},
		{cell(`<c t="s"><v>0</v></c>`), "A1 cannot be read"},
		{cell(`<c/><c><v>NaN</v></c>`), "B1 cannot be read"},
		{cell(`<c><v>0x10p0</v></c>`), "A1 cannot be read"},
		{cell(`<c t="b"><v>2</v></c>`), "A1 cannot be read"},
		{cell(`<c t="new"><v>2</v></c>`), "A1 cannot be read"},
	} {
		if got := read(c.file); !strings.Contains(got, c.want) {
			t.Errorf("case %d: want %q in %q", i, c.want, got)
		}
	}
}

// Each file is read under the real limits, and refused once one of them is small.
func TestEveryLimitHolds(t *testing.T) {
	const small = 50_000
	long := strings.Repeat("x", small/5)
	sharing := func(rows string) string {
		book := ofRows(rows)
		book.Shared = []string{"<t>" + long + "</t>"}
		return book.File()
	}
	const repeated = `<c t="s"><v>0</v></c>`
	manyParts := ofRows("").Parts()
	for i := range 1000 {
		manyParts[fmt.Sprint("padding/", i)] = ""
	}
	for name, c := range map[string]struct {
		file   string
		shrink func(*limits)
	}{
		"many parts":      {xlsxtest.Zip(manyParts, zip.Store), func(l *limits) { l.directory = small }},
		"long tag":        {ofRows("<row" + strings.Repeat(` a=""`, small) + "/>").File(), func(l *limits) { l.token = small }},
		"many attributes": {ofRows("<row" + strings.Repeat(` a=""`, small) + "/>").File(), func(l *limits) { l.attributes = small / 2 }},
		"much XML":        {ofRows(strings.Repeat("<row/>", small)).File(), func(l *limits) { l.unpacked = small }},
		"many strings":    {xlsxtest.Book{Shared: make([]string, small/10)}.File(), func(l *limits) { l.shared = small }},
		"many styles":     {xlsxtest.Book{Formats: make([]string, small/10)}.File(), func(l *limits) { l.held = small }},
		"long string":     {xlsxtest.Book{Shared: []string{strings.Repeat("<t>"+long+"</t>", 6)}}.File(), func(l *limits) { l.row = small }},
		"long row":        {sharing("<row>" + strings.Repeat(repeated, 6) + "</row>"), func(l *limits) { l.row = small }},
		"repeated string": {sharing(strings.Repeat("<row>"+repeated+"</row>", 6)), func(l *limits) { l.cells = small }},
		"far column":      {ofRows(`<row><c r="XFD1"><v>1</v></c></row>`).File(), func(l *limits) { l.cells = small }},
	} {
		bounds := limitsFor(int64(len(c.file)))
		if _, err := readAll(c.file, bounds); err != nil {
			t.Errorf("%s: %v", name, err)
		}
		c.shrink(&bounds)
		if _, err := readAll(c.file, bounds); !errors.Is(err, errTooLarge) {
			t.Errorf("%s, with a small limit: %v", name, err)
		}
	}
}

// FuzzParts changes the XML, which a changed archive would hide behind its checksums.
func FuzzParts(f *testing.F) {
	f.Add(xlsxtest.Grid("a|b", `1.5|<c r="C2" s="1"><v>45322.5</v></c>`)+`<mergeCells><mergeCell ref="A1:B1"/></mergeCells>`, "<t>a</t>", "14", "")
	f.Add(xlsxtest.Grid(`<c t="s"><v>0</v></c>|<c s="1"><f>1</f><v>-1E2</v></c>`), "<r><t>_xD83D__xDE00_</t></r>", `[h]:mm" "\s`, `<workbookPr date1904="1"/>`)
	f.Add(xlsxtest.Grid(`<c t="b"><v>1</v></c>|<c t="e"><v>#N/A</v></c>|<c s="1"><v>6</v></c>`), "", "000", `<calcPr fullCalcOnLoad="1"/>`)
	f.Fuzz(func(t *testing.T, sheet, shared, format, settings string) {
		book := xlsxtest.Book{Sheets: []xlsxtest.Sheet{{XML: sheet}}, Shared: []string{shared}, Formats: []string{format}, Settings: settings}
		file := xlsxtest.Zip(book.Parts(), zip.Store)
		cells, _ := readAll(file, limitsFor(int64(len(file))))
		for _, cell := range cells {
			if !utf8.ValidString(cell) {
				t.Fatalf("%q is not UTF-8", cell)
			}
		}
	})
}

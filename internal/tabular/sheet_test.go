package tabular

import (
	"archive/zip"
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/zdb/zdb/internal/xlsx/xlsxtest"
)

func dateCell(serial int) string { return fmt.Sprintf(`<c s="1"><v>%d</v></c>`, serial) }

var cleanSheet = []string{"city|people|area|since", "Zürich|421878|87.879999999999995|" + dateCell(45322), "Genève|203856|15.93|" + dateCell(45052)}

func withSheets(sheets ...xlsxtest.Sheet) string {
	return xlsxtest.Book{Sheets: sheets, Formats: []string{"14"}}.File()
}

var (
	citySheet   = xlsxtest.Sheet{Name: "Swiss Cities", XML: xlsxtest.Grid(cleanSheet...)}
	otherSheet  = xlsxtest.Sheet{Name: "Lakes", XML: xlsxtest.Grid("a|b", "1|2")}
	hiddenSheet = xlsxtest.Sheet{Name: "Lists", State: "hidden", XML: otherSheet.XML}
	remarks     = xlsxtest.Sheet{Name: "Read me", XML: xlsxtest.Grid("Exported today", "by us")}
)

func TestWorkbooksAsPeopleSaveThem(t *testing.T) {
	edit := func(pairs ...string) xlsxtest.Book {
		return xlsxtest.Of(strings.Split(strings.NewReplacer(pairs...).Replace(strings.Join(cleanSheet, "\n")), "\n")...)
	}
	old := edit("45322", "43860", "45052", "43590")
	old.Settings = `<workbookPr date1904="true"/>`
	shared := edit("Zürich", `<c t="s"><v>0</v></c>`)
	shared.Shared = []string{"<t>Zürich</t>"}
	for name, c := range map[string]struct {
		file    string
		options Options
	}{
		"clean":            {file: edit().File()},
		"gzip":             {file: zipped(edit().File())},
		"wrong name":       {file: edit().File(), options: Options{Name: "cities.json"}},
		"1904":             {file: old.File()},
		"shared strings":   {file: shared.File()},
		"formula":          {file: edit("203856", "<c><f>B2-218022</f><v>203856</v></c>").File()},
		"title":            {file: edit("city", "Cities\ncity").File()},
		"title, set off":   {file: edit("city", "Cities|2024\n\ncity").File()},
		"margin":           {file: edit("city", "\n|Cities\n|city", "\n", "\n|").File()},
		"header line":      {file: edit("city", "place||size\ncity").File(), options: Options{HeaderLine: 2}},
		"empty rows":       {file: edit("\n", "\n\n| |\n").File()},
		"typed as text":    {file: edit("203856", "203,856", dateCell(45052), "6 May 2023").File(), options: Options{Decimal: '.'}},
		"decimal comma":    {file: edit("15.93", "15,93").File(), options: Options{Decimal: ','}},
		"named sheet":      {file: withSheets(otherSheet, citySheet), options: Options{Sheet: "swisscities"}},
		"remarks and rest": {file: withSheets(remarks, hiddenSheet, citySheet, xlsxtest.Sheet{Name: "Sheet4"})},
	} {
		if got := readAll(t, c.file, c.options); got != cleanDocuments {
			t.Errorf("%s:\n%s", name, got)
		}
	}
}

func TestCellsOfASheetKeepTheirTypes(t *testing.T) {
	const failed, yes = `<c t="e"><v>#N/A</v></c>`, `<c t="b"><v>1</v></c>`
	for _, c := range []struct {
		rows    []string
		options Options
		want    string
	}{
		{[]string{"a|b|c|d|e", "'00601|NA|NULL|TRUE|'12345678901234567890"}, Options{}, `{"a":"00601","b":"NA","c":"NULL","d":"TRUE","e":"12345678901234567890"}`},
		{[]string{"a|b|c", "'10001|'1.10|true"}, Options{}, `{"a":"10001","b":"1.10","c":"true"}`},
		{[]string{"a|b|c|d", "12345678901234567891|9007199254740993|1.234|" + yes}, Options{}, `{"a":"12345678901234567891","b":9007199254740993,"c":1.234,"d":true}`},
		{[]string{"a|b", "'3.10|'3.1", "4|4"}, Options{}, `{"a":"3.10","b":3.1}` + "\n" + `{"a":"4","b":4.0}`},
		{[]string{"a|b", "'7|7"}, Options{Types: map[string]Type{"a": Int, "b": Text}}, `{"a":7,"b":"7"}`},
		{[]string{"a||a", "1|2|3|4", "5"}, Options{}, `{"a":1,"column2":2,"a_2":3,"column4":4}` + "\n" + `{"a":5}`},
		{[]string{"_id|a", "1|''=b"}, Options{}, `{"_id":1,"a":"'=b"}`},
		{[]string{"1|2"}, Options{NoHeader: true}, `{"column1":1,"column2":2}`},
		{[]string{"a|b", "1|" + failed}, Options{Null: []string{"#N/A"}}, `{"a":1}`},
		{[]string{"a|b", "1|" + failed}, Options{Types: map[string]Type{"b": Text}}, `{"a":1,"b":"#N/A"}`},
		{
			[]string{"a", failed, "2"}, Options{SkipBadRows: true},
			`line 2: cell A2 holds the error #N/A; pass --null "#N/A" to take it as empty, or --type "a=text" to keep it` + "\n" + `{"a":2}`,
		},
	} {
		if got := readAll(t, xlsxtest.Of(c.rows...).File(), c.options); got != c.want {
			t.Errorf("%q:\n got %s\nwant %s", c.rows, got, c.want)
		}
	}
}

func TestWorkbookRefusalsNameCauseAndCure(t *testing.T) {
	const compound = "\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1"
	refusals{
		{withSheets(citySheet, otherSheet, hiddenSheet), Options{}, []string{`"Swiss Cities", "Lakes", "Lists" (hidden)`, "--sheet"}},
		{withSheets(remarks, hiddenSheet), Options{}, []string{"--sheet"}},
		{withSheets(citySheet), Options{Sheet: "Lakes"}, []string{`no sheet "Lakes"`, "Swiss Cities"}},
		{withSheets(citySheet), Options{HeaderLine: 9}, []string{"--header-line"}},
		{withSheets(xlsxtest.Sheet{Name: "A"}), Options{}, []string{`"A" is empty`}},
		{withSheets(), Options{}, []string{"empty"}},
		{xlsxtest.Of("a|b", "", "1|<c><f>A3</f></c>").File(), Options{}, []string{"line 3", "B3", "without its result"}},
		{xlsxtest.Of("a", "01/02/2024").File(), Options{}, []string{"line 2", "--dates"}},
		{"PK\x03\x04...", Options{}, []string{"cut short"}},
		{cleanFile, Options{Format: "xlsx"}, []string{"no xlsx workbook"}},
		{compound, Options{}, []string{".xls", "save it as xlsx"}},
		{compound + "E\x00n\x00c\x00r\x00y\x00p\x00t\x00i\x00o\x00n\x00I\x00n\x00f\x00o\x00", Options{}, []string{"encrypted", "without the password"}},
	}.check(t)
}

func TestWorkbookDecisionsAreReported(t *testing.T) {
	grid := strings.Replace(xlsxtest.Grid("|zip|n", "|'10001|<c><f>1</f><v>0</v></c>"), "</row><row>", `</row><row hidden="1">`, 1)
	data := xlsxtest.Sheet{Name: "Data", XML: grid + `<mergeCells><mergeCell ref="B2:B3"/></mergeCells>`}
	book := xlsxtest.Book{Sheets: []xlsxtest.Sheet{remarks, data}, Settings: `<calcPr fullCalcOnLoad="1"/>`}
	wantReport(t, book.File(), Options{Delimiter: ';'}, `1 [{zip text`, `--type "zip=integer"`,
		`"Data" was read, and not "Read me"`, "such as B2:B3", "hidden", "recalculated", "--delimiter has no effect")
	wantReport(t, xlsxtest.Of("price", "1.5", "'2.50", "3").File(), Options{}, "{price float", `line 3 holds "2.50" as text`)
}

func TestLongSheet(t *testing.T) {
	lines := []string{"n|text", "0|" + strings.Repeat("five MB,  ", 500_000)}
	for i := range 3000 {
		lines = append(lines, fmt.Sprint(i+1, "|", strings.Repeat("x", i%300+1)))
	}
	file := xlsxtest.Zip(xlsxtest.Of(lines...).Parts(), zip.Store)
	rows, _, err := readRows(t.Context(), strings.NewReader(file), Options{})
	if err != nil || len(rows) != len(lines)-1 {
		t.Fatalf("%d rows, error %v", len(rows), err)
	}
	for i, row := range rows {
		if got := fmt.Sprint(row.Doc[0].Value, "|", row.Doc[1].Value.Text()); got != lines[i+1] || row.Line != i+2 {
			t.Fatalf("line %d is %.40q", row.Line, got)
		}
	}

	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	_, _, err = readRows(ctx, strings.NewReader(file), Options{Progress: func(int64) { cancel() }})
	if !errors.Is(err, context.Canceled) || strings.Contains(err.Error(), "damaged") {
		t.Errorf("interrupted: %v", err)
	}
}

// FuzzWorkbook takes the first text for a file, and the second for the cells of one.
func FuzzWorkbook(f *testing.F) {
	f.Add(xlsxtest.Zip(xlsxtest.Of(cleanSheet...).Parts(), zip.Store), strings.Join(cleanSheet, "\n"))
	f.Add(withSheets(remarks, citySheet), "T\n\n|_id|a|a\n|1|<c t=\"e\"><v>#N/A</v></c>|1,5\n|x|<c t=\"d\"><v>2024-01-31</v></c>|1e300|2")
	f.Fuzz(func(t *testing.T, file, cells string) {
		wantValidRows(t, "PK\x03\x04"+strings.TrimPrefix(file, "PK\x03\x04"))
		wantValidRows(t, xlsxtest.Zip(xlsxtest.Of(strings.Split(cells, "\n")...).Parts(), zip.Store))
	})
}

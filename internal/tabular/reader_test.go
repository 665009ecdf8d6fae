package tabular

import (
	"bytes"
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
	"testing/synctest"
	"time"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"

	"github.com/zdb/zdb/internal/value"
)

// readRows returns copies of all the rows of a file.
func readRows(ctx context.Context, file io.Reader, options Options) (rows []Row, _ *Reader, err error) {
	r, err := Open(ctx, file, options)
	if err != nil {
		return nil, nil, err
	}
	defer func() { err = errors.Join(err, r.Close()) }()
	for row, err := range r.Rows() {
		if err != nil {
			return nil, r, err
		}
		row.Doc = slices.Clone(row.Doc)
		rows = append(rows, row)
	}
	return rows, r, nil
}

// readAll returns a file as JSON Lines, with bad rows and errors as their messages.
func readAll(t *testing.T, file string, options Options) string {
	t.Helper()
	rows, _, err := readRows(t.Context(), strings.NewReader(file), options)
	if err != nil {
		return "error: " + err.Error()
	}
	lines := make([]string, len(rows))
	for i, row := range rows {
		if lines[i] = row.Doc.String(); row.Err != nil {
			lines[i] = row.Err.Error()
		}
	}
	return strings.Join(lines, "\n")
}

func encoded(t *testing.T, e encoding.Encoding, text string) string {
	text, err := e.NewEncoder().String(text)
	if err != nil {
		t.Fatal(err)
	}
	return text
}

func zipped(text string) string {
	var b bytes.Buffer
	w := gzip.NewWriter(&b)
	_, _ = io.WriteString(w, text)
	_ = w.Close()
	return b.String()
}

const cleanFile = "city,people,area,since\nZürich,421878,87.88,2024-01-31\nGenève,203856,15.93,2023-05-06\n"

const cleanDocuments = `{"city":"Zürich","people":421878,"area":87.88,"since":{"$time":"2024-01-31T00:00:00Z"}}
{"city":"Genève","people":203856,"area":15.93,"since":{"$time":"2023-05-06T00:00:00Z"}}`

func TestFilesAsPeopleSaveThem(t *testing.T) {
	const want = cleanDocuments
	edit := func(pairs ...string) string { return strings.NewReplacer(pairs...).Replace(cleanFile) }
	members := strings.ReplaceAll(want, "\n", ",\r\n")
	for name, c := range map[string]struct {
		file    string
		options Options
	}{
		"clean":              {file: cleanFile},
		"gzip":               {file: zipped(cleanFile)},
		"byte-order mark":    {file: "\ufeff" + cleanFile, options: Options{Encoding: "latin1"}},
		"UTF-16":             {file: encoded(t, unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), edit(",", "\t"))},
		"unmarked UTF-16":    {file: encoded(t, unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM), cleanFile)},
		"Windows-1252":       {file: encoded(t, charmap.Windows1252, cleanFile), options: Options{Encoding: "cp1252"}},
		"CRLF":               {file: edit("\n", "\r\n")},
		"CR":                 {file: edit("\n", "\r")},
		"no last line end":   {file: strings.TrimSpace(cleanFile)},
		"Ctrl-Z":             {file: edit("\n", "\r\n") + "\x1a"},
		"filled with Ctrl-Z": {file: strings.TrimSpace(cleanFile) + strings.Repeat("\x1a", 127)},
		"Ctrl-Z after JSON":  {file: want + "\n\x1a"},
		"empty rows":         {file: edit("\n", "\n\n  \n,,,\n")},
		"semicolons":         {file: edit(",", ";", ".", ",", "421878", "421.878")},
		"pipes":              {file: edit(",", "|")},
		"sep line":           {file: "sep=:\r\n" + edit(",", ":")},
		"padded":             {file: edit(",87.88", `, "87.88"`, ",", ", ")},
		"trimmed":            {file: edit("Genève", " Genève "), options: Options{Trim: true}},
		"spaces in header":   {file: edit("city", " city ", "421878", " 421878 ")},
		"last delimiter":     {file: edit("\n", ",\n")},
		"thousands":          {file: edit("421878", `"421,878"`, "203856", "203\u00a0856")},
		"title":              {file: "Cities, by size\n\n" + cleanFile},
		"padded title":       {file: "Cities,,,\n" + cleanFile},
		"header line":        {file: "place,,size,\n" + cleanFile, options: Options{HeaderLine: 2}},
		"day first":          {file: edit("2024-01-31", "31.01.2024", "2023-05-06", "06.05.2023")},
		"month first":        {file: edit("2024-01-31", "1/31/2024", "2023-05-06", "5/6/2023 12:00 AM")},
		"month names":        {file: edit("2024-01-31", "31-JAN-2024", "2023-05-06", `"May 6, 2023"`)},
		"weekdays":           {file: edit("2024-01-31", `"Wednesday, January 31st, 2024"`, "2023-05-06", `"Sat, 06 May 2023 00:00:00 GMT"`)},
		"spaced dates":       {file: edit("2024-01-31", "31. 1. 2024", "2023-05-06", "06MAY2023")},
		"year first":         {file: edit("2024-01-31", "2024年1月31日", "2023-05-06", "2023-May-06 12:00\u202fAM")},
		"printed by Go":      {file: edit("2024-01-31", "2024-01-31 00:00:00 +0000 UTC")},
		"short years":        {file: edit("2024-01-31", "1/31/24", "2023-05-06", "6-May-23"), options: Options{Types: map[string]Type{"since": Time}}},
		"dates as numbers":   {file: edit("2024-01-31", "45322", "2023-05-06", "20230506"), options: Options{Types: map[string]Type{"since": Time}}},
		"dressed numbers":    {file: edit("421878", "421 878", "87.88", "８７．８８", "15.93", "$15.93"), options: Options{Types: map[string]Type{"people": Int, "area": Float}}},
		"late header":        {file: strings.Repeat("a long preamble\n", 20_000) + cleanFile, options: Options{HeaderLine: 20_001}},
		"JSON Lines":         {file: "\n" + strings.ReplaceAll(want, "\n", "\r\n\r\n")},
		"JSON array":         {file: "\ufeff[\r\n" + members + "]\n"},
		"indented JSON":      {file: zipped(strings.ReplaceAll(want, `,"`, ",\n  \""))},
	} {
		if got := readAll(t, c.file, c.options); got != want {
			t.Errorf("%s:\n%s", name, got)
		}
	}
}

func TestColumnGetsNarrowestType(t *testing.T) {
	for cells, want := range map[string]string{
		"1|-2|9223372036854775807":          `1 -2 9223372036854775807`,
		"1|2.50|1e-3|1.5E3":                 `1.0 2.5 0.001 1500.0`,
		"0.10000000000000001":               `0.1`,
		"0.12345678901234567890":            `"0.12345678901234567890"`,
		"9007199254740993|0.5":              `"9007199254740993" "0.5"`,
		"1|12345678901234567890":            `"1" "12345678901234567890"`,
		"10000000000000000000":              `"10000000000000000000"`,
		"1e-999":                            `"1e-999"`,
		"10001|00601":                       `"10001" "00601"`,
		"+4412345":                          `"+4412345"`,
		"-0":                                `"-0"`,
		"12E3":                              `"12E3"`,
		"555 123 456":                       `"555 123 456"`,
		"1 234.5|7":                         `1234.5 7.0`,
		"Mon, 31 Jan 2024":                  `"Mon, 31 Jan 2024"`,
		"1st/2/2024":                        `"1st/2/2024"`,
		"3 Sept 2024":                       `{"$time":"2024-09-03T00:00:00Z"}`,
		"1,2|3,4":                           `"1,2" "3,4"`,
		"192.168.100.200":                   `"192.168.100.200"`,
		"1,234,567|12":                      `1234567 12`,
		"1.234|5":                           `1.234 5.0`,
		"NA|NULL|NAN|None":                  `"NA" "NULL" "NAN" "None"`,
		"1|NaN|Inf":                         `"1" "NaN" "Inf"`,
		"TRUE":                              `"TRUE"`,
		"true":                              `true`,
		"TRUE|False":                        `true false`,
		"1||3":                              `1 null 3`,
		" a |'=1|[1]":                       `" a " "'=1" "[1]"`,
		"2024-02-30":                        `"2024-02-30"`,
		"1/2/24":                            `"1/2/24"`,
		"13/01/2024|01/13/2024":             `"13/01/2024" "01/13/2024"`,
		"2024-01-31 10:00:00.5+0530":        `{"$time":"2024-01-31T10:00:00.5+05:30"}`,
		"2024-01-31T10:00:00.1234567891Z":   `"2024-01-31T10:00:00.1234567891Z"`,
		strings.Repeat("1|", 70_000) + "01": strings.Repeat(`"1" `, 70_000) + `"01"`,
	} {
		file := "row,x\n1,\"" + strings.ReplaceAll(cells, "|", "\"\n1,\"") + "\"\n"
		rows, _, err := readRows(t.Context(), strings.NewReader(file), Options{})
		var got []string
		for _, row := range rows {
			got = append(got, row.Doc.At(value.NewPath("x")).String())
		}
		if err != nil || strings.Join(got, " ") != want {
			t.Errorf("%.60s: got %.200s, error %v", cells, strings.Join(got, " "), err)
		}
	}
}

func TestOptionsAndOddCells(t *testing.T) {
	skip := Options{SkipBadRows: true}
	for _, c := range []struct {
		file    string
		options Options
		want    string
	}{
		{"a,b\r\n\"x\r\n\"\"y\"\"\",5\" nail\r\n", Options{}, `{"a":"x\r\n\"y\"","b":"5\" nail"}`},
		{"a\tb\n\"x\" y\t1\n", Options{NoQuotes: true}, `{"a":"\"x\" y","b":1}`},
		{"a,,a,a_2\n1,2,3,4\n", Options{}, `{"a":1,"column2":2,"a_3":3,"a_2":4}`},
		{",a\n0,x\n", Options{}, `{"column1":0,"a":"x"}`},
		{"1,2\n", Options{NoHeader: true}, `{"column1":1,"column2":2}`},
		{"[id],b\n1,2\n", Options{}, `{"[id]":1,"b":2}`},
		{"a,b\n", Options{}, ``},
		{"a;b;c\n172.200.100.001;0,5;10.200.000.000\n", Options{}, `{"a":"172.200.100.001","b":0.5,"c":10200000000}`},
		{"a,b\n172.200.100.101,1.234\n", Options{}, `{"a":"172.200.100.101","b":1.234}`},
		{"a,b\n" + `"7\"","\\ ""x"" \y"`, Options{Dialect: Backslash}, `{"a":"7\"","b":"\\ \"x\" \\y"}`},
		{"a,b,c\nx,1\ny,2,3\n", Options{ShortRows: true}, `{"a":"x","b":1}` + "\n" + `{"a":"y","b":2,"c":3}`},
		{"1,2\n3,4,5\n", Options{ShortRows: true, NoHeader: true}, `{"column1":1,"column2":2}` + "\n" + `{"column1":3,"column2":4,"column3":5}`},
		{"a\nx\x1a\n", Options{}, `{"a":"x\u001a"}`},
		{`{"a":10000000000000000000,"b":9223372036854775807}`, Options{}, `{"a":"10000000000000000000","b":9223372036854775807}`},
		{",Cities,,\n,a,b,c\n,1,2,3\n", Options{}, `{"a":1,"b":2,"c":3}`},
		{"_id,zip,no\n1,00601,12\n2,10001,12a\n", Options{}, `{"_id":1,"zip":"00601","no":"12"}` + "\n" + `{"_id":2,"zip":"10001","no":"12a"}`},
		{`{"n":[12345678901234567890,1],"s":"\"99999999999999999999","x":-Infinity}`, Options{}, `{"n":["12345678901234567890",1],"s":"\"99999999999999999999","x":{"$float":"-Infinity"}}`},
		{"a\n1/2/69\n1/2/68\n", Options{Dates: DayFirst, Types: map[string]Type{"a": Time}}, `{"a":{"$time":"1969-02-01T00:00:00Z"}}` + "\n" + `{"a":{"$time":"2068-02-01T00:00:00Z"}}`},
		{"[ ]", Options{}, ``},
		{"Zip Code,n\n00601,1\n", Options{ID: "zipcode"}, `{"_id":"00601","Zip Code":"00601","n":1}`},
		{"n\n7.0\n", Options{ID: "n"}, `{"_id":7,"n":7.0}`},
		{"n,_id\n1,7\n2,\n", Options{}, `{"_id":7,"n":1}` + "\n" + `{"n":2}`},
		{"a,b\nn/a,1\n2,n/a\n", Options{Null: []string{"n/a"}}, `{"b":1}` + "\n" + `{"a":2}`},
		{"a;b\n1.234;x\n", Options{Decimal: ','}, `{"a":1234,"b":"x"}`},
		{"a\n01/02/2024\n", Options{Dates: MonthFirst}, `{"a":{"$time":"2024-01-02T00:00:00Z"}}`},
		{
			"a,b,c,d,e\n007.0,1,yes,[1],AAE=\n",
			Options{Types: map[string]Type{"A": Int, "b": Text, "c": Bool, "d": JSON, "e": Bytes}},
			`{"a":7,"b":"1","c":true,"d":[1],"e":{"$bytes":"AAE="}}`,
		},
		{
			`{"Key":5,"at":"31 Jan 2024"}`, Options{ID: "key", Types: map[string]Type{"at": Time}},
			`{"_id":5,"Key":5,"at":{"$time":"2024-01-31T00:00:00Z"}}`,
		},
		{"a,b\n1,2\nx\n\"3,4\n5,6\n", skip, `{"a":1,"b":2}` + "\nline 3: the table has 2 columns, but this row has 1; if it only lacks empty cells at its end, pass --short-rows\nline 4: " + errOpenQuote.Error() + "\n" + `{"a":5,"b":6}`},
		{"{\"a\":1\n{\"a\":2}\n", skip, "line 1: JSON, at byte 7: expected a comma or }, found the end\n" + `{"a":2}`},
	} {
		if got := readAll(t, c.file, c.options); got != c.want {
			t.Errorf("%q:\n got %s\nwant %s", c.file, got, c.want)
		}
	}
}

type refusals []struct {
	file    string
	options Options
	want    []string
}

func (all refusals) check(t *testing.T) {
	t.Helper()
	for _, c := range all {
		got := readAll(t, c.file, c.options)
		for _, want := range append(c.want, "error: ") {
			if !strings.Contains(got, want) {
				t.Errorf("%.50q: want %q in: %.200s", c.file, want, got)
			}
		}
	}
}

func TestRefusalsNameCauseAndCure(t *testing.T) {
	long := "a,b\n" + strings.Repeat("\"two\r\nlines\",1\r\n", 20_000)
	crowd := "[" + strings.Repeat("[[[]]],", maxValuesSize/260) + "0]"
	refusals{
		{"", Options{Name: "book.xlsx"}, []string{"empty"}},
		{"a,b\n" + strings.Repeat("1,", maxColumns) + "\n", Options{}, []string{"line 2", "16384 columns"}},
		{"Guests\n\nname\nAda\n", Options{}, []string{"line 1", "--header-line"}},
		{"a\n1/2/24\n", Options{Types: map[string]Type{"a": Time}}, []string{"line 2", "--dates"}},
		{"a\nb\n" + strings.Repeat("x", 1<<20), Options{MaxDocumentBytes: 1 << 20}, []string{"line 3", "limit is 1 MiB", "--skip-bad-rows"}},
		{`{"a":` + crowd + "}", Options{}, []string{"line 1", "too many values"}},
		{"_id,a,b\n1" + strings.Repeat(`,"`+crowd[:len(crowd)/2]+`"`, 2), Options{}, []string{"line 2", "too many values"}},
		{"{}\n{\"a\":NaN}\n", Options{}, []string{"line 2", "NaN", "null"}},
		{"// today\n{}\n", Options{Format: "json"}, []string{"line 1", "comments"}},
		{zipped(long)[:300], Options{}, []string{"cut short"}},
		{long + "Z\xfcrich,1\n", Options{}, []string{"line 40002", "0xFC", "--encoding"}},
		{"a\n\x81\n", Options{Encoding: "shift_jis"}, []string{"line 2", "not valid shift_jis"}},
		{"\xff\xfea\x00\n\x00\x00\xd8", Options{}, []string{"line 2", "not valid utf-16le"}},
		{"a\n", Options{Encoding: "morse"}, []string{"unknown encoding"}},
		{long + "1,2,3\n", Options{}, []string{"line 40002", "has 3", "--skip-bad-rows"}},
		{"a,b\n1,2\n\"3,4\n5,6\n", Options{}, []string{"line 3", "never closed"}},
		{"a,b\n\"1\"2,3\n", Options{}, []string{"line 2", "--no-quotes"}},
		{"a,b\n" + `1,"say \"hi\""`, Options{}, []string{"line 2", "--dialect backslash"}},
		{"a,b\n" + `1,"7\""`, Options{}, []string{"line 2", "--dialect backslash"}},
		{"a,b\n" + `1,"7\", wide"`, Options{}, []string{"line 2", "--dialect backslash"}},
		{"a\tb\n12.500\t7.654.321\n800\t9.000\n", Options{}, []string{"line 2", `column "a"`, "--decimal"}},
		{"a\n01/01/2024\n01/02/2024\n", Options{}, []string{"line 3", "01/02/2024", "--dates"}},
		{"a;b\n1.234;x\n", Options{}, []string{"line 2", "--decimal"}},
		{"a,b\n\"1,234\",x\n", Options{}, []string{"line 2", "--decimal"}},
		{"place,,size,\n" + cleanFile, Options{}, []string{"line 1", "--header-line"}},
		{"a\n1\nx\n", Options{Types: map[string]Type{"a": Int}}, []string{"line 3", `"x"`, "integer"}},
		{"a,b\n1,2\n", Options{ID: "c"}, []string{`no column "c"`, "a, b"}},
		{"a,b\n1,2\n,3\n", Options{ID: "a"}, []string{"line 3", "empty"}},
		{"a\n1.5\n", Options{ID: "a"}, []string{"line 2", `--type "a=text"`}},
		{"_id,b\n1,2\n", Options{ID: "b"}, []string{"line 2", "leave --id out"}},
		{"{\"a\":1}\n\n[1]\n", Options{}, []string{"line 3", "not array"}},
		{"[{\"a\":1},\n{\"_id\":1.5}]", Options{}, []string{"line 2", "_id"}},
		{"[{\"a\":1}\n{\"a\":2}]", Options{}, []string{"line 2", "comma"}},
		{"[{\"a\":1},\n", Options{}, []string{"cut short"}},
		{`{"a":"01/02/2024"}`, Options{Types: map[string]Type{"a": Time}}, []string{"--dates"}},
	}.check(t)
}

// wantReport looks for texts in what a reader tells of its file.
func wantReport(t *testing.T, file string, options Options, texts ...string) *Reader {
	t.Helper()
	_, r, err := readRows(t.Context(), strings.NewReader(file), options)
	if err != nil {
		t.Fatal(err)
	}
	got := fmt.Sprint(r.Count, r.Columns, r.Notes)
	for _, want := range texts {
		if !strings.Contains(got, want) {
			t.Errorf("want %q in %s", want, got)
		}
	}
	return r
}

func TestExportOfNoDocumentsReadsBack(t *testing.T) {
	for _, format := range []string{"csv", "jsonl"} {
		file := writeAll(t, format, Style{})
		wantReport(t, file, Options{Name: "none." + format}, "0 [] [the file is empty]")
		wantReport(t, zipped(file+" \n"), Options{ID: "n"}, "0 [] [the file is empty]")
	}
}

func TestDecisionsAreReported(t *testing.T) {
	wantReport(t, "a,b,c\n1/2/24,1 234,45322\n", Options{Types: map[string]Type{"c": Time}}, `--type "a=time"`, `--type "b=float"`, `"45322" is read as 2024-01-31`)
	wantReport(t, "{}\n{\"n\":12345678901234567890}", Options{Trim: true, Types: map[string]Type{"m": Text}},
		"kept as text, first on line 2", `no effect on "m"`, "--trim has no effect")
	wantReport(t, "{\"a\":0.30000000000000004,\"b\":\" 0.12345678901234567890\"}\n{\"a\":0.12345678901234567890}", Options{}, "rounded, first on line 2")
	wantReport(t, "a,b\n12.500,x\n800,y\n", Options{}, "if its point separates thousands, pass --decimal ,")
	wantReport(t, "a,b\n(500),7-\n20,3\n", Options{Types: map[string]Type{"b": Int}}, `--type "a=float"`, `"7-" is read as -7`)
	wantReport(t, "surname\nTRUE\nLee\n", Options{}, "[{surname text }]")
	r := wantReport(t, "Report\n\nprice;price;n\n$1;2;1\n$2;n/a;2\nTotal;3;3\n", Options{},
		`3 [{price text line 4 holds "$1";`, `{price_2 text line 5 holds "n/a"; if that means empty, pass --null "n/a"} {n integer }]`,
		"line 3 is the header", "repeats the name", "row of totals")
	if path, err := r.Field(value.NewPath(" N")); err != nil || !path.Equal(value.NewPath("n")) {
		t.Errorf("Field: %v, %v", path, err)
	}
}

// Rows of every length put chunk boundaries inside quotes, escapes, characters and CRLFs.
func TestRowsSurviveChunkBoundaries(t *testing.T) {
	for _, format := range []string{"csv", "jsonl", "json"} {
		var file bytes.Buffer
		var want []value.Object
		for i := range 20_000 {
			text := strings.Repeat("é\"\r\n,", i%7) + strings.Repeat("x", i%11+1)
			if i == 9000 {
				text = strings.Repeat("five \"MB\",", 500_000)
			}
			want = append(want, value.Object{{Name: "_id", Value: value.Int(int64(i))}, {Name: "text", Value: value.Text(text)}})
		}
		file.WriteString(writeAll(t, format, Style{}, want...))
		rows, _, err := readRows(t.Context(), iotest.HalfReader(&file), Options{})
		if err != nil || !slices.EqualFunc(rows, want, func(row Row, doc value.Object) bool { return value.Identical(row.Doc.Value(), doc.Value()) }) {
			t.Errorf("%s: %d rows of %d, or some differ; error %v", format, len(rows), len(want), err)
		}
	}
}

func TestLongCellInFirstRow(t *testing.T) {
	long := strings.Repeat("five\nMB,;.", 500_000)
	for file, options := range map[string]Options{"a;b\n1;\"" + long + `"`: {}, "1;\"" + long + `"`: {NoHeader: true}} {
		rows, _, err := readRows(t.Context(), strings.NewReader(file), options)
		if err != nil || len(rows) != 1 || len(rows[0].Doc) != 2 || rows[0].Doc[1].Value.Text() != long {
			t.Errorf("%.8q: %d rows, error %v", file, len(rows), err)
		}
	}
}

func TestStalledSourceIsAbandoned(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		for _, start := range []string{"", strings.Repeat("a,b\n", chunkSize), strings.Repeat("{}\n", chunkSize)} {
			stalled, feed := io.Pipe()
			ctx, cancel := context.WithTimeout(t.Context(), time.Second)
			if _, _, err := readRows(ctx, io.MultiReader(strings.NewReader(start), stalled), Options{}); !errors.Is(err, context.DeadlineExceeded) {
				t.Errorf("after %d bytes: %v", len(start), err)
			}
			cancel()
			_ = feed.Close()
		}
	})
}

func TestFailedSourceIsNotAnEnd(t *testing.T) {
	for _, rows := range []int{3, chunkSize} {
		source := io.MultiReader(strings.NewReader(strings.Repeat("a,b\n", rows)), iotest.ErrReader(io.ErrUnexpectedEOF))
		if _, _, err := readRows(t.Context(), source, Options{}); !errors.Is(err, io.ErrUnexpectedEOF) {
			t.Errorf("after %d rows: %v", rows, err)
		}
	}
}

func FuzzOpen(f *testing.F) {
	for _, seed := range []string{cleanFile, zipped(cleanFile), "sep=;\nT\n\na;a;\n\"1,5\";1 Jan 2024 1:00 pm +01;\n", "_id,a\n'=1,\"[1]\"\n", "\xff\xfea\x00", `[{"a":[1]},2]`, `{"a":{"$date":{"$numberLong":"1"}},"b":ObjectId("")}`,
		"# r\n# a,b\n\nx,y\n1,2\n", "a\tb\n\\101\t\\N\n\\.\n", "COPY t (a, b) FROM stdin;\n1\t\\\\x00\n\\.\n", "a\tb\n1\t\"\n2\t\"\n", "{}\n{"} {
		f.Add(seed)
	}
	f.Fuzz(wantValidRows)
}

func wantValidRows(t *testing.T, file string) {
	rows, _, _ := readRows(t.Context(), strings.NewReader(file), Options{SkipBadRows: true})
	for _, row := range rows {
		if err := row.Doc.Validate(); err != nil {
			t.Fatalf("line %d: %v", row.Line, err)
		}
	}
}

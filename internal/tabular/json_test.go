package tabular

import (
	"io"
	"runtime"
	"strings"
	"testing"
)

const twoRecords = `{"n":1}` + "\n" + `{"n":2}`

func TestRecordsAtAPath(t *testing.T) {
	for _, c := range []struct{ file, path string }{
		{`{"ok":true,"data":{"items":[{"n":1},{"n":2}],"next":null}}`, "data.items"},
		{`{"x":{"items":[{"n":9}]},"s":"\"items\":[\\","it\u0065ms":[{"n":1},{"n":2}],"z":[[{}]]}`, "items"},
		{"{\r\n \"a.b\" :\r\n [ {\"n\":1} ,\r\n {\"n\":2} ]\r\n}\r\n", `"a.b"`},
		{`{"items":[{"n":1}]}` + "\n" + `{"items":null}` + "\n" + `{"items":[]}{"items":[{"n":2}]}`, "items"},
		{`[{"pages":[{"items":[{"n":1}]},7]},{"pages":{"items":[{"n":2}]}}]`, "pages.items"},
		{`{"results":[{"items":[{"n":9}]},{"items":[{"n":1},{"n":2}]},{"items":7}]}`, "results[1].items"},
	} {
		if got := readAll(t, c.file, Options{Records: c.path}); got != twoRecords {
			t.Errorf("%s: %s", c.file, got)
		}
	}
	items := Options{Records: "items"}
	wantReport(t, `{"items":[]}{"error":"busy"}`, items, "objects without items gave no documents (1 of them)")
	refusals{
		{`{"data":{"items":[{}]}}`, items, []string{"no array at items", "--records data.items"}},
		{`{"items":{"list":[{}]}}`, items, []string{"needs an array", "--records items.list"}},
		{`[{"n":1}]`, items, []string{"--records is left out"}},
		{"{\"items\":[{}," + strings.Repeat("\r\n", stepSize) + "7]}", items, []string{"line 32769", "not integer"}},
		{`{"items":[{}],"more":[1,`, items, []string{"cut short"}},
		{`{"items":[{}] "more":1}`, items, []string{"expected a comma or }"}},
		{`{"items":[{}]} oops`, items, []string{"expected an object"}},
		{strings.Repeat("[", 500), items, []string{"nest more than"}},
	}.check(t)
}

func TestWhatSurroundsTheRecordsMayBeLongerThanARow(t *testing.T) {
	parts := []io.Reader{strings.NewReader(`{"blob":"`)}
	mebibyte := strings.Repeat("x", 1<<20)
	for range maxRowSize>>20 + 1 {
		parts = append(parts, strings.NewReader(mebibyte))
	}
	parts = append(parts, strings.NewReader(`","items":[{"n":1}]}`))
	rows, _, err := readRows(t.Context(), io.MultiReader(parts...), Options{Records: "items"})
	if err != nil || len(rows) != 1 {
		t.Errorf("%d rows, error %v", len(rows), err)
	}
}

func TestObjectWithARecordALineIsOneDocument(t *testing.T) {
	const want = `{"total":2,"rows":[{"n":1},{"n":2}]}`
	for _, breaks := range [][]string{
		{"[", "[\n", "},", "},\n", "]", "\n]"},
		{"},", "},\r\n"},
		{"[", "[\n", "},", "}\n,"},
	} {
		for _, format := range []string{"", "json", "jsonl"} {
			file := strings.NewReplacer(breaks...).Replace(want)
			if got := readAll(t, file, Options{Format: format}); got != want {
				t.Errorf("%q as %q: %s", file, format, got)
			}
		}
	}
	if got := readAll(t, `{"n":[0,`+"\n"+twoRecords, Options{SkipBadRows: true}); !strings.HasSuffix(got, "the end\n"+twoRecords) {
		t.Errorf("JSON Lines whose first line is cut short: %s", got)
	}
}

func TestOneDocumentNamesItsRecords(t *testing.T) {
	for file, want := range map[string]string{
		`{"a":{"b":{"c":[{},{}]}}}`:                "--records a.b.c",
		`{"few":[{},{}],"many":[{},{},{}]}`:        `--records many (there are also objects in "few")`,
		`[{"it's":[{}]}]`:                          `--records '"it'\''s"'`,
		`{"k1":{"n":1},"k2":{"n":2}}`:              `jq '. | to_entries[]`,
		`{"v":1,"by":{"k1":{"n":1},"k2":{"n":2}}}`: `jq '.["by"] | to_entries[]`,
		`{"names":["n"],"data":[[1],[2]]}`:         `jq -r '.["data"][] | @csv'`,
	} {
		wantReport(t, file, Options{}, "the file is one document", want)
	}
	wantReport(t, `{"a":[{},{}]}`+"\n{}", Options{}, "0 [] []")
	wantReport(t, `{"home":{"city":"Bern"},"tags":["a"],"name":{"first":"Ada"}}`, Options{}, "0 [] []")
}

func TestRefusalsThatSkippingCannotCure(t *testing.T) {
	wrapped := func(record string, count int) string {
		return `{"data":{"list":[` + strings.Repeat(record+",", count) + "{}]}}"
	}
	long := `{"s":"` + strings.Repeat("x", 1<<20) + `"}`
	const wraps = `one object wraps the records; to import the objects in "data.list", pass --records data.list`
	for _, c := range []struct{ file, want string }{
		{wrapped(long, 2), wraps},
		{wrapped(long, maxRowSize>>20+1), wraps},
		{wrapped(`{"a":[[[[[[[[]]]]]]]]}`, maxValuesSize/750), wraps},
		{`[["n"],[1]]`, "the rows are arrays, "},
		{`[[{"n":1}],[{"n":2}]]`, `jq '.[][]'`},
		{"[\"n\",\"m\"]\n[1,2]\n", "jq -r @csv"},
	} {
		got := readAll(t, c.file, Options{MaxDocumentBytes: 1 << 20})
		if !strings.Contains(got, c.want) || strings.Contains(got, "--skip-bad-rows") {
			t.Errorf("%.40s: %.300s", c.file, got)
		}
	}
}

func TestCallerMayBeLockedToItsThread(t *testing.T) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	file := strings.Repeat("{}\n", stepSize) + "{}"
	if got := readAll(t, file, Options{}); got != file {
		t.Errorf("got %.100s", got)
	}
	refusals{{"[[1]" + strings.Repeat(",[1]", stepSize) + "]", Options{}, []string{"arrays"}}}.check(t)
}

package tabular

import (
	"strings"
	"testing"
)

// tabbed turns bars into tabs.
func tabbed(lines ...string) string {
	return strings.ReplaceAll(strings.Join(lines, "\n"), "|", "\t") + "\n"
}

func TestCopyText(t *testing.T) {
	postgres := Options{Dialect: Postgres}
	for _, c := range []struct {
		file    string
		options Options
		want    string
	}{
		{
			tabbed(`n|s|ok|raw|at`, `1|"a" b\n\t\\N|t|\\x00ff|2024-01-31 10:00:00.25+05:30`, `2||f|\\x|\N`, `\.`), Options{},
			`{"n":1,"s":"\"a\" b\n\t\\N","ok":true,"raw":{"$bytes":"AP8="},"at":{"$time":"2024-01-31T10:00:00.25+05:30"}}` + "\n" + `{"n":2,"s":"","ok":false,"raw":{"$bytes":""}}`,
		},
		{tabbed(`1|1,500|\N`, `\N|\N|\N`), Options{}, `{"column1":1,"column2":"1,500"}` + "\n{}"},
		{tabbed(`Ada|Bern`, `Bob|\N`), Options{}, `{"column1":"Ada","column2":"Bern"}` + "\n" + `{"column1":"Bob"}`},
		{tabbed(`name|town`, `Bob|\N`), Options{}, `{"name":"Bob"}`},
		{tabbed(`name|town`), postgres, `{"column1":"name","column2":"town"}`},
		{tabbed(``, `\N`, `x`), postgres, `{"column1":""}` + "\n{}\n" + `{"column1":"x"}`},
		{tabbed(`\b\f\r\v\101\x41\x4\xg\303\251\q\|\`, `z|t`), postgres, `{"column1":"\u0008\u000c\r\u000bAA\u0004xgéq\t\nz","column2":true}`},
		{`a\,b,\N`, Options{Dialect: Postgres, Delimiter: ','}, `{"column1":"a,b"}`},

		// These only look like it.
		{tabbed(`a|b`, `C:\new|1`), Options{}, `{"a":"C:\\new","b":1}`},
		{tabbed(`a|b`, `C:\Data|\N`), Options{}, `{"a":"C:\\Data","b":"\\N"}`},
		{tabbed(`a|b`, `"x ""y"""|\N`), Options{}, `{"a":"x \"y\"","b":"\\N"}`},
		{tabbed(`a|b`, `x\n|\N`), Options{Null: []string{`\N`}}, `{"a":"x\\n"}`},
		{tabbed(`a|b`, `t|\N`), Options{Dialect: Plain}, `{"a":"t","b":"\\N"}`},
	} {
		if got := readAll(t, c.file, c.options); got != c.want {
			t.Errorf("%q:\n got %s\nwant %s", c.file, got, c.want)
		}
	}
	late := tabbed(`n|ok`) + strings.Repeat(tabbed(`1|t`), chunkSize/3) + tabbed(`2|\N`)
	wantReport(t, late, Options{}, "{ok boolean }", "COPY text", "--dialect plain")
	wantReport(t, tabbed(`a|b`, `x\ny|1`), Options{}, "--dialect postgres")
	wantReport(t, tabbed(`a|b`, `C:\Data|\N`), Options{}, "line 2 is not such text")
	refusals{
		{tabbed(`1|2`, `\.`, `3|4`), Options{}, []string{"line 3", "follows"}},
		{tabbed(`1|a`, `2|\377`), postgres, []string{"line 2", "not UTF-8"}},
		{"1\ta\n2\t\\", postgres, []string{"line 2", "cut short"}},
	}.check(t)
}

func TestScriptOfPgDump(t *testing.T) {
	start := tabbed(`--`, `-- PostgreSQL database dump`, `--`, `CREATE TABLE public."Old towns" (`, `    id integer NOT NULL,`, `    "zip code" character varying(5)`, `);`)
	towns := tabbed(`COPY public."Old towns" (id, "zip code") FROM stdin;`, `1|3011`, `2|\N`, `\.`, ``)
	lakes := tabbed(`COPY public.lakes (name) FROM stdin;`, `COPY x (y) FROM stdin;`, strings.Repeat("long", 100_000), `\.`)
	const want = `{"id":1,"zip code":"3011"}` + "\n" + `{"id":2}`
	for file, table := range map[string]string{start + towns: "", start + lakes + towns: "old towns", start + towns + lakes: `public."Old towns"`} {
		if got := readAll(t, file, Options{Table: table}); got != want {
			t.Errorf("table %q: %.200s", table, got)
		}
	}
	wantReport(t, lakes, Options{}, "2 [{name text }]", "table public.lakes")
	wantReport(t, tabbed(`COPY t (a) FROM stdin;`, `\.`), Options{}, "0 []")
	refusals{
		{start + towns + lakes, Options{}, []string{"public.Old towns, public.lakes", "--table"}},
		{start + towns, Options{Table: "lakes"}, []string{`no table "lakes"`}},
		{start + strings.Replace(towns, "2\t", "", 1), Options{}, []string{"line 10"}},
		{start + towns[:len(towns)-4], Options{}, []string{"cut short"}},
		{start, Options{}, []string{"no COPY statement"}},
	}.check(t)
}

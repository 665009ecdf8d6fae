package tabular

import (
	"math/rand/v2"
	"strings"
	"testing"
	"unicode"

	"github.com/zdb/zdb/internal/value"
)

func documents(t *testing.T, lines string) (docs []value.Object) {
	for line := range strings.Lines(lines) {
		doc, err := value.ParseJSONObject([]byte(line))
		if err != nil {
			t.Fatal(err)
		}
		docs = append(docs, doc)
	}
	return docs
}

func writeAll(t *testing.T, format string, style Style, docs ...value.Object) string {
	var out strings.Builder
	w, err := NewWriter(&out, format, style)
	if err != nil {
		t.Fatal(err)
	}
	for _, doc := range docs {
		if err := w.Write(doc); err != nil {
			t.Fatal(err)
		}
	}
	if err := w.Close(); err != nil {
		t.Fatal(err)
	}
	return out.String()
}

func TestWhatIsWrittenReadsBack(t *testing.T) {
	const want = `{"_id":"1","code":"12","word":"true","=f":"=1+1","x":2.0,"at":{"$time":"2024-01-31T10:00:00.5+01:00"},"raw":{"$bytes":"AAE="},"tags":["a",1],"day":"01/02/2024"}
{"_id":"2","code":"","word":"false","=f":"'-x","x":-1e+21,"at":{"$time":"2024-01-31T00:00:00Z"},"tags":{"a":null},"late":" 1"}`
	for _, format := range []string{"csv", "json", "jsonl"} {
		file := writeAll(t, format, Style{}, documents(t, want)...)
		if got := readAll(t, file, Options{}); got != want {
			t.Errorf("%s:\n%s\ncame back as\n%s", format, file, got)
		}
	}
	if got := writeAll(t, "json", Style{}); got != "[]\n" {
		t.Errorf("no documents: %q", got)
	}
}

// Any value may stand in any column, under any name.
func TestRandomDocumentsReadBack(t *testing.T) {
	texts := []string{
		"", " ", "a", " a", "a b", "null", "NULL", "true", "TRUE", "1", "-1", "1.0", "1,5", "00601", "12345678901234567890", "1e+21", "2024-01-31", "1/2/24",
		"[1]", "'[1]", "[ 1]", "{}", `{"$bytes":"AAE="}`, "=1", "'=1", "'", `"`, "a;b;c", "a\tb", "a\r\nb\r", "\n", "\x00", "\x1b[2J", "\ufeff", "é", "sep=;", "Total",
	}
	values := documents(t, `{"v":[null,true,false,0,-7,9223372036854775807,2.0,-0.0,1.234,1e21,1e20,5e-324,{"$float":"-Infinity"},[],[1],["a,b"],{},{"a":null},`+
		`{"$bytes":""},{"$bytes":"AAE="},{"$time":"0000-01-01"},{"$time":"2024-01-31T00:00:00+01:00"},{"$time":"2024-01-31T10:00:00.000000001Z"}]}`)[0][0].Value.Items()
	for _, text := range texts {
		values = append(values, value.Text(text))
	}
	random := rand.New(rand.NewPCG(1, 2))
	for range 500 {
		names := random.Perm(len(texts))[:random.IntN(4)]
		var docs []value.Object
		var want []string
		for row := range 1 + random.IntN(4) {
			doc := value.Object{{Name: "_id", Value: value.Int(int64(row))}}
			if random.IntN(2) == 0 {
				doc[0].Value = value.Text(texts[1+random.IntN(len(texts)-1)])
			}
			for _, name := range names {
				if row == 0 || random.IntN(4) > 0 { // the first has all, to settle their order
					doc = append(doc, value.Field{Name: texts[name], Value: values[random.IntN(len(values))]})
				}
			}
			docs, want = append(docs, doc), append(want, doc.String())
		}
		for _, format := range []string{"csv", "json", "jsonl"} {
			file := writeAll(t, format, Style{}, docs...)
			if got, want := readAll(t, file, Options{}), strings.Join(want, "\n"); got != want {
				t.Fatalf("%s\nwas written as %q and came back as\n%s", want, file, got)
			}
		}
	}
}

func TestControlCharactersMissTheTerminal(t *testing.T) {
	docs := documents(t, `{"\u001b]0;":"\u001b[2J\r\u0007\u009b\u007f","b":["\u001b\u009b"]}`)
	for _, format := range []string{"table", "csv", "json", "jsonl"} {
		got := writeAll(t, format, Style{Width: 80}, docs...)
		if !strings.Contains(got, "[2J") || strings.ContainsFunc(got, func(r rune) bool { return r != '\n' && unicode.IsControl(r) }) {
			t.Errorf("%s: %q", format, got)
		}
	}
}

func TestFormulasStayText(t *testing.T) {
	docs := documents(t, `{"@a":"=1+1","b":{"c":"-2"},"d":-2,"e":" +cmd","f":"x;=1"}`)
	got := writeAll(t, "csv", Style{Columns: []value.Path{value.NewPath("@a"), value.NewPath("b", "c"), value.NewPath("d"), value.NewPath("e"), value.NewPath("f")}}, docs...)
	if want := "'@a,b.c,d,e,f\n'=1+1,\"'-2\",-2,\"' +cmd\",\"x;=1\"\n"; got != want {
		t.Errorf("got\n%swant\n%s", got, want)
	}
}

func TestTable(t *testing.T) {
	docs := documents(t, `{"name":"東京","people":14000000,"note":"a long remark that cannot be shown whole","more":"and a further column"}
{"name":"a\u001b[2J\n","people":7,"\u202e":"\u009b"}`)
	for _, c := range []struct {
		style Style
		docs  []value.Object
		want  string
	}{
		{Style{}, docs, `
name          people  note                                      more                  \u202e
東京        14000000  a long remark that cannot be shown whole  and a further column
a\x1b[2J\n         7                                                                  \u009b
`},
		{Style{Width: 41}, docs, `
name          people  note
東京        14000000  a long remark that…
a\x1b[2J\n         7
(2 more, see --fields or --format: more,…
`},
		{Style{Width: 41}, docs[:1], `
name    東京
people  14000000
note    a long remark that cannot be shown whole
more    and a further column
`},
		{
			Style{Columns: []value.Path{value.NewPath("more")}, Bold: true, Emphasis: func(int, string) [][2]int { return [][2]int{{6, 13}} }},
			docs[:1], "\n\x1b[1mmore\x1b[22m\nand a \x1b[1mfurther\x1b[22m column\n",
		},
	} {
		if got := "\n" + writeAll(t, "table", c.style, c.docs...); got != c.want {
			t.Errorf("got%swant%s", got, c.want)
		}
	}
}

package tabular

import (
	"strings"
	"testing"

	"github.com/zdb/zdb/internal/xlsx/xlsxtest"
)

func TestAnyNumberOfRemarksAboveTheHeader(t *testing.T) {
	for _, delimiter := range []string{",", ";", "\t", "|"} {
		table := strings.ReplaceAll(cleanFile, ",", delimiter)
		for remark, counts := range map[string][]int{
			"# measured by hand\n":             {1, 4, 31, 300, 10_000},
			"// a, b; c,\"d\n":                 {1, 40},
			"# one, two, three, four\n":        {1, 40},
			"measured by hand\n":               {2, 4, 31, 300},
			"a note\nb note\nsee 1, 2, 3, 4\n": {2, 40},
		} {
			for _, count := range counts {
				if got := readAll(t, strings.Repeat(remark, count)+table, Options{}); got != cleanDocuments {
					t.Errorf("%d times %q above %q: %.200s", count, remark, delimiter, got)
				}
			}
		}
	}
	beyondSight := strings.Repeat("measured by hand\n", 10_000)
	refusals{{beyondSight + cleanFile, Options{}, []string{"--header-line 10001"}}}.check(t)
	wantReport(t, beyondSight+strings.ReplaceAll(cleanFile, ",", ";"), Options{}, "--header-line 10001")
}

func TestHeadersThatStartLikeRemarks(t *testing.T) {
	for file, want := range map[string]string{
		"#,name\n1,Ada\n":                   `{"#":1,"name":"Ada"}`,
		"#id,a,\n1,2,3\n4,5,6\n":            `{"#id":1,"a":2,"column3":3}` + "\n" + `{"#id":4,"a":5,"column3":6}`,
		"# of legs\n4\n":                    `{"# of legs":4}`,
		"#rgb,name\n#f00,red\nnone,clear\n": `{"#rgb":"#f00","name":"red"}` + "\n" + `{"#rgb":"none","name":"clear"}`,
		"##v4\n##x=1\n#KEY\tAT\nk\t5\n":     `{"#KEY":"k","AT":5}`,
		"# made today\n# x,y\n1,2\n":        `{"# x":1,"y":2}`,
	} {
		if got := readAll(t, file, Options{}); got != want {
			t.Errorf("%q:\n got %s\nwant %s", file, got, want)
		}
	}
}

// asCSVAndSheet returns rows with bars between their cells in both forms.
func asCSVAndSheet(rows ...string) []string {
	return []string{strings.ReplaceAll(strings.Join(rows, "\n"), "|", ","), xlsxtest.Of(rows...).File()}
}

func TestLabelsAboveTheHeader(t *testing.T) {
	for _, c := range []struct {
		rows []string
		want string
	}{
		{[]string{"Owner|Ada|", "Total|7|", "||", "item|shop|n", "tea|A|3", "jam|B|4"}, `{"item":"tea","shop":"A","n":3}`},
		{[]string{"Stock", "", "Owner|Ada", "Town|Bern", "", "item|shop|by", "tea|A|x"}, `{"item":"tea","shop":"A","by":"x"}`},
		{[]string{"Owner|Ada", "Town|Bern", "", "item|n", "tea|3", "jam|4", "ham|5"}, "error: line 1 may be the header, or line 4; say which"},
		{[]string{"Owner|Ada|", "Town|Bern|", "item|shop|n", "tea|A|3"}, "error: line 1 may be the header, or line 3; say which"},
		{[]string{"item|n", "tea|3", "", "jam|many", "ham|4"}, `{"item":"tea","n":"3"}`},
	} {
		for _, file := range asCSVAndSheet(c.rows...) {
			if got := readAll(t, file, Options{}); !strings.HasPrefix(got, c.want) {
				t.Errorf("%q:\n got %s\nwant %s", c.rows, got, c.want)
			}
		}
	}
	wantReport(t, "Number,12\nTotal,7\n\nitem,n\ntea,3\n", Options{}, "--header-line 4")
}

func TestMissingHeader(t *testing.T) {
	for _, file := range asCSVAndSheet("tea|2024-05-01|3", "jam|2024-05-02|4") {
		wantReport(t, file, Options{}, "2 [{column1 text } {column2 time }", "--header-line 1")
		wantReport(t, file, Options{HeaderLine: 1}, "1 [{tea text }")
	}
	for _, file := range []string{"tea,3\njam,4\n", "Ada,ada@example.org\nBob,bob@example.org\n", "x,NA,$5\ny,1,$6\n", "1,2\n"} {
		wantReport(t, file, Options{}, "looks like data; if it is, pass --no-header")
	}
	for _, file := range []string{"id,2023,2024\n1,5,6\n", "name,2024-05-01\nAda,5\n", "name,town\nAda,Bern\n"} {
		wantReport(t, file, Options{}, "] []")
	}
}

func TestTextThatIsNoTable(t *testing.T) {
	const aligned = "item     n\ntea     30\nmarmalade 4\nrye bun  5\n"
	refusals{
		{"item       n\ntea       30\nmarmalade  4\n", Options{}, []string{"aligned with spaces"}},
		{aligned + "jam      6\n", Options{}, []string{"aligned with spaces"}},
		{"x y z\n1 2 3\n4 5 6\n", Options{}, []string{`--delimiter " "`}},
	}.check(t)
	wantReport(t, aligned, Options{Format: "csv"}, "3 [")
	wantReport(t, "- name: Ada\n- name: Bob\n", Options{}, "no delimiter was found")
	wantReport(t, "full name\nAda Byron\nBob Stone\n", Options{}, "] []")
	wantReport(t, "last seen on\n31 Jan 2024\n13 Feb 2024\n", Options{}, "] []")
}

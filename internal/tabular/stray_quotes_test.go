package tabular

import (
	"strings"
	"testing"
)

func TestStrayQuotesSwallowNoRows(t *testing.T) {
	const header, stray = "n\tpart\tbin\n", "7\t\"nail\tx\n8\tbolt\ty\n9\trod 3\"\tz\n"
	const want = `{"n":7,"part":"\"nail","bin":"x"}` + "\n" + `{"n":8,"part":"bolt","bin":"y"}` + "\n" + `{"n":9,"part":"rod 3\"","bin":"z"}`
	for _, count := range []int{0, 30_000} {
		others := strings.Repeat("1\tnut\tw\n", count)
		got := readAll(t, header+others+stray+others, Options{})
		if !strings.Contains(got, want) || strings.Count(got, "\n") != 2*count+2 {
			t.Errorf("among %d rows: %d lines, %.200s", 2*count, strings.Count(got, "\n")+1, got)
		}
	}
	wantReport(t, header+stray, Options{}, "3 [", "lines 2 to 4 would else be one row")
	wantReport(t, header+stray, Options{Format: "csv"}, "1 [", "pass --no-quotes")
	wantReport(t, header+"6\t\"a\tb\"\tw\n"+stray, Options{}, "2 [", "pass --no-quotes")
	wantReport(t, "a\tb\nx\t\"\ny\t\"\n", Options{}, "1 [", "pass --no-quotes")
	wantReport(t, strings.ReplaceAll(header+stray, "\t", ","), Options{}, "1 [", "pass --no-quotes")
	wantReport(t, header+"1\t\"two\nlines\"\tw\n", Options{}, "] []")
}

package tabular

import (
	"strings"
	"testing"
)

func TestAnotherProgramsIDColumn(t *testing.T) {
	const rows = "1,\"2,500.75\",\"Mar 20, 2024\",null\n2,8.5,\"Apr 21, 2024\",Ada\n"
	for _, giveaway := range []string{`'-1`, `1.50`, `=A1`, `"@home, now"`, `TRUE`, `"Ada Byron"`, `a;b`, `2024-01-31 10:00:00`} {
		for _, before := range []int{1, 500} {
			table := "id,sum,day,x\n" + strings.Repeat(rows, before) + "3,1,," + giveaway + "\n"
			want := strings.ReplaceAll(readAll(t, table, Options{}), `{"id"`, `{"_id"`)
			if got := readAll(t, "_"+table, Options{}); got != want || !strings.Contains(got, "2500.75") {
				t.Errorf("%s after %d:\n got %.200s\nwant %.200s", giveaway, before, got, want)
			}
		}
	}
	const header = "_id,sum,day,x\n"
	wantReport(t, header+rows, Options{}, "{sum mixed }", "--dialect plain")
	wantReport(t, header+rows, Options{Dialect: Plain}, "{sum float ", "{day time }")
	wantReport(t, header+rows+"3,1,,1.50\n", Options{}, "{day time }", `"1.50" as line 4`, "--dialect zdb")
	wantReport(t, header+rows+"3,1,,1.50\n", Options{Dialect: Own}, "{day text ")
	wantReport(t, "_id,name\n1,Ada\n", Options{}, "] []")
}

func TestObjectIDsInCSV(t *testing.T) {
	const id = "100000000000000000000e10"
	const file = "_id,at\nObjectId(" + id + "),2024-01-31T10:00:00.000Z\n"
	if got := readAll(t, file, Options{}); got != `{"_id":"`+id+`","at":{"$time":"2024-01-31T10:00:00Z"}}` {
		t.Errorf("got %s", got)
	}
	const likeAnExport = "_id\nObjectId(" + id + ")\n"
	wantReport(t, likeAnExport, Options{}, "--dialect mongodb")
	for dialect, want := range map[Dialect]string{"": "ObjectId(" + id + ")", Plain: "ObjectId(" + id + ")", MongoDB: id} {
		if got := readAll(t, likeAnExport, Options{Dialect: dialect}); got != `{"_id":"`+want+`"}` {
			t.Errorf("as %q: %s", dialect, got)
		}
	}
}

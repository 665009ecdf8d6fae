package query

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"strconv"
	"strings"
	"testing"

	"github.com/zdb/zdb/btree"
	"github.com/zdb/zdb/internal/catalog"
	"github.com/zdb/zdb/internal/collection"
	"github.com/zdb/zdb/internal/txn"
	"github.com/zdb/zdb/internal/txn/txntest"
	"github.com/zdb/zdb/internal/value"
	"github.com/zdb/zdb/internal/where"
)

var rewrite = flag.Bool("rewrite", false, "rewrite the expected plans in testdata")

// places yields documents that compress badly, so that a few thousand fill many leaves.
func places(yield func(value.Object, error) bool) {
	source := rand.NewChaCha8([32]byte{})
	random := rand.New(source)
	for id := range int64(12000) {
		filler := make([]byte, 400)
		_, _ = source.Read(filler)
		population := random.Int64N(100000)
		yield(value.Object{
			{Name: value.IDField, Value: value.Int(id)},
			{Name: "name", Value: value.Text(fmt.Sprint("n", random.IntN(200)))},
			{Name: "country", Value: value.Text(fmt.Sprint("c", random.IntN(10)))},
			{Name: "population", Value: value.Int(population)},
			{Name: "tags", Value: value.Array(value.Int(random.Int64N(100)), value.Int(random.Int64N(100)))},
			{Name: "code", Value: value.Text(fmt.Sprintf("%x", filler[:40]))},
			{Name: "even", Value: value.Bool(id%2 == 0)},
			{Name: "small", Value: value.Bool(population < 100)},
			{Name: "filler", Value: value.Bytes(filler)},
		}, nil)
	}
}

// TestPlans runs each query of testdata/plans.txt, and compares the steps that it took.
func TestPlans(t *testing.T) {
	const file = "testdata/plans.txt"
	ctx, db := t.Context(), txntest.Open(t, txn.Config{Cache: btree.NewCache(32 << 20)})
	var indexes []catalog.Index
	for _, fields := range []string{"name", "population", "country,population", "tags", "even,code"} {
		terms, _ := value.ParseFields(fields)
		indexes = append(indexes, catalog.Index{Fields: terms})
	}
	if _, err := collection.Load(ctx, db, "places", places, indexes, nil); err != nil {
		t.Fatal(err)
	}
	want, err := os.ReadFile(file)
	if err != nil {
		t.Fatal(err)
	}

	var got strings.Builder
	for line := range strings.Lines(strings.ReplaceAll(string(want), "\r\n", "\n")) {
		if !strings.HasPrefix(line, "\t") {
			got.WriteString(line)
		}
		if strings.ContainsAny(line[:1], "\t\n#") {
			continue
		}
		var e *Explanation
		if err := db.View(ctx, func(tx *txn.Tx) (err error) {
			e, err = Explain(ctx, tx, parseScenario(t, line), txn.Cost{})
			return err
		}); err != nil {
			t.Fatal(err)
		}
		for _, step := range e.Steps {
			if step.Action == "give up" { // when depends on the size of blocks
				fmt.Fprintf(&got, "\t%s %s\n", step.Action, step.Detail)
			} else {
				fmt.Fprintf(&got, "\t%s %s -> %d\n", step.Action, step.Detail, step.Rows)
			}
		}
		for _, fields := range e.Suggested {
			fmt.Fprintf(&got, "\tsuggest %s\n", fields)
		}
	}
	if *rewrite {
		if err := os.WriteFile(file, []byte(got.String()), 0o600); err != nil {
			t.Fatal(err)
		}
	} else if got.String() != strings.ReplaceAll(string(want), "\r\n", "\n") {
		t.Errorf("the plans differ from %s; run with -rewrite and review the change. Got:\n%s", file, &got)
	}
}

// parseScenario reads "CONDITION | sort FIELDS | skip N | limit N | fields FIELDS".
func parseScenario(t *testing.T, line string) Query {
	parts := strings.Split(strings.TrimSpace(line), " | ")
	condition, err := where.Parse(parts[0])
	q := Query{From: "places", Where: condition, Limit: NoLimit}
	for i := 1; i < len(parts) && err == nil; i++ {
		switch option, argument, _ := strings.Cut(parts[i], " "); option {
		case "sort":
			q.Sort, err = value.ParseFields(argument)
		case "fields":
			q.Fields, err = value.ParsePaths(argument)
		case "skip":
			q.Skip, err = strconv.ParseInt(argument, 10, 64)
		case "limit":
			q.Limit, err = strconv.ParseInt(argument, 10, 64)
		}
	}
	if err != nil {
		t.Fatalf("%s: %v", line, err)
	}
	return q
}

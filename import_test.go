package zdb_test

import (
	"context"
	"fmt"
	"log"
	"slices"
	"strings"
	"testing"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/internal/settings"
)

func ExamplePreviewImport() {
	file := strings.NewReader("zip;area\n00601;166,5\n00602;78,6\n")
	result, err := zdb.PreviewImport(context.Background(), file, zdb.ImportOptions{ID: "zip"})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(result.Inserted, "documents")
	for _, column := range result.Columns {
		fmt.Println(column.Name, column.Type)
	}
	// Output:
	// 2 documents
	// zip text
	// area float
}

func TestImportReportsItsStages(t *testing.T) {
	db, err := zdb.Open(t.Context(), t.TempDir(), zdb.Passphrase("importing"), settings.Func(func(s *settings.Client) { s.PassphraseCost = 4 }))
	if err != nil {
		t.Fatal(err)
	}
	defer func() {
		if err := db.Close(); err != nil {
			t.Error(err)
		}
	}()
	const rows = 3000
	for file, want := range map[string][]string{
		"n\n" + strings.Repeat("1\n", rows):  {"scanning", "reading", "storing", "indexing"},
		strings.Repeat(`{"n":1}`+"\n", rows): {"scanning", "storing", "indexing"},
	} {
		var stages []string
		options := zdb.ImportOptions{Indexes: []zdb.Index{{Fields: "N"}}, Size: int64(len(file)), Progress: func(p zdb.Progress) {
			if stages = append(stages, p.Stage); p.Done > p.Total {
				t.Errorf("progress beyond its total: %+v", p)
			}
		}}
		result, err := zdb.Collection[zdb.Document](db, fmt.Sprint("c", len(file))).Import(t.Context(), strings.NewReader(file), options)
		if stages = slices.Compact(stages); err != nil || result.Inserted != rows || !slices.Equal(stages, want) {
			t.Errorf("%.8q: %+v after %v, error %v", file, result, stages, err)
		}
	}
}

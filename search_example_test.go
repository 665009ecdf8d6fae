package zdb_test

import (
	"context"
	"fmt"

	"github.com/zdb/zdb"
)

func ExampleCollectionOf_Search() {
	ctx := context.Background()
	db, cleanUp := openSample(ctx)
	defer cleanUp()

	type Note struct {
		Text string `json:"text"`
	}
	notes := zdb.Collection[Note](db, "notes")
	check(notes.AddIndex(ctx, zdb.Index{Fields: "text", Text: true}))
	_, err := notes.PutMany(ctx, []Note{{"The café by the river"}, {"Rivers and bridges"}, {"A river in flood"}, {"Mountain huts"}})
	check(err)

	hits, err := notes.Search(ctx, "river cafes -flooding", zdb.All())
	check(err)
	for _, hit := range hits {
		fmt.Printf("%.2f ", hit.Score)
		for _, part := range hit.Snippets[0].Parts {
			if part.Match {
				part.Text = "[" + part.Text + "]"
			}
			fmt.Print(part.Text)
		}
		fmt.Println()
	}
	// Output:
	// 0.98 The [café] by the [river]
	// 0.29 [Rivers] and bridges
}

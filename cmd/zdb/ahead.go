package main

import (
	"cmp"
	"context"
	"iter"

	"github.com/zdb/zdb"
)

// aheadBytes is about how much of the documents passes between goroutines at a time.
const aheadBytes = 256 << 10

// findAhead is Find on a goroutine of its own, so that one core reads while another prints.
func findAhead(ctx context.Context, collection *documents, q zdb.Query) iter.Seq2[zdb.Document, error] {
	return func(yield func(zdb.Document, error) bool) {
		ctx, cancel := context.WithCancel(ctx)
		batches := make(chan []zdb.Document, 2)
		var failure error
		go func() {
			defer close(batches)
			var batch []zdb.Document
			size := 0
			for doc, err := range collection.Find(ctx, q) {
				if failure = cmp.Or(err, ctx.Err()); failure != nil {
					break
				}
				if batch, size = append(batch, doc), size+footprint(doc); size >= aheadBytes {
					batches <- batch
					batch, size = nil, 0
				}
			}
			batches <- batch
		}()
		defer func() {
			cancel()
			for open := true; open; {
				_, open = <-batches
			}
		}()
		for batch := range batches {
			for _, doc := range batch {
				if !yield(doc, nil) {
					return
				}
			}
		}
		if failure != nil {
			yield(nil, failure)
		}
	}
}

// footprint returns roughly the memory that a value of a document takes.
func footprint(v any) int {
	size := 32
	switch v := v.(type) {
	case string:
		size += len(v)
	case []byte:
		size += len(v)
	case []any:
		for _, item := range v {
			size += footprint(item)
		}
	case zdb.Document:
		for _, field := range v {
			size += len(field.Name) + footprint(field.Value)
		}
	}
	return size
}

package zdb

import (
	"context"
	"fmt"
	"iter"

	"github.com/zdb/zdb/internal/catalog"
	"github.com/zdb/zdb/internal/collection"
	"github.com/zdb/zdb/internal/value"
)

// LoadOptions configures [CollectionOf.Load].
type LoadOptions struct {
	// Indexes are added in the same commit, as by [CollectionOf.AddIndex].
	Indexes []Index
	// Progress, if set, is called now and then on the caller's goroutine. Its
	// stages are "reading", "storing" and "indexing".
	Progress func(Progress)
}

// A LoadResult counts the documents that were stored.
type LoadResult struct {
	Inserted int64 `json:"inserted"`
	Replaced int64 `json:"replaced"`
}

// Load stores any number of documents in one commit, in bounded memory, and far
// faster than Put. Each replaces any stored one with its id. If docs yields an
// error, or an id twice ([ErrDuplicate]), nothing is stored. Other writers wait
// from the moment that docs has ended. Its scope must be a DB.
//
// To change stored documents, use [CollectionOf.UpdateWhereFunc]. A Load of what
// Find yields would undo what others write meanwhile, and bring back what they delete.
func (c *CollectionOf[T]) Load(ctx context.Context, docs iter.Seq2[T, error], options LoadOptions) (LoadResult, error) {
	return c.load(ctx, func(yield func(value.Object, error) bool) {
		place := 0
		for doc, err := range docs {
			var o value.Object
			if place++; err == nil {
				if o, err = encode(doc); err != nil {
					err = fmt.Errorf("document number %d: %w", place, err)
				}
			}
			if !yield(o, err) {
				return
			}
		}
	}, options)
}

// load is Load for valid objects, none of which it keeps.
func (c *CollectionOf[T]) load(ctx context.Context, docs iter.Seq2[value.Object, error], options LoadOptions) (LoadResult, error) {
	db, err := c.scope.whole()
	if err != nil {
		return LoadResult{}, err
	}
	indexes := make([]catalog.Index, len(options.Indexes))
	for i, ix := range options.Indexes {
		if indexes[i], err = ix.definition(); err != nil {
			return LoadResult{}, err
		}
	}
	var progress collection.Progress
	if options.Progress != nil {
		progress = func(stage string, done, total int64) {
			options.Progress(Progress{Stage: stage, Done: done, Total: total})
		}
	}
	loaded, err := collection.Load(ctx, db, c.name, docs, indexes, progress)
	if err != nil {
		return LoadResult{}, err
	}
	return LoadResult(loaded), nil
}

package zdb

import (
	"cmp"
	"context"
	"slices"

	"github.com/zdb/zdb/internal/catalog"
	"github.com/zdb/zdb/internal/collection"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/fulltext"
	"github.com/zdb/zdb/internal/txn"
	"github.com/zdb/zdb/internal/value"
)

// An Index makes queries cheaper, and never changes their answers. It serves
// equalities on its first fields, then a range or a sort on the next, and
// "contains" on a field that holds arrays.
type Index struct {
	// Fields is a list with commas, as in "country,-population". A field may be
	// nested, lie in the members of an array or in the document that a [Reference]
	// points to, or be in lower case, as in "lower(email)".
	Fields string `json:"fields"`
	// Unique lets no two documents agree on all the fields, unless one is null.
	Unique bool `json:"unique,omitempty"`
	// Covering keeps a copy of each document in the index, which saves a query
	// a round trip and takes as much space as the documents do.
	Covering bool `json:"covering,omitempty"`
	// Text makes it an index of the words in the fields, for [CollectionOf.Search].
	Text bool `json:"text,omitempty"`
	// Language is the one that a text index stems words by: see [Languages].
	// The default is English.
	Language string `json:"language,omitempty"`
}

func (ix Index) definition() (def catalog.Index, err error) {
	def = catalog.Index{Unique: ix.Unique, Covering: ix.Covering}
	if def.Fields, err = value.ParseFields(ix.Fields); err != nil {
		return def, err
	}
	if ix.Text {
		def.Text = &catalog.Text{}
		if def.Text.Language, def.Text.Tokenizer, err = fulltext.Settings(ix.Language); err != nil {
			return def, err
		}
	} else if ix.Language != "" {
		return def, fault.Invalid.Errorf("only a text index has a language")
	}
	return def, def.Validate()
}

// AddIndex builds an index, unless one on the same fields does all that it
// asks; one that does less is extended. Others can write meanwhile, and wait
// only while the entries are stored. Its scope must be a DB.
func (c *CollectionOf[T]) AddIndex(ctx context.Context, index Index) error {
	return c.alterIndex(ctx, index, collection.AddIndex)
}

// DropIndex drops the index with these Fields and this Text, or fails with
// [ErrNotFound]. Its scope must be a DB.
func (c *CollectionOf[T]) DropIndex(ctx context.Context, index Index) error {
	return c.alterIndex(ctx, index, collection.DropIndex)
}

func (c *CollectionOf[T]) alterIndex(ctx context.Context, index Index, alter func(context.Context, *txn.DB, string, catalog.Index) error) error {
	def, err := index.definition()
	if err != nil {
		return err
	}
	db, err := c.scope.whole()
	if err != nil {
		return err
	}
	return alter(ctx, db, c.name, def)
}

// Indexes returns the collection's indexes, the oldest first.
func (c *CollectionOf[T]) Indexes(ctx context.Context) ([]Index, error) {
	return defined(ctx, c.scope, c.name, func(def *collection.Collection) []Index {
		shown := slices.DeleteFunc(def.Indexes, func(ix *catalog.Index) bool { return ix.Hidden() })
		slices.SortFunc(shown, func(a, b *catalog.Index) int { return cmp.Compare(a.Rank(), b.Rank()) })
		indexes := make([]Index, len(shown))
		for i, ix := range shown {
			indexes[i] = Index{Fields: ix.Fields.String(), Unique: ix.Unique, Covering: ix.Covering}
			if ix.Text != nil {
				indexes[i].Text, indexes[i].Language = true, ix.Text.Language
			}
		}
		return indexes
	})
}

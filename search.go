package zdb

import (
	"context"

	"github.com/zdb/zdb/internal/collection"
	"github.com/zdb/zdb/internal/fulltext"
	"github.com/zdb/zdb/internal/query"
	"github.com/zdb/zdb/internal/txn"
	"github.com/zdb/zdb/internal/value"
)

const defaultSearchLimit = 10

// A Hit is a document that a search found.
type Hit[T any] struct {
	ID       ID `json:"_id"`
	Document T  `json:"document"`
	// Score is above 0. It compares hits of one search, not of different ones.
	Score float64 `json:"score"`
	// Snippets has one for each indexed field with a match, in the index's order.
	Snippets []Snippet `json:"snippets,omitempty"`
}

// A Snippet is the passage of a field that shows the most of a search's words:
// one line of about 160 characters, with … where the field goes on.
type Snippet struct {
	Field string        `json:"field"`
	Parts []SnippetPart `json:"parts"`
}

// A SnippetPart is a stretch of a snippet. It is the user's text, so escape it
// before you put it in markup.
type SnippetPart struct {
	Text  string `json:"text"`
	Match bool   `json:"match,omitempty"` // the search asked for these words
}

// A SearchOption changes how [CollectionOf.Search] reads its words.
type SearchOption func(*searchOptions)

type searchOptions struct {
	all   bool
	index []string
}

// AllWords finds only documents that hold every word, stop words aside.
func AllWords() SearchOption { return func(o *searchOptions) { o.all = true } }

// SearchIn picks the text index on these fields, where a collection has several.
func SearchIn(fields ...string) SearchOption { return func(o *searchOptions) { o.index = fields } }

// Languages returns the values that a text [Index] takes as its Language. Their
// two-letter codes serve too. "none" leaves words unstemmed, and suits any language.
func Languages() []string { return fulltext.Languages() }

// Search returns the documents that best match some words, the best first and
// equal ones by id. It needs a text [Index]. Case, accents and the endings of
// words do not matter, and punctuation is never an error.
//
//	wing flutter    either word; rare words and short documents count for more
//	+wing           a word that must be there
//	-rotor          one that must not
//	"swept wing"    a phrase that must be there, or with - must not
//	aero*           any word that starts so
//
// Only documents that q matches are returned, and 10 unless it has a limit. Its
// skip, fields and includes apply too; a sort, a cursor or padding is an error.
func (c *CollectionOf[T]) Search(ctx context.Context, words string, q Query, options ...SearchOption) ([]Hit[T], error) {
	var o searchOptions
	for _, option := range options {
		option(&o)
	}
	if !q.limited {
		q = q.Limit(defaultSearchLimit)
	}
	index, err := value.ParsePaths(o.index...)
	return asked(ctx, c.scope, c.name, q.failing(err), func(tx *txn.Tx, spec query.Query) ([]Hit[T], error) {
		found, err := query.Search(ctx, tx, spec, query.Words{Text: words, All: o.all, Index: index})
		hits := make([]Hit[T], len(found))
		for i := 0; i < len(found) && err == nil; i++ {
			hits[i], err = decodeHit[T](found[i])
		}
		return hits, err
	})
}

func decodeHit[T any](found query.Hit) (Hit[T], error) {
	doc, err := decode[T](found.Doc)
	hit := Hit[T]{ID: ID{collection.ID(found.Doc)}, Document: doc, Score: found.Score}
	for _, s := range found.Snippets {
		parts := make([]SnippetPart, len(s.Parts))
		for i, part := range s.Parts {
			parts[i] = SnippetPart(part)
		}
		hit.Snippets = append(hit.Snippets, Snippet{s.Field.String(), parts})
	}
	return hit, err
}

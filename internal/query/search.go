package query

import (
	"context"
	"math"
	"slices"
	"strings"

	"github.com/zdb/zdb/internal/catalog"
	"github.com/zdb/zdb/internal/collection"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/fulltext"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/txn"
	"github.com/zdb/zdb/internal/value"
	"github.com/zdb/zdb/internal/where"
)

// Words is the text part of a search.
type Words struct {
	Text string
	All  bool
	// Index holds the fields of the text index. It may be empty if there is only one.
	Index []value.Path
}

// Hit is a result of a search.
type Hit struct {
	Doc      value.Object
	Score    float64
	Snippets []Snippet
}

// Snippet is the best passage of an indexed field.
type Snippet struct {
	Field value.Path
	Parts []fulltext.Part
}

// Search returns the documents that match both the words and the query, the best first.
func Search(ctx context.Context, tx *txn.Tx, q Query, words Words) ([]Hit, error) {
	if err := q.validate(); err != nil {
		return nil, err
	}
	if len(q.Sort) > 0 || q.After != "" || q.Pad > 0 {
		return nil, fault.Invalid.Errorf("a search is in the order of its scores; it takes no sort, cursor or padding")
	}
	c, err := collection.Open(ctx, tx, q.From)
	if err != nil || !c.Exists() {
		return nil, err
	}
	s := searcher{execution: newExecution(&planner{ctx: ctx, Collection: c, Query: q, tested: where.Paths(q.Where)})}
	if err := s.checkIncludes(); err != nil {
		return nil, err
	}
	ix, err := textIndex(c.Collection, words.Index)
	if err != nil {
		return nil, err
	}
	text, err := collection.OpenText(ix)
	if err != nil {
		return nil, err
	}
	s.indexed = ix.Fields.Paths()
	if err := c.WarnOfStored(ctx, ix, s.indexed...); err != nil {
		return nil, err
	}
	if s.words, err = text.Parse(words.Text, words.All); err != nil || q.Limit == 0 {
		return nil, err
	}
	request := fulltext.Request{Query: s.words, Limit: int(min(q.wanted(), math.MaxInt)), Documents: c.Documents(), Fetch: s.fetch}
	if request.Filtered = len(s.tested) > 0; request.Filtered {
		request.Narrow = s.narrow
	} else if q.Where.Eval(value.Object{}) != where.True {
		return nil, nil
	}
	found, err := text.Search(ctx, tx, request)
	if err != nil {
		return nil, err
	}
	if len(found) == 0 && fulltext.IsFormat1(ix.Text.Tokenizer) && tx.Format() > record.Format1 && !tx.IsShare() {
		tx.Warnf("the %s of %q has the tokenizer of format 1; have the database's owner run `zdb upgrade`", ix, c.Name)
	}
	hits, err := s.present(found[min(q.Skip, int64(len(found))):])
	if err != nil {
		return nil, err
	}
	return hits, s.fields.Warn(ctx)
}

// textIndex returns the text index on these fields, or the only one.
func textIndex(c *catalog.Collection, fields []value.Path) (*catalog.Index, error) {
	var fitting []*catalog.Index
	var names []string
	for _, ix := range c.Indexes {
		if ix.Text == nil || ix.Retired {
			continue
		}
		names = append(names, "on "+ix.Fields.String())
		if len(fields) == 0 || slices.EqualFunc(ix.Fields.Paths(), fields, value.Path.WrittenAs) {
			fitting = append(fitting, ix)
		}
	}
	switch {
	case len(fitting) == 1:
		return fitting[0], nil
	case len(names) == 0:
		return nil, fault.Invalid.Errorf("collection %q has no text index; add one on the fields to search, as with `zdb index add --text`", c.Name)
	}
	return nil, fault.Invalid.Errorf("name the fields of the text index to search in; collection %q has one %s", c.Name, strings.Join(names, " and one "))
}

// searcher serves a search with a collection's documents.
type searcher struct {
	*execution
	words   fulltext.Query
	indexed []value.Path
}

func (s *searcher) fetch(ctx context.Context, ids []value.Value) ([]fulltext.Document, error) {
	objects, err := s.Fetch(ctx, ids)
	if err != nil {
		return nil, err
	}
	joined, err := s.Join(ctx, objects, slices.Concat(s.indexed, s.tested))
	if err != nil {
		return nil, err
	}
	docs := make([]fulltext.Document, len(joined))
	for i, doc := range joined {
		if doc == nil {
			continue
		}
		s.fields.SeeWhole(doc, s.tested)
		if err := s.checkDocument(doc); err != nil {
			return nil, err
		}
		docs[i] = fulltext.Document{Object: objects[i], Rejected: s.Where.Eval(doc) != where.True}
		for _, path := range s.indexed {
			docs[i].Fields = append(docs[i].Fields, doc.At(path))
		}
	}
	return docs, nil
}

func (s *searcher) narrow(ctx context.Context, most int) ([]value.Value, bool, error) {
	return Candidates(ctx, s.Tx, s.From, s.Where, most)
}

// present gives each result its snippets, related documents and wanted fields.
func (s *searcher) present(found []fulltext.Hit) ([]Hit, error) {
	objects := make([]value.Object, len(found))
	for i, f := range found {
		objects[i] = f.Object
	}
	expanded, err := s.Expand(s.ctx, objects, s.related())
	if err != nil {
		return nil, err
	}
	hits := make([]Hit, len(found))
	for i, f := range found {
		hits[i] = Hit{Doc: expanded[i], Score: f.Score()}
		if len(s.Fields) > 0 {
			hits[i].Doc = hits[i].Doc.Project(slices.Concat([]value.Path{value.IDPath}, s.Fields, s.Include))
		}
		for n, field := range f.Fields {
			if parts := s.words.Snippet(field); parts != nil {
				hits[i].Snippets = append(hits[i].Snippets, Snippet{s.indexed[n], parts})
			}
		}
	}
	return hits, nil
}

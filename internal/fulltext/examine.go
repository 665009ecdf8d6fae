package fulltext

import (
	"context"
	"slices"

	"github.com/zdb/zdb/internal/value"
)

// examine fetches candidates, the most promising first, and keeps the best
// matches among them as hits.
func (s *search) examine(ctx context.Context, candidates []*candidate) error {
	slices.SortFunc(candidates, func(a, b *candidate) int { return a.best().compare(b.best()) })
	rejected := s.fetched - s.matched
	for batch := range slices.Chunk(candidates, s.documents) {
		if s.beaten(batch[0].best()) {
			break
		}
		if err := s.examineBatch(ctx, batch); err != nil {
			return err
		}
		if len(s.hits) >= s.Limit {
			s.sortHits()
		}
	}
	s.sortHits()
	if s.fetched-s.matched > rejected {
		s.caution *= 2
	}
	return nil
}

func (s *search) sortHits() {
	slices.SortFunc(s.hits, func(a, b Hit) int { return a.rank.compare(b.rank) })
	s.hits = slices.Delete(s.hits, min(len(s.hits), s.Limit), len(s.hits))
}

func (s *search) examineBatch(ctx context.Context, batch []*candidate) (err error) {
	ids := make([]value.Value, len(batch))
	for i, c := range batch {
		if ids[i], err = value.DecodeID([]byte(c.id)); err != nil {
			return errMalformed
		}
	}
	docs, err := s.Fetch(ctx, ids)
	if err != nil {
		return err
	}
	a := s.index.language.analyzer()
	defer a.release()
	for i, doc := range docs {
		if s.fetched++; doc.Object == nil {
			return damaged("lists document " + ids[i].String() + ", which does not exist")
		}
		if doc.Rejected || !s.Query.admits(a, doc.Fields) {
			continue
		}
		hit := Hit{doc, rank{id: batch[i].id}}
		for _, l := range s.lists {
			if w := a.weigh(l.pattern); w.frequency > 0 {
				hit.rank.score += l.score(w)
			}
		}
		if hit.Score() < batch[i].least || hit.Score() > batch[i].most {
			return damaged("disagrees with document " + ids[i].String())
		}
		s.hits = append(s.hits, hit)
		s.matched++
	}
	return nil
}

func (q Query) hasPhrase() bool {
	return slices.ContainsFunc(q.clauses, func(c clause) bool { return c.demand == required && !c.isTerm() })
}

// admits reports whether a document holds all that is required and nothing that
// is excluded. It leaves the document's terms counted in a.
func (q Query) admits(a *analyzer, fields []value.Value) bool {
	a.count(fields)
	for _, c := range q.clauses {
		if c.demand != optional && c.heldBy(a, fields) != (c.demand == required) {
			return false
		}
	}
	return true
}

// heldBy looks for a phrase in the text itself, since postings hold no positions.
func (c clause) heldBy(a *analyzer, fields []value.Value) bool {
	if slices.ContainsFunc(c.patterns(), func(p pattern) bool { return a.weigh(p).frequency == 0 }) {
		return false
	} else if c.isTerm() {
		return true
	}
	for _, field := range fields {
		for text := range a.language.texts(field) {
			if c.occursIn(a.tokenize(text)) {
				return true
			}
		}
	}
	return false
}

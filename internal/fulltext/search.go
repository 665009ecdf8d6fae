package fulltext

import (
	"context"
	"slices"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/txn"
	"github.com/zdb/zdb/internal/value"
)

// MaxPrefixPostings is the most postings that a prefix may stand for. They are
// in no order of weight, so all of them are read and held.
const MaxPrefixPostings = 1 << 20

// What reading costs, in leaves. A document costs one.
const (
	postingsPerLeaf    = 1024
	idsPerLeaf         = 512 // in an ordered index
	leavesPerRoundTrip = 6
)

// maxAllowed bounds the ids that a filter may be replaced by.
const maxAllowed = 1 << 18

// A tuning sets how much a search reads at a time. No result depends on it.
type tuning struct {
	// The first windows of postings, for a query of one term and of several.
	single, several int64
	documents       int // in one flight
	prefixPostings  int64
}

var defaultTuning = tuning{single: 64, several: 8 * postingsPerLeaf, documents: 1024, prefixPostings: MaxPrefixPostings}

// A Request is a search in one collection.
type Request struct {
	Query Query
	Limit int
	// Documents is the range that has one key for each document.
	Documents txn.Range
	// Fetch returns the document for each id, in one batch.
	Fetch func(context.Context, []value.Value) ([]Document, error)
	// Filtered says that Fetch may reject documents.
	Filtered bool
	// Narrow, if set, is asked before documents are fetched for the filter's
	// sake. It returns ids that include all which Fetch accepts, or false if it
	// cannot list them cheaply or they are more than most.
	Narrow func(ctx context.Context, most int) ([]value.Value, bool, error)
}

// A Document is what a search needs of a candidate.
type Document struct {
	Object   value.Object  // nil if there is none
	Fields   []value.Value // what the indexed fields hold
	Rejected bool
}

// A Hit is a result.
type Hit struct {
	Document
	rank rank
}

// Score returns the document's score.
func (h Hit) Score() float64 { return h.rank.score }

// Search returns the best matches, exactly as if it had scored every document.
// Equal scores are in the order of their ids.
//
// It reads the head of every term's list in one flight, with the counts. That
// bounds the score of each document met, and of all the others. It doubles the
// windows until the others cannot win and few candidates are left. Then it
// fetches those, which it must do to return them anyway, and scores their text.
func (ix Index) Search(ctx context.Context, tx *txn.Tx, r Request) ([]Hit, error) {
	return ix.search(ctx, tx, r, defaultTuning)
}

// search is the state of one search.
type search struct {
	Request
	tuning
	index Index
	tx    *txn.Tx

	lists  []*list
	window int64 // how many postings the next step reads of each list
	met    map[string]*candidate
	open   []*candidate // those neither fetched nor ruled out
	hits   []Hit
	// allowed holds the ids that Narrow returned, or is nil.
	allowed map[string]bool

	// What the documents fetched so far say about the next ones.
	fetched, matched int
	caution          float64
}

func (ix Index) search(ctx context.Context, tx *txn.Tx, r Request, t tuning) ([]Hit, error) {
	s := &search{Request: r, tuning: t, index: ix, tx: tx, lists: r.Query.lists(), met: map[string]*candidate{}, caution: 1}
	if r.Limit <= 0 || !slices.ContainsFunc(s.lists, func(l *list) bool { return l.scored }) {
		return nil, nil
	}
	err := s.begin(ctx)
	for done := false; err == nil && !done; {
		done, err = s.step(ctx)
	}
	if err != nil {
		return nil, err
	}
	return s.hits, nil
}

// begin reads the counts, the first window of each term, and all of each prefix.
func (s *search) begin(ctx context.Context) error {
	if s.window = s.several; len(s.lists) == 1 && !s.Filtered {
		s.window = s.single
	}
	s.window = max(s.window, int64(min(s.Limit, 1<<20)))
	for _, l := range s.lists {
		for _, keys := range s.index.ranges(l.pattern) {
			l.cursors = append(l.cursors, s.tx.Cursor(keys, false))
		}
	}
	var documents int64
	err := s.tx.Read(ctx, func(r *txn.Reader) {
		documents = r.Count(s.Documents)
		for _, l := range s.lists {
			l.postings = 0
			for _, keys := range s.index.ranges(l.pattern) {
				l.postings += r.Count(keys)
			}
			s.fill(r, l)
		}
	})
	if err != nil {
		return err
	}
	for i, l := range s.lists {
		if !l.prefix {
			l.documents = l.postings
		} else if l.postings > s.prefixPostings {
			return fault.Invalid.Errorf("%s* stands for %d words in the documents, and the limit is %d; add a letter", l.text, l.postings, s.prefixPostings)
		}
		if err := s.take(i); err != nil {
			return err
		}
	}
	for unread := func(l *list) bool { return l.prefix && !l.complete }; slices.ContainsFunc(s.lists, unread); {
		if err := s.readOn(ctx, unread); err != nil {
			return err
		}
	}
	if slices.ContainsFunc(s.lists, func(l *list) bool { return l.documents < 0 || l.documents > documents }) {
		return damaged("counts more documents than there are")
	}
	setFactors(s.lists, max(documents, 1))
	return nil
}

func (s *search) fill(r *txn.Reader, l *list) {
	window := txn.Window{Entries: s.window}
	if l.prefix {
		window = txn.Whole
	}
	for _, c := range l.cursors {
		r.Fill(c, window)
	}
}

// readOn reads a further window of the chosen lists, all in the same flights.
func (s *search) readOn(ctx context.Context, chosen func(*list) bool) error {
	err := s.tx.Read(ctx, func(r *txn.Reader) {
		for _, l := range s.lists {
			if chosen(l) {
				s.fill(r, l)
			}
		}
	})
	for i := 0; err == nil && i < len(s.lists); i++ {
		err = s.take(i)
	}
	return err
}

// take notes the postings that have arrived for a list.
func (s *search) take(i int) error {
	l, more := s.lists[i], false
	for _, cursor := range l.cursors {
		for _, e := range cursor.Take() {
			p, err := s.index.decode(e)
			if err != nil {
				return err
			}
			c := s.met[string(p.id)]
			if c == nil {
				c = &candidate{id: string(p.id), distinct: p.distinct}
				s.met[c.id], s.open = c, append(s.open, c)
			}
			if c.note(i, p.frequency) && l.prefix {
				l.documents++
			}
			l.read, l.frontier, l.frontierID = l.read+1, p.weight, c.id
		}
		more = more || cursor.More()
	}
	l.complete = !more || l.read == l.postings
	return nil
}

// step reads postings or documents, whichever settles more for less. It is done
// only when the hits in hand come before all else, so its guesses cannot change
// the results.
func (s *search) step(ctx context.Context) (done bool, err error) {
	s.open = slices.DeleteFunc(s.open, func(c *candidate) bool {
		return (s.allowed != nil && !s.allowed[c.id]) || !c.bound(s.lists) || s.beaten(c.best())
	})
	last, counted := cutoff(s.hits, s.open, s.Limit, s.expectedShare())
	var contenders, others []*candidate
	for _, c := range s.open {
		if c.best().compare(last) <= 0 {
			contenders = append(contenders, c)
		} else {
			others = append(others, c)
		}
	}
	unseen, possible := bestUnseen(s.lists)
	if (possible && unseen.compare(last) < 0) || len(contenders)-counted > s.nextWindowLeaves() {
		s.window = min(2*s.window, 1<<20)
		return false, s.readOn(ctx, func(l *list) bool { return !l.complete })
	}
	if spare := len(contenders) - (s.Limit - len(s.hits)); s.Narrow != nil && s.allowed == nil && spare > leavesPerRoundTrip {
		if err := s.narrow(ctx, min(spare*idsPerLeaf, maxAllowed)); err != nil || s.allowed != nil {
			return false, err
		}
	}
	s.open = others
	return len(contenders) == 0, s.examine(ctx, contenders)
}

// beaten reports whether enough hits come before a rank.
func (s *search) beaten(r rank) bool {
	return len(s.hits) == s.Limit && s.hits[s.Limit-1].rank.compare(r) < 0
}

// expectedShare guesses how many of the candidates will turn out to match. Each
// disappointment halves it, so that the batches grow whatever the data.
func (s *search) expectedShare() float64 {
	switch {
	case s.fetched > s.matched:
		return float64(s.matched+2) / float64(s.fetched+4) / s.caution
	case (s.Filtered && s.allowed == nil) || s.Query.hasPhrase():
		return 0.5
	}
	return 1
}

// nextWindowLeaves returns what reading on would cost. With every list complete
// scores are exact, and there is no contender beyond those counted on.
func (s *search) nextWindowLeaves() int {
	leaves := leavesPerRoundTrip
	for _, l := range s.lists {
		if !l.complete {
			leaves += int(max(min(2*s.window, l.postings-l.read), 0)/postingsPerLeaf) + 1
		}
	}
	return leaves
}

func (s *search) narrow(ctx context.Context, most int) error {
	ids, ok, err := s.Narrow(ctx, most)
	if err != nil || !ok {
		return err
	}
	s.allowed = make(map[string]bool, len(ids))
	for _, id := range ids {
		s.allowed[string(value.AppendKey(nil, id))] = true
	}
	s.fetched, s.matched, s.caution = 0, 0, 1
	return nil
}

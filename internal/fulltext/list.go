package fulltext

import (
	"math"
	"slices"

	"github.com/zdb/zdb/internal/txn"
)

// A list is the postings of one pattern of a query, as far as they were read.
type list struct {
	pattern
	// A list that is not scored is there to exclude.
	scored, required, excluded bool
	// repeats is how often the query has the pattern, outside of exclusions.
	repeats int

	cursors   []*txn.Cursor
	postings  int64   // how many there are
	read      int64   // how many of them were read
	documents int64   // how many documents hold the pattern
	factor    float64 // what a weight is multiplied by in a score
	// frontier is the last posting read. The unread ones weigh less, or the same
	// and have greater ids.
	frontier   weight
	frontierID string
	complete   bool
}

// lists returns one list for each distinct pattern that is worth reading. An
// excluded phrase or prefix is not: it is looked for in the documents.
func (q Query) lists() (lists []*list) {
	for _, c := range q.clauses {
		if c.demand == excluded && (!c.isTerm() || c.slots[0].prefix) {
			continue
		}
		for _, p := range c.patterns() {
			i := slices.IndexFunc(lists, func(l *list) bool { return l.equal(p) })
			if i < 0 {
				i, lists = len(lists), append(lists, &list{pattern: p, frontier: heaviest})
			}
			l := lists[i]
			if c.demand != excluded {
				l.scored = true
				l.repeats++
			}
			l.required = l.required || c.demand == required
			l.excluded = l.excluded || c.demand == excluded
		}
	}
	return lists
}

// setFactors gives each scored list its share of the score.
func setFactors(lists []*list, documents int64) {
	var squares float64
	for _, l := range lists {
		if l.scored {
			idf := 1 + math.Log(float64(documents)/float64(l.documents+1))
			inQuery := float64(l.repeats) * idf
			l.factor = inQuery * idf
			squares += inQuery * inQuery
		}
	}
	for _, l := range lists {
		l.factor /= math.Sqrt(squares)
	}
}

// score returns what a weight adds to a score. Scores and their bounds are all
// sums of these in the order of the lists, so rounding cannot break a bound. The
// conversion keeps a compiler from fusing the product into some of those sums.
func (l *list) score(w weight) float64 { return float64(l.factor * w.float()) }

// mostUnread returns how often a document can hold the term, given that it is
// not among the postings read. For a short document that is soon 0.
func (l *list) mostUnread(c *candidate) uint16 {
	if l.complete {
		return 0
	}
	product, distinct := uint64(l.frontier.frequency)*uint64(c.distinct), uint64(l.frontier.distinct)
	most := product / distinct
	if product%distinct == 0 && c.id <= l.frontierID {
		most--
	}
	return uint16(min(most, maxFrequency))
}

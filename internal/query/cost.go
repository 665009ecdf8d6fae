package query

import (
	"math"
	"slices"

	"github.com/zdb/zdb/btree"
	"github.com/zdb/zdb/internal/value"
)

// The planner's picture of the link and of the client.
const (
	blockBytes = btree.DefaultBlockSize
	// tripBytes is what a round trip is worth in bytes: 50 ms at 1 MB/s.
	tripBytes = 50_000
	// entryWork and documentWork are the bytes that the link carries while the
	// client handles one. They mostly break ties.
	entryWork, documentWork = 0.5, 2
	// guessedShare is the share of rows taken to pass a test that no index can count.
	guessedShare = 0.2
	// clustering is how far matches are taken to lie together among the documents.
	clustering = 0.25
	// gambleFactor marks up a plan that is cheap only if matches are spread evenly.
	gambleFactor = 2
)

type cost struct{ trips, bytes, work float64 }

func (c cost) plus(d cost) cost { return cost{c.trips + d.trips, c.bytes + d.bytes, c.work + d.work} }

func (c cost) weight() float64 { return c.trips*tripBytes + c.bytes + c.work }

// estimate is what a plan is expected to read, with cached branches and no cached leaves.
type estimate struct {
	cost
	// The rows that are read, pass the tests and probes, are fetched, and match.
	entries, candidates, fetched, matches float64
	lazy                                  bool // it stops when it has enough
	// gamble says that it reads documents in the hope that enough of them match soon.
	gamble bool
	worst  float64 // its weight if it has to read all of its scans' entries
}

func (e estimate) weight() float64 {
	if e.gamble {
		return gambleFactor * e.cost.weight()
	}
	return e.cost.weight()
}

func middle(e btree.Extent) float64 { return float64(max(e.Least, 0)+max(e.Most, 0)) / 2 }

func (s *scan) rows() float64 { return middle(s.extent) }

// passing returns the share of the entries that are expected to pass the tests.
func (s *scan) passing() float64 { return math.Pow(guessedShare, float64(len(s.tests))) }

// touched returns the bytes of the leaves that n random keys fall in, out of so many.
func touched(n float64, bytes int64) float64 {
	if bytes == 0 {
		return 0
	}
	return -float64(bytes) * math.Expm1(-n*blockBytes/float64(bytes))
}

// flights returns the round trips that it takes to read so much in order.
func flights(bytes float64) float64 { return math.Ceil(bytes / readAhead) }

func wholeCost(s *scan) cost {
	return cost{bytes: float64(s.extent.Bytes), work: s.rows() * entryWork} // in the first flight
}

func lookupCost(ids float64, s *scan) cost {
	c := cost{bytes: touched(ids*float64(len(s.spans)), s.extent.Bytes), work: ids * documentWork}
	if c.bytes > 0 {
		c.trips = math.Ceil(ids / maxWindow)
	}
	return c
}

// matches estimates how many documents match. It takes the parts of the
// condition to be independent, and believes any plan that promises fewer.
func (p *planner) matches(plans []*plan) float64 {
	total := max(middle(p.documents), 1)
	matches := total
	var counted []int
	for _, s := range slices.SortedStableFunc(slices.Values(p.scans), bySize) {
		if len(s.bounding) > 0 && !slices.ContainsFunc(s.bounding, func(n int) bool { return slices.Contains(counted, n) }) {
			matches, counted = matches*min(s.rows()/total, 1), append(counted, s.bounding...)
		}
	}
	matches *= math.Pow(guessedShare, float64(len(p.condition.parts)-len(counted)))
	for _, pl := range plans {
		var rows float64
		for _, s := range pl.scans {
			rows += s.rows()
		}
		if pl.pure() {
			return min(rows, total)
		}
		matches = min(matches, rows)
	}
	return matches
}

// needsDocuments reports whether a plan must see the document of every row.
func (p *planner) needsDocuments(pl *plan) bool {
	onlyIDs := p.goal == wantCount || len(p.Fields) > 0 && !slices.ContainsFunc(p.Fields, func(f value.Path) bool { return !f.IsID() })
	return !onlyIDs || !pl.exact || pl.sorted < len(p.order)
}

// skipsEntries reports whether a plan can skip rows without their documents.
func (p *planner) skipsEntries(pl *plan) bool {
	return pl.exact && pl.sorted == len(p.order) && !pl.forgetsRepeats() && p.after == nil
}

// skipsByCounts reports whether it can skip them without reading their entries.
func (p *planner) skipsByCounts(pl *plan) bool {
	const worthATrip = 256
	return p.Skip >= worthATrip && p.skipsEntries(pl) && pl.combine == inTurn && pl.scans[0].countable() && p.Pad == 0
}

func (p *planner) price(pl *plan, matches float64) (e estimate) {
	var bytes, fetching float64
	for _, s := range pl.scans {
		e.entries += s.rows()
		e.candidates += s.rows() * s.passing()
		bytes += float64(s.extent.Bytes)
		if !s.hasDocuments() && p.needsDocuments(pl) {
			fetching = 1
		}
	}

	// share is how much of the stream is consumed before the limit is reached.
	share, skipped := 1.0, 0.0
	certain := pl.exact && pl.sorted == len(p.order)
	if p.limited() && (p.order == nil || pl.sorted > 0) && (certain || p.wanted() <= maxRemembered) {
		share = float64(p.wanted()) / max(matches, 1)
		if pl.sorted < len(p.order) {
			share += guessedShare * guessedShare // the rest of a run of ties
		}
		share, e.lazy, e.gamble = min(share, 1), pl.combine != resorting, !certain && share < 1
	}
	if p.skipsEntries(pl) {
		skipped = min(float64(p.Skip)/max(matches, 1), share)
	}
	read := 1.0
	if e.lazy {
		read = share
	}
	if p.skipsByCounts(pl) {
		read -= skipped
		e.trips++
	}
	firstLeaves := 1.0
	if pl.combine == merging {
		firstLeaves = float64(pl.spans())
	}
	e.entries, e.candidates, e.matches = e.entries*read, e.candidates*read, matches*(share-skipped)
	e.bytes = min(bytes, bytes*read+firstLeaves*blockBytes)
	e.trips += flights(e.bytes)
	if e.work = e.entries * entryWork; pl.combine == resorting {
		e.work *= 2
	}

	for _, pr := range pl.probes {
		if pr.lookups {
			e.cost = e.plus(lookupCost(e.candidates, pr.scan))
		} else {
			e.cost = e.plus(wholeCost(pr.scan))
		}
		e.candidates *= min(pr.rows()*pr.passing()/max(middle(p.documents), 1), 1)
	}
	e.candidates = max(e.candidates, min(matches*read, e.entries))

	examined := e.candidates
	if read > 0 {
		examined *= (share - skipped) / read
	}
	if p.needsDocuments(pl) {
		e.work += examined * documentWork
	}
	if pl.sorted < len(p.order) {
		e.work += e.matches * documentWork
	}
	e.fetched = examined * fetching
	e.cost = e.plus(p.fetchCost(pl, e.fetched))
	e.worst = max(e.cost.weight(), cost{trips: flights(bytes), bytes: bytes}.weight())
	return e
}

// fetchCost prices n documents by id. Unless they come in the order of their
// ids, each window may fetch the same leaves again.
func (p *planner) fetchCost(pl *plan, n float64) cost {
	if n == 0 || p.documents.Bytes == 0 {
		return cost{}
	}
	windows, packed := math.Ceil(n/p.window(pl, n)), n*p.documentBytes()
	bytes := windows * touched(n/windows, p.documents.Bytes)
	if pl.inOrderOfIDs() {
		bytes = (1-clustering)*touched(n, p.documents.Bytes) + clustering*packed
	}
	return cost{trips: windows, bytes: max(bytes, packed)}
}

// window returns the most rows that one descent should fetch, out of n.
func (p *planner) window(pl *plan, n float64) float64 {
	most := float64(maxWindow)
	if pl.inOrderOfIDs() {
		perLeaf := n * blockBytes / float64(max(p.documents.Bytes, 1))
		most = min(max(perLeaf, 1)*maxWindow, maxDenseWindow)
	}
	return math.Ceil(min(most, maxWindowBytes/max(p.documentBytes(), 1)))
}

// documentBytes returns the mean sealed size of a document.
func (p *planner) documentBytes() float64 {
	return float64(p.documents.Bytes) / max(middle(p.documents), 1)
}

package query

import (
	"bytes"
	"slices"
	"sort"

	"github.com/zdb/zdb/btree"
	"github.com/zdb/zdb/internal/catalog"
	"github.com/zdb/zdb/internal/value"
	"github.com/zdb/zdb/internal/where"
)

// maxSpans bounds how far lists of values in several fields multiply.
const maxSpans = 1024

// column is one piece of the keys of a scan. The last is the id.
type column struct {
	value.Term
	reach   reach
	members bool // it holds a member of the field, not its value
	// given, if set, takes the place of what the condition says about the field.
	given *constraint
	// constant says that it has one value in the whole scan.
	constant bool
}

func (c column) isID() bool { return c.Path.IsID() }

func (c column) holds(path value.Path) bool {
	return !c.members && c.reach == oneValue && c.Path.Equal(path)
}

// scan reads ranges of an index, or of the documents, that hold every match.
type scan struct {
	index   *catalog.Index // nil for the documents
	prefix  btree.Key
	columns []column
	spans   []span
	// fixed is the number of leading columns that have one value in each span.
	fixed int
	tests []keyTest
	// repeats says that a document may have more than one entry in the scan.
	repeats bool

	condition *condition
	bounding  []int // the parts of the condition that narrow the spans
	testing   []int // those that the tests stand for
	settles   []int // those that hold for every entry that passes the tests

	narrowings []narrowing  // for the first span
	extent     btree.Extent // of all spans
}

// span is a range of keys, which all start with head: the fixed columns.
type span struct {
	keys btree.Range
	head btree.Key
}

// keyTest drops entries by a column that the spans cannot narrow.
type keyTest struct {
	column int
	ranges []btree.Range // of the column's piece, behind testHead
}

// testHead keeps the ends of a test's ranges from being empty, and so open.
var testHead = btree.Key{0}

func (t keyTest) passes(piece []byte) bool {
	key := append(append(make(btree.Key, 0, 32), testHead...), piece...)
	i := sort.Search(len(t.ranges), func(i int) bool { return key.Compare(t.ranges[i].To) < 0 })
	return i < len(t.ranges) && t.ranges[i].Contains(key)
}

// scansOf returns the ways to read the matches of a condition: first the
// documents themselves, then each part of an index that could serve.
func (p *planner) scansOf(c *condition) []*scan {
	scans := []*scan{documentScan(p.Collection.Collection, c)}
	covered := p.Covered()
	if covered != nil {
		scans[0] = newScan(covered, catalog.Whole, p.columns(covered), c)
	}
	if c.impossible() {
		s := scans[0]
		s.spans, s.settles = nil, nil
		for n := range c.parts {
			s.settles = append(s.settles, n)
		}
		s.bounding = s.settles
		return scans
	}
	for _, ix := range p.usable {
		scans = append(scans, newScan(ix, catalog.Whole, p.columns(ix), c))
		p.eachMemberTest(ix, c, func(columns []column, i int, k *constraint) {
			if columns[i].reach == oneValue {
				scans = append(scans, memberScan(ix, columns, i, k, c))
			}
		})
	}
	return scans
}

// usableIndexes leaves out those on fields that the query does not name, which could not help it.
func (p *planner) usableIndexes() []*catalog.Index {
	if p.Covered() != nil {
		return nil
	}
	return slices.DeleteFunc(slices.Clone(p.Indexes), func(ix *catalog.Index) bool {
		return !ix.Ordered() || ix.Retired || !p.namesFieldOf(ix) || (ix.MayBeShadowed() && !slices.Contains(p.unshadowed, ix.Number))
	})
}

// eachMemberTest visits each "contains" that a field of an index could serve, with columns of its own.
func (p *planner) eachMemberTest(ix *catalog.Index, c *condition, visit func(columns []column, field int, k *constraint)) {
	for n := range c.constraints {
		for i, f := range ix.Fields {
			if k := &c.constraints[n]; k.members && k.path.SpeltLike(f.Path) {
				visit(p.columns(ix), i, k)
			}
		}
	}
}

func memberScan(ix *catalog.Index, columns []column, field int, k *constraint, c *condition) *scan {
	columns[field].members = true
	columns[field].given = k
	return newScan(ix, catalog.Members(field), columns, c)
}

func documentScan(def *catalog.Collection, c *condition) *scan {
	s := &scan{prefix: def.DocumentPrefix(), columns: []column{{Term: value.Term{Path: value.IDPath}}}, condition: c}
	s.constrain()
	return s
}

// newScan returns the scan of one part of an index. It keeps the columns of the index's fields.
func newScan(ix *catalog.Index, part catalog.Part, columns []column, c *condition) *scan {
	id := column{Term: value.Term{Path: value.IDPath, Descending: ix.DescendingIDs()}}
	s := &scan{index: ix, prefix: ix.PartPrefix(part), columns: append(columns, id), condition: c}
	s.constrain()
	return s
}

// constrain fixes as many leading columns as have a list of values, narrows the
// next by its ranges, and tests the others entry by entry.
func (s *scan) constrain() {
	s.spans = []span{{btree.Prefix(s.prefix), s.prefix}}
	fannedOut := slices.ContainsFunc(s.columns, func(c column) bool { return c.reach == eachValue && c.given != nil })
	for i, col := range s.columns {
		k := col.constraint(s.condition, fannedOut)
		if k == nil {
			continue
		}
		fannedOut = fannedOut || col.reach == eachValue
		s.repeats = s.repeats || col.members && len(k.set) > 1
		set, exact := k.set.in(col)
		if exact {
			s.settles = append(s.settles, k.settles...)
		}
		if i > s.fixed || len(s.spans) > 1 && len(s.spans)*len(set) > maxSpans {
			s.tests = append(s.tests, keyTest{i, set.under(testHead, col.Descending)})
			s.testing = append(s.testing, k.from...)
			continue
		}
		s.bounding = append(s.bounding, k.from...)
		if len(s.spans) > 0 {
			s.narrowings = append(s.narrowings, narrowing{col, s.spans[0].head})
		}
		s.narrow(i, set)
	}
	s.repeats = s.repeats || slices.ContainsFunc(s.columns, func(c column) bool { return c.reach == eachValue && !c.constant })
}

func (s *scan) narrow(i int, set keySet) {
	fixes := set.isPoints()
	narrowed := make([]span, 0, len(s.spans)*len(set))
	for _, outer := range s.spans {
		for _, keys := range set.under(outer.head, s.columns[i].Descending) {
			inner := span{keys, outer.head}
			if fixes {
				inner.head = keys.From
			}
			narrowed = append(narrowed, inner)
		}
	}
	if s.spans = narrowed; fixes {
		s.fixed, s.columns[i].constant = s.fixed+1, len(set) == 1
	}
}

// narrows reports whether the scan makes any use of the condition.
func (s *scan) narrows() bool { return len(s.bounding)+len(s.testing) > 0 }

// exact reports whether every entry that passes the tests is a match.
func (s *scan) exact() bool { return len(s.settles) == len(s.condition.parts) }

// countable reports whether the number of matches is the size of the spans.
func (s *scan) countable() bool { return s.exact() && len(s.tests) == 0 && !s.repeats }

// hasDocuments reports whether the value of an entry is its document.
func (s *scan) hasDocuments() bool {
	return s.index == nil || s.index.Covering && !slices.ContainsFunc(s.columns, func(c column) bool { return c.members || c.reach == eachValue })
}

// isLookup reports whether each span holds at most one entry for an id, at a known key.
func (s *scan) isLookup() bool { return s.fixed == len(s.columns)-1 && len(s.tests) == 0 }

func (s *scan) columnOf(path value.Path) int {
	return slices.IndexFunc(s.columns, func(c column) bool { return c.holds(path) })
}

// holdsAll reports whether the keys hold every term.
func (s *scan) holdsAll(terms value.Terms) bool {
	return !slices.ContainsFunc(terms, func(t value.Term) bool { return s.columnOf(t.Path) < 0 })
}

// delivers returns how many leading terms of an order the entries come in,
// within each span or across all of them, and in which direction to read.
func (s *scan) delivers(order value.Terms, eachSpan bool) (terms int, reverse bool) {
	steady := func(i int) bool { return s.columns[i].constant || eachSpan && i < s.fixed }
	next, directed := 0, false
	for n, t := range order {
		i := s.columnOf(t.Path)
		if i >= 0 && steady(i) {
			continue
		}
		for next < len(s.columns) && steady(next) {
			next++
		}
		if i != next || directed && reverse != (s.columns[i].Descending != t.Descending) {
			return n, reverse
		}
		next, directed, reverse = next+1, true, s.columns[i].Descending != t.Descending
	}
	return len(order), reverse
}

// split appends the piece of each column in an entry's key.
func (s *scan) split(dst [][]byte, key btree.Key) ([][]byte, error) {
	if s.index == nil {
		return append(dst, key[len(s.prefix):]), nil
	}
	return s.index.Split(dst, key)
}

// appendTurned appends a column's piece in the direction of a term, or the other way round.
func appendTurned(dst, piece []byte, c column, descending bool) []byte {
	start := len(dst)
	if dst = append(dst, piece...); c.Descending != descending {
		value.Invert(dst[start:])
	}
	return dst
}

// isCut reports whether a column's piece was cut short.
func (c column) isCut(piece []byte) bool { return len(piece) > value.CutAt && !c.isID() }

// seek returns the part of a span that can lie behind a position, given that
// the span delivers the terms, which lead the position's order.
func (s *scan) seek(sp span, terms value.Terms, position []byte, reverse bool) btree.Range {
	at, inclusive := slices.Clone(sp.head), true
	fixed := s.fixedPieces(sp)
	for _, t := range terms {
		i := s.columnOf(t.Path)
		col := s.columns[i]
		piece, cut := firstPiece(position, t)
		position, piece = position[len(piece):], appendTurned(nil, piece, col, t.Descending)
		if i >= s.fixed {
			if at, inclusive = append(at, piece...), !col.isID(); cut {
				break
			}
			continue
		}
		if cut || col.isCut(fixed[i]) {
			break
		}
		order := bytes.Compare(fixed[i], piece)
		if col.Descending != t.Descending {
			order = -order
		}
		if inclusive = order > 0 || order == 0 && !col.isID(); order != 0 {
			break
		}
	}
	from := bound{prefix: at, after: inclusive == reverse}.under(nil, false)
	if reverse {
		return sp.keys.Intersect(btree.Range{To: from})
	}
	return sp.keys.Intersect(btree.Range{From: from})
}

// fixedPieces returns the pieces in a span's head.
func (s *scan) fixedPieces(sp span) (pieces [][]byte) {
	rest := sp.head[len(s.prefix):]
	for _, c := range s.columns[:s.fixed] {
		n := len(rest)
		if !c.isID() {
			n, _ = value.IndexKeyLen(rest, c.Descending) // made by narrow, so it is well formed
		}
		pieces, rest = append(pieces, rest[:n]), rest[n:]
	}
	return pieces
}

// parts returns some parts of the scan's condition.
func (s *scan) parts(numbers []int) where.And {
	var parts where.And
	for n, part := range s.condition.parts {
		if slices.Contains(numbers, n) {
			parts = append(parts, part)
		}
	}
	return parts
}

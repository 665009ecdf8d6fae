package fulltext

import (
	"cmp"
	"math"
	"slices"
	"strings"
)

// A rank is a place among the results: by falling score, then by id.
type rank struct {
	score float64
	id    string // as value.AppendKey writes it
}

// lastRank comes after every result.
var lastRank = rank{score: math.Inf(-1)}

func (r rank) compare(other rank) int {
	if r.score != other.score {
		return cmp.Compare(other.score, r.score)
	}
	return strings.Compare(r.id, other.id)
}

// A candidate is a document that was met in some list.
type candidate struct {
	id        string
	distinct  uint32
	sightings []sighting // in the order of the lists
	// If it matches, its score lies between these.
	least, most float64
}

// A sighting is a candidate's frequency in one list.
type sighting struct {
	list      int32
	frequency uint16
}

// note adds a posting of a list, and reports whether it is the first from there.
func (c *candidate) note(list int, frequency uint16) bool {
	i, found := slices.BinarySearchFunc(c.sightings, list, func(s sighting, list int) int { return int(s.list) - list })
	if !found {
		c.sightings = slices.Insert(c.sightings, i, sighting{list: int32(list)})
	}
	c.sightings[i].frequency = addFrequencies(c.sightings[i].frequency, frequency)
	return !found
}

func (c *candidate) worst() rank { return rank{c.least, c.id} }
func (c *candidate) best() rank  { return rank{c.most, c.id} }

// bound narrows the candidate's score, and reports whether it can still match.
func (c *candidate) bound(lists []*list) bool {
	c.least, c.most = 0, 0
	seen := c.sightings
	for i, l := range lists {
		var least, most uint16
		if len(seen) > 0 && int(seen[0].list) == i {
			least, most, seen = seen[0].frequency, seen[0].frequency, seen[1:]
		} else {
			most = l.mostUnread(c)
		}
		if l.required {
			least = max(least, 1)
		}
		if least > most || (l.excluded && least > 0) {
			return false
		}
		if most > 0 {
			c.least += l.score(weight{least, c.distinct})
			c.most += l.score(weight{most, c.distinct})
		}
	}
	return true
}

// bestUnseen returns a rank that every match not yet met comes after, or false
// if there can be none.
func bestUnseen(lists []*list) (best rank, possible bool) {
	for _, l := range lists {
		if l.required && l.complete {
			return rank{}, false
		}
		if l.scored && !l.complete {
			// To reach this score it must be at every frontier, so beyond its id.
			best, possible = rank{best.score + l.score(l.frontier), max(best.id, l.frontierID)}, true
		}
	}
	return best, possible
}

// cutoff returns the rank that the last result is expected to reach, if the
// given share of the candidates match, and how many candidates that counts on.
// It sorts the candidates. With a share of 1 and no surprise, it is a sure bound.
func cutoff(hits []Hit, candidates []*candidate, limit int, share float64) (last rank, counted int) {
	slices.SortFunc(candidates, func(a, b *candidate) int { return a.worst().compare(b.worst()) })
	for taken := 0; float64(taken)+share*float64(counted) < float64(limit); {
		switch {
		case taken < len(hits) && (counted == len(candidates) || hits[taken].rank.compare(candidates[counted].worst()) < 0):
			last = hits[taken].rank
			taken++
		case counted < len(candidates):
			last = candidates[counted].worst()
			counted++
		default:
			return lastRank, counted
		}
	}
	return last, counted
}

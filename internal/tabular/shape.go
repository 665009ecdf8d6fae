package tabular

import (
	"regexp"
	"slices"
	"strings"
)

// A shape is what a cell looks like. A header is told from data by having words
// where the rows below it have something else.
type shape uint8

const (
	noShape shape = iota // empty, or a usual way to say so
	wordShape
	numberShape
	dateShape
	otherShape // of data: a boolean, a time of day, an address, a UUID
)

var otherData = regexp.MustCompile(`^(?i:true|false|[tf]|\d\d?:\d\d.*|https?://.+|\S+@\S+\.\w+|[\da-f]{8}-[-\da-f]{27}|\d+(\.\d+){3}|\\x[\da-f]*)$`)

func shapeOf(text string) shape {
	const longest = 200
	if len(text) > longest {
		return wordShape
	}
	_, point := readNumeral(text, '.')
	_, comma := readNumeral(text, ',')
	switch {
	case slices.Contains(usualNulls, strings.ToLower(text)):
		return noShape
	case point || comma:
		return numberShape
	case looksTyped(text) || shortYear.MatchString(text):
		return dateShape
	case isNearlyTyped(text):
		return numberShape
	case otherData.MatchString(text):
		return otherShape
	}
	return wordShape
}

// shapes has the shape that most cells of each column have.
type shapes []shape

// shapesOf looks at the first columns only, which say enough.
func shapesOf(rows []record, width int) shapes {
	const mostColumns = 64
	all := make(shapes, min(width, mostColumns))
	for column := range all {
		var counts [otherShape + 1]int
		for _, row := range rows {
			counts[shapeOf(row.trimmed(column))]++
		}
		filled := len(rows) - counts[noShape]
		all[column] = wordShape
		for s := numberShape; s <= otherShape; s++ {
			if filled > 0 && isMost(counts[s], filled) {
				all[column] = s
			}
		}
	}
	return all
}

func isMost(part, whole int) bool { return 4*part >= 3*whole }

// likeness tells how a row compares with the columns that do not hold words.
type likeness struct {
	alike  int  // cells with their column's shape
	names  int  // words
	unlike int  // cells with yet another shape
	dates  bool // some of those that are alike are dates
}

func (all shapes) compare(row record) (l likeness) {
	for column, want := range all {
		if want == wordShape {
			continue
		}
		switch shapeOf(row.trimmed(column)) {
		case want:
			l.alike++
			l.dates = l.dates || want == dateShape
		case wordShape:
			l.names++
		case noShape:
		default:
			l.unlike++
		}
	}
	return l
}

func (l likeness) isData() bool { return l.alike > 0 && l.names == 0 && l.unlike == 0 }

// compareFirst compares the first row with those below it.
func compareFirst(rows []record) likeness {
	return shapesOf(blockAt(rows[1:]), len(rows[0].cells)).compare(rows[0])
}

// blockAt returns the first few rows, up to a blank line.
func blockAt(rows []record) []record {
	const most = 20
	end := min(1, len(rows))
	for end < min(most, len(rows)) && !gapAbove(rows, end) {
		end++
	}
	return rows[:end]
}

func gapAbove(rows []record, i int) bool { return rows[i].line > rows[i-1].lastLine+1 }

func countRows(rows []record, holds func(record) bool) (n int) {
	for _, row := range rows {
		if holds(row) {
			n++
		}
	}
	return n
}

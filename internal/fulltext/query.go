package fulltext

import (
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/zdb/zdb/internal/fault"
)

// MaxQueryWords is the most words that a query may have.
const MaxQueryWords = 500

// A pattern stands for one term, or for all that start with a prefix.
type pattern struct {
	text   string
	prefix bool
	stems  []string // further terms that a prefix stands for
}

func (p pattern) matches(term string) bool {
	if p.prefix {
		return strings.HasPrefix(term, p.text) || slices.Contains(p.stems, term)
	}
	return term == p.text
}

func (p pattern) equal(q pattern) bool {
	return p.text == q.text && p.prefix == q.prefix && slices.Equal(p.stems, q.stems)
}

// A slot is one word of a query.
type slot struct {
	pattern
	joined bool // as in a token
	stop   bool
}

// A demand is what a query asks of a clause.
type demand uint8

const (
	optional demand = iota
	required
	excluded
)

// A clause is a word, or words that must follow each other.
type clause struct {
	slots  []slot
	demand demand
}

// lengthAt returns how many tokens the clause takes up if they start with it, and
// otherwise 0. A slot takes one token, or those of a compound.
func (c clause) lengthAt(tokens []token) int {
	// ends are the places that the slots so far can end at, in ascending order.
	ends := append(make([]int, 0, 4), 0)
	for _, s := range c.slots {
		starts := len(ends)
		for _, at := range ends[:starts] {
			if at < len(tokens) {
				ends = s.appendEnds(ends, tokens[at], at)
			}
		}
		ends = slices.Delete(ends, 0, starts)
		if len(ends) == 0 {
			return 0
		}
		slices.Sort(ends)
		ends = slices.Compact(ends)
	}
	return ends[0]
}

// appendEnds appends the places where the slot can end, if it starts with the token at a place.
func (s slot) appendEnds(ends []int, t token, at int) []int {
	if s.matches(t.term.text) && (!s.joined || t.joined) {
		ends = append(ends, at+1)
	}
	for _, c := range t.compounds {
		if s.matches(c.term.text) && !s.joined {
			ends = append(ends, at+c.words)
		}
	}
	return ends
}

func (c clause) occursIn(tokens []token) bool {
	for i := range tokens {
		if c.lengthAt(tokens[i:]) > 0 {
			return true
		}
	}
	return false
}

// isTerm reports whether a single pattern tells if a document holds the clause.
func (c clause) isTerm() bool { return len(c.slots) == 1 || (len(c.slots) == 2 && c.slots[1].joined) }

// patterns returns what a document with the clause is scored by: its words
// without the stop words, unless it has no others.
func (c clause) patterns() (patterns []pattern) {
	allStop := !slices.ContainsFunc(c.slots, func(s slot) bool { return !s.stop })
	for i, s := range c.slots {
		switch {
		case s.joined:
			patterns = append(patterns, pattern{text: c.slots[i-1].text + s.text})
		case i+1 < len(c.slots) && c.slots[i+1].joined:
		case allStop || !s.stop:
			patterns = append(patterns, s.pattern)
		}
	}
	return patterns
}

// A Query is what to search for.
type Query struct {
	language *language
	clauses  []clause
}

// Parse reads a query:
//
//	wing flutter    either word, or both if all is set
//	+wing           a word that must be there
//	-rotor          one that must not
//	"swept wing"    a phrase that must be there, or with - must not
//	aero*           any word that starts so
//
// All other punctuation parts words, so only a query's length can be an error.
func (ix Index) Parse(text string, all bool) (Query, error) {
	a := ix.language.analyzer()
	defer a.release()
	q := Query{language: ix.language}
	var stopWords, compounds, exclusions []clause
	words := 0
	for text != "" {
		var piece string
		var d demand
		piece, d, text = cutPiece(text)
		tokens := a.tokenize(piece)
		if words += len(tokens); words > MaxQueryWords {
			return Query{}, fault.Invalid.Errorf("a search may have at most %d words; leave some out", MaxQueryWords)
		}
		slots := ix.language.slots(piece, tokens)
		switch {
		case len(slots) == 0:
		case d == excluded:
			exclusions = append(exclusions, clause{slots, d})
			continue
		case d == required:
			q.clauses = append(q.clauses, clause{slots, d})
			continue
		case all:
			d = required
		}
		for _, single := range singles(slots) {
			if single[0].stop {
				stopWords = append(stopWords, clause{single, d})
			} else {
				q.clauses = append(q.clauses, clause{single, d})
			}
		}
		// So node.js also finds nodejs.
		for _, c := range a.compounds {
			compounds = append(compounds, clause{[]slot{{pattern: pattern{text: c.term.text}}}, optional})
		}
	}
	if len(q.clauses) == 0 {
		q.clauses = stopWords
	}
	q.clauses = slices.Concat(q.clauses, compounds, exclusions)
	return q, nil
}

const quotes = `"“”„`

// cutPiece cuts off the first phrase, or else the first stretch without a space.
func cutPiece(text string) (piece string, d demand, rest string) {
	text = strings.TrimLeftFunc(text, unicode.IsSpace)
	if len(text) > 1 && (text[0] == '+' || text[0] == '-') {
		if next, _ := utf8.DecodeRuneInString(text[1:]); classify(next) != separator || strings.ContainsRune(quotes, next) {
			if d = required; text[0] == '-' {
				d = excluded
			}
			text = text[1:]
		}
	}
	for i, r := range text {
		switch {
		case unicode.IsSpace(r):
			return text[:i], d, text[i:]
		case !strings.ContainsRune(quotes, r), i > 0 && asciiClass[text[i-1]] != separator: // as in 5"
		case i > 0:
			return text[:i], d, text[i:]
		default:
			inside := text[utf8.RuneLen(r):]
			if end := strings.IndexAny(inside, quotes); end >= 0 {
				_, size := utf8.DecodeRuneInString(inside[end:])
				if piece, rest = inside[:end], inside[end+size:]; strings.HasPrefix(rest, "*") {
					piece += "*"
				}
				return piece, max(d, required), rest
			}
		}
	}
	return text, d, ""
}

func (l *language) slots(piece string, tokens []token) []slot {
	slots := make([]slot, len(tokens))
	for i, t := range tokens {
		spelling := piece[t.start:t.end]
		rest := piece[t.end:]
		switch {
		case !t.unspaced && startsWithStar(rest):
			slots[i].pattern = l.prefixPattern(cut(spelling, maxSpellingBytes))
		case l.continuesNumber(spelling, rest):
			// The index has 10.1.2.3 as one term, which 10.1.2.* must find, but not 10.1.20.
			slots[i].pattern = pattern{text: cut(t.term.text+rest[:1], maxTermBytes), prefix: true}
			if !slots[i].matches(t.term.text) {
				slots[i].stems = []string{t.term.text}
			}
		default:
			slots[i] = slot{pattern: pattern{text: t.term.text}, joined: t.joined, stop: l.stop[fold(spelling)]}
		}
	}
	return slots
}

// startsWithStar is false for a star between two words, as in 2*3, which is punctuation.
func startsWithStar(text string) bool {
	after, starred := strings.CutPrefix(text, "*")
	next, _ := utf8.DecodeRuneInString(after)
	return starred && classify(next) == separator
}

// continuesNumber reports whether a word is followed by a star, behind a mark that binds digits.
func (l *language) continuesNumber(spelling, rest string) bool {
	last, _ := utf8.DecodeLastRuneInString(spelling)
	return rest != "" && l.binds(classify(last), rune(rest[0]), digit) && startsWithStar(rest[1:])
}

// singles parts slots into single words, and pairs of joined characters.
func singles(slots []slot) (parts [][]slot) {
	for i, s := range slots {
		if s.joined {
			parts = append(parts, []slot{{pattern: slots[i-1].pattern}, s})
		} else if i+1 == len(slots) || !slots[i+1].joined {
			parts = append(parts, []slot{s})
		}
	}
	return parts
}

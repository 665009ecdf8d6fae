package fulltext

import (
	"strings"

	"github.com/zdb/zdb/internal/value"
)

// maxCachedWords bounds what an analyzer remembers from one document to the next.
const maxCachedWords = 1 << 17

// A term is what the index lists documents under: the stem of a word, or one
// or two characters of an unspaced script.
type term struct {
	text string
	// These two are of the document that was counted last.
	frequency uint16
	asWord    bool // it was there not only as a compound
}

// A token is a word with its term.
type token struct {
	word
	term *term
	// joined is set if it and the token before it are unspaced and touch.
	joined bool
	// compounds are those that start with it.
	compounds []compound
}

// An analyzer turns texts into terms. Stemming is slow and words repeat, so it
// remembers the term of each spelling. It is not safe for concurrent use.
type analyzer struct {
	language   *language
	bySpelling map[string]*term
	byText     map[string]*term
	// terms are the distinct terms of the document that was counted last.
	terms []*term
	// distinct is the number of those, without the ones that are only compounds.
	// So a compound finds more documents, but lowers no word's weight.
	distinct uint32

	// interrupt, once closed, makes the work on a long text end early, with a wrong result.
	interrupt <-chan struct{}

	words           []word
	tokens          []token
	compounds       []compound
	id, key, stored []byte
}

// analyzer returns an analyzer, which the caller must release.
func (l *language) analyzer() *analyzer {
	if a, ok := l.idle.Get().(*analyzer); ok {
		return a
	}
	return &analyzer{language: l, bySpelling: map[string]*term{}, byText: map[string]*term{}}
}

func (a *analyzer) release() {
	a.interrupt = nil
	if max(len(a.bySpelling), len(a.byText), cap(a.tokens)) <= maxCachedWords {
		a.language.idle.Put(a)
	}
}

// interrupted looks at every few thousandth step of a loop whether to end it.
func (a *analyzer) interrupted(step int) bool {
	const stepsPerLook = 4096
	if step%stepsPerLook != 0 {
		return false
	}
	select {
	case <-a.interrupt:
		return true
	default:
		return false
	}
}

// tokenize returns the tokens of a text, and notes its compounds. Both are valid until the next call.
func (a *analyzer) tokenize(text string) []token {
	a.words, a.tokens = a.language.appendWords(a.words[:0], text), a.tokens[:0]
	var last word
	for i, w := range a.words {
		if a.interrupted(i) {
			a.tokens = a.tokens[:0]
			break
		}
		if t := a.termOf(text[w.start:w.end], w.unspaced); t.text != "" {
			a.tokens = append(a.tokens, token{word: w, term: t, joined: w.unspaced && last.unspaced && last.end == w.start})
			last = w
		}
	}
	a.findCompounds(text)
	return a.tokens
}

func (a *analyzer) termOf(spelling string, unspaced bool) *term {
	spelling = cut(spelling, maxSpellingBytes)
	t := a.bySpelling[spelling]
	if t != nil {
		return t
	}
	spelling = strings.Clone(spelling) // or the cache would hold on to the whole text
	if unspaced {
		t = a.intern(a.language.unspacedTerm(spelling))
	} else {
		t = a.intern(a.language.term(spelling))
	}
	a.bySpelling[spelling] = t
	return t
}

func (a *analyzer) intern(text string) *term {
	t := a.byText[text]
	if t == nil {
		t = &term{text: text}
		a.byText[text] = t
	}
	return t
}

// count finds the terms of a document and their frequencies. Two joined
// characters make a third term, which stands in for the word that they may be.
func (a *analyzer) count(fields []value.Value) {
	for _, t := range a.terms {
		t.frequency = 0
		t.asWord = false
	}
	a.terms = a.terms[:0]
	a.distinct = 0
	for _, field := range fields {
		for text := range a.language.texts(field) {
			tokens := a.tokenize(text)
			for i := range tokens {
				a.tallyWord(tokens[i].term)
				if tokens[i].joined {
					a.tallyWord(a.intern(tokens[i-1].term.text + tokens[i].term.text))
				}
			}
			for _, c := range a.compounds {
				a.tally(c.term)
			}
		}
	}
}

func (a *analyzer) tallyWord(t *term) {
	if !t.asWord {
		t.asWord = true
		a.distinct++
	}
	a.tally(t)
}

func (a *analyzer) tally(t *term) {
	if t.frequency == 0 {
		a.terms = append(a.terms, t)
	}
	t.frequency = addFrequencies(t.frequency, 1)
}

// weigh returns the weight of a pattern in the document that was counted last.
func (a *analyzer) weigh(p pattern) weight {
	w := weight{distinct: a.distinct}
	if p.prefix {
		for _, t := range a.terms {
			if p.matches(t.text) {
				w.frequency = addFrequencies(w.frequency, t.frequency)
			}
		}
	} else if t := a.byText[p.text]; t != nil {
		w.frequency = t.frequency
	}
	return w
}

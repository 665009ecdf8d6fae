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
	text      string
	frequency uint16 // in the document that was counted last
}

// A token is a word with its term.
type token struct {
	word
	term *term
	// joined is set if it and the token before it are unspaced and touch.
	joined bool
}

// An analyzer turns texts into terms. Stemming is slow and words repeat, so it
// remembers the term of each spelling. It is not safe for concurrent use.
type analyzer struct {
	language   *language
	bySpelling map[string]*term
	byText     map[string]*term
	// terms are the distinct terms of the document that was counted last.
	terms []*term

	words           []word
	tokens          []token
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
	if max(len(a.bySpelling), len(a.byText), cap(a.tokens)) <= maxCachedWords {
		a.language.idle.Put(a)
	}
}

// tokenize returns the tokens of a text. They are valid until the next call.
func (a *analyzer) tokenize(text string) []token {
	a.words, a.tokens = a.language.appendWords(a.words[:0], text), a.tokens[:0]
	var last word
	for _, w := range a.words {
		if t := a.termOf(text[w.start:w.end], w.unspaced); t.text != "" {
			a.tokens = append(a.tokens, token{word: w, term: t, joined: w.unspaced && last.unspaced && last.end == w.start})
			last = w
		}
	}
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
		t = a.intern(cut(fold(spelling), maxTermBytes))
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
	}
	a.terms = a.terms[:0]
	for _, field := range fields {
		for text := range texts(field) {
			tokens := a.tokenize(text)
			for i := range tokens {
				a.tally(tokens[i].term)
				if tokens[i].joined {
					a.tally(a.intern(tokens[i-1].term.text + tokens[i].term.text))
				}
			}
		}
	}
}

func (a *analyzer) tally(t *term) {
	if t.frequency == 0 {
		a.terms = append(a.terms, t)
	}
	t.frequency = addFrequencies(t.frequency, 1)
}

// weigh returns the weight of a pattern in the document that was counted last.
func (a *analyzer) weigh(p pattern) weight {
	w := weight{distinct: uint32(len(a.terms))}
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

package fulltext

import (
	"cmp"
	"slices"
	"strings"
	"sync"

	"github.com/blevesearch/snowballstem"

	"github.com/zdb/zdb/internal/fault"
)

// A grammar holds what one language needs to turn a word into a term. Its lists
// are words with spaces between them.
type grammar struct {
	name, code string
	stem       func(*snowballstem.Env) bool // nil leaves words whole
	// apostrophes stay inside a word. Elsewhere they part two, as in "l'eau".
	apostrophes bool
	// stemsAccented is set if the stemmer is lost without accents. Other
	// languages drop them first, so that a word has one term with or without.
	stemsAccented bool
	// accentedEndings get their accents back for the stemmer's sake.
	accentedEndings string
	// respell, if set, drops the letters that people type in place of an accent.
	respell func(string) string

	// These two shape queries only, so changing them outdates no index.
	endings   string // what the stemmer takes off most often
	stopWords string
}

// A language is a grammar under one version of the rules.
type language struct {
	*grammar
	rules rules

	idle     sync.Pool // of analyzers
	prepare  sync.Once
	restored [][2]string // an ending without and with its accents
	stop     map[string]bool
	stamp    sync.Once
	digest   int
}

// Languages returns the names of the languages, in order.
func Languages() []string {
	names := make([]string, len(grammars))
	for i, g := range grammars {
		names[i] = g.name
	}
	slices.Sort(names)
	return names
}

var languages = func() (all []*language) {
	for _, g := range grammars {
		all = append(all, &language{grammar: g, rules: format1Rules}, &language{grammar: g, rules: newestRules})
	}
	return all
}()

func findLanguage(name string, r rules) (*language, error) {
	name = cmp.Or(name, "english")
	for _, l := range languages {
		if l.rules == r && (strings.EqualFold(name, l.name) || strings.EqualFold(name, l.code)) {
			l.prepare.Do(l.readLists)
			return l, nil
		}
	}
	return nil, fault.Invalid.Errorf(`there is no stemmer for the language %.40q; choose one of %s ("none" suits any language)`,
		name, strings.Join(Languages(), ", "))
}

func (l *language) readLists() {
	for ending := range strings.FieldsSeq(l.accentedEndings) {
		l.restored = append(l.restored, [2]string{foldAccents(ending), ending})
	}
	l.stop = map[string]bool{}
	for w := range strings.FieldsSeq(l.stopWords) {
		l.stop[fold(w)] = true
	}
}

// term returns the term of a word. It is empty if nothing is left of the word.
func (l *language) term(spelling string) string {
	s := foldCase(spelling)
	if !l.stemsAccented {
		s = l.foldSpelling(foldAccents(s))
	}
	if l.stem != nil {
		env := snowballstem.NewEnv(l.restoreAccents(s))
		l.stem(env)
		s = cmp.Or(env.Current(), s)
	}
	return cut(foldAccents(s), maxTermBytes)
}

// foldSpelling evens out the ways to type a word that has lost its case and accents.
func (l *language) foldSpelling(s string) string {
	if l.rules == format1Rules {
		return s
	}
	if l.apostrophes {
		s = strings.ReplaceAll(strings.TrimSuffix(s, "'s"), "'", "")
	}
	if l.respell != nil {
		s = l.respell(s)
	}
	return s
}

// unspacedTerm returns the term of one character of an unspaced script.
func (l *language) unspacedTerm(spelling string) string {
	s := fold(spelling)
	if l.rules != format1Rules {
		s = strings.Map(toHiragana, s)
	}
	return cut(s, maxTermBytes)
}

func (l *language) restoreAccents(s string) string {
	for _, ending := range l.restored {
		if stem, found := strings.CutSuffix(s, ending[0]); found {
			return stem + ending[1]
		}
	}
	return s
}

// prefixPattern returns the pattern for the words that start with spelling.
// The index holds stems, and a stem can be shorter than the prefix, as "univers"
// is for "universit". So it also takes the stems of the likely completions.
func (l *language) prefixPattern(spelling string) pattern {
	p := pattern{text: cut(l.foldSpelling(fold(spelling)), maxTermBytes), prefix: true}
	completions := []string{spelling}
	for ending := range strings.FieldsSeq(l.endings) {
		for i := range ending {
			if strings.HasSuffix(p.text, ending[:i]) {
				completions = append(completions, spelling+ending[i:])
			}
		}
	}
	for _, completion := range completions {
		if stem := l.term(completion); !p.matches(stem) {
			p.stems = append(p.stems, stem)
		}
	}
	return p
}

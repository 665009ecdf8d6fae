package fulltext

import (
	"slices"
	"strings"
	"unicode/utf8"
)

// A compound is words that only a punctuation mark parts, read as the one word
// that people also type for them: node.js as nodejs, e-mail as email.
type compound struct {
	term  *term
	words int
}

// maxCompoundWords keeps the likes of long addresses from becoming terms.
const maxCompoundWords = 4

var connectors = []string{".", "-", "'", "’", "_", "&", "‐", "‑"}

// findCompounds notes each pair of connected tokens, and each whole run of them.
func (a *analyzer) findCompounds(text string) {
	a.compounds = a.compounds[:0]
	if a.language.rules == format1Rules {
		return
	}
	run := 1 // connected tokens, from this one on
	for i := len(a.tokens) - 2; i >= 0 && !a.interrupted(i); i-- {
		if !connected(text, a.tokens[i], a.tokens[i+1]) {
			run = 1
			continue
		}
		run++
		first := len(a.compounds)
		a.addCompound(text, a.tokens[i:i+2])
		startsRun := i == 0 || !connected(text, a.tokens[i-1], a.tokens[i])
		if startsRun && run > 2 && run <= maxCompoundWords {
			a.addCompound(text, a.tokens[i:i+run])
		}
		a.tokens[i].compounds = a.compounds[first:]
	}
}

// connected is false between two digits, so that 1-2 is not 12.
func connected(text string, before, after token) bool {
	if before.unspaced || after.unspaced || !slices.Contains(connectors, text[before.end:after.start]) {
		return false
	}
	last, _ := utf8.DecodeLastRuneInString(text[:before.end])
	next, _ := utf8.DecodeRuneInString(text[after.start:])
	return classify(last) != digit || classify(next) != digit
}

func (a *analyzer) addCompound(text string, parts []token) {
	var spelling strings.Builder
	for _, part := range parts {
		spelling.WriteString(text[part.start:part.end])
	}
	if t := a.termOf(spelling.String(), false); t.text != "" {
		a.compounds = append(a.compounds, compound{term: t, words: len(parts)})
	}
}

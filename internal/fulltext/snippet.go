package fulltext

import (
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/zdb/zdb/internal/value"
)

// The size of a snippet, and of the text shown before its first match, in characters.
const (
	snippetLength = 160
	snippetLead   = 30
)

const ellipsis = "…"

// A Part is a stretch of a snippet.
type Part struct {
	Text  string
	Match bool
}

// A span is where a clause occurs in a text.
type span struct {
	start, end int
	clause     int
}

// Snippet returns the passage of a field that shows the most of the query, on
// one line, or nil if the field has no match.
func (q Query) Snippet(field value.Value) (parts []Part) {
	a := q.language.analyzer()
	defer a.release()
	most := 0
	for text := range a.language.texts(field) {
		tokens := a.tokenize(text)
		spans := q.spans(tokens)
		if first, last, clauses := densest(text, spans, len(q.clauses)); clauses > most {
			start, end := frame(text, tokens, first, last)
			most, parts = clauses, render(text, spans, start, end)
		}
	}
	return parts
}

// spans returns the occurrences of the clauses, in the order of their starts.
func (q Query) spans(tokens []token) (spans []span) {
	for i := range tokens {
		for n, c := range q.clauses {
			if length := c.lengthAt(tokens[i:]); length > 0 && c.demand != excluded {
				spans = append(spans, span{tokens[i].start, tokens[i+length-1].end, n})
			}
		}
	}
	return spans
}

// densest returns the first stretch that fits a snippet and holds the most
// different clauses, and how many those are.
func densest(text string, spans []span, clauses int) (start, end, most int) {
	counts := make([]int, clauses)
	different, first := 0, 0
	for _, s := range spans {
		if counts[s.clause]++; counts[s.clause] == 1 {
			different++
		}
		for earliest := back(text, s.end, snippetLength-snippetLead); spans[first].start < min(earliest, s.start); first++ {
			if counts[spans[first].clause]--; counts[spans[first].clause] == 0 {
				different--
			}
		}
		if different > most {
			start, end, most = spans[first].start, s.end, different
		}
	}
	return start, end, most
}

// frame widens a stretch to a snippet's length, and cuts no word in two.
func frame(text string, tokens []token, first, last int) (start, end int) {
	end = forward(text, back(text, first, snippetLead), snippetLength)
	start = back(text, end, snippetLength)
	for _, t := range tokens {
		if t.start < start && start < t.end {
			start = t.end
		}
		if t.start < end && end < t.end && t.start >= last {
			end = t.start
		}
	}
	return start, end
}

// back returns the place n characters before i, or 0.
func back(text string, i, n int) int {
	for ; n > 0 && i > 0; n-- {
		_, size := utf8.DecodeLastRuneInString(text[:i])
		i -= size
	}
	return i
}

// forward returns the place n characters after i, or the text's end.
func forward(text string, i, n int) int {
	for ; n > 0 && i < len(text); n-- {
		_, size := utf8.DecodeRuneInString(text[i:])
		i += size
	}
	return i
}

func render(text string, spans []span, start, end int) (parts []Part) {
	add := func(s string, match bool) {
		if n := len(parts) - 1; n >= 0 && parts[n].Match == match {
			parts[n].Text += s
		} else if s != "" {
			parts = append(parts, Part{s, match})
		}
	}
	if strings.TrimFunc(text[:start], isBlank) != "" {
		add(ellipsis, false)
	}
	shown := strings.TrimLeftFunc(text[start:end], isBlank)
	at := end - len(shown)
	stop := at + len(strings.TrimRightFunc(shown, isBlank))
	for _, s := range spans {
		if from, to := max(s.start, at), min(s.end, stop); from < to {
			add(oneLine(text[at:from]), false)
			add(oneLine(text[from:to]), true)
			at = to
		}
	}
	add(oneLine(text[at:stop]), false)
	if strings.TrimFunc(text[end:], isBlank) != "" {
		add(ellipsis, false)
	}
	return parts
}

func isBlank(r rune) bool { return unicode.IsSpace(r) || unicode.IsControl(r) }

// oneLine puts one space for each run of spaces and control characters.
func oneLine(s string) string {
	wasBlank := false
	return strings.Map(func(r rune) rune {
		repeated := wasBlank
		if wasBlank = isBlank(r); !wasBlank {
			return r
		} else if repeated {
			return -1
		}
		return ' '
	}, s)
}

package fulltext

import (
	"cmp"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"

	"github.com/zdb/zdb/internal/value"
)

// The reference scores every document, and shares no code with the package. It
// needs no tokenizer, since texts and queries are both written from its terms.

// A sample is a document: the terms of each of its fields.
type sample [][]string

type sampleClause struct {
	sign  string   // "", "+" or "-"
	terms []string // the last may end in a star
}

type sampleQuery struct {
	clauses []sampleClause
	all     bool
	modulus int64 // only ids that it divides pass the filter
	limit   int
}

type result struct {
	id    int64
	score float64
}

const stopWord = "the"

func drawTerm(random *rand.Rand) string {
	if random.IntN(6) == 0 {
		return stopWord
	}
	return fmt.Sprintf("w%d", int(math.Pow(120, random.Float64())))
}

func drawSample(random *rand.Rand) sample {
	s := make(sample, 2)
	for i := range s {
		for range random.IntN(2 + random.IntN(5+20*i)) {
			s[i] = append(s[i], drawTerm(random))
		}
	}
	return s
}

func (s sample) fields() (fields []value.Value) {
	for _, terms := range s {
		fields = append(fields, value.Text(strings.ToUpper(strings.Join(terms, ", "))))
	}
	return fields
}

func drawQuery(random *rand.Rand) sampleQuery {
	q := sampleQuery{all: random.IntN(6) == 0, modulus: []int64{1, 1, 1, 2, 30}[random.IntN(5)], limit: []int{1, 3, 10, 10, 40, math.MaxInt}[random.IntN(6)]}
	for range 1 + random.IntN(1+random.IntN(8)) {
		c := sampleClause{sign: []string{"+", "-", "", "", "", "", "", ""}[random.IntN(8)], terms: []string{drawTerm(random)}}
		for random.IntN(8) == 0 {
			c.terms = append(c.terms, drawTerm(random))
		}
		if last := &c.terms[len(c.terms)-1]; random.IntN(8) == 0 && *last != stopWord {
			*last += "*"
		}
		q.clauses = append(q.clauses, c)
	}
	return q
}

func (q sampleQuery) String() string {
	var s strings.Builder
	for _, c := range q.clauses {
		if len(c.terms) == 1 {
			fmt.Fprintf(&s, "%s%s ", c.sign, c.terms[0])
		} else {
			fmt.Fprintf(&s, `%s"%s" `, c.sign, strings.Join(c.terms, " "))
		}
	}
	return s.String()
}

func (s sample) occurrences(phrase ...string) (n int) {
	fits := func(term, wanted string) bool {
		prefix, starred := strings.CutSuffix(wanted, "*")
		return term == wanted || (starred && strings.HasPrefix(term, prefix))
	}
	for _, terms := range s {
		for i := 0; i+len(phrase) <= len(terms); i++ {
			if slices.EqualFunc(terms[i:i+len(phrase)], phrase, fits) {
				n++
			}
		}
	}
	return n
}

// effective returns the clauses without bare stop words, unless nothing else is asked for.
func (q sampleQuery) effective() []sampleClause {
	kept := slices.DeleteFunc(slices.Clone(q.clauses), func(c sampleClause) bool {
		return c.sign == "" && slices.Equal(c.terms, []string{stopWord})
	})
	if slices.ContainsFunc(kept, func(c sampleClause) bool { return c.sign != "-" }) {
		return kept
	}
	return q.clauses
}

func (q sampleQuery) scoredTerms() (terms []string, repeats map[string]float64) {
	repeats = map[string]float64{}
	for _, c := range q.effective() {
		onlyStops := !slices.ContainsFunc(c.terms, func(t string) bool { return t != stopWord })
		for _, t := range c.terms {
			if c.sign != "-" && (t != stopWord || onlyStops) {
				repeats[t]++
			}
			if repeats[t] > 0 && !slices.Contains(terms, t) {
				terms = append(terms, t)
			}
		}
	}
	return terms, repeats
}

func (q sampleQuery) matches(s sample) (found bool) {
	for _, c := range q.effective() {
		held := s.occurrences(c.terms...) > 0
		if (c.sign == "-" && held) || (c.sign != "-" && !held && (c.sign == "+" || q.all || len(c.terms) > 1)) {
			return false
		}
		found = found || held
	}
	return found
}

func (q sampleQuery) exhaustive(samples map[int64]sample) (results []result) {
	terms, repeats := q.scoredTerms()
	factors, squares := make([]float64, len(terms)), 0.0
	for i, t := range terms {
		holders := 0
		for _, s := range samples {
			holders += min(s.occurrences(t), 1)
		}
		idf := 1 + math.Log(float64(len(samples))/float64(holders+1))
		factors[i] = repeats[t] * idf * idf
		squares += (repeats[t] * idf) * (repeats[t] * idf)
	}
	for id, s := range samples {
		if id%q.modulus != 0 || !q.matches(s) {
			continue
		}
		r, distinct := result{id: id}, len(slices.Compact(slices.Sorted(slices.Values(slices.Concat(s...)))))
		for i, t := range terms {
			r.score += float64(factors[i] / math.Sqrt(squares) * math.Sqrt(float64(s.occurrences(t))/float64(distinct)))
		}
		results = append(results, r)
	}
	slices.SortFunc(results, func(a, b result) int { return cmp.Or(cmp.Compare(b.score, a.score), cmp.Compare(a.id, b.id)) })
	return results[:min(len(results), q.limit)]
}

// Package fulltext keeps and searches a full-text index in the ordered key space.
//
// A document's score is the white paper's:
//
//	weight(t, D) = √(occurrences of t in D / distinct terms in D)
//	idf(t)       = 1 + ln(documents / (documents with t + 1))
//	score(D)     = Σ weight(t, D) · n(t) · idf(t)² / √(Σ (n(t) · idf(t))²)
//
// where n(t) is how often the query has the term.
//
// A weight depends on its document alone, so each term's postings are stored
// by falling weight and a search can stop early. Both counts in idf are sizes
// of key ranges, so writers share no counter.
//
// Start with [Open], then [Index.Postings] and [Index.Search].
package fulltext

import (
	"context"
	"iter"
	"math"
	"strconv"

	"github.com/zdb/zdb/btree"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/value"
)

// An Index is a text index whose keys start with one prefix.
type Index struct {
	prefix   btree.Key
	language *language
}

// Settings returns what the catalog records for a new index: the language's
// full name and the version of its tokenizer. The empty name is English.
func Settings(languageName string) (name string, tokenizer int, err error) {
	l, err := findLanguage(languageName, newestRules)
	if err != nil {
		return "", 0, err
	}
	return l.name, l.version(), nil
}

// Open returns the index that was made with these [Settings]. It refuses
// another tokenizer's: a document's postings are found again by deriving them
// again, so different rules would leave strays behind.
func Open(prefix btree.Key, languageName string, tokenizer int) (Index, error) {
	r := newestRules
	if IsFormat1(tokenizer) {
		r = format1Rules
	}
	l, err := findLanguage(languageName, r)
	if err != nil {
		return Index{}, fault.Failed.Errorf("this program lacks its language, %q; upgrade zdb", languageName)
	}
	if tokenizer != l.version() {
		return Index{}, fault.Failed.Errorf("it was made by tokenizer %s, and this program has %s; add the index again to rebuild it",
			versionName(tokenizer), versionName(l.version()))
	}
	return Index{prefix, l}, nil
}

// Postings emits the entries for a document whose indexed fields hold these
// values, each key once. The bytes are valid only during the call.
func (ix Index) Postings(ctx context.Context, id value.Value, fields []value.Value, emit func(btree.Key, btree.Value) error) error {
	a := ix.language.analyzer()
	defer a.release()
	a.interrupt = ctx.Done()
	a.count(fields)
	if err := ctx.Err(); err != nil {
		return err
	}
	a.id = value.AppendKey(a.id[:0], id)
	for i, t := range a.terms {
		if a.interrupted(i) {
			return ctx.Err()
		}
		w := weight{frequency: t.frequency, distinct: a.distinct}
		a.key = append(w.appendKey(ix.appendTerm(a.key[:0], t.text)), a.id...)
		a.stored = w.appendValue(a.stored[:0])
		if err := emit(a.key, a.stored); err != nil {
			return err
		}
	}
	return nil
}

// texts returns the searchable texts in a field: texts and numbers, at any depth.
func (l *language) texts(field value.Value) iter.Seq[string] {
	return func(yield func(string) bool) { l.yieldTexts(field, yield) }
}

// plainDigits writes a float as people do: 20 for 20.0, and with no exponent unless that is very long.
func plainDigits(v value.Value) string {
	const maxDigits = 32
	if digits := strconv.FormatFloat(v.Float(), 'f', -1, 64); len(digits) <= maxDigits && !math.IsInf(v.Float(), 0) {
		return digits
	}
	return v.String()
}

func (l *language) yieldTexts(v value.Value, yield func(string) bool) bool {
	switch v.Kind() {
	case value.KindText:
		return yield(v.Text())
	case value.KindInt:
		return yield(v.String())
	case value.KindFloat:
		// A float is found as it is printed, and as it was probably typed.
		printed, plain := v.String(), plainDigits(v)
		return yield(printed) && (l.rules == format1Rules || plain == printed || yield(plain))
	case value.KindArray:
		for _, item := range v.Items() {
			if !l.yieldTexts(item, yield) {
				return false
			}
		}
	case value.KindObject:
		for _, f := range v.Object() {
			if !l.yieldTexts(f.Value, yield) {
				return false
			}
		}
	}
	return true
}

package main

import (
	"context"
	"fmt"
	"maps"
	"math"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/zdb/zdb"
)

// rankings holds the ids of the top documents for each query's id.
type rankings map[string][]string

// judgements holds the set of relevant documents for each query's id.
type judgements map[string]map[string]bool

const rankingDepth = 10

func measureRanking(ctx context.Context, b *bench) error {
	folder := filepath.Join(b.data, "cranfield")
	documents := filepath.Join(folder, "docs.jsonl")
	queries, err := readTexts(filepath.Join(folder, "queries.jsonl"))
	if err != nil {
		return err
	}
	relevant, err := readJudgements(filepath.Join(folder, "qrels.tsv"))
	if err != nil {
		return err
	}
	if err := compareRankings(ctx, b, documents, "", queries, relevant); err != nil {
		return err
	}
	abstracts, err := readTexts(documents)
	if err != nil {
		return err
	}
	queries, relevant = byExample(abstracts, relevant)
	return compareRankings(ctx, b, documents, ", an abstract as the query", queries, relevant)
}

func compareRankings(ctx context.Context, b *bench, documents, kind string, queries []text, relevant judgements) error {
	ours, err := rankByZDB(ctx, b, documents, queries)
	if err != nil {
		return err
	}
	theirs, err := rankByFTS5(ctx, b, documents, queries)
	if err != nil {
		return err
	}
	own, peer := figure{value: relevant.ndcg(ours), decimals: 3}, figure{value: relevant.ndcg(theirs), decimals: 3}
	own.target, own.missed = "at least FTS5's", own.value < peer.value
	b.report("zdb, nDCG@10"+kind, own)
	b.report("SQLite FTS5 with porter, nDCG@10"+kind, peer)
	return nil
}

// byExample makes long queries. For each of Cranfield's, the first relevant
// abstract asks for the others. It finds itself too, which does not count.
func byExample(abstracts []text, relevant judgements) (queries []text, others judgements) {
	const mostWords = 500 // that zdb takes
	others = judgements{}
	for _, query := range slices.Sorted(maps.Keys(relevant)) {
		i := slices.IndexFunc(abstracts, func(t text) bool {
			words := len(plainWord.FindAllString(t.Text, -1))
			return relevant[query][t.ID] && words > 0 && words <= mostWords
		})
		if i < 0 || len(relevant[query]) < 2 {
			continue
		}
		id := query + exampleMark + abstracts[i].ID
		queries = append(queries, text{ID: id, Text: abstracts[i].Text})
		others[id] = maps.Clone(relevant[query])
		delete(others[id], abstracts[i].ID)
	}
	return queries, others
}

// exampleMark stands in a query's id before that of the abstract which it was made from.
const exampleMark = " like "

// readJudgements takes a document with a grade above 0 to be relevant.
func readJudgements(path string) (judgements, error) {
	table, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	_, rows, _ := strings.Cut(string(table), "\n")
	relevant := judgements{}
	for row := range strings.Lines(rows) {
		var query, document string
		var grade int
		if _, err := fmt.Sscan(row, &query, &document, &grade); err != nil {
			return nil, fmt.Errorf("%s: %q: %w", path, row, err)
		}
		if grade <= 0 {
			continue
		}
		if relevant[query] == nil {
			relevant[query] = map[string]bool{}
		}
		relevant[query][document] = true
	}
	return relevant, nil
}

// ndcg returns the mean over the queries, with a gain of 1 for a relevant document.
func (j judgements) ndcg(r rankings) (mean float64) {
	for query, relevant := range j {
		_, example, _ := strings.Cut(query, exampleMark)
		found := slices.DeleteFunc(slices.Clone(r[query]), func(id string) bool { return id == example })
		var gain, ideal float64
		for i := range rankingDepth {
			discount := 1 / math.Log2(float64(i+2))
			if i < len(found) && relevant[found[i]] {
				gain += discount
			}
			if i < len(relevant) {
				ideal += discount
			}
		}
		mean += gain / ideal / float64(len(j))
	}
	return mean
}

// plainWord finds the words of a query without its punctuation, which each
// engine would read as operators of its own.
var plainWord = regexp.MustCompile(`[\pL\pN]+`)

func rankByZDB(ctx context.Context, b *bench, documents string, queries []text) (rankings, error) {
	dir, err := b.newFolder()
	if err != nil {
		return nil, err
	}
	r := rankings{}
	return r, withEmbedded(ctx, dir, func(db *zdb.DB) error {
		if _, err := importFile(ctx, db, "texts", documents, textLoad); err != nil {
			return err
		}
		for _, q := range queries {
			words := strings.Join(plainWord.FindAllString(q.Text, -1), " ")
			hits, err := zdb.Collection[text](db, "texts").Search(ctx, words, zdb.All().Limit(rankingDepth+1))
			if err != nil {
				return err
			}
			for _, hit := range hits {
				r[q.ID] = append(r[q.ID], hit.Document.ID)
			}
		}
		return nil
	})
}

func rankByFTS5(ctx context.Context, b *bench, documents string, queries []text) (rankings, error) {
	script, err := b.textsScript(documents)
	if err != nil {
		return nil, err
	}
	for i, q := range queries {
		script += fmt.Sprintf(`select %d, id from texts where texts match '"%s"' order by rank limit %d;`+"\n",
			i, strings.Join(plainWord.FindAllString(q.Text, -1), `" OR "`), rankingDepth+1)
	}
	output, _, err := runSQL(ctx, "sqlite3", ":memory:", ".mode tabs\n"+script)
	if err != nil {
		return nil, err
	}
	r := rankings{}
	for row := range strings.Lines(output) {
		var i int
		var document string
		if _, err := fmt.Sscan(row, &i, &document); err != nil {
			return nil, fmt.Errorf("sqlite3 printed %q: %w", row, err)
		}
		r[queries[i].ID] = append(r[queries[i].ID], document)
	}
	return r, nil
}

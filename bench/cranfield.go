package main

import (
	"context"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"regexp"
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
	b.report("zdb, nDCG@10", own)
	b.report("SQLite FTS5 with porter, nDCG@10", peer)
	return nil
}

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
		var gain, ideal float64
		for i := range rankingDepth {
			discount := 1 / math.Log2(float64(i+2))
			if i < len(r[query]) && relevant[r[query][i]] {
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
			hits, err := zdb.Collection[text](db, "texts").Search(ctx, words, zdb.All().Limit(rankingDepth))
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
			i, strings.Join(plainWord.FindAllString(q.Text, -1), `" OR "`), rankingDepth)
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

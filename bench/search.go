package main

import (
	"context"
	"fmt"
	"math/rand/v2"
	"strings"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/simnet"
)

const (
	mostSearchWords = 8
	insertedWords   = 100
	// So many inserts fill the recent tree, and as many again are counted.
	textInserts = 2500
)

// A library is a site with the WordNet load, and a seeded source of its words.
type library struct {
	*site
	all    []text
	random *rand.Rand
}

func (l *library) gloss() []string {
	return plainWord.FindAllString(l.all[l.random.IntN(len(l.all))].Text, -1)
}

// passage returns n words that follow each other in some text.
func (l *library) passage(n int) []string {
	for {
		if words := l.gloss(); len(words) >= n {
			return words[l.random.IntN(len(words)-n+1):][:n]
		}
	}
}

// scattered returns one word from each of n texts.
func (l *library) scattered(n int) (words []string) {
	for range n {
		words = append(words, l.passage(1)...)
	}
	return words
}

func measureSearch(ctx context.Context, b *bench) error {
	path, err := b.unzipped("wordnet.jsonl.gz")
	if err != nil {
		return err
	}
	all, err := readTexts(path)
	if err != nil {
		return err
	}
	return b.withSite(ctx, simnet.Config{}, "texts", "wordnet.jsonl.gz", textLoad, func(s *site) error {
		l := &library{s, all, rand.New(rand.NewPCG(1, 2))}
		if err := l.reportSearches(ctx, "words of one text", l.passage); err != nil {
			return err
		}
		if err := l.reportSearches(ctx, "words of different texts", l.scattered); err != nil {
			return err
		}
		each, err := l.bytesPerText(ctx)
		if err == nil {
			b.report("Inserting a text of 100 words, folds included", kilobytes(each).atMost(32))
		}
		return err
	})
}

func (l *library) reportSearches(ctx context.Context, kind string, draw func(n int) []string) error {
	d, err := l.newDevice(ctx)
	if err != nil {
		return err
	}
	searches := 0
	// A 95th percentile needs more samples than a median.
	c, err := d.measureWarm(5*l.bench.samples, func() error {
		searches++
		words := strings.Join(draw(1+searches%mostSearchWords), " ")
		hits, err := zdb.Collection[text](d.DB, "texts").Search(ctx, words, zdb.All())
		if err == nil && len(hits) == 0 {
			err = fmt.Errorf("the search for %q found nothing", words)
		}
		return err
	})
	if err != nil {
		return err
	}
	trips, size, took := c.at(50)
	l.bench.report("Top 10 for 1 to 8 "+kind+", median", trips, size, took)
	trips, size, took = c.at(95)
	l.bench.report("Top 10 for 1 to 8 "+kind+", 95th percentile", trips.atMost(2), size.atMost(200), took)
	return nil
}

func (l *library) bytesPerText(ctx context.Context) (int64, error) {
	d, err := l.newDevice(ctx)
	if err != nil {
		return 0, err
	}
	var before simnet.Traffic
	for i := range 2 * textInserts {
		if i == textInserts {
			before = d.client.Traffic()
		}
		var words []string
		for len(words) < insertedWords {
			words = append(words, l.gloss()...)
		}
		if _, err := zdb.Collection[text](d.DB, "texts").Put(ctx, text{Text: strings.Join(words[:insertedWords], " ")}); err != nil {
			return 0, err
		}
	}
	err = d.Close() // waits for the last fold
	cost := d.client.Traffic().Since(before)
	return (cost.BytesIn + cost.BytesOut) / textInserts, err
}

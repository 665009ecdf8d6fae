package zdb_test

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/internal/settings"
)

type article struct {
	ID     int64    `json:"_id"`
	Title  string   `json:"title,omitempty"`
	Tags   []string `json:"tags,omitempty"`
	Year   int      `json:"year,omitempty"`
	Author any      `json:"author,omitempty"`
}

// A shelf is a collection of articles, in a database that is checked when the test ends.
type shelf struct {
	*zdb.CollectionOf[article]
	t  *testing.T
	db *zdb.DB
}

func newShelf(t *testing.T, tune func(*settings.Client), articles ...article) shelf {
	t.Helper()
	db, err := zdb.Open(t.Context(), t.TempDir(), zdb.Passphrase("for tests"), settings.Func(func(s *settings.Client) {
		if s.PassphraseCost = 1; tune != nil {
			tune(s)
		}
	}))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		_, err := db.Check(context.Background(), nil)
		if err = errors.Join(err, db.Close()); err != nil {
			t.Error(err)
		}
	})
	s := shelf{zdb.Collection[article](db, "articles"), t, db}
	_, err = s.PutMany(t.Context(), articles)
	s.must(err)
	return s
}

func (s shelf) must(err error) {
	s.t.Helper()
	if err != nil {
		s.t.Fatal(err)
	}
}

func (s shelf) expect(want []int64, words string, q zdb.Query, options ...zdb.SearchOption) []zdb.Hit[article] {
	s.t.Helper()
	hits, err := s.Search(s.t.Context(), words, q, options...)
	s.must(err)
	var got []int64
	for _, h := range hits {
		got = append(got, h.Document.ID)
	}
	if !slices.Equal(got, want) {
		s.t.Fatalf("%s: got %v, want %v", words, got, want)
	}
	return hits
}

func TestSearchForms(t *testing.T) {
	s := newShelf(t, nil,
		article{ID: 1, Title: "Swept wings", Year: 1950},
		article{ID: 2, Title: "The wing was swept by a rotor", Year: 1960},
		article{ID: 3, Title: "Crème brûlée in C++", Tags: []string{"swept", "wing", "python.org"}},
		article{ID: 4, Title: "我在北京大学读书"},
		article{ID: 5, Title: "南京的大学"},
		article{ID: 6, Title: "To be, or not to be", Year: 1603},
		article{ID: 7},
	)
	s.must(s.AddIndex(t.Context(), zdb.Index{Fields: "title,tags,year", Text: true}))
	for words, want := range map[string][]int64{
		"WINGED":         {1, 2, 3},
		"the wing rotor": {2, 1, 3},
		"wing -rotors":   {1, 3},
		"wing +rot*":     {2},
		`"swept wing"`:   {1},
		`"to be or not"`: {6},
		"not to be":      {6},
		"creme BRULEE":   {3},
		"1603":           {6},
		"北京大学":           {4, 5},
		`"北京大学"`:         {4},
		"京":              {5, 4},
		"C++":            {3},
		"python.org":     {3},
		`rotor"`:         {2},
		`"`:              nil,
		"-wing":          nil,
		"":               nil,
	} {
		s.expect(want, words, zdb.All())
	}
	s.expect([]int64{2}, "a wing rotor", zdb.All(), zdb.AllWords())
	s.expect([]int64{2}, "wing", zdb.Where("year > ?", 1955))
	s.expect([]int64{2}, "wing", zdb.All().Skip(1).Limit(1))
	s.expect(nil, "wing", zdb.All().Skip(5))
	s.expect(nil, "wing", zdb.All().Limit(0))
	if hit := s.expect([]int64{2}, "rotor", zdb.All().Fields("year"))[0]; hit.Document.Title != "" || hit.Document.Year != 1960 || len(hit.Snippets) != 1 {
		t.Errorf("with one field: %+v", hit)
	}
}

func TestSearchPicksItsIndex(t *testing.T) {
	ctx, s := t.Context(), newShelf(t, nil, article{ID: 1, Title: "les chevaux", Tags: []string{"horses"}})
	refused := func(want string, q zdb.Query, options ...zdb.SearchOption) {
		t.Helper()
		if _, err := s.Search(ctx, "horse", q, options...); !errors.Is(err, zdb.ErrInvalid) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	refused("no text index", zdb.All())
	s.must(s.AddIndex(ctx, zdb.Index{Fields: "title", Text: true}))
	s.expect(nil, "cheval", zdb.All())
	s.must(s.AddIndex(ctx, zdb.Index{Fields: "title", Text: true, Language: "fr"}))
	s.expect([]int64{1}, "cheval", zdb.All())
	refused("no sort", zdb.All().Sort("year"))
	refused("negative", zdb.All().Limit(-1))

	s.must(s.AddIndex(ctx, zdb.Index{Fields: "tags", Text: true}))
	refused("one on title and one on tags", zdb.All())
	refused("one on title and one on tags", zdb.All(), zdb.SearchIn("year"))
	s.expect([]int64{1}, "horse", zdb.All(), zdb.SearchIn("tags"))
	s.must(s.DropIndex(ctx, zdb.Index{Fields: "title", Text: true}))
	s.expect([]int64{1}, "horse", zdb.All())
	if err := s.AddIndex(ctx, zdb.Index{Fields: "title", Text: true, Language: "klingon"}); !errors.Is(err, zdb.ErrInvalid) {
		t.Errorf("an unknown language: %v", err)
	}
}

func TestSearchFollowsReferences(t *testing.T) {
	ctx, s := t.Context(), newShelf(t, nil, article{ID: 1, Title: "engines", Author: "ada"}, article{ID: 2, Title: "engines"})
	authors := zdb.Collection[map[string]string](s.db, "authors")
	_, err := authors.Put(ctx, map[string]string{"_id": "ada", "name": "Byron", "country": "GB"})
	s.must(err)
	s.must(s.AddReference(ctx, zdb.Reference{Field: "author", Collection: "authors"}))
	s.must(s.AddIndex(ctx, zdb.Index{Fields: "title,author.name", Text: true}))
	s.expect([]int64{1}, "engine", zdb.Where("author.country = 'GB'"))

	_, err = authors.Update(ctx, "ada", zdb.Set("name", "Lovelace"))
	s.must(err)
	s.expect(nil, "byron", zdb.All())
	hit := s.expect([]int64{1}, "lovelace", zdb.All().Include("author"))[0]
	if hit.Snippets[0].Field != "author.name" || !strings.Contains(fmt.Sprint(hit.Document.Author), "GB") {
		t.Errorf("got %+v", hit)
	}
}

// paperScores scores every article that holds one of the distinct words.
func paperScores(articles map[int64]article, words []string) map[int64]float64 {
	scores, squares := map[int64]float64{}, 0.0
	for _, w := range words {
		weights := map[int64]float64{}
		for id, a := range articles {
			counts := map[string]float64{}
			for _, term := range slices.Concat(strings.Fields(a.Title), a.Tags) {
				counts[term]++
			}
			if counts[w] > 0 {
				weights[id] = math.Sqrt(counts[w] / float64(len(counts)))
			}
		}
		idf := 1 + math.Log(float64(len(articles))/float64(len(weights)+1))
		squares += idf * idf
		for id, weight := range weights {
			scores[id] += weight * idf * idf
		}
	}
	for id := range scores {
		scores[id] /= math.Sqrt(squares)
	}
	return scores
}

// Package fulltext tries every form of query. This tries every way to write.
func TestScoresStayRightUnderWrites(t *testing.T) {
	for seed := range 4 {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			ctx, random := t.Context(), rand.New(rand.NewPCG(uint64(seed), 7))
			s := newShelf(t, func(c *settings.Client) {
				c.BlockSize, c.TailLimit, c.CacheSize = 256<<(seed%2*4), 2048<<(seed/2*5), int64(seed)<<14
			})
			s.must(s.AddIndex(ctx, zdb.Index{Fields: "title,tags", Text: true}))
			if seed%2 == 0 {
				s.must(s.AddIndex(ctx, zdb.Index{Fields: "year"}))
			}
			model := map[int64]article{}
			for range 25 {
				s.writeAtRandom(random, model)
				for range 4 {
					s.compareAtRandom(random, model)
				}
			}
		})
	}
}

func randomTerms(random *rand.Rand, most int) []string {
	terms := make([]string, 1+random.IntN(most))
	for i := range terms {
		terms[i] = fmt.Sprint("w", int(math.Pow(60, random.Float64())))
	}
	return terms
}

func (s shelf) writeAtRandom(random *rand.Rand, model map[int64]article) {
	ctx, year := s.t.Context(), 1+random.IntN(20)
	var err error
	switch kind := random.IntN(6); kind {
	case 0:
		maps.DeleteFunc(model, func(_ int64, a article) bool { return a.Year == year })
		_, err = s.DeleteWhere(ctx, zdb.Where("year = ?", year))
	case 1:
		tags := randomTerms(random, 3)
		for id, a := range model {
			if a.Year <= year {
				a.Title, a.Tags = "", tags
				model[id] = a
			}
		}
		_, err = s.UpdateWhere(ctx, zdb.Where("year <= ?", year), zdb.Unset("title"), zdb.Set("tags", tags))
	default:
		batch := map[int64]article{}
		for range random.IntN(80) {
			id := 1 + random.Int64N(400)
			batch[id] = article{ID: id, Title: strings.Join(randomTerms(random, 15), " "), Year: 1 + random.IntN(20)}
		}
		if maps.Copy(model, batch); kind > 2 {
			_, err = s.PutMany(ctx, slices.Collect(maps.Values(batch)))
			break
		}
		_, err = s.Load(ctx, func(yield func(article, error) bool) {
			maps.Values(batch)(func(a article) bool { return yield(a, nil) })
		}, zdb.LoadOptions{})
	}
	s.must(err)
}

func (s shelf) compareAtRandom(random *rand.Rand, model map[int64]article) {
	words, newest := slices.Compact(slices.Sorted(slices.Values(randomTerms(random, 5)))), 1<<random.IntN(6)
	scores := paperScores(model, words)
	maps.DeleteFunc(scores, func(id int64, _ float64) bool { return model[id].Year > newest })
	best := slices.SortedFunc(maps.Values(scores), func(a, b float64) int { return cmp.Compare(b, a) })

	hits, err := s.Search(s.t.Context(), strings.Join(words, " "), zdb.Where("year <= ?", newest))
	if s.must(err); len(hits) != min(len(best), 10) {
		s.t.Fatalf("%v up to year %d: %d hits of %d matches", words, newest, len(hits), len(best))
	}
	for i, h := range hits {
		if own := scores[h.Document.ID]; math.Abs(h.Score-best[i]) > 1e-12 || math.Abs(h.Score-own) > 1e-12 {
			s.t.Fatalf("%v up to year %d: hit %d is %s with %v; it should have %v, and the place %v", words, newest, i, h.ID, h.Score, own, best[i])
		}
		delete(scores, h.Document.ID)
	}
}

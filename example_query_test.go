package zdb_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"time"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/internal/settings"
)

type City struct {
	ID         string   `json:"_id"`
	Name       string   `json:"name"`
	Country    string   `json:"country"`
	Population int      `json:"population"`
	Tags       []string `json:"tags,omitempty"`
}

// check stands in for a program's own handling of errors.
func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

// openSample opens a database in a temporary folder, with a few cities in it.
func openSample(ctx context.Context) (db *zdb.DB, cleanUp func()) {
	dir, err := os.MkdirTemp("", "zdb-example")
	check(err)
	db, err = zdb.Open(ctx, dir, zdb.Passphrase("an example"), settings.Func(func(s *settings.Client) { s.PassphraseCost = 1 }))
	check(err)
	_, err = zdb.Collection[City](db, "cities").PutMany(ctx, []City{
		{"par", "Paris", "FR", 2_100_000, []string{"capital", "river"}},
		{"mrs", "Marseille", "FR", 870_000, []string{"port"}},
		{"lys", "Lyon", "FR", 520_000, []string{"river"}},
		{"lis", "Lisbon", "PT", 550_000, []string{"capital", "port"}},
		{"opo", "Porto", "PT", 230_000, []string{"port", "river"}},
	})
	check(err)
	return db, func() { check(errors.Join(db.Close(), os.RemoveAll(dir))) }
}

func ExampleCollection() {
	ctx := context.Background()
	db, cleanUp := openSample(ctx)
	defer cleanUp()

	cities := zdb.Collection[City](db, "cities")
	id, err := cities.Put(ctx, City{Name: "Braga", Country: "PT", Population: 190_000})
	check(err)
	city, err := cities.Get(ctx, id)
	check(err)
	fmt.Println(city.Name, len(city.ID))

	_, err = cities.Get(ctx, "atlantis")
	fmt.Println(errors.Is(err, zdb.ErrNotFound))
	// Output:
	// Braga 16
	// true
}

func ExampleCollectionOf_Find() {
	ctx := context.Background()
	db, cleanUp := openSample(ctx)
	defer cleanUp()

	q := zdb.Where("tags contains ? and population > ?", "river", 500_000).Sort("-population").Limit(10)
	for city, err := range zdb.Collection[City](db, "cities").Find(ctx, q) {
		check(err)
		fmt.Println(city.Name, city.Population)
	}
	// Output:
	// Paris 2100000
	// Lyon 520000
}

func ExampleCollectionOf_Page() {
	ctx := context.Background()
	db, cleanUp := openSample(ctx)
	defer cleanUp()

	cities := zdb.Collection[zdb.Document](db, "cities")
	q := zdb.All().Sort("name").Fields("name").Limit(2)
	for cursor := ""; ; {
		page, next, err := cities.Page(ctx, q.After(cursor))
		check(err)
		fmt.Println(page)
		if cursor = next; cursor == "" {
			break
		}
	}
	// Output:
	// [{"_id":"lis","name":"Lisbon"} {"_id":"lys","name":"Lyon"}]
	// [{"_id":"mrs","name":"Marseille"} {"_id":"par","name":"Paris"}]
	// [{"_id":"opo","name":"Porto"}]
}

func ExampleCollectionOf_AddIndex() {
	ctx := context.Background()
	db, cleanUp := openSample(ctx)
	defer cleanUp()

	cities := zdb.Collection[City](db, "cities")
	check(cities.AddIndex(ctx, zdb.Index{Fields: "country,name", Unique: true}))
	_, err := cities.Put(ctx, City{ID: "xxx", Name: "Paris", Country: "FR"})
	fmt.Println(errors.Is(err, zdb.ErrDuplicate))
	fmt.Println(err)
	// Output:
	// true
	// duplicate: documents "par" and "xxx" of "cities" have the same country and name, which a unique index forbids
}

func ExampleCollectionOf_UpdateWhere() {
	ctx := context.Background()
	db, cleanUp := openSample(ctx)
	defer cleanUp()

	cities := zdb.Collection[zdb.Document](db, "cities")
	counted := time.Date(2024, 1, 31, 0, 0, 0, 0, time.UTC)
	n, err := cities.UpdateWhere(ctx, zdb.Where("country = 'PT'"),
		zdb.Increment("population", 1000), zdb.Set("census.date", counted), zdb.Unset("tags"))
	check(err)
	porto, err := cities.Get(ctx, "opo")
	check(err)
	fmt.Println(n, porto)
	// Output:
	// 2 {"_id":"opo","name":"Porto","country":"PT","population":231000,"census":{"date":{"$time":"2024-01-31T00:00:00Z"}}}
}

func ExampleCollectionOf_Load() {
	ctx := context.Background()
	db, cleanUp := openSample(ctx)
	defer cleanUp()

	type Square struct{ Root, Value int }
	squares := zdb.Collection[Square](db, "squares")
	result, err := squares.Load(ctx, func(yield func(Square, error) bool) {
		for n := range 10_000 {
			if !yield(Square{n, n * n}, nil) {
				return
			}
		}
	}, zdb.LoadOptions{Indexes: []zdb.Index{{Fields: "Value"}}})
	check(err)
	small, err := squares.Count(ctx, zdb.Where("Value < 1e6"))
	check(err)
	greatest, err := squares.Max(ctx, "Value", zdb.All())
	check(err)
	fmt.Println(result.Inserted, small, greatest)
	// Output: 10000 1000 99980001
}

func ExampleReference() {
	ctx := context.Background()
	db, cleanUp := openSample(ctx)
	defer cleanUp()

	type Museum struct {
		Name string `json:"name"`
		City City   `json:"city"`
	}
	museums := zdb.Collection[Museum](db, "museums")
	check(museums.AddReference(ctx, zdb.Reference{Field: "city", Collection: "cities", OnDelete: zdb.Refuse}))
	check(museums.AddIndex(ctx, zdb.Index{Fields: "city.country"}))
	_, err := museums.PutMany(ctx, []Museum{{"Louvre", City{ID: "par"}}, {"Serralves", City{ID: "opo"}}})
	check(err)

	for museum, err := range museums.Find(ctx, zdb.Where("city.country = 'PT'").Include("city")) {
		check(err)
		fmt.Println(museum.Name, "in", museum.City.Name)
	}
	_, err = zdb.Collection[City](db, "cities").Delete(ctx, "par")
	fmt.Println(errors.Is(err, zdb.ErrReference))
	// Output:
	// Serralves in Porto
	// true
}

package zdb_test

import (
	"context"
	"fmt"
	"log"
	"os"

	"github.com/zdb/zdb"
)

func Example_quickStart() {
	dir, err := os.MkdirTemp("", "zdb")
	if err != nil {
		log.Fatal(err)
	}
	defer func() { _ = os.RemoveAll(dir) }()
	if err := quickStart(context.Background(), dir, "correct horse"); err != nil {
		log.Print(err)
	}
	// Output: Ada 36
}

//nolint:errcheck // no commit depends on Close
func quickStart(ctx context.Context, dir, passphrase string) error {
	type Person struct {
		Name string `json:"name"`
		Age  int    `json:"age"`
	}
	db, err := zdb.Open(ctx, dir, zdb.Passphrase(passphrase)) // add zdb.Join(token) for a swarm
	if err != nil {
		return err
	}
	defer db.Close()

	people := zdb.Collection[Person](db, "people")
	if _, err := people.Put(ctx, Person{Name: "Ada", Age: 36}); err != nil {
		return err
	}
	for p, err := range people.Find(ctx, zdb.Where("age >= ?", 30).Sort("-age").Limit(10)) {
		if err != nil {
			return err
		}
		fmt.Println(p.Name, p.Age)
	}
	return nil
}

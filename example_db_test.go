package zdb_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/simnet"
)

func ExampleDB_Update() {
	ctx := context.Background()
	db, cleanUp := openSample(ctx)
	defer cleanUp()

	type Account struct {
		ID      string `json:"_id"`
		Balance int    `json:"balance"`
	}
	_, err := zdb.Collection[Account](db, "accounts").PutMany(ctx, []Account{{"ada", 15}, {"alan", 0}})
	check(err)

	errOverdrawn := errors.New("overdrawn")
	for range 2 {
		fmt.Println(db.Update(ctx, func(tx *zdb.Tx) error {
			accounts := zdb.Collection[Account](tx, "accounts")
			from, err := accounts.Update(ctx, "ada", zdb.Increment("balance", -10))
			if err != nil {
				return err
			}
			if from.Balance < 0 {
				return errOverdrawn // nothing is stored
			}
			_, err = accounts.Update(ctx, "alan", zdb.Increment("balance", 10))
			return err
		}))
	}
	accounts, _, err := zdb.Collection[Account](db, "accounts").Page(ctx, zdb.All())
	check(err)
	fmt.Println(accounts)
	// Output:
	// <nil>
	// overdrawn
	// [{ada 5} {alan 10}]
}

func ExampleCollectionOf_Watch() {
	ctx := context.Background()
	db, cleanUp := openSample(ctx)
	defer cleanUp()

	cities := zdb.Collection[City](db, "cities")
	head, err := db.Head(ctx)
	check(err)
	_, err = cities.Update(ctx, "opo", zdb.Set("name", "Oporto"))
	check(err)
	_, err = cities.Delete(ctx, "lys")
	check(err)

	for event, err := range cities.Watch(ctx, head.Version) {
		check(err)
		fmt.Printf("%s %s %q\n", event.Op, event.ID, event.Document.Name)
		if event.Op == zdb.OpDelete {
			break // or it would wait for more
		}
	}
	// Output:
	// replace opo "Oporto"
	// delete lys ""
}

func ExampleCollectionOf_Referrers() {
	ctx := context.Background()
	db, cleanUp := openSample(ctx)
	defer cleanUp()

	museums := zdb.Collection[map[string]string](db, "museums")
	check(museums.AddReference(ctx, zdb.Reference{Field: "city", Collection: "cities", OnDelete: zdb.Cascade}))
	_, err := museums.Put(ctx, map[string]string{"_id": "louvre", "city": "par"})
	check(err)

	for referrer, err := range zdb.Collection[City](db, "cities").Referrers(ctx, "par") {
		check(err)
		fmt.Println(referrer.Collection, referrer.ID, referrer.Field)
	}
	// Output: museums louvre city
}

func ExampleDB_LockDocument() {
	ctx := context.Background()
	db, cleanUp := openSample(ctx)
	defer cleanUp()

	lock, err := db.LockDocument(ctx, "cities", "par")
	check(err)
	defer func() { check(lock.Unlock(ctx)) }()

	// This commit would be refused if the lock had lapsed.
	paris, err := zdb.Collection[City](lock, "cities").Update(ctx, "par", zdb.Increment("population", 1))
	check(err)
	fmt.Println(paris.Population)
	// Output: 2100001
}

func ExampleDB_AddShare() {
	ctx := context.Background()
	dir, err := os.MkdirTemp("", "zdb-example")
	check(err)
	swarm, err := simnet.Start(ctx, simnet.Config{})
	check(err)
	defer func() { check(errors.Join(swarm.Close(), os.RemoveAll(dir))) }()
	adas, bobs := swarm.NewClient(simnet.Link{}), swarm.NewClient(simnet.Link{})
	bob, err := bobs.Init(ctx, filepath.Join(dir, "bob"), zdb.User("bob"))
	check(err)
	check(bob.Close())

	ada, err := adas.Init(ctx, filepath.Join(dir, "ada"), zdb.User("ada"))
	check(err)
	defer func() { check(ada.Close()) }()
	_, err = zdb.Collection[City](ada, "cities").PutMany(ctx, []City{{Name: "Lyon", Country: "FR"}, {Name: "Porto", Country: "PT"}})
	check(err)
	share, err := ada.AddShare(ctx, "bob", zdb.ShareOptions{
		Collection: "cities",
		Query:      zdb.Where("country = ?", "PT"),
		Expires:    time.Now().Add(7 * 24 * time.Hour),
	})
	check(err)

	shared, err := bobs.Open(ctx, filepath.Join(dir, "bob"), zdb.ReadShare(share.ID))
	check(err)
	defer func() { check(shared.Close()) }()
	for city, err := range zdb.Collection[City](shared, "cities").Find(ctx, zdb.All()) {
		check(err)
		fmt.Println(city.Name)
	}

	check(ada.RevokeShare(ctx, share.ID))
	_, err = zdb.Collection[City](shared, "cities").Count(ctx, zdb.All())
	fmt.Println(errors.Is(err, zdb.ErrDenied))
	// Output:
	// Porto
	// true
}

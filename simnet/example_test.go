package simnet_test

import (
	"context"
	"fmt"
	"log"
	"os"
	"time"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/simnet"
)

func Example() {
	must := func(err error) {
		if err != nil {
			log.Panic(err)
		}
	}
	ctx := context.Background()
	dir, err := os.MkdirTemp("", "client")
	must(err)
	defer func() { must(os.RemoveAll(dir)) }()

	swarm, err := simnet.Start(ctx, simnet.Config{})
	must(err)
	defer func() { must(swarm.Close()) }()
	client := swarm.NewClient(simnet.Link{Latency: 10 * time.Millisecond})
	db, err := client.Init(ctx, dir)
	must(err)
	defer func() { must(db.Close()) }()

	type Note struct{ Text string }
	notes := zdb.Collection[Note](db, "notes")
	client.LoseAnswers(1)
	id, err := notes.Put(ctx, Note{"written once"})
	must(err)

	before := client.Traffic()
	note, err := notes.Get(ctx, id)
	must(err)
	fmt.Println(note.Text, "and read in", client.Traffic().Since(before).RoundTrips, "round trip")
	// Output: written once and read in 1 round trip
}

package main

import (
	"context"
	"regexp"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/internal/cli"
	"github.com/zdb/zdb/simnet"
)

func TestAnInterruptedPutNamesItsUnconfirmedID(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		must := func(err error) {
			t.Helper()
			if err != nil {
				t.Fatal(err)
			}
		}
		swarm, err := simnet.Start(t.Context(), simnet.Config{})
		must(err)
		defer func() { must(swarm.Close()) }()
		db, err := swarm.NewClient(simnet.Link{Latency: 100 * time.Millisecond}).Init(t.Context(), t.TempDir())
		must(err)
		defer func() { must(db.Close()) }()
		_, err = db.Head(t.Context())
		must(err)

		var stdout, stderr strings.Builder
		s := &session{progress: &cli.Progress{}, stdout: &stdout, stderr: &stderr, db: db, opened: defaultFlags().connection}
		root := (&call{session: s, flags: defaultFlags()}).root()
		root.SetArgs([]string{"put", "notes", "{}"})
		ctx, interrupt := context.WithCancel(t.Context())
		time.AfterFunc(75*time.Millisecond, interrupt)
		status := s.explain(ctx, root.ExecuteContext(ctx))

		said := regexp.MustCompile(`unconfirmed: _id (\w+)\n.*interrupted; the commit is unconfirmed`).FindStringSubmatch(stderr.String())
		if said == nil || status != cli.StatusInterrupted || stdout.Len() > 0 {
			t.Fatalf("status %d, with %q and %q", status, &stdout, &stderr)
		}
		time.Sleep(time.Second)
		_, err = zdb.Collection[zdb.Document](db, "notes").Get(t.Context(), said[1])
		must(err)
	})
}

package main

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/simnet"
)

// A desk is a device that runs the program.
type desk struct {
	t           *testing.T
	client      *simnet.Client
	dir         string
	fingerprint string
}

func startSwarm(t *testing.T) *simnet.Swarm {
	swarm, err := simnet.Start(t.Context(), simnet.Config{})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = swarm.Close() })
	return swarm
}

// newDesk makes the user's account, or logs in to it.
func newDesk(t *testing.T, swarm *simnet.Swarm, user string) desk {
	d := desk{t: t, client: swarm.NewClient(simnet.Link{Latency: 20 * time.Millisecond}), dir: t.TempDir()}
	token, err := swarm.Invite(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	db, err := zdb.Open(t.Context(), d.dir, d.client.Option(), zdb.Passphrase("test"), zdb.Join(token), zdb.User(user))
	if err != nil {
		t.Fatal(err)
	}
	d.fingerprint = db.Account().Fingerprint
	if err := db.Close(); err != nil {
		t.Fatal(err)
	}
	return d
}

func (d desk) try(args ...string) (string, error) {
	var out strings.Builder
	err := run(d.t.Context(), args, &out, d.dir, d.client.Option(), zdb.Passphrase("test"))
	return strings.TrimSpace(out.String()), err
}

func (d desk) do(args ...string) string {
	d.t.Helper()
	out, err := d.try(args...)
	if err != nil {
		d.t.Fatal(args, err)
	}
	return out
}

func TestReferralShowsOnePatient(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		swarm := startSwarm(t)
		ward, lab := newDesk(t, swarm, "ward"), newDesk(t, swarm, "lab")
		ward.do("admit", "p1")
		ward.do("admit", "p2")
		ward.do("note", "p1", "Coughing at night.")
		ward.do("note", "p2", "A broken wrist.")
		if _, err := ward.try("note", "p3", "Never admitted."); !errors.Is(err, zdb.ErrNotFound) {
			t.Errorf("a note on a stranger: %v", err)
		}
		if got, want := ward.do("search", "coughs"), `2000-01-01  "p1"  "Coughing at night."`; got != want {
			t.Errorf("the search found\n%s\nwant\n%s", got, want)
		}

		referral := ward.do("refer", "p1", "lab", lab.fingerprint)
		ward.do("discharge", "p1")
		want := `2000-01-01  "p1"  "Admitted to bed 1."
2000-01-01  "p1"  "Coughing at night."
2000-01-01  "p1"  "Discharged."`
		if got := lab.do("read", referral); got != want {
			t.Errorf("the lab read\n%s\nwant\n%s", got, want)
		}
		if got := ward.do("admit", "p3"); got != "bed 1" {
			t.Errorf("the next patient got %s", got)
		}
	})
}

func TestDesksNeverGiveOutOneBedTwice(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		swarm := startSwarm(t)
		var desks []desk
		for range beds {
			desks = append(desks, newDesk(t, swarm, "ward"))
		}
		desks[0].do("admit", "first")

		answers := make([]string, len(desks))
		var all sync.WaitGroup
		for i, d := range desks {
			all.Go(func() {
				var err error
				if answers[i], err = d.try("admit", fmt.Sprint("p", i)); err != nil {
					answers[i] = err.Error()
				}
			})
		}
		all.Wait()
		if slices.Sort(answers); !slices.Equal(answers, []string{"bed 2", "bed 3", "bed 4", errFull.Error()}) {
			t.Errorf("the desks were told %q", answers)
		}
	})
}

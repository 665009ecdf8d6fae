package sim_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/sim"
	"github.com/zdb/zdb/internal/swarm"
	"github.com/zdb/zdb/internal/wire"
	"github.com/zdb/zdb/internal/wire/wiretest"
)

const (
	day  = 24 * time.Hour
	year = 365 * day
)

func (w *world) retain(retention time.Duration) {
	w.ok(w.ada.Append(w.Context(), policyFor(w.ada, func(p *record.Policy) { p.Retention = retention })))
}

// oldest prunes, and returns the oldest version that is left.
func (w *world) oldest() record.Version {
	w.Helper()
	w.ok(w.collect())
	kept, err := wire.Call(w.Context(), w.ada.Conn, &wire.Kept{Log: w.ada.Authority.Log})
	w.ok(err)
	return kept.Floor
}

func TestOneClockErasesNoHistory(t *testing.T) {
	for name, config := range map[string]sim.Config{"three": {Pinning: 3}, "one is down": {Pinning: 3}, "two": {Pinning: 2}, "with storage peers": {Storage: 2}} {
		for _, offset := range []time.Duration{year, -year} {
			t.Run(fmt.Sprint(name, offset), func(t *testing.T) {
				simulate(t, config, func(w *world) {
					w.retain(time.Hour)
					leader := w.leader()
					if name == "one is down" {
						w.followers()[0].Crash()
					}
					time.Sleep(repairAfter + 5*time.Second)
					leader.SetClock(offset)
					w.store(1)
					w.store(1)
					if oldest := w.oldest(); oldest != 1 {
						t.Fatalf("the history starts at %d", oldest)
					}
					time.Sleep(2 * time.Second)
					if w.log.count("needs attention", "clock", leader.Addr()) != 1 || len(w.status().Self.Warnings) != 1 {
						t.Error("nothing warns of the clock")
					}
					leader.SetClock(0)
					w.store(1)
					if oldest := w.oldest(); oldest != 1 {
						t.Fatalf("once the clock is right, the history starts at %d", oldest)
					}
					w.retain(time.Second)
					time.Sleep(2 * time.Second)
					if oldest := w.oldest(); oldest != w.ada.Head() {
						t.Errorf("expiry has stopped at %d of %d", oldest, w.ada.Head())
					}
				})
			})
		}
	}
}

func TestALoneNodesExpiryGoesOnOnceItsClockIsRight(t *testing.T) {
	for _, idle := range []bool{false, true} {
		simulate(t, sim.Config{}, func(w *world) {
			n := w.Nodes()[0]
			w.retain(7 * day)
			n.SetClock(10 * year)
			w.store(1)
			w.store(1)
			n.SetClock(0)
			if !idle {
				w.store(1)
			}
			misdated := w.oldest()
			n.SetClock(6 * day)
			if oldest := w.oldest(); oldest != misdated || oldest == w.ada.Head() {
				t.Fatalf("version %d expired after six days", oldest-1)
			}
			n.SetClock(8 * day)
			if oldest := w.oldest(); oldest != w.ada.Head() {
				t.Errorf("after eight days the history starts at %d of %d", oldest, w.ada.Head())
			}
		})
	}
}

func TestASlowClockErasesNothing(t *testing.T) {
	for _, offsets := range [][]time.Duration{{-20 * year, 0}, {-20 * year, -2 * time.Hour}, {-20 * year, 0, -year}} {
		simulate(t, sim.Config{}, func(w *world) {
			w.retain(7 * day)
			w.store(1)
			for _, offset := range offsets {
				w.Nodes()[0].SetClock(offset)
				w.store(1)
				if oldest := w.oldest(); oldest != 1 {
					t.Fatalf("with the clock off by %v, the history starts at %d", offsets, oldest)
				}
			}
		})
	}
}

func TestInvitationsGoByTheSwarmsTime(t *testing.T) {
	enrol := func(w *world, user wiretest.Key, token swarm.Token) error {
		return w.ask(w.ada, wiretest.Enrolment(user, token.Invitation, 0))
	}
	simulate(t, sim.Config{Pinning: 3}, func(w *world) {
		time.Sleep(2 * time.Second)
		before := w.token(wire.RoleUser)
		w.leader().SetClock(year)
		during := w.token(wire.RoleUser)
		w.ok(enrol(w, "bob", before))
		for _, n := range w.Nodes() {
			n.SetClock(2 * day)
		}
		time.Sleep(2 * time.Second)
		w.fails(enrol(w, "eve", during), fault.Denied)
	})
	simulate(t, sim.Config{}, func(w *world) {
		w.Nodes()[0].SetClock(year)
		token := w.token(wire.RoleUser)
		w.Nodes()[0].SetClock(0)
		w.refusal(enrol(w, "eve", token), "yet to come")
	})
}

func TestUploadsLapseWhateverTheClockDid(t *testing.T) {
	simulate(t, sim.Config{}, func(w *world) {
		n, live, dead := w.Nodes()[0], wiretest.Blocks(2, 50), wiretest.Blocks(2, 50)
		upload, err := w.ada.Upload(w.Context(), live)
		w.ok(err)
		n.SetClock(year)
		time.Sleep(2 * time.Minute)
		w.ok(w.ada.Append(w.Context(), w.ada.Checkpoint(upload, live, nil)))
		_, err = w.ada.Upload(w.Context(), dead)
		w.ok(err)
		n.SetClock(0)
		time.Sleep(wire.UploadLease + 3*time.Minute)
		w.expectCopies(dead, 0)
	})
}

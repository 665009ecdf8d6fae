package zdb_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/anishathalye/porcupine"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/simnet"
)

const opening = 100

// balances are spread over two collections.
type balances [6]int

type account struct {
	ID      int `json:"_id"`
	Balance int `json:"balance"`
}

func bankOf(scope zdb.Scope, id int) *zdb.CollectionOf[account] {
	return zdb.Collection[account](scope, fmt.Sprint("bank", id%2))
}

// A transfer of nothing is a read of all balances.
type transfer struct{ from, to, amount int }

func (t transfer) run(ctx context.Context, db *zdb.DB) (covered bool, err error) {
	err = db.Update(ctx, func(tx *zdb.Tx) error {
		from, err := bankOf(tx, t.from).Get(ctx, t.from)
		if covered = from.Balance >= t.amount; err != nil || !covered {
			return err
		}
		return errors.Join(errorOf(bankOf(tx, t.from).Put(ctx, account{t.from, from.Balance - t.amount})),
			errorOf(bankOf(tx, t.to).Update(ctx, t.to, zdb.Increment("balance", t.amount))))
	})
	return covered, err
}

func audit(ctx context.Context, db *zdb.DB) (all balances, err error) {
	err = db.View(ctx, func(tx *zdb.Tx) error {
		for bank := range 2 {
			for a, err := range bankOf(tx, bank).Find(ctx, zdb.Where("balance >= 0")) {
				if err != nil {
					return err
				}
				all[a.ID] = a.Balance
			}
		}
		return nil
	})
	return all, err
}

var bankModel = porcupine.Model{
	Init: func() any { return balances{opening, opening, opening, opening, opening, opening} },
	Step: func(state, input, output any) (bool, any) {
		b, t := state.(balances), input.(transfer)
		if t.amount == 0 {
			return output == b, b
		}
		covered := b[t.from] >= t.amount
		if covered {
			b[t.from] -= t.amount
			b[t.to] += t.amount
		}
		return output == covered, b
	},
}

func TestTransfersAreStrictlySerializable(t *testing.T) {
	seeds := uint64(3)
	if testing.Short() {
		seeds = 1
	}
	for seed := range seeds {
		simulate(t, simnet.Config{}, func(w *world) {
			first := w.enrol("ada", smallBlocks)
			w.must(first.Retain(w.ctx, 0))
			for id := range len(balances{}) {
				w.must(bankOf(first, id).AddIndex(w.ctx, zdb.Index{Fields: "balance"}))
				w.must(errorOf(bankOf(first, id).Put(w.ctx, account{id, opening})))
			}
			var clock atomic.Int64
			var group sync.WaitGroup
			histories := make([][]porcupine.Operation, 6)
			devices := []device{first, w.login("ada", smallBlocks), w.login("ada", smallBlocks, zdb.CacheSize(0))}
			for worker := range histories {
				group.Go(func() {
					r, d := rand.New(rand.NewPCG(seed, uint64(worker))), devices[worker%len(devices)]
					for range 40 {
						t := transfer{r.IntN(6), r.IntN(6), r.IntN(3) * r.IntN(50)}
						if r.IntN(12) == 0 {
							d.client.LoseAnswers(1)
						}
						op := porcupine.Operation{ClientId: worker, Input: t, Call: clock.Add(1)}
						var err error
						if t.amount == 0 {
							op.Output, err = audit(w.ctx, d.DB)
						} else {
							op.Output, err = t.run(w.ctx, d.DB)
						}
						if op.Return = clock.Add(1); err != nil {
							w.Errorf("seed %d: %v: %v", seed, t, err)
						}
						histories[worker] = append(histories[worker], op)
					}
				})
			}
			importer := w.login("ada", smallBlocks)
			for part := range 3 {
				importer.client.LoseAnswers(1)
				w.must(loadRows(w.ctx, importer, part*1000, (part+1)*1000))
			}
			group.Wait()

			final, err := audit(w.ctx, importer.DB)
			w.must(err)
			history, sum := []porcupine.Operation{{Input: transfer{}, Output: final, Call: clock.Add(1), Return: clock.Add(1)}}, 0
			for i := range histories {
				history, sum = append(history, histories[i]...), sum+final[i]
			}
			if sum != 6*opening || !porcupine.CheckOperations(bankModel, history) {
				w.Errorf("seed %d: the balances sum to %d, or the history is not linearizable", seed, sum)
			}
			w.holds(first, 3000)
			w.check(first)
		})
	}
}

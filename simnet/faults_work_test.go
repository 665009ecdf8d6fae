package simnet_test

import (
	"bytes"
	"context"
	cryptorand "crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/internal/chore"
	"github.com/zdb/zdb/internal/settings"
	"github.com/zdb/zdb/simnet"
)

const (
	writers   = 3
	registers = 3
	// A batch is large enough to go into the trees, and to keep a slow link busy.
	batchRows  = 24
	canaryName = "canary"
)

// An access reads a register, and with a value swaps that in.
type access struct {
	register int
	value    string
}

// An outcome is what was read, if the client heard.
type outcome struct {
	old   string
	known bool
}

var registerModel = porcupine.Model{
	Partition: func(history []porcupine.Operation) [][]porcupine.Operation {
		parts := make([][]porcupine.Operation, registers)
		for _, op := range history {
			register := op.Input.(access).register
			parts[register] = append(parts[register], op)
		}
		return parts
	},
	Init: func() any { return "" },
	Step: func(state, input, output any) (bool, any) {
		in, out := input.(access), output.(outcome)
		legal := !out.known || out.old == state
		if in.value != "" {
			state = in.value
		}
		return legal, state
	},
}

type row struct {
	ID    string `json:"_id"`
	Value string `json:"value"`
}

// small makes a little data fold often, and keeps little of it in the cache.
var small = settings.Func(func(s *settings.Client) { s.BlockSize, s.TailLimit, s.CacheSize = 1024, 2048, 1024 })

// startWork starts devices that swap registers, and one that does the large and
// rare things. It returns the function that stops them.
func (r *run) startWork() (stop func()) {
	var working sync.WaitGroup
	ctx, cancel := context.WithCancel(r.Context())
	for i := range writers + 1 {
		client := r.swarm.NewClient(simnet.Link{Latency: 20 * time.Millisecond})
		open := client.Login
		if i == 0 {
			open = client.Init
		}
		db, err := open(ctx, r.TempDir(), small)
		r.ok(err)
		if i == 0 {
			r.ok(db.Retain(ctx, 0)) // so that garbage is collected meanwhile
		}
		r.clients = append(r.clients, client)
		random := rand.New(rand.NewPCG(r.seed, uint64(i+1)))
		working.Go(func() {
			for n := 1; ctx.Err() == nil && !r.Failed(); n++ {
				if i < writers {
					r.bear(r.swap(db, i, n, random))
					chore.Sleep(ctx, time.Duration(random.Int64N(int64(2*time.Second))))
				} else {
					r.bear(r.administer(ctx, db, n, random))
					chore.Sleep(ctx, time.Duration(random.Int64N(int64(8*time.Second))))
				}
			}
			r.bear(db.Close())
		})
	}
	return func() {
		cancel()
		working.Wait()
	}
}

// bear accepts the errors that tell the truth about a fault.
func (r *run) bear(err error) {
	if err == nil || errors.Is(err, zdb.ErrUnreachable) || errors.Is(err, context.Canceled) || errors.Is(err, context.DeadlineExceeded) {
		return
	}
	for _, cause := range []string{"is full", "cannot store blocks", "has not erased", "device's clock"} {
		if strings.Contains(err.Error(), cause) {
			return
		}
	}
	r.log.Error("CLIENT", "error", err)
	r.Errorf("a client got: %v", err)
}

func (r *run) swap(db *zdb.DB, client, n int, random *rand.Rand) error {
	in := access{register: random.IntN(registers)}
	if random.IntN(2) == 0 {
		in.value = fmt.Sprintf("%d-%d", client, n)
	}
	return r.access(db, client, in)
}

// access leaves a receipt with each write, in the same commit.
func (r *run) access(db *zdb.DB, client int, in access) error {
	ctx, name := r.Context(), fmt.Sprint(in.register)
	op := porcupine.Operation{ClientId: client, Input: in, Call: r.clock.Add(1)}
	var old row
	transact := db.Update
	if in.value == "" {
		transact = db.View
	}
	err := transact(ctx, func(tx *zdb.Tx) (err error) {
		rows := zdb.Collection[row](tx, "registers")
		if old, err = rows.Get(ctx, name); errors.Is(err, zdb.ErrNotFound) {
			err = nil
		}
		if err == nil && in.value != "" {
			_, err = rows.Put(ctx, row{name, in.value})
		}
		if err == nil && in.value != "" {
			_, err = zdb.Collection[row](tx, "receipts").Insert(ctx, row{in.value, fmt.Sprint(rand.Perm(60))})
		}
		return err
	})
	op.Output, op.Return = outcome{old.Value, err == nil}, r.clock.Add(1)

	r.mu.Lock()
	defer r.mu.Unlock()
	switch {
	case in.value == "" && err != nil:
		return err
	case err != nil:
		op.Return = math.MaxInt64 // it may take effect at any time, or never
		r.tally.add("commits got no answer")
	case in.value != "":
		r.receipts = append(r.receipts, in.value)
		r.tally.add("commits were acknowledged")
	}
	r.history = append(r.history, op)
	return err
}

type batchRow struct {
	ID    int    `json:"_id"`
	Batch int    `json:"batch"`
	Noise []byte `json:"noise"`
}

func (r *run) administer(ctx context.Context, db *zdb.DB, n int, random *rand.Rand) (err error) {
	var what string
	switch random.IntN(6) {
	case 0:
		what = "shares were granted"
		err = r.share(ctx, db, random)
	case 1:
		what = "erasures ended"
		// After an election an erasure waits for a minute, which would leave no time for the rest.
		brief, cancel := context.WithTimeout(ctx, 10*time.Second)
		defer cancel()
		err = db.Retain(brief, 0)
	case 2:
		what = "rekeys ended"
		err = db.Rekey(ctx, nil)
	default:
		what = "imports were acknowledged"
		err = r.importBatch(ctx, db, n)
	}
	if err == nil {
		r.tally.add(what)
	}
	return err
}

// importBatch replaces the last batch, all or nothing.
func (r *run) importBatch(ctx context.Context, db *zdb.DB, batch int) error {
	var lines bytes.Buffer
	for id := range batchRows {
		noise := make([]byte, 4000)
		_, _ = cryptorand.Read(noise)
		_ = json.NewEncoder(&lines).Encode(batchRow{id, batch, noise})
	}
	_, err := zdb.Collection[batchRow](db, "batch").Import(ctx, &lines, zdb.ImportOptions{InputFormat: "jsonl", ID: "_id"})
	if err == nil {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.imported = batch
	}
	return err
}

func (r *run) share(ctx context.Context, db *zdb.DB, random *rand.Rand) error {
	options := zdb.ShareOptions{Collection: "receipts"}
	if random.IntN(2) == 0 {
		options.Expires = time.Now().Add(time.Hour)
	}
	_, err := db.AddShare(ctx, canaryName, options)
	if errors.Is(err, zdb.ErrNotFound) { // There is no receipt yet.
		return context.Canceled
	}
	if err == nil {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.shared = true
	}
	return err
}

// audit reads everything on new devices.
func (r *run) audit() {
	ctx := r.Context()
	db, err := r.swarm.NewClient(simnet.Link{}).Login(ctx, r.TempDir())
	r.ok(err)
	defer func() { r.ok(db.Close()) }()
	for register := range registers {
		r.ok(r.access(db, writers, access{register: register}))
	}
	r.findReceipts(db)
	if r.imported > 0 {
		count, err := zdb.Collection[batchRow](db, "batch").Count(ctx, zdb.Where("batch >= ?", r.imported))
		if r.ok(err); count != batchRows {
			r.Errorf("%d rows are left of the acknowledged import %d", count, r.imported)
		}
	}
	if r.shared {
		shares, err := r.canary.Shares(ctx)
		if r.ok(err); len(shares) == 0 {
			r.Fatal("an acknowledged share is lost")
		}
		reader, err := r.swarm.NewClient(simnet.Link{}).Login(ctx, r.TempDir(), zdb.User(canaryName), zdb.ReadShare(shares[0].ID))
		r.ok(err)
		defer func() { r.ok(reader.Close()) }()
		r.findReceipts(reader)
	}
	r.findCanarysHistory()
	_, err = db.Check(ctx, nil)
	r.ok(err)
}

func (r *run) findReceipts(db *zdb.DB) {
	found, err := zdb.Collection[row](db, "receipts").GetMany(r.Context(), r.receipts...)
	if r.ok(err); slices.Contains(found, nil) {
		r.Errorf("the acknowledged commit %v is lost", r.receipts[slices.Index(found, nil)])
	}
}

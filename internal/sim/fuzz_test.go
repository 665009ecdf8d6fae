package sim_test

import (
	"context"
	"reflect"
	"testing"
	"time"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/codec"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/rpc"
	"github.com/zdb/zdb/internal/sim"
	"github.com/zdb/zdb/internal/wire"
	"github.com/zdb/zdb/internal/wire/wiretest"
)

// A target is a node on which one user makes any request, and another keeps data.
// It serves many inputs, since starting one takes far longer than a request.
type target struct {
	world
	bystander *wiretest.Writer
	theirs    []blocks.Block
	handle    rpc.Handler // of the first user's connection
	served    int
}

var ownBlocks = []blocks.Block{[]byte("live"), []byte("uploaded")}

func newTarget(t *testing.T) *target {
	swarm, err := sim.Start(t.Context(), sim.Config{})
	n := &target{world: world{T: t, Swarm: swarm}, theirs: []blocks.Block{[]byte("another's")}}
	n.ok(err)
	n.ada, n.bystander = n.enrol("ada"), n.enrol("bob")
	n.ok(n.bystander.Replace(t.Context(), n.theirs, nil))
	n.ok(n.ada.Replace(t.Context(), ownBlocks[:1], nil))
	n.ok(n.ask(n.ada, &wire.Upload{Log: n.ada.Authority.Log, Blocks: ownBlocks[1:]}))
	n.Nodes()[0].SetHook(func(ctx context.Context, req wire.Request, next rpc.Handler) (wire.Reply, error) {
		if _, marked := req.(*wire.Usage); marked {
			n.handle = next
		}
		return next(ctx, req)
	})
	n.ok(n.ask(n.ada, &wire.Usage{}))
	return n
}

// serve aims a request at the user's log and signs its record, which no mutation could.
func (n *target) serve(req wire.Request) {
	if _, ok := req.(wire.LogRequest); ok {
		reflect.ValueOf(req).Elem().FieldByName("Log").Set(reflect.ValueOf(n.ada.Authority.Log))
	}
	if appending, ok := req.(*wire.Append); ok {
		if r, err := record.Decode(appending.Record); err == nil {
			appending.Record = n.ada.Request(r.Header, r.Payload).Record
		}
	}
	ctx, cancel := context.WithTimeout(n.Context(), 20*time.Millisecond)
	defer cancel()
	if reply, err := n.handle(ctx, req); err == nil {
		n.ok(codec.Decode(codec.Append(nil, reply), wire.OpOf(req).NewReply()))
	}
}

func FuzzNode(f *testing.F) {
	enrolment := wiretest.Enrolment("ada", nil, 0)
	first, _ := record.Decode(enrolment.Genesis)
	authority, _ := record.Genesis(first)
	writer := &wiretest.Writer{User: "ada", Authority: authority, Trees: 2}
	seeds := []wire.Request{
		enrolment, wire.Binding{}.Login("bob", writer.User), &wire.Ways{User: "bob"}, &wire.Lookup{User: "bob"},
		&wire.Amend{Ways: enrolment.Ways, Keyring: []byte("next"), Create: wiretest.Enrolment("ada", nil, 1).Genesis},
		&wire.Get{IDs: wiretest.IDs(ownBlocks), Anywhere: true},
		&wire.Mix{SlotSize: 2, Reads: []wire.SlotRead{{{Bucket: ownBlocks[0].ID(), Index: 1}}}, Anywhere: true},
		&wire.Sync{Position: wire.Position{Have: 1, Seen: 1, Policy: 1, Oldest: 1}},
		&wire.Past{At: 1, Until: 2, Limit: 1}, &wire.Past{At: 2, Until: 2, Snapshot: true}, &wire.Audit{At: 2},
		&wire.Upload{Blocks: []blocks.Block{[]byte("another's")}}, &wire.Upload{Lists: []record.Chunk{make(record.Chunk, 32)}, Upkeep: true},
		&wire.Lease{Name: wire.WriteLease, For: time.Second}, &wire.Release{Name: wire.FoldLease},
		&wire.Lock{Step: wire.TakeLock, For: time.Second, Claim: wire.Claim{Holder: [16]byte{1}}},
		&wire.SetTag{Tag: wire.Tag{Version: 2, Name: []byte("tag")}}, &wire.SetTag{Remove: true},
		writer.Request(record.Header{Kind: record.KindDelta}, []byte("delta")),
		policyFor(writer, func(p *record.Policy) { p.Retention = time.Hour }),
	}
	checkpoint := writer.Checkpoint(wire.UploadID{}, ownBlocks[1:], ownBlocks[:1])
	_, added := record.Chunks(wiretest.IDs(ownBlocks[1:]))
	_, freed := record.Chunks(wiretest.IDs(ownBlocks[:1]))
	checkpoint.Record = authority.Sign(record.Header{Kind: record.KindCheckpoint, Version: 3, Base: 2, Previous: 2, Added: added, Freed: freed}, nil, writer.User).Encoded
	seeds = append([]wire.Request{checkpoint}, seeds...)
	for _, op := range wire.Ops {
		seeds = append(seeds, op.NewRequest())
	}
	for _, req := range seeds {
		f.Add(wire.OpOf(req).Number, codec.Append(nil, req))
	}

	var n *target
	retire := func() {
		if n != nil {
			_, n = n.Close(), nil
		}
	}
	f.Cleanup(retire)
	f.Fuzz(func(t *testing.T, number byte, body []byte) {
		op, known := wire.OpNumbered(number)
		if !known {
			return
		}
		req := op.NewRequest()
		if codec.Decode(body, req) != nil {
			return
		}
		if n == nil {
			n = newTarget(t)
		}
		n.T = t
		n.serve(req)
		n.ok(n.Nodes()[0].Daemon().Err())
		_, err := n.bystander.Sync(t.Context())
		n.ok(err)
		n.read(n.bystander, n.theirs)
		// The user may have dropped their log, or their own way in.
		if _, err := n.ada.Sync(t.Context()); err != nil || n.served == 300 {
			retire()
		} else {
			n.served++
		}
	})
}

package simnet

import (
	"bytes"
	"context"
	"time"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/chore"
	"github.com/zdb/zdb/internal/codec"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/rpc"
	"github.com/zdb/zdb/internal/wire"
)

// conduct is how a node strays from the protocol, and who watches it.
type conduct struct {
	delay   time.Duration
	blocks  func(blocks.ID, blocks.Block) blocks.Block
	records func([][]byte) [][]byte
	watch   func(Request)
}

func (n *Node) behave(change func(*conduct)) {
	n.mu.Lock()
	defer n.mu.Unlock()
	change(&n.conduct)
}

// Delay makes the node answer each read of blocks late.
func (n *Node) Delay(by time.Duration) { n.behave(func(c *conduct) { c.delay = by }) }

// TamperBlocks makes the node send what lie returns for each block, and deny
// that it has the block if that is nil. An oblivious read counts as one of its buckets.
// A nil lie makes it honest again.
func (n *Node) TamperBlocks(lie func(blocks.ID, blocks.Block) blocks.Block) {
	n.behave(func(c *conduct) { c.blocks = lie })
}

// TamperRecords makes the node send what lie returns for each run of a log's
// records, an empty one too. A nil lie makes it honest again.
func (n *Node) TamperRecords(lie func(records [][]byte) [][]byte) {
	n.behave(func(c *conduct) { c.records = lie })
}

// A Request is what a node sees of one request, from a client or another node.
type Request struct {
	Time    time.Time
	Name    string      // as in docs/protocol.md
	Blocks  []blocks.ID // that it reads or stores
	Message []byte      // all of it, as the node decrypts it
}

// Watch shows see each request that reaches the node from now on, one at a
// time. A nil see ends that.
func (n *Node) Watch(see func(Request)) { n.behave(func(c *conduct) { c.watch = see }) }

func (n *Node) hook(ctx context.Context, req wire.Request, next rpc.Handler) (wire.Reply, error) {
	n.mu.Lock()
	c := n.conduct
	if c.watch != nil {
		c.watch(Request{Time: time.Now(), Name: wire.OpOf(req).Name, Blocks: blocksOf(req), Message: codec.Append(nil, req)})
	}
	n.mu.Unlock()
	reply, err := next(ctx, req)
	if err != nil {
		return nil, err
	}
	switch reply := reply.(type) {
	case *wire.GetReply:
		for i, block := range reply.Blocks {
			if c.blocks != nil && block != nil {
				reply.Blocks[i] = c.blocks(answered(req, i), bytes.Clone(block))
			}
		}
		if c.delay > 0 {
			chore.Sleep(ctx, c.delay)
		}
	case *wire.Missed:
		c.tamperMissed(reply)
	case *wire.AppendReply:
		c.tamperMissed(reply.Missed)
	case *wire.LeaseReply:
		c.tamperMissed(reply.Missed)
	case *wire.PastReply:
		reply.Records = c.tamper(reply.Records)
	}
	return reply, nil
}

func (c conduct) tamperMissed(missed *wire.Missed) {
	if missed != nil {
		missed.Records = c.tamper(missed.Records)
	}
}

func (c conduct) tamper(records []record.Encoded) (told []record.Encoded) {
	if c.records == nil {
		return records
	}
	run := make([][]byte, len(records))
	for i, r := range records {
		run[i] = r
	}
	for _, r := range c.records(run) {
		told = append(told, r)
	}
	return told
}

func blocksOf(req wire.Request) (ids []blocks.ID) {
	var stored []blocks.Block
	switch req := req.(type) {
	case *wire.Mix:
		return bucketsOf(req)
	case *wire.Get:
		return req.IDs
	case *wire.Upload:
		stored = req.Blocks
	case *wire.Put:
		stored = req.Blocks
	}
	for _, block := range stored {
		ids = append(ids, block.ID())
	}
	return ids
}

package simnet

import (
	"bytes"
	"context"
	"errors"
	"io"
	"iter"
	"sync"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/chore"
	"github.com/zdb/zdb/internal/codec"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/rpc"
	"github.com/zdb/zdb/internal/sim"
	"github.com/zdb/zdb/internal/wire"
)

// A Node is a machine on which a node runs, or has run.
type Node struct {
	Machine
	sim *sim.Node

	mu      sync.Mutex
	conduct conduct
}

// conduct is how a node strays from the protocol, and who watches it.
type conduct struct {
	delay   time.Duration
	blocks  func(blocks.ID, blocks.Block) blocks.Block
	records func([][]byte) [][]byte
	watch   func(Request)
}

// Crash stops the node at once, and loses the writes that it had not synced.
// Its peers see their connections break, unless it was isolated first.
func (n *Node) Crash() { n.sim.Crash() }

// Restart starts a node again that has crashed.
func (n *Node) Restart(ctx context.Context) error { return n.sim.Restart(ctx) }

// Blocks returns the blocks that a running node holds.
func (n *Node) Blocks() iter.Seq2[blocks.Block, error] {
	if d := n.sim.Daemon(); d != nil {
		return d.Depot().All()
	}
	return func(yield func(blocks.Block, error) bool) {
		yield(nil, fault.Unreachable.Errorf("the node is not running"))
	}
}

// A Disk is a copy of a node's disk.
type Disk struct{ files *vfs.MemFS }

// CopyDisk returns what the node has synced so far.
func (n *Node) CopyDisk() Disk { return Disk{n.sim.CopyDisk()} }

// RestoreDisk crashes the node, and starts it again from a copy of its disk.
func (n *Node) RestoreDisk(ctx context.Context, disk Disk) error {
	n.sim.Crash()
	n.sim.SetDisk(disk.files.CrashClone(vfs.CrashCloneCfg{}))
	return n.sim.Restart(ctx)
}

// Files returns the content of each file by its path: what a thief would get.
func (d Disk) Files() (map[string][]byte, error) {
	files := map[string][]byte{}
	return files, d.read(sim.Dir, files)
}

func (d Disk) read(path string, files map[string][]byte) error {
	if info, err := d.files.Stat(path); err != nil || info.IsDir() {
		names, err := d.files.List(path)
		for _, name := range names {
			err = errors.Join(err, d.read(d.files.PathJoin(path, name), files))
		}
		return err
	}
	file, err := d.files.Open(path)
	if err != nil {
		return err
	}
	files[path], err = io.ReadAll(file)
	return errors.Join(err, file.Close())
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

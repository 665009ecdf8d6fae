package btree

import (
	"encoding/binary"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/seal"
	"github.com/zdb/zdb/sharing/proxy"
)

// Links have a fixed size, so a node is searched without parsing it:
//
//	link:  hash(32) secret(32) epoch(4)
//	child: link weight(8) entries(8) bytes(8)
const (
	linkSize  = 32 + 32 + 4
	childSize = linkSize + 3*8
)

// A link opens one block.
type link []byte

func appendLink(dst []byte, l seal.Link, epoch int) link {
	dst = append(append(dst, l.ID[:]...), l.Secret[:]...)
	return binary.BigEndian.AppendUint32(dst, uint32(epoch))
}

func (l link) id() blocks.ID { return blocks.ID(l) }

func (l link) epoch() uint32 { return binary.BigEndian.Uint32(l[64:]) }

func (l link) sealed() *seal.Link { return &seal.Link{ID: l.id(), Secret: seal.Key(l[32:])} }

// open uses the block's gate value if there is one, and the gate keys otherwise.
func (l link) open(gates []proxy.GateKey, value *proxy.GateValue, block blocks.Block) ([]byte, error) {
	if value != nil {
		return l.sealed().OpenGated(*value, block)
	}
	if uint64(l.epoch()) >= uint64(len(gates)) {
		return nil, malformed("a link names an unknown key epoch")
	}
	return l.sealed().Open(&gates[l.epoch()], block)
}

// A child is a branch's link to a subtree, with the subtree's totals.
type child []byte

type totals struct {
	weight  int64
	entries int64
	bytes   int64 // sealed, with overflow blocks
}

func (t *totals) count(it item) {
	other := it.totals()
	t.weight += other.weight
	t.entries += other.entries
	t.bytes += other.bytes
}

func newChild(l link, t totals) child {
	c := append(make(child, 0, childSize), l...)
	for _, n := range []int64{t.weight, t.entries, t.bytes} {
		c = binary.BigEndian.AppendUint64(c, uint64(n))
	}
	return c
}

func (c child) link() link { return link(c[:linkSize]) }

func (c child) totals() totals {
	field := func(i int) int64 { return int64(binary.BigEndian.Uint64(c[linkSize+8*i:])) }
	return totals{weight: field(0), entries: field(1), bytes: field(2)}
}

package wire

import (
	"crypto/subtle"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/fault"
)

// Limits of a [Mix], besides MaxGet reads.
const (
	MaxSlotSize  = 16 << 10
	MaxReadSlots = 32
)

// A Slot is the bytes of a block from Index times the slots' size on.
type Slot struct {
	_      struct{} `cbor:",toarray"`
	Bucket blocks.ID
	Index  uint8
}

// A SlotRead names slots whose blocks lie in one shard, and so on the same peers.
type SlotRead []Slot

// Mix asks for the XOR of each read's slots. Its reply has them in order, and
// an empty one where a block is not to be had or is too short.
type Mix struct {
	asks[*GetReply]
	SlotSize int
	Reads    []SlotRead
	// Anywhere asks the leader to fetch the blocks that it does not hold itself.
	Anywhere bool `cbor:",omitempty"`
}

// Answer serves the request from a source of slots, which returns nil for one that it lacks.
func (m *Mix) Answer(slot func(id blocks.ID, offset, size int) ([]byte, error)) (*GetReply, error) {
	if m.SlotSize <= 0 || m.SlotSize > MaxSlotSize || len(m.Reads) > MaxGet {
		return nil, fault.Invalid.Errorf("a request is limited to %d reads of slots of up to %d bytes", MaxGet, MaxSlotSize)
	}
	reply := &GetReply{Blocks: make([]blocks.Block, len(m.Reads))}
	for i, read := range m.Reads {
		if len(read) == 0 || len(read) > MaxReadSlots {
			return nil, fault.Invalid.Errorf("a read must have 1 to %d slots", MaxReadSlots)
		}
		sum := make(blocks.Block, m.SlotSize)
		for _, at := range read {
			bytes, err := slot(at.Bucket, int(at.Index)*m.SlotSize, m.SlotSize)
			if err != nil {
				return nil, err
			} else if bytes == nil {
				sum = nil
				break
			}
			subtle.XORBytes(sum, sum, bytes)
		}
		reply.Blocks[i] = sum
	}
	return reply, nil
}

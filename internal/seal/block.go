package seal

import (
	"fmt"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/sharing/proxy"
)

// MaxBlockPlaintext is the most bytes that a block opens to.
const MaxBlockPlaintext = 1 << 20

// A Link opens one block and proves its contents. Links exist only inside
// sealed parents, so one link opens exactly one subtree.
type Link struct {
	ID     blocks.ID
	Secret Key
}

// A GateKey is the second half of every block key in a database. It is useless
// without links, so a node may hold it and decide who gets each block's gate value.
type GateKey = proxy.GateKey

func (l *Link) key(gate proxy.GateValue) Key { return l.Secret.Derive("block key", gate[:]) }

// Block seals body under a fresh secret.
func Block(gate *GateKey, body Compressed) (Link, blocks.Block) {
	link := Link{Secret: NewKey()}
	key := link.key(gate.Value(proxy.NewTicket(link.Secret)))
	block := blocks.Block(key.encrypt([]byte{format}, body))
	link.ID = block.ID()
	return link, block
}

// Open returns the plaintext of the block that the link names.
func (l *Link) Open(gate *GateKey, block blocks.Block) (plaintext []byte, err error) {
	return l.OpenGated(gate.Value(proxy.NewTicket(l.Secret)), block)
}

// OpenGated is Open for someone who has only this block's gate value.
func (l *Link) OpenGated(gate proxy.GateValue, block blocks.Block) (plaintext []byte, err error) {
	// GCM alone would let someone who once held the link forge the block.
	if block.ID() != l.ID {
		return nil, fault.Corrupt.Errorf("block %s does not match its hash: its holder altered it", l.ID)
	}
	if err = checkHeader(block, 1); err == nil {
		key := l.key(gate)
		plaintext, err = key.decrypt(block, 1, MaxBlockPlaintext)
	}
	if err != nil {
		return nil, fmt.Errorf("block %s does not open: %w", l.ID, err)
	}
	return plaintext, nil
}

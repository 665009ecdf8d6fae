package placement

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"slices"
	"sync/atomic"

	"github.com/libp2p/go-libp2p/core/peer"
)

// A Map places shards on a set of peers. It is safe for concurrent use.
type Map struct {
	peers    []peer.ID
	replicas int
	ranks    [Shards]atomic.Pointer[[]peer.ID]
}

// NewMap places each shard on replicas peers, or on all if there are fewer.
func NewMap(peers []peer.ID, replicas int) *Map {
	return &Map{peers: peers, replicas: max(0, min(replicas, len(peers)))}
}

// Replicas returns the number of holders of each shard.
func (m *Map) Replicas() int { return m.replicas }

// Holders returns the peers that a shard belongs on.
func (m *Map) Holders(s Shard) []peer.ID { return m.Rank(s)[:m.replicas:m.replicas] }

// Rank returns all peers in a shard's order of preference. Callers share the slice.
func (m *Map) Rank(s Shard) []peer.ID {
	if rank := m.ranks[s].Load(); rank != nil {
		return *rank
	}
	scores := make(map[peer.ID]uint64, len(m.peers))
	for _, id := range m.peers {
		sum := sha256.Sum256(append(binary.BigEndian.AppendUint16([]byte("zdb placement\x00"), uint16(s)), id...))
		scores[id] = binary.BigEndian.Uint64(sum[:])
	}
	rank := slices.SortedFunc(slices.Values(m.peers), func(a, b peer.ID) int {
		return cmp.Or(cmp.Compare(scores[b], scores[a]), cmp.Compare(a, b))
	})
	m.ranks[s].Store(&rank)
	return rank
}

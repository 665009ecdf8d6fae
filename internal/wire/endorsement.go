package wire

import (
	"slices"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/zdb/zdb/internal/codec"
)

// maxEndorsements is how many a roster keeps, each of another leader.
const maxEndorsements = 32

// An Endorsement is a leader's signed word on who the pinning nodes are from an epoch on.
//
// A client whose pinning nodes have all been replaced can reach only storage peers,
// and must not take their word on who leads. Each change of the pinning nodes is made
// by one of them, so the endorsements form a chain from any earlier set to the present.
type Endorsement struct {
	Epoch     uint64
	Pinning   []peer.ID
	Leader    peer.ID
	Signature []byte
}

func (e Endorsement) message() []byte {
	e.Signature = nil
	return codec.Append([]byte("zdb pinning nodes\x00"), e)
}

func (e Endorsement) verify() bool {
	key, err := e.Leader.ExtractPublicKey()
	if err != nil {
		return false
	}
	valid, err := key.Verify(e.message(), e.Signature)
	return valid && err == nil
}

// Endorse adds the leader's word on the roster's pinning nodes, in place of its earlier one.
func (r *Roster) Endorse(leader peer.ID, key crypto.PrivKey) (err error) {
	e := Endorsement{Epoch: r.Epoch, Pinning: r.Pinning(), Leader: leader}
	if e.Signature, err = key.Sign(e.message()); err != nil {
		return err
	}
	all := slices.DeleteFunc(slices.Clone(r.Endorsements), func(old Endorsement) bool { return old.Leader == leader })
	all = append(all, e)
	r.Endorsements = all[max(len(all)-maxEndorsements, 0):]
	return nil
}

// Endorsed returns the nodes that r's pinning nodes have endorsed since r, directly
// or through others, as far as a roster from anyone shows.
func (r *Roster) Endorsed(hearsay *Roster) []peer.ID {
	trusted := r.Pinning()
	unused := slices.Clone(hearsay.Endorsements[:min(len(hearsay.Endorsements), maxEndorsements)])
	for {
		i := slices.IndexFunc(unused, func(e Endorsement) bool { return e.Epoch > r.Epoch && slices.Contains(trusted, e.Leader) })
		if i < 0 {
			return trusted
		}
		if unused[i].verify() {
			trusted = append(trusted, unused[i].Pinning...)
		}
		unused = slices.Delete(unused, i, i+1)
	}
}

package state

import (
	"encoding/binary"
	"slices"
	"time"

	"github.com/zdb/zdb/internal/disk"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/wire"
	"github.com/zdb/zdb/sharing/proxy"
)

const (
	maxGrantBytes = 8 << 10 // terms and a letter together
	maxOffers     = 512
)

// Access is what one reader has of one of a share's key pairs.
type Access struct {
	Since  record.Version
	Key    proxy.Key
	Letter wire.Letter
}

func (a *Access) size() int64 { return int64(len(a.Key) + len(a.Letter)) }

func grantKey(share record.LogID, reader record.PublicKey) []byte {
	return key(rowGrant, share[:], reader[:])
}

func accessKey(t *wire.Terms, since record.Version) []byte {
	return binary.BigEndian.AppendUint64(key(rowAccess, t.Share[:], t.Signer[:]), uint64(since))
}

func receivedKey(t *wire.Terms) []byte {
	id := t.ID()
	return key(rowReceived, t.Signer[:], id[:])
}

// Grant returns a reader's grant, if it is in force.
func (r *Reader) Grant(share record.LogID, reader record.PublicKey, now time.Time) (g wire.Granted, err error) {
	if !r.row(grantKey(share, reader), &g) || g.Terms.Expired(now) {
		return wire.Granted{}, wire.ErrNoGrant
	}
	return g, nil
}

// Grants returns a share's grants. One that has expired stays until a writer
// has moved the share to a new key pair.
func (r *Reader) Grants(share record.LogID) (all []wire.Granted) {
	r.under(key(rowGrant, share[:]), func(_, value []byte) bool {
		var g wire.Granted
		if r.decode(value, &g) {
			all = append(all, g)
		}
		return true
	})
	return all
}

// Access returns what a reader has for the record at a version.
func (r *Reader) Access(t *wire.Terms, at record.Version) (a Access, found bool) {
	r.fail(disk.Last(r.rows, accessKey(t, 0), accessKey(t, at+1), func(_, value []byte) { r.decode(value, &a) }))
	return a, a.Since != 0
}

// Offers returns a reader's grants that are in force, or only the one with an id.
func (r *Reader) Offers(reader record.PublicKey, only *wire.GrantID, now time.Time) (offers []wire.Offer) {
	prefix := key(rowReceived, reader[:])
	if only != nil {
		prefix = append(prefix, only[:]...)
	}
	r.under(prefix, func(_, value []byte) bool {
		var id record.LogID
		r.decode(value, &id)
		g, err := r.Grant(id, reader, now)
		if share, found := r.Log(id); found && err == nil {
			a, _ := r.Access(&g.Terms, share.Head)
			owner, _ := r.Account(share.Owner)
			if owner.Signer != share.Authority.Owner() {
				return true // Its owner is between two identities, and no reader could verify it.
			}
			offers = append(offers, wire.Offer{
				Terms: g.Terms, Owner: share.Owner, OwnerKeys: wire.LookupReply{Signer: owner.Signer, Keys: owner.Keys},
				Snapshot: share.Share.Snapshot != 0, Since: a.Since, Letter: a.Letter, Manifest: share.Authority.Manifest.Encoded(),
			})
		}
		return len(offers) < maxOffers
	})
	return offers
}

// renewGrants makes grants the only ones of a share, for its records from since on.
func (c *change) renewGrants(share *Log, since record.Version, grants []wire.Grant, byOwner bool) error {
	old := map[record.PublicKey]wire.Granted{}
	for _, g := range c.Grants(share.ID) {
		old[g.Terms.Signer] = g
	}
	for i, next := range grants {
		g, known := old[next.Signer]
		delete(old, next.Signer)
		if i > 0 && slices.Compare(grants[i-1].Signer[:], next.Signer[:]) >= 0 {
			return fault.Invalid.Errorf("a share's grants are not in the order of their readers")
		}
		if t := next.Terms; t != nil {
			if !byOwner || !share.Authority.Policy.Writers[0].Signer.Verify(t.Message(), t.Signature) {
				return errOwnerShares
			}
			if known && t.From != g.Terms.From {
				c.revoke(share, &g.Terms)
				g, known = wire.Granted{}, false
			}
			account, found := c.Account(t.Reader)
			if !found || account.Signer != next.Signer || t.Signer != next.Signer || t.Share != share.ID || (!known && t.From != since) {
				return fault.Invalid.Errorf("the terms of a grant do not fit its share or its reader")
			}
			if err := c.tryTerms(t, &account); err != nil {
				return err
			}
			g.Terms = *t
			c.set(grantKey(share.ID, t.Signer), g)
			c.set(receivedKey(t), share.ID)
		} else if !known {
			return errOwnerShares
		}
		if len(g.Terms.Message())+len(g.Terms.Signature)+len(next.Letter) > maxGrantBytes {
			return fault.Invalid.Errorf("a grant is over the limit of %d bytes", maxGrantBytes)
		}
		if oldest, found := c.Access(&g.Terms, share.First); found && known {
			c.dropAccess(share, &g.Terms, oldest.Since)
		}
		a := Access{Since: since, Key: next.Key, Letter: next.Letter}
		c.set(accessKey(&g.Terms, since), a)
		share.Share.GrantBytes += a.size()
	}
	for _, g := range old {
		c.revoke(share, &g.Terms)
	}
	share.Share.Grants = len(grants)
	return nil
}

func (c *change) revoke(share *Log, t *wire.Terms) {
	c.delete(grantKey(share.ID, t.Signer))
	c.delete(receivedKey(t))
	c.dropAccess(share, t, share.Head+1)
}

// dropAccess deletes what a reader has of the key pairs that began before a version.
func (c *change) dropAccess(share *Log, t *wire.Terms, before record.Version) {
	c.scan(accessKey(t, 0), accessKey(t, before), func(key, value []byte) bool {
		var a Access
		c.decode(value, &a)
		c.delete(key)
		share.Share.GrantBytes -= a.size()
		return true
	})
}

// NoteRead records that a reader has used a grant.
type NoteRead struct {
	Share  record.LogID
	Reader record.PublicKey
}

func (cmd *NoteRead) apply(c *change) error {
	var g wire.Granted
	if row := grantKey(cmd.Share, cmd.Reader); c.row(row, &g) {
		g.LastRead = time.Unix(0, c.now)
		c.set(row, g)
	}
	return nil
}

package txn

import (
	"context"
	"crypto/sha256"
	"slices"

	"github.com/zdb/zdb/internal/codec"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/wire"
)

// Any writer can put anything into the table of shares and into the resident
// keys. So what a share holds rests on its charter, and who reads it on their
// terms, both of which the owner signs. The terms name the share's log, for which
// the owner signs one charter. That is not in them, since each commit would have to fetch it.
// In format 2 a charter or a grant counts only while the owner's manifest approves it.

var errSpoilt = fault.Corrupt.Errorf("a writer has changed a share from what its owner granted; `zdb share ls` says which, and what to do")

// charter returns what the owner signs.
func (sh *share) charter(database record.LogID) []byte {
	return codec.Append([]byte("zdb share charter\x00"), []any{database, sh.Log, sh.Spec, sh.Label, sh.Snapshot})
}

// authority returns nil if the share's policy is malformed.
func (sh *share) authority() *record.Authority {
	policy, err := record.Decode(sh.Policy)
	if err != nil {
		return nil
	}
	authority, err := record.Resume(sh.Log, policy)
	if err != nil {
		return nil
	}
	return authority
}

// chartered reports whether a share is what the owner made it, and has no other writers than its database.
func (s *snapshot) chartered(sh *share) bool {
	writers, own := s.head.Authority.Policy.Writers, sh.authority()
	if own == nil || !s.stands(sh.charter(s.head.Log), sh.Charter) {
		return false
	}
	return sh.frozen() || (!sh.Snapshot && slices.EqualFunc(writers, own.Policy.Writers, func(a, b record.Writer) bool { return a.Signer == b.Signer }))
}

// inStep reports whether the node would take the share's next record.
func (sh *share) inStep(listed *wire.GrantsReply) bool {
	own := sh.authority()
	return own != nil && slices.Contains(listed.Shares, wire.ShareHead{Log: sh.Log, Root: sh.frontier().Root(), Policy: own.Hash(), Trees: sh.Checkpoint})
}

// rangesOf returns where a share's later changes lie, by its charter and the resident keys.
func (db *DB) rangesOf(s *snapshot, sh *share) (ranges []Range, ok bool) {
	if ok = s.chartered(sh); !ok || sh.Snapshot || s.unreadable != nil {
		return nil, ok
	}
	ranges, _, err := db.slice(sh, s.tail.within(residentRange))
	return ranges, err == nil
}

// vet comes before anything goes into a share, and returns the ranges of each. It needs no network.
func (db *DB) vet(s *snapshot) ([][]Range, error) {
	switch {
	case len(s.shares) == 0:
		return nil, nil
	case s.unreadable != nil:
		return nil, s.unreadable
	case db.config.Sharer == nil:
		return nil, errNoSharer
	}
	if known := s.vetted.Load(); known != nil {
		return *known, nil
	}
	all := make([][]Range, len(s.shares))
	for i := range all {
		var ok bool
		if all[i], ok = db.rangesOf(s, &s.shares[i]); !ok {
			return nil, errSpoilt
		}
	}
	s.vetted.Store(&all)
	return all, nil
}

func rosterHash(roster []wire.Terms) [sha256.Size]byte {
	return sha256.Sum256(codec.Append([]byte("zdb share roster\x00"), roster))
}

// grantsOf verifies the node's list for one share. The hash shows that it is the
// writers' own, and the signatures that no writer has added to it.
func (s *snapshot) grantsOf(sh *share, listed *wire.GrantsReply) (grants []Grant, ok bool) {
	var roster []wire.Terms
	for _, g := range listed.Grants {
		if g.Terms.Share == sh.Log && s.onceGranted(&g.Terms) {
			if !s.granted(&g.Terms) {
				return nil, false
			}
			roster = append(roster, g.Terms)
			grants = append(grants, Grant{Granted: g, Spec: sh.Spec, Label: sh.Label, Snapshot: sh.Snapshot})
		}
	}
	return grants, len(grants) > 0 && rosterHash(roster) == sh.Roster && sh.inStep(listed)
}

func (s *snapshot) granted(t *wire.Terms) bool { return s.stands(t.Message(), t.Signature) }

// onceGranted also holds for terms that the owner has revoked.
func (s *snapshot) onceGranted(t *wire.Terms) bool {
	return s.granted(t) || s.head.Authority.Owner().Verify(t.Message(), t.Signature)
}

// sift returns the shares that pass every check, with their grants, and the terms on which the node serves any other.
func (db *DB) sift(s *snapshot, listed *wire.GrantsReply) (sound shareTable, grants []Grant, spoilt []wire.Terms) {
	for _, sh := range s.shares {
		_, holds := db.rangesOf(s, &sh)
		if own, ok := s.grantsOf(&sh, listed); ok && holds {
			sound, grants = append(sound, sh), append(grants, own...)
		}
	}
	for _, g := range listed.Grants {
		if sound.find(g.Terms.Share) == nil && s.onceGranted(&g.Terms) {
			spoilt = append(spoilt, g.Terms)
		}
	}
	return sound, grants, spoilt
}

// grants returns those of all shares, unless any is spoilt. Nothing tells a writer's lie from the node's.
func (db *DB) grants(s *snapshot, listed *wire.GrantsReply) ([]Grant, error) {
	const cause = "is not what its owner granted, so a writer has changed it or the node lies"
	switch sound, grants, spoilt := db.sift(s, listed); {
	case len(spoilt) > 0:
		return nil, fault.Corrupt.Errorf("the share for %q %s; the owner can end it with `zdb share revoke %s`", spoilt[0].Reader, cause, spoilt[0].ID())
	case len(sound) < len(s.shares):
		return nil, fault.Corrupt.Errorf("a share %s; the owner can end it with `zdb writer rm`, and then `zdb revert` to the version before that", cause)
	default:
		return grants, nil
	}
}

// salvageShares leaves a repair only the sound shares, each to be cut afresh
// under a new key pair, and returns the grants that end.
func (tx *Tx) salvageShares(ctx context.Context) ([]wire.Terms, error) {
	listed, err := tx.db.listShares(ctx)
	if err != nil {
		return nil, err
	}
	s := *tx.snapshot
	sound, grants, ended := tx.db.sift(&s, listed)
	s.shares = sound.withRosters(grants)
	for i := range s.shares {
		// The node keeps a snapshot's blocks though they are freed.
		sh := &s.shares[i]
		sh.Contour, sh.Ranges, sh.work.revised = nil, nil, !sh.Snapshot
	}
	tx.snapshot, tx.bulk.revised, tx.bulk.upload.repairs = &s, true, listed
	return ended, nil
}

func (t shareTable) withRosters(grants []Grant) shareTable {
	t = t.workable()
	for _, g := range grants {
		work := t.find(g.Terms.Share).work
		work.roster = append(work.roster, g.Terms)
	}
	return t
}

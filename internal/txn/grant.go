package txn

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"slices"
	"time"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/history"
	"github.com/zdb/zdb/internal/keyring"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/seal"
	"github.com/zdb/zdb/internal/wire"
	"github.com/zdb/zdb/sharing"
)

// A Grant is one reader's right to one share.
type Grant struct {
	wire.Granted
	Spec     Spec
	Label    string
	Snapshot bool
}

// Grant lets a reader read what g's spec says, from this commit on, and returns
// the terms. Of those it takes only the reader and the expiry from g.
//
// Readers of one spec use one live share. To grant it to one of them again
// changes only when their grant expires.
func (tx *Tx) Grant(ctx context.Context, g Grant) (wire.Terms, error) {
	if err := tx.reviseAsOwner(ctx); err != nil {
		return wire.Terms{}, err
	}
	s := tx.snapshot
	now, err := tx.expiryTime(ctx, s.shares)
	if err != nil {
		return wire.Terms{}, err
	}
	i := slices.IndexFunc(s.shares, func(sh share) bool { return !g.Snapshot && !sh.Snapshot && bytes.Equal(sh.Spec, g.Spec) })
	if i < 0 {
		sh, err := tx.newShare(g)
		if err != nil {
			return wire.Terms{}, err
		}
		i, s.shares = len(s.shares), append(s.shares, sh)
	}
	tx.endEarlierKeys(&g.Terms, i)
	sh, terms := &s.shares[i], g.Terms
	terms.Share, terms.From = sh.Log, sh.version()+1
	at, known := slices.BinarySearchFunc(sh.work.roster, terms, bySigner)
	if !known {
		sh.work.roster = slices.Insert(sh.work.roster, at, terms)
	} else if old := sh.work.roster[at]; !old.Expired(now) {
		terms.From = old.From
	}
	terms.Signature = tx.db.signer(tx.snapshot).Sign(terms.Message())
	sh.work.roster[at], sh.work.revised, sh.work.granted = terms, true, append(sh.work.granted, terms.Signer)
	return terms, nil
}

// endEarlierKeys ends a reader's grants to keys that they no longer have, which only a
// thief could use. Those on the share at index i are about to be made again.
func (tx *Tx) endEarlierKeys(reader *wire.Terms, i int) {
	for j, sh := range tx.snapshot.shares {
		sh.work.remove(func(t wire.Terms) bool {
			earlier := t.Reader == reader.Reader && t.Signer != reader.Signer
			if earlier && j != i {
				tx.db.config.Logger.Warn("it was for keys that the reader has replaced, and ends; add it again", "share", t.ID().String(), "reader", t.Reader)
			}
			return earlier
		})
	}
}

func bySigner(a, b wire.Terms) int { return bytes.Compare(a.Signer[:], b.Signer[:]) }

func (tx *Tx) newShare(g Grant) (share, error) {
	policy := sharePolicy(&tx.snapshot.head.Authority.Policy)
	if g.Snapshot {
		policy.Writers = policy.Writers[:1]
	}
	nonce := seal.NewKey() // A log's id is the hash of its first record.
	policy.Writers[0].Keys = nonce[:16]
	first := record.NewLog(record.Header{Time: tx.db.config.Now()}, policy, tx.db.signer(tx.snapshot))
	authority, err := record.Genesis(first)
	if err != nil {
		return share{}, err
	}
	sh := share{
		Log: authority.Log, Spec: g.Spec, Label: g.Label, Snapshot: g.Snapshot,
		shareHead: shareHead{Policy: first.Encoded, Frontier: history.Frontier{}.Append(first.Hash()).Encode(nil)},
		work:      &shareWork{genesis: first.Encoded},
	}
	sh.Charter = tx.db.signer(tx.snapshot).Sign(sh.charter(tx.db.config.Log))
	return sh, nil
}

// Revoke ends a grant. Should a writer have spoilt any share, that ends too.
func (db *DB) Revoke(ctx context.Context, id wire.GrantID) error {
	var found bool
	err := db.Bulk(ctx, func(tx *Tx) (err error) {
		found, err = tx.revoke(ctx, id)
		return err
	})
	if err == nil && !found {
		return noSuchGrant(id)
	}
	if errors.Is(err, ErrConflict) {
		return err
	}
	// The node refuses a record that frees the blocks which a spoilt table names.
	refused := errors.Is(err, fault.Corrupt) || errors.Is(err, fault.Failed) || errors.Is(err, fault.Invalid) || errors.Is(err, fault.Denied)
	if s := db.latest(); !refused || s.version == 0 || !db.mayRepair(s.snapshot) {
		return err
	}
	failure := db.repair(ctx, nil, &id, nil)
	if failure != nil && errors.Is(err, fault.ErrUnconfirmed) {
		return err // The first record may have ended the grant.
	}
	return failure
}

func (tx *Tx) revoke(ctx context.Context, id wire.GrantID) (found bool, err error) {
	tx.revoking = true
	if err := tx.reviseAsOwner(ctx); err != nil {
		return false, err
	}
	s := tx.snapshot
	for _, sh := range s.shares {
		if sh.work.remove(func(t wire.Terms) bool { return t.ID() == id }) {
			return true, nil
		}
	}
	// A writer may have left the grant out, to bring it back later. The commit's manifest ends that.
	// And a repair may have ended it along with a share whose readers the node hides.
	if len(s.head.Authority.Manifest.Contents().Approved) > len(s.approvals(s.shares)) || tx.bulk.upload.repairs != nil {
		return false, nil
	}
	return false, noSuchGrant(id)
}

func noSuchGrant(id wire.GrantID) error {
	return fault.NotFound.Errorf("this database has no share %s; list them with `zdb share ls`", id)
}

func (w *shareWork) remove(gone func(wire.Terms) bool) bool {
	count := len(w.roster)
	w.roster = slices.DeleteFunc(w.roster, gone)
	w.revised = w.revised || len(w.roster) < count
	return len(w.roster) < count
}

// MayShare fails unless the transaction is the owner's.
func (tx *Tx) MayShare() error {
	switch {
	case !tx.db.isOwner(tx.snapshot):
		return fault.Denied.Errorf("only the database's owner may share it, or revoke a share")
	case tx.snapshot.isOblivious():
		return fault.Invalid.Errorf("an oblivious database cannot be shared: a reader could not find its blocks, which move with every read")
	}
	return nil
}

func (tx *Tx) reviseAsOwner(ctx context.Context) error {
	if tx.err == nil && !tx.Writable() {
		tx.err = errReadOnly
	}
	if err := tx.MayShare(); err != nil || tx.err != nil {
		return cmp.Or(tx.err, err)
	}
	if tx.err = tx.spill(ctx); tx.err == nil {
		tx.err = tx.revise(ctx)
	}
	return tx.err
}

// revise gives a bulk transaction a table of its own, with the shares' rosters.
func (tx *Tx) revise(ctx context.Context) error {
	if tx.bulk.revised {
		return nil
	}
	listed, err := tx.db.listShares(ctx)
	if err != nil {
		return err
	}
	s := *tx.snapshot
	grants, err := tx.db.grants(&s, listed)
	if err != nil && listed.Head > s.version {
		return errRerun // The write lease was lost.
	}
	s.shares = s.shares.withRosters(grants)
	tx.snapshot, tx.bulk.revised = &s, true
	return err
}

func (db *DB) listShares(ctx context.Context) (*wire.GrantsReply, error) {
	return wire.Call(ctx, db.config.Conn, &wire.Grants{Log: db.config.Log})
}

// Grants lists who may read the database's shares. A grant that has expired is
// listed until the next commit.
func (db *DB) Grants(ctx context.Context) (grants []Grant, err error) {
	if db.grantee != nil {
		return nil, nil
	}
	const tries = 8
	for range tries {
		synced := db.startSync(ctx, false)
		listed, failed := db.listShares(ctx)
		if err := cmp.Or(synced(), failed); err != nil {
			return nil, err
		}
		s := db.latest()
		if grants, err = db.grants(s.snapshot, listed); err == nil || listed.Head == s.version {
			break
		}
	}
	return grants, err
}

// renewShares drops the grants that have expired, ends the shares that have no
// reader left, and gives a new key pair to each other one that needs it.
func (tx *Tx) renewShares(ctx context.Context) error {
	epoch, now := tx.snapshot.head.Authority.Policy.Epoch, tx.db.config.Now()
	due := func(sh share) bool { return sh.stale(epoch, now) || (sh.work != nil && sh.work.revised) }
	if !slices.ContainsFunc(tx.snapshot.shares, due) {
		return nil
	}
	if err := tx.revise(ctx); err != nil {
		return err
	}
	// Only the rosters show every expiry.
	now, err := tx.expiryTime(ctx, tx.snapshot.shares)
	if err != nil {
		return err
	}
	s, ended := *tx.snapshot, false
	s.shares = nil
	for _, sh := range tx.snapshot.shares {
		sh.work.remove(func(t wire.Terms) bool { return t.Expired(now) })
		if len(sh.work.roster) == 0 {
			tx.bulk.diff.Swap(sh.Contour, nil)
			ended = true
			continue
		}
		if due(sh) {
			if err := sh.renew(epoch); err != nil {
				return err
			}
		}
		s.shares = append(s.shares, sh)
	}
	if err := s.shares.checkLimits(); err != nil {
		return err
	}
	if tx.snapshot = &s; !ended {
		return nil
	}
	if err := tx.TidyShares(ctx); err != nil {
		return err
	}
	return tx.spill(ctx)
}

// checkLimits takes a table that has its rosters.
func (t shareTable) checkLimits() error {
	grants := 0
	for _, sh := range t {
		grants += len(sh.work.roster)
	}
	return wire.CheckShareLimits(len(t), t.live(), grants)
}

// TidyShares deletes what was kept for shares that have ended or are snapshots.
func (tx *Tx) TidyShares(ctx context.Context) error {
	if tx.db.config.Sharer == nil {
		return nil
	}
	var needed []Spec
	for _, sh := range tx.snapshot.shares {
		if !sh.frozen() {
			needed = append(needed, sh.Spec)
		}
	}
	return tx.db.config.Sharer.Tidy(ctx, tx, needed)
}

// renew starts a key pair with the share's next record. That record holds no
// earlier key, so the old and the new open nothing of each other.
func (sh *share) renew(epoch record.Epoch) error {
	sh.useSeed(sharing.Seed(seal.NewKey()))
	sh.Epoch, sh.LastKey, sh.Roster, sh.Expires = epoch, sharing.Key{}, rosterHash(sh.work.roster), time.Time{}
	secret := sh.key().Secret()
	for _, t := range sh.work.roster {
		if len(t.Keys.Sharing) != len(sharing.PublicKey{}) {
			return fault.Corrupt.Errorf("the public keys of %q are malformed", t.Reader)
		}
		grant, err := sh.key().Grant(sharing.PublicKey(t.Keys.Sharing), t.Expires)
		if err != nil {
			return err
		}
		next := wire.Grant{Signer: t.Signer, Key: grant.Key}
		if next.Letter, err = (&keyring.Contact{Keys: t.Keys}).Mail(letterPurpose(sh.Log, sh.version()+1), padLetter(secret, sh.Label)); err != nil {
			return err
		}
		if slices.Contains(sh.work.granted, t.Signer) {
			next.Terms = &t
		}
		if !t.Expires.IsZero() && (sh.Expires.IsZero() || t.Expires.Before(sh.Expires)) {
			sh.Expires = t.Expires
		}
		sh.work.grants = append(sh.work.grants, next)
	}
	return nil
}

func letterPurpose(share record.LogID, since Version) seal.Purpose {
	return seal.Purpose{Label: "share's secret", Context: binary.BigEndian.AppendUint64(share[:], uint64(since))}
}

// padLetter returns: secret(32) label zeros. The zeros hide the label's length.
func padLetter(secret sharing.Secret, label string) []byte {
	const labelSize = 256
	return slices.Concat(secret[:], []byte(label), make([]byte, max(labelSize-len(label), 0)))
}

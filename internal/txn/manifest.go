package txn

import (
	"context"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/wire"
)

// manifestFor returns the manifest that a draft must carry, or nil. Every policy of
// format 2 has one, and so has each of the owner's records that changes tags or grants.
func (db *DB) manifestFor(s *snapshot, d *draft) (*record.Manifest, error) {
	authority := s.head.Authority
	if max(authority.Format, d.header.Format) < record.Format2 {
		return nil, nil
	}
	contents, owner := authority.Manifest.Contents(), db.signer(s)
	switch {
	case d.manifest != nil:
		contents = *d.manifest
	case d.rostered && db.isOwner(s):
		contents.Approved = s.approvals(d.shares)
	case d.header.Kind != record.KindPolicy:
		return nil, nil
	}
	if d.header.Kind == record.KindPolicy {
		next, err := record.DecodePolicy(d.plaintext)
		if err != nil {
			return nil, err
		}
		owner = db.config.Identity.SignerFor(&next)
	}
	return authority.NewManifest(d.header, d.plaintext, contents, owner), nil
}

// approvals returns those of a table that has its rosters.
func (s *snapshot) approvals(table shareTable) (all []record.Approval) {
	for _, sh := range table {
		all = append(all, record.Approve(sh.charter(s.head.Log), sh.Charter))
		for _, terms := range sh.work.roster {
			all = append(all, terms.Approval())
		}
	}
	return all
}

// stands reports whether the owner has signed a message, and in format 2 has not taken it back.
func (s *snapshot) stands(message, signature []byte) bool {
	authority := s.head.Authority
	if authority.Format >= record.Format2 {
		return authority.Manifest.Approves(record.Approve(message, signature))
	}
	return authority.Owner().Verify(message, signature)
}

// ErrOldFormat is for a log that is behind its owner's keyring, which is upgraded last.
var ErrOldFormat = fault.Corrupt.Errorf("the node shows the database as it was before `zdb upgrade`: either it has gone back, " +
	"or a thief has upgraded only the keyring, and then `zdb upgrade` mends it")

// Format returns the format that the log has in the transaction's snapshot.
func (tx *Tx) Format() record.Format { return tx.snapshot.head.Authority.Format }

// Format returns the format of the log's latest records.
func (db *DB) Format(ctx context.Context) (record.Format, error) {
	if err := db.sync(ctx); err != nil {
		return 0, err
	}
	return db.latest().head.Authority.Format, nil
}

// Upgrade raises the log's format with a policy that is otherwise the same. A client that
// does not know the format cannot read that policy, and so stops. Its manifest has the
// tags and the grants as they are now.
func (db *DB) Upgrade(ctx context.Context, format record.Format) error {
	release, err := db.exclude(ctx)
	if err != nil {
		return err
	}
	defer release()
	return db.append(ctx, func(s state) (*draft, error) {
		if s.head.Authority.Format >= format {
			return nil, nil
		}
		if !db.isOwner(s.snapshot) {
			return nil, errNotOwner
		}
		d := &draft{header: record.Header{Kind: record.KindPolicy, Format: format}, plaintext: s.head.Authority.Policy.Encode()}
		return d, db.takeStock(ctx, s.snapshot, d)
	})
}

// takeStock gives the policy that leaves format 1 its manifest.
func (db *DB) takeStock(ctx context.Context, s *snapshot, d *draft) (err error) {
	kept, err := wire.Call(ctx, db.config.Conn, &wire.Kept{Log: db.config.Log})
	if err != nil {
		return err
	}
	if _, err := s.openTags(kept.Tags); err != nil {
		return err
	}
	if d.listed, err = db.listShares(ctx); err != nil {
		return err
	}
	grants, err := db.grants(s, d.listed)
	if err != nil {
		return err
	}
	d.manifest = &record.Contents{Tags: wire.HashTags(kept.Tags), Approved: s.approvals(s.shares.withRosters(grants))}
	return nil
}

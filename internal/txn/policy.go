package txn

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/zdb/zdb/btree"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/seal"
	"github.com/zdb/zdb/internal/wire"
)

var (
	errNotOwner  = fault.Denied.Errorf("only the database's owner may do this")
	errWriteOnce = fault.Denied.Errorf("the database is write-once, so its documents cannot be replaced or deleted")
)

// Policy returns the policy in force. The caller must not change it.
func (db *DB) Policy(ctx context.Context) (*record.Policy, error) {
	if err := db.sync(ctx); err != nil {
		return nil, err
	}
	return &db.latest().head.Authority.Policy, nil
}

// Amend appends the policy as change leaves a copy of it, given the database's
// keys. change runs again if another record gets in between.
func (db *DB) Amend(ctx context.Context, change func(*record.Policy, seal.Epochs) error) error {
	if db.grantee != nil {
		return errShareReadOnly
	}
	if err := db.sync(ctx); err != nil {
		return err
	}
	endTurn, err := db.takeTurn(ctx)
	if err != nil {
		return err
	}
	defer db.foldIfDue()
	defer endTurn()
	return db.append(ctx, func(s state) (*draft, error) {
		policy := s.head.Authority.Policy
		if !db.isOwner(s.snapshot) {
			return nil, errNotOwner
		}
		policy.Writers = slices.Clone(policy.Writers)
		if err := change(&policy, s.keys); err != nil {
			return nil, err
		}
		d := &draft{header: record.Header{Kind: record.KindPolicy}, plaintext: policy.Encode()}
		if s.head.Authority.Format < record.Format2 && policy.Writers[0].Signer != s.head.Authority.Owner() {
			return nil, ErrOldFormat
		}
		var err error
		if len(s.shares) > 0 {
			d.listed, err = db.listShares(ctx)
		}
		return d, err
	})
}

// Retain sets how long the node keeps history, and has it free what is older.
// With 0 it also rewrites the blocks that still hold deleted or replaced values.
func (db *DB) Retain(ctx context.Context, retention time.Duration) error {
	if db.grantee != nil {
		return errShareReadOnly
	}
	if retention < 0 {
		return fault.Invalid.Errorf("history cannot be kept for %s; give 0 or more", retention)
	}
	policy, err := db.Policy(ctx)
	switch {
	case err != nil:
		return err
	case policy.WriteOnce:
		return fault.Denied.Errorf("the database is write-once, so it keeps all its history")
	case !db.isOwner(db.latest().snapshot):
		return errNotOwner
	case policy.Retention != retention:
		err = db.Amend(ctx, func(p *record.Policy, _ seal.Epochs) error {
			p.Retention = retention
			return nil
		})
	}
	if err != nil {
		return err
	}
	if err := db.freeExpired(ctx, retention); err != nil {
		return fmt.Errorf("the retention is set, but not all that is older is freed yet, so set it again: %w", err)
	}
	return nil
}

func (db *DB) freeExpired(ctx context.Context, retention time.Duration) error {
	// Collecting first makes room for the purge in a full account.
	if err := db.Collect(ctx); err != nil || retention > 0 {
		return err
	}
	if err := db.purge(ctx); err != nil {
		return err
	}
	return db.Collect(ctx)
}

// Collect has the node free now what no retained version or reader needs.
func (db *DB) Collect(ctx context.Context) error {
	_, err := wire.Call(ctx, db.config.Conn, &wire.Collect{Position: db.inquire().Position})
	if err != nil || !db.latest().isOblivious() {
		return err
	}
	return db.collectStore(ctx)
}

func (tx *Tx) protects(key Key) bool {
	return tx.snapshot.head.Authority.Policy.WriteOnce && tx.db.config.Protected != nil && tx.db.config.Protected(key)
}

// checkWriteOnce refuses edits to keys that exist and are protected.
func (tx *Tx) checkWriteOnce(ctx context.Context, edits []btree.Edit) error {
	if !tx.snapshot.head.Authority.Policy.WriteOnce {
		return nil
	}
	for batch := range slices.Chunk(edits, 1024) {
		var exists bool
		if err := tx.Read(ctx, func(r *Reader) {
			exists = false
			for _, e := range batch {
				if tx.protects(e.Key) {
					_, found := r.Get(e.Key)
					exists = exists || found
				}
			}
		}); err != nil {
			return err
		} else if exists {
			return errWriteOnce
		}
	}
	return nil
}

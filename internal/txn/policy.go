package txn

import (
	"context"
	"time"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/wire"
)

// Retention returns how long the node keeps history.
func (db *DB) Retention(ctx context.Context) (time.Duration, error) {
	if err := db.sync(ctx); err != nil {
		return 0, err
	}
	return db.latest().head.Authority.Policy.Retention, nil
}

// Retain sets how long the node keeps history, and has it free what is older.
func (db *DB) Retain(ctx context.Context, retention time.Duration) error {
	if retention < 0 {
		return fault.Invalid.Errorf("history cannot be kept for %s; give 0 or more", retention)
	}
	if err := db.amend(ctx, func(p *record.Policy) { p.Retention = retention }); err != nil {
		return err
	}
	return db.Collect(ctx)
}

// Collect has the node free now what no retained version or reader needs.
func (db *DB) Collect(ctx context.Context) error {
	_, err := wire.Call(ctx, db.config.Conn, &wire.Collect{Position: db.inquire().Position})
	return err
}

func (db *DB) amend(ctx context.Context, change func(*record.Policy)) error {
	if err := db.sync(ctx); err != nil {
		return err
	}
	if err := db.takeTurn(ctx); err != nil {
		return err
	}
	defer db.endTurn()
	return db.append(ctx, func(s state) (*draft, error) {
		policy := s.head.Authority.Policy
		if policy.WriterIndex(db.config.Identity.PublicKey()) != 0 {
			return nil, fault.Denied.Errorf("only the database's owner may change its policy")
		}
		change(&policy)
		return &draft{header: record.Header{Kind: record.KindPolicy}, plaintext: policy.Encode()}, nil
	})
}

package zdb

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/zdb/zdb/internal/collection"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/keyring"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/share"
	"github.com/zdb/zdb/internal/txn"
)

// An UpgradePlan is what [DB.Upgrade] would change.
type UpgradePlan struct {
	// Format is the one that the account and its databases will have.
	Format int `json:"format"`
	// Account is set if the account itself has an earlier one. All its devices will need a zdb that knows Format.
	Account bool `json:"account"`
	// Databases are those of the account's own that have an earlier one, or indexes from one.
	Databases []DatabaseUpgrade `json:"databases"`
}

// A DatabaseUpgrade is one database's part of an [UpgradePlan].
type DatabaseUpgrade struct {
	Name string `json:"name"`
	// Writers are the other users who will need a zdb that knows the format.
	Writers []string `json:"writers"`
	// Readers and Tags are taken on the node's word one last time, so look them over.
	// The readers of shares need a newer zdb only if they hold an index in Rebuilt.
	Readers []string `json:"readers"`
	Tags    []Tag    `json:"tags"`
	// Rebuilt names the indexes and references that will look into arrays, know
	// lower() or get the new tokenizer.
	Rebuilt []string `json:"rebuilt,omitempty"`
	// Conflicts are the first 100 of the duplicates and dangling references that the
	// rebuilt ones would find, and ConflictCount counts them all. They must be mended first.
	Conflicts     []string `json:"conflicts,omitempty"`
	ConflictCount int64    `json:"conflict_count,omitempty"`
}

// Needed reports whether there is anything to upgrade.
func (p UpgradePlan) Needed() bool { return p.Account || len(p.Databases) > 0 }

// PlanUpgrade says what [DB.Upgrade] would change. It fails if the swarm does not serve the newest format yet.
func (db *DB) PlanUpgrade(ctx context.Context) (UpgradePlan, error) {
	if err := db.member.Refresh(ctx); err != nil {
		return UpgradePlan{}, err
	}
	plan := UpgradePlan{Format: int(record.Newest), Account: db.member.Keyring().Format < record.Newest, Databases: []DatabaseUpgrade{}}
	err := db.eachToUpgrade(ctx, func(m *keyring.Member, log *txn.DB) error {
		format, err := log.Format(ctx)
		if err != nil {
			return err
		}
		indexes, err := planIndexes(ctx, log)
		if err != nil || (format >= record.Newest && len(indexes.Rebuilt) == 0) {
			return err
		}
		part, err := planDatabase(ctx, m.Name, log)
		part.Rebuilt = indexes.Rebuilt
		part.Conflicts = indexes.Conflicts
		part.ConflictCount = indexes.ConflictCount
		plan.Databases = append(plan.Databases, part)
		return err
	})
	if err == nil && plan.Needed() {
		err = db.requireNewestFormat(ctx)
	}
	return plan, err
}

func planIndexes(ctx context.Context, log *txn.DB) (plan collection.UpgradePlan, err error) {
	shared, err := share.Holding(ctx, log)
	if err != nil {
		return plan, err
	}
	err = log.View(ctx, func(tx *txn.Tx) (err error) {
		plan, err = collection.PlanUpgrade(ctx, tx, shared)
		return err
	})
	return plan, err
}

// refuseConflicts keeps an upgrade from starting that could not end.
func refuseConflicts(ctx context.Context, name string, log *txn.DB) error {
	plan, err := planIndexes(ctx, log)
	if err != nil || plan.ConflictCount == 0 {
		return err
	}
	return fmt.Errorf("nothing was upgraded, since the indexes and references of %q would not hold in format %d; mend the documents or drop those, and try again; the first of %d: %w",
		name, record.Newest, plan.ConflictCount, plan.FirstConflict)
}

func upgradeDatabase(ctx context.Context, log *txn.DB) error {
	format, err := log.Format(ctx)
	if err == nil && format < record.Newest {
		err = log.Upgrade(ctx, record.Newest)
	}
	if err != nil {
		return err
	}
	// Only behind that fence do all writers derive the new entries.
	shared, err := share.Holding(ctx, log)
	if err != nil {
		return err
	}
	return collection.Upgrade(ctx, log, shared)
}

func planDatabase(ctx context.Context, name string, log *txn.DB) (DatabaseUpgrade, error) {
	part := DatabaseUpgrade{Name: name, Writers: []string{}, Readers: []string{}, Tags: []Tag{}}
	policy, err := log.Policy(ctx)
	if err != nil {
		return part, err
	}
	for _, w := range policy.Writers[1:] {
		part.Writers = append(part.Writers, w.User)
	}
	grants, err := log.Grants(ctx)
	if err != nil {
		return part, err
	}
	for _, g := range grants {
		part.Readers = append(part.Readers, g.Terms.Reader)
	}
	slices.Sort(part.Readers)
	part.Readers = slices.Compact(part.Readers)
	tags, err := log.Tags(ctx)
	for _, t := range tags {
		part.Tags = append(part.Tags, Tag{t.Name, Version(t.Version)})
	}
	return part, err
}

func (db *DB) requireNewestFormat(ctx context.Context) error {
	served, err := db.member.ServedFormat(ctx)
	if err == nil && served < record.Newest {
		return fault.Failed.Errorf("the swarm serves only format %d so far; have its operator upgrade and start all its pinning nodes", served)
	}
	return err
}

// Upgrade moves the account and the databases that it owns to the newest format. They
// keep their history, tags, writers and shares, and others read and write meanwhile. A
// zdb that does not know the format can no longer open them, and that cannot be undone.
// If Upgrade is stopped, the next call goes on from there.
//
// It rebuilds the indexes and references of format 1. If they would then find
// duplicates or dangling references, it fails with [ErrDuplicate] or [ErrReference]
// before it changes anything.
func (db *DB) Upgrade(ctx context.Context) error {
	for {
		if err := db.upgradeOnce(ctx); !errors.Is(err, keyring.ErrMoreDatabases) {
			return err
		}
	}
}

// upgradeOnce leaves the keyring for last, so that its format tells that of all its databases.
func (db *DB) upgradeOnce(ctx context.Context) error {
	if err := db.member.Refresh(ctx); err != nil {
		return err
	}
	if err := db.requireNewestFormat(ctx); err != nil {
		return err
	}
	if err := db.eachToUpgrade(ctx, func(m *keyring.Member, log *txn.DB) error { return refuseConflicts(ctx, m.Name, log) }); err != nil {
		return err
	}
	var upgraded []record.LogID
	if err := db.eachToUpgrade(ctx, func(m *keyring.Member, log *txn.DB) error {
		upgraded = append(upgraded, m.Log)
		return upgradeDatabase(ctx, log)
	}); err != nil {
		return err
	}
	if db.member.Keyring().Format >= record.Newest {
		return nil
	}
	return db.member.Upgrade(ctx, record.Newest, upgraded)
}

// eachToUpgrade is [DB.eachOwned], but also opens a database that is older than the keyring
// says. A thief may have upgraded only the keyring.
func (db *DB) eachToUpgrade(ctx context.Context, visit func(*keyring.Member, *txn.DB) error) error {
	for _, d := range db.member.Keyring().Databases {
		err := db.withOwned(ctx, d.Name, visit)
		if errors.Is(err, txn.ErrOldFormat) {
			err = db.withAnyFormat(ctx, d.Name, visit)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (db *DB) withAnyFormat(ctx context.Context, name string, visit func(*keyring.Member, *txn.DB) error) error {
	m, err := db.member.Member(ctx, name, "")
	if err != nil {
		return err
	}
	config := db.logConfig(m)
	config.LeastFormat = record.Format1
	log, err := txn.Open(config)
	if err != nil {
		return err
	}
	return errors.Join(visit(m, log), log.Close(ctx))
}

// Package share says what part of the key space a share of documents is, and
// what catalog its readers get.
//
// A database, a collection, and a range of ids or of a covering index are key
// ranges already. Any other condition, or a list of fields, first gets a hidden
// index of exactly those rows and fields.
package share

import (
	"context"
	"errors"
	"slices"

	"github.com/zdb/zdb/internal/catalog"
	"github.com/zdb/zdb/internal/codec"
	"github.com/zdb/zdb/internal/collection"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/query"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/txn"
	"github.com/zdb/zdb/internal/value"
	"github.com/zdb/zdb/internal/where"
	"github.com/zdb/zdb/internal/wire"
)

const (
	// maxRanges bounds a share's contours. A longer list of values gets a hidden index.
	maxRanges = 16
	maxSpec   = 8 << 10
)

// A Spec says what is shared.
type Spec struct {
	Collection string       // empty for the whole database
	Where      string       // empty for every document
	Fields     []value.Path // none for all
	// Format2 says that Where and Fields have today's meaning. Without it they have
	// that of format 1, for good, so that no upgrade makes a share hold more. It is
	// set only where the two differ, and is stored as the spec's first byte.
	Format2 bool `cbor:"-"`

	// At most one of these says where the documents are read from, if not from
	// their own range. An index is named by what it is: its number could one day
	// be another's.
	Covering string
	Hidden   bool
	// Follows has the references that the condition leads through, since its
	// meaning rests on them. With Where and Fields they define the hidden index.
	Follows []Followed `cbor:",omitempty"`
}

// Followed is what a condition takes from a reference.
type Followed struct {
	Path   value.Path
	Target string
}

func followed(def *catalog.Collection, paths []value.Path) (all []Followed) {
	for _, ref := range def.Followed(paths) {
		all = append(all, Followed{ref.Path, ref.Target})
	}
	return all
}

// SetWhere sets the condition, which may be nil.
func (s *Spec) SetWhere(e where.Expr) {
	if e != nil && len(where.Conjuncts(e)) > 0 {
		s.Where = e.String()
	}
}

func (s *Spec) encode() txn.Spec {
	format := record.Format1
	if s.Format2 {
		format = record.Format2
	}
	return codec.Append([]byte{byte(format)}, s)
}

var errMalformed = fault.Corrupt.Errorf("the definition of a share is malformed, or has a format that needs a newer zdb")

// Decode reads a stored spec.
func Decode(stored txn.Spec) (*Spec, error) {
	if len(stored) == 0 {
		return nil, errMalformed
	}
	format := record.Format(stored[0])
	s := &Spec{Format2: format == record.Format2}
	if (format != record.Format1 && format != record.Format2) || codec.Decode(stored[1:], s) != nil {
		return nil, errMalformed
	}
	return s, nil
}

// copy returns what the share's hidden index holds, if it has one.
func (s *Spec) copy() catalog.Copy {
	return catalog.Copy{Where: s.Where, Fields: s.Fields, Format2: s.Format2}
}

func (s *Spec) condition() (where.Expr, error) {
	c := s.copy()
	return c.Condition()
}

// choose settles where the documents are read from.
func (s *Spec) choose(def *catalog.Collection) error {
	s.Covering, s.Hidden, s.Follows = "", false, nil
	switch {
	case !def.Exists():
		return fault.NotFound.Errorf("there is no collection %q to share", def.Name)
	case def.Followed(s.Fields) != nil:
		return fault.Invalid.Errorf("a share can hold only fields of %q itself, not those of related documents", def.Name)
	case len(s.encode()) > maxSpec:
		return fault.Invalid.Errorf("a share's condition and fields are limited to %d bytes", maxSpec)
	}
	condition, err := s.condition()
	if err != nil {
		return err
	}
	for _, ix := range slices.Concat([]*catalog.Index{nil}, def.Indexes) {
		if len(s.Fields) > 0 || (ix != nil && (!ix.Covering || ix.Retired || related(def, ix))) {
			continue
		}
		if ranges, ok := query.KeyRanges(def, ix, condition); ok && len(ranges) <= maxRanges {
			if ix != nil {
				s.Covering = ix.String()
			}
			return nil
		}
	}
	s.Hidden, s.Follows = true, followed(def, where.Paths(condition))
	return nil
}

func related(def *catalog.Collection, ix *catalog.Index) bool {
	return def.Followed(ix.Fields.Paths()) != nil
}

// prepare chooses where s is read from, and returns the collection and the
// hidden index that it needs, if any.
func (s *Spec) prepare(ctx context.Context, tx *txn.Tx) (*collection.Collection, *catalog.Index, error) {
	if err := tx.MayShare(); err != nil || s.Collection == "" {
		return nil, nil, err
	}
	c, err := collection.Open(ctx, tx, s.Collection)
	if err == nil {
		err = s.choose(c.Collection)
	}
	if err != nil || !s.Hidden {
		return nil, nil, err
	}
	hidden, err := catalog.NewCopy(s.copy())
	return c, &hidden, err
}

// Add grants a reader what spec says. g has the reader, the expiry and whether
// it is a snapshot.
func Add(ctx context.Context, db *txn.DB, written Spec, g txn.Grant) (terms wire.Terms, err error) {
	spec, err := written.resolve(ctx, db, g)
	if err != nil {
		return terms, err
	}
	var hidden *catalog.Index
	if err := db.View(ctx, func(tx *txn.Tx) (err error) {
		_, hidden, err = spec.prepare(ctx, tx)
		return err
	}); err != nil {
		return terms, err
	}
	if hidden != nil {
		// Built here, it keeps other writers waiting only while it is stored.
		if err := collection.AddIndex(ctx, db, spec.Collection, *hidden); err != nil {
			return terms, err
		}
	}
	err = exclusively(ctx, db, func(tx *txn.Tx) error {
		c, hidden, err := spec.prepare(ctx, tx)
		if err == nil && hidden != nil {
			err = c.EnsureIndex(ctx, *hidden)
		}
		if err == nil {
			g.Spec, g.Label = spec.encode(), spec.Collection
			terms, err = tx.Grant(ctx, g)
		}
		return err
	})
	if (hidden != nil || spec.Hidden) && (g.Snapshot || err != nil) {
		// The outcome stands either way, and the next share that ends tidies up too.
		_ = exclusively(ctx, db, func(tx *txn.Tx) error { return tx.TidyShares(ctx) })
	}
	return terms, err
}

// Revoke ends a grant.
func Revoke(ctx context.Context, db *txn.DB, id wire.GrantID) error {
	return twice(func() error { return db.Revoke(ctx, id) })
}

func exclusively(ctx context.Context, db *txn.DB, work func(*txn.Tx) error) error {
	return twice(func() error { return db.Bulk(ctx, work) })
}

// twice outlasts one lost lease.
func twice(commit func() error) error {
	err := commit()
	if errors.Is(err, txn.ErrConflict) {
		err = commit()
	}
	return err
}

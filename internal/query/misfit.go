package query

import (
	"slices"

	"github.com/zdb/zdb/btree"
	"github.com/zdb/zdb/internal/txn"
	"github.com/zdb/zdb/internal/value"
	"github.com/zdb/zdb/internal/where"
)

// A query is refused if it holds a [where.Misfit] against a field that has
// times, unless that field also has a value which fits it.
// The time can turn up in a document that is examined, in an entry that
// is tested, or in the part of an index that the misfit made a scan pass over.

// checkDocument refuses a joined document that the condition cannot be tested on.
func (x *execution) checkDocument(doc value.Object) error {
	for _, crossing := range x.crossings {
		if err := crossing.Check(doc); err != nil {
			return err
		}
	}
	for i := len(x.misfits) - 1; i >= 0; i-- {
		m := &x.misfits[i]
		v := doc.At(m.Path)
		switch {
		case m.Fits(v):
			x.misfits = slices.Delete(x.misfits, i, i+1)
		case holds(v, isTime):
			if err := x.meetTime(i); err != nil {
				return err
			}
		}
	}
	return nil
}

func isTime(v value.Value) bool { return v.Kind() == value.KindTime }

// holds reports whether v passes a test, or a member of it at any depth does.
func holds(v value.Value, test func(value.Value) bool) bool {
	return test(v) || slices.ContainsFunc(v.Items(), func(item value.Value) bool { return holds(item, test) })
}

// checkPiece holds the misfits against one column of an entry.
func (x *execution) checkPiece(c column, piece []byte) error {
	tag := piece[0]
	if c.Descending {
		tag = ^tag
	}
	if timeTag, _ := value.KindKeys(value.KindTime); tag != timeTag {
		return nil
	}
	for i := len(x.misfits) - 1; i >= 0; i-- {
		if x.misfits[i].Path.Equal(c.Path) {
			if err := x.meetTime(i); err != nil {
				return err
			}
		}
	}
	return nil
}

// meetTime refuses a misfit whose field has a time, or else strikes it off.
func (x *execution) meetTime(i int) error {
	m := x.misfits[i]
	x.misfits = slices.Delete(x.misfits, i, i+1)
	fits, err := x.anyFits(m)
	if err == nil && !fits {
		err = m.Refusal()
	}
	return err
}

// anyFits reports whether any document has a value in the misfit's field that fits it.
func (x *execution) anyFits(m where.Misfit) (bool, error) {
	if m.Members {
		return x.AnyDocument(x.ctx, m.Path, func(doc value.Object) bool { return holds(doc.At(m.Path), m.Fits) })
	}
	n, err := Count(x.ctx, x.Tx, Query{From: x.From, Where: m.Fitting(), Limit: 1, quiet: true})
	return n > 0, err
}

// checkPassedOver looks for times beside the ranges that some scans have read.
// A padded query does not, since the reading would show that it found nothing.
func (x *execution) checkPassedOver(scans []*scan, found bool) error {
	for i := len(x.misfits) - 1; i >= 0 && x.Pad == 0; i-- {
		m := x.misfits[i]
		if found && !m.Garbled && x.condition.needsKind(m.Path, m.Value) {
			continue // what was found is of its kind
		}
		met, err := x.passedOverTimes(scans, m)
		if err == nil && met {
			err = x.meetTime(i)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// passedOverTimes fetches no leaf where the branches show values of the misfit's kind.
func (x *execution) passedOverTimes(scans []*scan, m where.Misfit) (met bool, err error) {
	var beside []narrowing
	for _, s := range scans {
		for _, n := range s.narrowings {
			if n.column.Path.Equal(m.Path) {
				beside = append(beside, n)
			}
		}
	}
	if len(beside) == 0 {
		return false, nil
	}
	err = x.Tx.Read(x.ctx, func(r *txn.Reader) {
		met = false
		for _, n := range beside {
			times := n.ofKind(value.KindTime)
			own := r.Estimate(n.ofKind(m.Value.Kind()))
			if r.Estimate(times).Most > 0 && (m.Garbled || own.Least == 0) {
				met = r.Count(times) > 0 || met
			}
		}
	})
	return met, err
}

// A narrowing is a column that a scan reads only some ranges of, behind the fixed columns before it.
type narrowing struct {
	column column
	head   btree.Key
}

func (n narrowing) ofKind(kind value.Kind) btree.Range {
	return keySet{ofKind(kind)}.under(n.head, n.column.Descending)[0]
}

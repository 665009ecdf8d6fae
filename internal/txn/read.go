package txn

import (
	"context"

	"github.com/zdb/zdb/btree"
)

// layers are what a transaction reads at one moment, the topmost first.
type layers struct {
	own          buffer
	tail         layer
	recent, main btree.Tree
}

func (tx *Tx) layers() layers {
	s, own := tx.visible()
	return layers{own: own, tail: s.tail, recent: s.trees.recent, main: s.trees.main}
}

// A Reader reads without waiting, inside [Tx.Read]. After a miss its results
// mean nothing.
type Reader struct {
	descent *btree.Descent
	layers  layers
	reads   *readSet
	fills   []fill

	oblivious bool
}

// Read runs fn until every block that it touches is at hand. The blocks that
// one run misses come in one round trip, so all its reads share their flights,
// and what is cached costs nothing. Only the last run counts: fn must do
// nothing but compute its results, and start them afresh each time.
func (tx *Tx) Read(ctx context.Context, fn func(*Reader)) error {
	return tx.read(ctx, fn, btree.Forest.Descend)
}

// ReadPadded is Read with requests whose sizes follow from the padding, not
// from what fn reads. See [btree.Forest.DescendPadded].
func (tx *Tx) ReadPadded(ctx context.Context, p btree.Padding, fn func(*Reader)) error {
	return tx.read(ctx, fn, func(f btree.Forest, ctx context.Context, read func(*btree.Descent)) error {
		l := tx.layers()
		return f.DescendPadded(ctx, []btree.Tree{l.recent, l.main}, p, read)
	})
}

func (tx *Tx) read(ctx context.Context, fn func(*Reader), descend func(btree.Forest, context.Context, func(*btree.Descent)) error) error {
	if err := tx.Flush(ctx); err != nil {
		return err
	}
	if tx.Writable() {
		tx.exclusion.beginCall()
		defer tx.exclusion.endCall()
	}
	r := Reader{layers: tx.layers(), reads: tx.readSet(), oblivious: tx.snapshot.isOblivious()}
	err := descend(tx.db.forest(tx.snapshot, (*txStore)(tx)), ctx, func(d *btree.Descent) {
		if r.descent, r.fills = d, r.fills[:0]; tx.err == nil {
			fn(&r)
		}
	})
	if tx.err != nil {
		return tx.err
	}
	if err != nil {
		err = tx.excuse(ctx, err)
		tx.noteFailedRead(ctx, err)
		return err
	}
	for _, f := range r.fills {
		f.apply()
	}
	return nil
}

// Misses returns how often this run has missed a block. A read that depends on
// another's result should be skipped if that one raised it.
func (r *Reader) Misses() int { return r.descent.Misses() }

// Get returns the value of key.
func (r *Reader) Get(key Key) (Value, bool) {
	r.reads.addKey(key)
	if e, found := r.layers.own.get(key); found {
		return e.Value, e.Weight != btree.Deleted
	}
	// In an oblivious database the node counts the blocks that are read. A get that
	// stopped at an upper layer would show it that the key was written lately.
	throughout := r.oblivious && !residentRange.Contains(key)
	e, found := r.layers.tail.get(key)
	// On a miss in the recent tree the main tree is asked too, in the same flight.
	for _, tree := range [...]btree.Tree{r.layers.recent, r.layers.main} {
		switch {
		case !found:
			e, found = r.descent.Get(tree, key)
		case throughout:
			r.descent.Get(tree, key)
		}
	}
	return e.Value, found && e.Weight != btree.Deleted
}

// Count returns the exact number of keys in a range, from its two contours.
func (r *Reader) Count(keys Range) int64 {
	r.reads.addRange(keys)
	return r.memoryWeight(keys) + r.descent.Count(r.layers.recent, keys) + r.descent.Count(r.layers.main, keys)
}

func (r *Reader) memoryWeight(keys Range) int64 {
	return r.layers.own.weight(keys) + r.layers.tail.within(keys).weight()
}

// Estimate bounds the number of keys in a range, and says how many sealed
// bytes reading it takes. It fetches no leaf. The commit does not depend on
// it, so it may choose between plans but never decide an answer.
func (r *Reader) Estimate(keys Range) Extent {
	recent, main := r.descent.Estimate(r.layers.recent, keys), r.descent.Estimate(r.layers.main, keys)
	exact := r.memoryWeight(keys)
	return Extent{Least: max(exact+recent.Least+main.Least, 0), Most: exact + recent.Most + main.Most, Bytes: recent.Bytes + main.Bytes}
}

// Get returns the value of one key.
func (tx *Tx) Get(ctx context.Context, key Key) (value Value, found bool, err error) {
	err = tx.Read(ctx, func(r *Reader) { value, found = r.Get(key) })
	return value, found, err
}

// Skip returns a range without its first n keys, or its last if reverse is
// set. It goes by counts, so its cost hardly grows with n.
func (tx *Tx) Skip(ctx context.Context, keys Range, n int64, reverse bool) (Range, error) {
	// The main tree proposes a key and all layers count up to it. The changes
	// above make that count differ a little, and the next round makes up for it.
	const near = 64
	for step := n; step > near; {
		var passed int64
		var rest Range
		if err := tx.Read(ctx, func(r *Reader) { passed, rest = r.leap(keys, step, reverse) }); err != nil {
			return Range{}, err
		}
		switch {
		case passed > n:
			step = int64(float64(step) * float64(n) / float64(passed) * 0.98)
		case rest.Empty():
			return rest, nil
		default:
			keys, n, step = rest, n-passed, n-passed
		}
	}
	c := tx.Cursor(keys, reverse)
	c.window.Entries = n
	for ; n > 0; n-- {
		e, ok, err := c.Next(ctx)
		if err != nil || !ok {
			return nothing, err
		}
		if reverse {
			keys.To = e.Key
		} else {
			keys.From = e.Key.Next()
		}
	}
	return keys, nil
}

// nothing is an empty range.
var nothing = Range{To: Key{}}

// leap passes step keys of the main tree. It returns how many keys of all
// layers that is, and the range that is left.
func (r *Reader) leap(keys Range, step int64, reverse bool) (passed int64, rest Range) {
	key, found := r.descent.KeyAt(r.layers.main, keys, step, reverse)
	behind, rest := keys, keys
	switch {
	case r.Misses() > 0:
		return 0, keys
	case !found:
		rest = nothing
	case reverse:
		behind.From, rest.To = key.Next(), key.Next()
	default:
		behind.To, rest.From = key, key
	}
	return r.Count(behind), rest
}

// Height returns how many round trips a read costs with nothing cached.
func (tx *Tx) Height() int {
	return max(tx.snapshot.trees.main.Height(), tx.snapshot.trees.recent.Height())
}

// Len returns the number of all keys.
func (tx *Tx) Len(ctx context.Context) (n int64, err error) {
	err = tx.Read(ctx, func(r *Reader) { n = r.Count(Range{}) })
	return n, err
}

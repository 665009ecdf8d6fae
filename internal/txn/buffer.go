package txn

import (
	ordered "github.com/tidwall/btree"
)

// A buffer holds a transaction's own writes in key order. The zero value is empty.
type buffer struct {
	entries *ordered.BTreeG[Entry]
	size    int
}

func (b *buffer) add(e Entry) {
	if b.entries == nil {
		b.entries = ordered.NewBTreeGOptions(func(a, b Entry) bool { return a.Key.Compare(b.Key) < 0 }, ordered.Options{NoLocks: true})
	}
	b.size += entrySize(e)
	earlier, replaced := b.entries.Set(e)
	if !replaced {
		return
	}
	b.size -= entrySize(earlier)
	var left bool
	if e.Weight, left = e.Weight.Over(earlier.Weight); left {
		b.entries.Set(e)
	} else {
		b.entries.Delete(e)
		b.size -= entrySize(e)
	}
}

func (b buffer) get(key Key) (Entry, bool) {
	if b.entries == nil {
		return Entry{}, false
	}
	return b.entries.Get(Entry{Key: key})
}

// frozen returns a copy that later writes do not change. It takes constant time.
func (b buffer) frozen() buffer {
	if b.entries != nil {
		b.entries = b.entries.Copy()
	}
	return b
}

func (b buffer) all() layer {
	if b.entries == nil {
		return nil
	}
	return b.entries.Items()
}

// each visits the entries of r in order, for as long as visit returns true.
func (b buffer) each(r Range, reverse bool, visit func(Entry) bool) {
	if b.entries == nil {
		return
	}
	inside := func(e Entry) bool { return r.Contains(e.Key) && visit(e) }
	switch {
	case !reverse:
		b.entries.Ascend(Entry{Key: r.From}, inside)
	case r.To == nil:
		b.entries.Reverse(inside)
	default:
		b.entries.Descend(Entry{Key: r.To}, func(e Entry) bool { return e.Key.Compare(r.To) == 0 || inside(e) })
	}
}

func (b buffer) weight(r Range) (sum int64) {
	b.each(r, false, func(e Entry) bool {
		sum += int64(e.Weight)
		return true
	})
	return sum
}

// scan is [btree.Descent.Scan] for a buffer.
func (b buffer) scan(r Range, reverse bool, limit int) (entries layer, rest Range, more bool) {
	rest = r
	b.each(r, reverse, func(e Entry) bool {
		switch more = len(entries) == limit; {
		case !more:
			entries = append(entries, e)
		case reverse:
			rest.To = entries[limit-1].Key
		default:
			rest.From = e.Key
		}
		return !more
	})
	return entries, rest, more
}

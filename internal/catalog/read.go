package catalog

import (
	"bytes"
	"slices"
	"sync"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/txn"
)

// A memo holds the definitions that were decoded last, by the first byte of
// their tag. Every operation reads one, and decoding it would be a third of a
// cached get. One is used only for the very bytes that it came from.
type memo [16]*Collection

var memos = sync.Pool{New: func() any { return new(memo) }}

// Read returns a collection's definition, which is empty if it does not exist.
// The caller may change it.
func Read(r *txn.Reader, name string) (*Collection, error) {
	c := New(name)
	stored, found := r.Get(c.Key())
	if !found {
		return c, nil
	}
	m := memos.Get().(*memo)
	defer memos.Put(m)
	known := &m[int(c.prefix[1])%len(m)]
	if *known == nil || !bytes.Equal((*known).stored, stored) {
		decoded, err := Decode(stored)
		if err != nil {
			return nil, err
		}
		*known = decoded
	}
	if other := (*known).Name; other != name {
		return nil, fault.Invalid.Errorf("the names %q and %q happen to have the same hash; choose another name", name, other)
	}
	c.copyFrom(*known)
	return c, nil
}

// copyFrom shares only the parts of indexes and references, which nobody changes.
func (c *Collection) copyFrom(other *Collection) {
	*c = *other
	c.Indexes, c.References, c.Referrers = slices.Clone(c.Indexes), slices.Clone(c.References), slices.Clone(c.Referrers)
	indexes := make([]Index, len(c.Indexes))
	for i, ix := range c.Indexes {
		indexes[i], c.Indexes[i] = *ix, &indexes[i]
	}
}

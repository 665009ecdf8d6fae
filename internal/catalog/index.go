package catalog

import (
	"bytes"
	"encoding/binary"
	"slices"

	"github.com/zdb/zdb/btree"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/value"
)

// Index is the definition of an index.
//
// An ordered index has one entry for each document in its [Whole] part, so its
// counts are counts of documents. A field that holds an array also gives an
// entry for each distinct member, in that field's [Members] part. The id at the
// end of a key runs in the direction of the last field.
type Index struct {
	Number uint64      `cbor:"1,keyasint"`
	Fields value.Terms `cbor:"2,keyasint"`
	// Unique lets no two documents agree on all the fields, unless one is null.
	Unique bool `cbor:"3,keyasint,omitempty"`
	// Covering puts a copy of the document in each entry of the whole part.
	Covering bool `cbor:"4,keyasint,omitempty"`
	// Text makes it a full-text index, which lays out its own keys under [Index.Prefix].
	Text *Text `cbor:"5,keyasint,omitempty"`
	// Copy makes it the hidden index of a share, which no query of its writers uses.
	Copy *Copy `cbor:"6,keyasint,omitempty"`

	prefix btree.Key
}

// Text holds the settings of a full-text index.
type Text struct {
	Language string `cbor:"1,keyasint"`
	// Tokenizer is the version of the rules that made the index's words.
	Tokenizer int `cbor:"2,keyasint"`
}

// Part is a range within an ordered index.
type Part byte

// Whole is the part that holds each field's value as it is.
const Whole Part = 0

// Members returns the part in which a member of the array in the given field
// stands in the array's place.
func Members(field int) Part { return Part(field + 1) }

func (ix *Index) place(c *Collection) {
	ix.prefix = slices.Clip(binary.AppendUvarint(c.prefix, ix.Number))
}

// Validate refuses a definition that makes no sense.
func (ix *Index) Validate() error {
	if ix.Copy != nil {
		return ix.Copy.prepare()
	}
	if len(ix.Fields) == 0 || len(ix.Fields) > MaxIndexFields {
		return fault.Invalid.Errorf("an index takes 1 to %d fields", MaxIndexFields)
	}
	if ix.Text != nil && (ix.Unique || ix.Covering) {
		return fault.Invalid.Errorf("a text index can be neither unique nor covering")
	}
	for i, f := range ix.Fields {
		switch {
		case len(f.Path) == 0:
			return fault.Invalid.Errorf("an index's field has no name")
		case f.Path.IsID() && ix.Text == nil:
			return fault.Invalid.Errorf("leave _id out: documents are kept in its order, and every index ends with it")
		case f.Descending && ix.Text != nil:
			return fault.Invalid.Errorf("the fields of a text index have no direction")
		case slices.ContainsFunc(ix.Fields[:i].Paths(), f.Path.Equal):
			return fault.Invalid.Errorf("the index names field %s twice", f.Path)
		}
	}
	return nil
}

func (ix *Index) String() string {
	if ix.Copy != nil {
		return ix.Copy.String()
	}
	if ix.Text != nil {
		return "text index on " + ix.Fields.String()
	}
	return "index on " + ix.Fields.String()
}

// Prefix returns what the key of every entry starts with.
func (ix *Index) Prefix() btree.Key { return ix.prefix }

// Range returns the range of the entries.
func (ix *Index) Range() btree.Range { return btree.Prefix(ix.prefix) }

// PartPrefix returns what the key of every entry in a part starts with.
func (ix *Index) PartPrefix(p Part) btree.Key { return slices.Clip(append(ix.prefix, byte(p))) }

// DescendingIDs reports whether entries with equal values are in descending order of id.
func (ix *Index) DescendingIDs() bool { return ix.Fields[len(ix.Fields)-1].Descending }

// AppendKey appends the key of an entry of an ordered index.
func (ix *Index) AppendKey(dst btree.Key, p Part, values []value.Value, id value.Value) btree.Key {
	return value.AppendOrdered(ix.AppendValues(dst, p, values), id, ix.DescendingIDs())
}

// AppendValues appends what the keys with these first values start with.
func (ix *Index) AppendValues(dst btree.Key, p Part, values []value.Value) btree.Key {
	dst = append(append(dst, ix.prefix...), byte(p))
	for i, v := range values {
		dst = value.AppendIndexKey(dst, v, ix.Fields[i].Descending)
	}
	return dst
}

// Split appends to dst the pieces of the key of an entry of an ordered index:
// one for each field, then the id's.
func (ix *Index) Split(dst [][]byte, key btree.Key) ([][]byte, error) {
	rest := key[min(len(key), len(ix.prefix)+1):]
	for _, f := range ix.Fields {
		n, err := value.IndexKeyLen(rest, f.Descending)
		if err != nil {
			return nil, err
		}
		dst, rest = append(dst, rest[:n]), rest[n:]
	}
	return append(dst, rest), nil
}

// ID returns the id in the key of an entry of an ordered index.
func (ix *Index) ID(key btree.Key) (value.Value, error) {
	pieces, err := ix.Split(make([][]byte, 0, MaxIndexFields+1), key)
	if err != nil {
		return value.Null, err
	}
	id := pieces[len(ix.Fields)]
	if ix.DescendingIDs() {
		id = bytes.Clone(id)
		value.Invert(id)
	}
	return value.DecodeID(id)
}

// UniquePrefix returns the start of key that no other entry may share, or nil
// if there is no such rule for this entry.
func (ix *Index) UniquePrefix(key btree.Key) (btree.Key, error) {
	if !ix.Unique || len(key) <= len(ix.prefix) || Part(key[len(ix.prefix)]) != Whole {
		return nil, nil
	}
	pieces, err := ix.Split(make([][]byte, 0, MaxIndexFields+1), key)
	if err != nil {
		return nil, err
	}
	for i, f := range ix.Fields {
		if bytes.Equal(pieces[i], value.AppendOrdered(make([]byte, 0, 1), value.Null, f.Descending)) {
			return nil, nil
		}
	}
	return key[:len(key)-len(pieces[len(ix.Fields)])], nil
}

// Find returns the index of the same kind and on the same fields as like, or nil.
func (c *Collection) Find(like *Index) *Index {
	return c.first(func(ix *Index) bool { return ix.String() == like.String() })
}

// IndexOn returns an ordered index whose first field is path, or nil.
func (c *Collection) IndexOn(path value.Path) *Index {
	return c.first(func(ix *Index) bool { return ix.Ordered() && ix.Fields[0].Path.Equal(path) })
}

// IndexOf returns the index that an entry's key belongs to, or nil.
func (c *Collection) IndexOf(key btree.Key) *Index {
	return c.first(func(ix *Index) bool { return bytes.HasPrefix(key, ix.prefix) })
}

func (c *Collection) first(fits func(*Index) bool) *Index {
	if i := slices.IndexFunc(c.Indexes, fits); i >= 0 {
		return c.Indexes[i]
	}
	return nil
}

// Ensure adds an index like want, unless one already does all that it asks. If
// an index on the same fields does less, it gives way to one that does both.
// The caller builds what was added and clears what was removed; either may be nil.
func (c *Collection) Ensure(want Index) (added, removed *Index, err error) {
	if err := want.Validate(); err != nil {
		return nil, nil, err
	}
	if old := c.Find(&want); old != nil {
		want.Unique, want.Covering = want.Unique || old.Unique, want.Covering || old.Covering
		if want.Unique == old.Unique && want.Covering == old.Covering && (want.Text == nil || *want.Text == *old.Text) {
			return nil, nil, nil
		}
		removed = old
		c.Remove(old)
	}
	if len(c.Indexes) >= MaxIndexes {
		return nil, nil, fault.Invalid.Errorf("a collection may have at most %d indexes; drop one first", MaxIndexes)
	}
	c.LastIndex++
	want.Number = c.LastIndex
	want.place(c)
	c.Indexes = append(c.Indexes, &want)
	return &want, removed, nil
}

// Remove takes an index out of the definition.
func (c *Collection) Remove(ix *Index) {
	c.Indexes = slices.DeleteFunc(c.Indexes, func(other *Index) bool { return other == ix })
}

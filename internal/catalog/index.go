package catalog

import (
	"bytes"
	"cmp"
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
//
// A document in which a field fans out is the exception. It has those entries
// for each combination of the fields' values, with no copy in a covering index,
// and one more in the [FannedOut] part. While that part is empty, the index
// counts and sorts as any other.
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
	// FirstNumber is the number that it had before an upgrade rebuilt it, or 0.
	FirstNumber uint64 `cbor:"7,keyasint,omitempty"`
	// Retired marks an index of format 1 that an upgrade has replaced, but that a live
	// share holds. Its successor would show that share more. No query of its writers uses it.
	Retired bool `cbor:"8,keyasint,omitempty"`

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

// FannedOut is the part that lists, by id, the documents in which a field fans out.
const FannedOut Part = 0xff

// Shadowed is the part that lists, by id, the documents with a column that is really
// called like a field, as lower(email). The index holds that column for them, so
// that it can be unique. Queries use the index only while this part is empty.
const Shadowed Part = 0xfe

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
		case f.Path.IsZero():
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

// Hidden reports whether the index is there only for a share.
func (ix *Index) Hidden() bool { return ix.Copy != nil || ix.Retired }

// Rank orders indexes by when their user added them.
func (ix *Index) Rank() uint64 { return cmp.Or(ix.FirstNumber, ix.Number) }

// IsFormat1 reports whether a program of format 1 derives the same keys. A text
// index has the version of its tokenizer besides.
func (ix *Index) IsFormat1() bool {
	if ix.Retired || (ix.Copy != nil && ix.Copy.Format2) {
		return false
	}
	return !slices.ContainsFunc(ix.Fields, func(f value.Term) bool { return !f.Path.IsFormat1() })
}

// MayFanOut reports whether a document can have several entries in the whole part.
func (ix *Index) MayFanOut() bool {
	return slices.ContainsFunc(ix.Fields, func(f value.Term) bool { return f.Path.MayFanOut() })
}

// MayBeShadowed reports whether a document can be in the [Shadowed] part.
func (ix *Index) MayBeShadowed() bool {
	return slices.ContainsFunc(ix.Fields, func(f value.Term) bool { return !f.Path.OnlyNames() })
}

// Outdated reports whether a field keeps a meaning from format 1 that its spelling has lost.
func (ix *Index) Outdated() bool {
	return !ix.Hidden() && slices.ContainsFunc(ix.Fields, func(f value.Term) bool { return f.Path.Outdated() })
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
	return c.first(func(ix *Index) bool { return ix.String() == like.String() && !ix.Retired })
}

// FindSpelt is Find for fields as a user wrote them. It also finds an index that
// took one of them for a column's name, as format 1 takes lower(email).
func (c *Collection) FindSpelt(like *Index) *Index {
	if ix := c.Find(like); ix != nil {
		return ix
	}
	return c.first(func(ix *Index) bool {
		return !ix.Hidden() && (ix.Text == nil) == (like.Text == nil) && slices.EqualFunc(ix.Fields, like.Fields, spelt)
	})
}

func spelt(stored, written value.Term) bool {
	return stored.Descending == written.Descending && stored.Path.WrittenAs(written.Path)
}

// IndexOn returns an ordered index whose first field is path, or nil.
func (c *Collection) IndexOn(path value.Path) *Index {
	return c.first(func(ix *Index) bool { return ix.Ordered() && !ix.Retired && ix.Fields[0].Path.Equal(path) })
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
		sameKind := want.Unique == old.Unique && want.Covering == old.Covering && (want.Text == nil || *want.Text == *old.Text)
		if sameKind && want.Outdated() == old.Outdated() {
			return nil, nil, nil
		}
		removed = old
		c.Remove(old)
	}
	// An upgrade must not fail on the limit, so a successor is let past it.
	if len(c.Indexes) >= MaxIndexes && want.FirstNumber == 0 {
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

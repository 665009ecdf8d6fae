// Package catalog defines collections, and lays them out in the key space:
//
//	00 tag                          the definition of a collection
//	01 tag 00 id                    a document
//	01 tag index part values id     an entry of an index
//
// A tag is the first bytes of a hash of the collection's name, so a document's
// key follows from its collection's name and its id alone. The
// index is a number, as a varint. Values and ids are [value.AppendKey]'s keys.
package catalog

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/fxamacker/cbor/v2"

	"github.com/zdb/zdb/btree"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/txn"
	"github.com/zdb/zdb/internal/value"
)

// Limits of a collection.
const (
	MaxNameBytes   = 255
	MaxIndexes     = 64
	MaxIndexFields = 8
)

// newestFormat is the version of a definition, and of the keys and documents
// under it. Format 2 adds the paths that format 1 cannot store.
const newestFormat = 2

const (
	definitionSpace = txn.ResidentPrefix
	collectionSpace = 0x01
	documentSection = 0x00
	tagSize         = 4
)

// Definitions returns the range that holds the definition of every collection.
func Definitions() btree.Range { return btree.Prefix(btree.Key{definitionSpace}) }

// Contents returns the range that holds every document and index entry.
func Contents() btree.Range { return btree.Prefix(btree.Key{collectionSpace}) }

// Collection is the definition of a collection.
type Collection struct {
	Name       string      `cbor:"1,keyasint"`
	Indexes    []*Index    `cbor:"2,keyasint,omitempty"` // in the order of their numbers
	LastIndex  uint64      `cbor:"3,keyasint,omitempty"` // a number is never used again
	References []Reference `cbor:"4,keyasint,omitempty"`
	// Referrers names the collections that have a reference to this one.
	Referrers []string `cbor:"5,keyasint,omitempty"`
	// Section is set only in what the reader of a share sees. It is the number
	// of the hidden or covering index that holds the documents.
	Section uint64 `cbor:"6,keyasint,omitempty"`

	prefix btree.Key
	stored btree.Value // nil if the collection does not exist
}

// New returns the definition of a collection that does not exist. It is enough
// to make and decode the keys of documents.
func New(name string) *Collection {
	hash := sha256.Sum256([]byte("zdb collection tag v1\x00" + name))
	return &Collection{Name: name, prefix: slices.Clip(append(btree.Key{collectionSpace}, hash[:tagSize]...))}
}

// ValidateName refuses what cannot name a collection.
func ValidateName(name string) error {
	if name == "" || len(name) > MaxNameBytes || !utf8.ValidString(name) || strings.ContainsFunc(name, unicode.IsControl) {
		return fault.Invalid.Errorf("a collection's name must be 1 to %d bytes of text without control characters, not %.40q", MaxNameBytes, name)
	}
	return nil
}

var errMalformed = fault.Corrupt.Errorf("the definition of a collection is malformed")

// Decode reads a stored definition.
func Decode(stored btree.Value) (*Collection, error) {
	if len(stored) == 0 {
		return nil, errMalformed
	}
	if stored[0] == 0 || stored[0] > newestFormat {
		return nil, fault.Failed.Errorf("a collection has format %d, and this program reads up to format %d; upgrade zdb", stored[0], newestFormat)
	}
	c := &Collection{stored: stored}
	if err := cbor.Unmarshal(stored[1:], c); err != nil {
		return nil, errMalformed
	}
	c.prefix = New(c.Name).prefix
	var last uint64
	for _, ix := range c.Indexes {
		if ix == nil || ix.Number <= last || ix.Number > c.LastIndex || ix.Validate() != nil {
			return nil, errMalformed
		}
		last = ix.Number
		ix.place(c)
	}
	for _, ref := range c.References {
		if ref.Path.IsZero() || !ref.Path.OnlyNames() || ref.OnDelete > Unset || c.IndexOn(ref.Path) == nil {
			return nil, errMalformed
		}
	}
	return c, nil
}

// Encode returns the stored form of the definition as it is now, and from then
// on takes the collection to exist.
func (c *Collection) Encode() (btree.Value, error) {
	body, err := cbor.Marshal(c)
	c.stored = append(btree.Value{c.format()}, body...)
	return c.stored, err
}

// format returns the oldest format that can hold the definition, so that older
// programs go on reading what they can. A reference has the path of its index.
func (c *Collection) format() byte {
	if slices.ContainsFunc(c.Indexes, func(ix *Index) bool { return !ix.IsFormat1() }) {
		return newestFormat
	}
	return 1
}

// Exists reports whether the definition is stored.
func (c *Collection) Exists() bool { return c.stored != nil }

// Same reports whether both definitions were read from the same bytes.
func (c *Collection) Same(other *Collection) bool { return bytes.Equal(c.stored, other.stored) }

// Key returns the key of the definition.
func (c *Collection) Key() btree.Key { return append(btree.Key{definitionSpace}, c.prefix[1:]...) }

// Range returns the range of the collection's documents and index entries.
func (c *Collection) Range() btree.Range { return btree.Prefix(c.prefix) }

// DocumentPrefix returns what the key of every document starts with.
func (c *Collection) DocumentPrefix() btree.Key {
	return slices.Clip(binary.AppendUvarint(c.prefix, c.Section))
}

// Documents returns the range of the documents.
func (c *Collection) Documents() btree.Range { return btree.Prefix(c.DocumentPrefix()) }

// Entries returns the range of the entries of all indexes.
func (c *Collection) Entries() btree.Range {
	return btree.Range{From: c.Documents().To, To: c.Range().To}
}

// DocumentKey returns the key of the document with this id.
func (c *Collection) DocumentKey(id value.Value) btree.Key {
	return c.AppendDocumentKey(make(btree.Key, 0, 24), id)
}

// AppendDocumentKey appends the key of the document with this id.
func (c *Collection) AppendDocumentKey(dst btree.Key, id value.Value) btree.Key {
	return value.AppendKey(binary.AppendUvarint(append(dst, c.prefix...), c.Section), id)
}

// DocumentID returns the id in a key that lies in [Collection.Documents].
func (c *Collection) DocumentID(key btree.Key) (value.Value, error) {
	if ix := c.Covered(); ix != nil {
		return ix.ID(key)
	}
	_, width := binary.Uvarint(key[min(len(key), len(c.prefix)):])
	return value.DecodeID(key[min(len(key), len(c.prefix)+max(width, 1)):])
}

// Document decodes an entry that lies in [Collection.Documents].
func (c *Collection) Document(key btree.Key, stored btree.Value) (value.Object, error) {
	id, err := c.DocumentID(key)
	if err != nil {
		return nil, err
	}
	return value.DecodeStored(id, stored)
}

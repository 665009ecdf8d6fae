package catalog

import "github.com/zdb/zdb/btree"

// IsDocument reports whether a key is that of a document, in any collection.
func IsDocument(key btree.Key) bool {
	if len(key) == 0 || key[0] != collectionSpace {
		return false
	}
	return len(key) > 1+tagSize && key[1+tagSize] == documentSection
}

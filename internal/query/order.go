package query

import (
	"bytes"
	"crypto/sha256"
	"encoding/base64"
	"slices"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/value"
)

var byID = value.Terms{{Path: value.IDPath}}

// totalOrder ends a sort with the id, and drops the terms that decide nothing.
func totalOrder(sort value.Terms, c *condition) (order value.Terms) {
	id := value.Term{Path: value.IDPath}
	for _, t := range sort {
		if id.Descending = t.Descending; t.Path.IsID() {
			break
		}
		if !c.fixes(t.Path) && !slices.ContainsFunc(order, func(earlier value.Term) bool { return decides(earlier, t) }) {
			order = append(order, t)
		}
	}
	return append(order, id)
}

// decides reports whether documents that tie on an earlier term tie on t too. A
// path that fans out gives another value in each direction.
func decides(earlier, t value.Term) bool {
	return earlier.Path.Equal(t.Path) && (earlier.Descending == t.Descending || !t.Path.MayFanOut())
}

// sortKey returns the bytes by which a row sorts. No value in it is cut short.
func sortKey(order value.Terms, doc value.Object) (key []byte) {
	for _, t := range order {
		key = value.AppendOrdered(key, doc.SortValue(t), t.Descending)
	}
	return key
}

// firstPiece returns the piece of a term that a sort key starts with. If an
// index would cut it, it returns the bytes that the index would keep.
func firstPiece(key []byte, t value.Term) (piece []byte, cut bool) {
	if t.Path.IsID() {
		return key[:min(len(key), maxIDKey)], false
	}
	if n, err := value.IndexKeyLen(key, t.Descending); err == nil && n <= value.CutAt {
		return key[:n], false
	}
	return key[:min(len(key), value.CutAt)], true
}

// Position is a place in the order of a query: a format, a digest of the order,
// and the sort key of a document, in base64. It is not sealed.
type Position string

const positionFormat = 1

func positionHeader(order value.Terms) []byte {
	digest := sha256.Sum256([]byte("zdb cursor v1\x00" + order.String()))
	return append([]byte{positionFormat}, digest[:5]...)
}

func newPosition(order value.Terms, key []byte) Position {
	return Position(base64.RawURLEncoding.EncodeToString(append(positionHeader(order), key...)))
}

// key returns the sort key, or nil for the empty position.
func (p Position) key(order value.Terms) ([]byte, error) {
	if p == "" {
		return nil, nil
	}
	raw, err := base64.RawURLEncoding.DecodeString(string(p))
	key, ok := bytes.CutPrefix(raw, positionHeader(order))
	if err != nil || !ok || len(key) == 0 {
		return nil, fault.Invalid.Errorf("this cursor does not come from a page of a query with the same condition and sort")
	}
	return key, nil
}

package zdb

import (
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"hash/crc32"
	"math"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/history"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/scan"
	"github.com/zdb/zdb/internal/txn"
)

const watchCursorFormat = 1

// A watchCursor is a place among one collection's changes. Its text is, in base64:
//
//	format log(8) collection(8) version handled root(16) crc32(4)
//
// It counts a commit's changes, and names no id, so it holds nothing of a document.
type watchCursor struct {
	source  watchSource
	version txn.Version
	// handled is how many changes of the version lie before it, or 0 if all do.
	handled uint64
	root    shortRoot
}

// A watchSource names a collection of a log by the starts of their hashes.
type watchSource struct{ log, collection [8]byte }

func sourceOf(log record.LogID, collection string) watchSource {
	name := sha256.Sum256(append(log[:], collection...))
	return watchSource{log: [8]byte(log[:]), collection: [8]byte(name[:])}
}

// A shortRoot is enough of a history's hash that no node can make up another history with it.
type shortRoot [16]byte

func shorten(root history.Hash) shortRoot { return shortRoot(root[:]) }

func (s watchSource) cursorAt(at txn.Position, handled uint64) watchCursor {
	return watchCursor{source: s, version: at.Version, handled: handled, root: shorten(at.Root)}
}

func (c watchCursor) isAt(at txn.Position) bool {
	return c.version == at.Version && c.root == shorten(at.Root)
}

func (c watchCursor) String() string {
	encoded := append(make([]byte, 0, 64), watchCursorFormat)
	encoded = append(encoded, c.source.log[:]...)
	encoded = append(encoded, c.source.collection[:]...)
	encoded = binary.AppendUvarint(encoded, uint64(c.version))
	encoded = binary.AppendUvarint(encoded, c.handled)
	encoded = append(encoded, c.root[:]...)
	encoded = binary.BigEndian.AppendUint32(encoded, crc32.ChecksumIEEE(encoded))
	return base64.RawURLEncoding.EncodeToString(encoded)
}

var errBadCursor = fault.Invalid.Errorf("that is not a cursor of a watch, or it is damaged or from a newer zdb; " +
	"give the whole \"cursor\" of the last event that was handled")

func parseWatchCursor(text string) (watchCursor, error) {
	encoded, err := base64.RawURLEncoding.DecodeString(text)
	if err != nil {
		return watchCursor{}, errBadCursor
	}
	var c watchCursor
	s := scan.New(encoded)
	s.Byte()
	s.Fill(c.source.log[:])
	s.Fill(c.source.collection[:])
	c.version = txn.Version(s.Uint(history.MaxSize))
	c.handled = s.Uint(math.MaxInt64)
	s.Fill(c.root[:])
	// The first version is a policy, and has no changes.
	noSuchPlace := c.version == 0 || (c.version == 1 && c.handled > 0)
	// Encoding it again checks the format and the sum.
	if s.Failed() || noSuchPlace || c.String() != text {
		return watchCursor{}, errBadCursor
	}
	return c, nil
}

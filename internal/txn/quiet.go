package txn

import (
	"context"
	"encoding/hex"
	"errors"
	"io"
	"os"
	"path/filepath"

	"github.com/zdb/zdb/internal/codec"
	"github.com/zdb/zdb/internal/durable"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/seal"
)

// A Quiet is a stretch of the log in which a follower on this device saw no change
// to its range. To follow from anywhere in it is the same as to follow from its
// end, which may be kept long after its start was pruned.
type Quiet struct{ From, To Position }

const maxQuietSize = 4096

var quietPurpose = seal.Purpose{Label: "quiet stretch"}

// quietFile returns where a range's last quiet stretch is kept, and the key that
// seals it. Neither shows the range. The reader of a share has no key, and keeps none.
func (db *DB) quietFile(keys Range) (path string, key seal.Key, ok bool) {
	s := db.latest()
	if db.config.QuietDir == "" || s.ofShare() {
		return "", seal.Key{}, false
	}
	key = s.keys.Records[0].Derive("quiet stretch", codec.Append(nil, keys))
	name := key.Derive("file name", nil)
	return filepath.Join(db.config.QuietDir, hex.EncodeToString(name[:16])), key, true
}

// RememberQuiet keeps a range's latest quiet stretch. If that fails, a later
// follower only has to start where it is told to.
func (db *DB) RememberQuiet(keys Range, q Quiet) {
	path, key, ok := db.quietFile(keys)
	if !ok {
		return
	}
	err := os.MkdirAll(db.config.QuietDir, 0o700)
	if err == nil {
		err = durable.WriteFile(path, key.Envelope(quietPurpose, codec.Append(nil, q)))
	}
	if err != nil {
		db.config.Logger.Warn("cannot note how far a watch has come", "error", err)
	}
}

// QuietAround returns the quiet stretch that a version lies in, if one was
// remembered in this history and can be followed from its end.
func (db *DB) QuietAround(ctx context.Context, keys Range, version Version) (q Quiet, found bool, _ error) {
	if err := db.reach(ctx, 1); err != nil {
		return Quiet{}, false, err
	}
	q, found = db.recallQuiet(keys)
	if !found || version < q.From.Version || version > q.To.Version {
		return Quiet{}, false, nil
	}
	end, err := db.PositionAt(ctx, q.To.Version)
	if errors.Is(err, fault.NotFound) {
		return Quiet{}, false, nil
	}
	return q, end == q.To, err
}

// recallQuiet takes a file that is missing or damaged for none.
func (db *DB) recallQuiet(keys Range) (q Quiet, found bool) {
	path, key, ok := db.quietFile(keys)
	if !ok {
		return Quiet{}, false
	}
	file, err := os.Open(path)
	if err != nil {
		return Quiet{}, false
	}
	sealed, err := io.ReadAll(io.LimitReader(file, maxQuietSize))
	if errors.Join(err, file.Close()) != nil {
		return Quiet{}, false
	}
	plaintext, err := key.OpenEnvelope(quietPurpose, sealed, maxQuietSize)
	if err != nil || codec.Decode(plaintext, &q) != nil {
		return Quiet{}, false
	}
	return q, true
}

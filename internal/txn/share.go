package txn

import (
	"context"
	"crypto/sha256"
	"slices"
	"sync"
	"time"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/codec"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/history"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/scan"
	"github.com/zdb/zdb/internal/seal"
	"github.com/zdb/zdb/internal/wire"
	"github.com/zdb/zdb/sharing"
)

// A Spec says what a share holds. Only a [Sharer] understands it.
type Spec []byte

// A Sharer knows what specs mean. Every writer of a shared database needs one.
type Sharer interface {
	// Slice returns what a share holds, given the resident keys: ranges that
	// ascend and do not overlap, and the resident keys that its readers see. If
	// it fails, so does the commit that would make these the resident keys.
	Slice(spec Spec, resident []Entry) ([]Range, []Entry, error)
	// Tidy deletes what was kept for shares alone, unless one of these needs it.
	Tidy(ctx context.Context, tx *Tx, needed []Spec) error
}

// A share is a second log. Its checkpoints are slices of the trees, and its
// deltas hold only the writes within them.
//
// This is all that a writer needs to append to it. It travels in the annexes
// of the database's records, so whoever is at the database's head is at the
// head of each share, and it lies in no range that could be shared or reverted.
type share struct {
	Log      record.LogID
	Spec     Spec
	Label    string // all that readers learn of the spec
	Snapshot bool
	Charter  []byte // the owner's signature on those four
	shareHead

	// Checkpoint is the share's last record with trees, and Base that record's base.
	Checkpoint, Base Version
	Ranges           []Range           // of the slices; a delta goes by those that [DB.vet] works out
	Outline          [sha256.Size]byte // of what the slices were cut from
	Contour          []blocks.ID       // the slices' own blocks

	Seed  sharing.Seed
	Epoch record.Epoch // the database's when Seed was chosen
	// The node keeps the grants, so that a commit does not grow with them.
	Roster  [sha256.Size]byte // their hash
	Expires time.Time         // when the first of them does, or zero

	key  func() *sharing.ShareKey
	work *shareWork // only in a table that is not yet appended
}

// shareHead is the part of a share that moves with each of its records.
type shareHead struct {
	Policy   record.Encoded
	Frontier []byte
	Written  Version     // the last delta
	LastKey  sharing.Key // of the last sealed record, or zero under a new key pair
}

// A shareTable lists a database's shares. Once in a snapshot it is immutable.
type shareTable []share

// An annex is what a record of the database says about its shares. One with
// trees has the whole table; any other, a step for each share that it reaches.
type annex struct {
	Table shareTable  `cbor:",omitempty"`
	Steps []shareStep `cbor:",omitempty"`
}

type shareStep struct {
	_      struct{} `cbor:",toarray"`
	Share  int
	Hash   history.Hash
	Key    sharing.Key    // of a delta
	Policy record.Encoded // or else
}

func (h *shareHead) frontier() history.Frontier { return history.ScanFrontier(scan.New(h.Frontier)) }

func (h *shareHead) version() Version { return Version(h.frontier().Size()) }

func (h *shareHead) advance(step shareStep) {
	h.Frontier = h.frontier().Append(step.Hash).Encode(nil)
	if step.Policy != nil {
		h.Policy = step.Policy
	} else {
		h.Written, h.LastKey = h.version(), step.Key
	}
}

func (sh *share) useSeed(seed sharing.Seed) {
	sh.Seed, sh.key = seed, sync.OnceValue(func() *sharing.ShareKey { return sharing.NewShareKey(seed) })
}

// stale reports whether someone who may no longer read knows the key pair: a
// reader whose grant has expired, or a writer of an earlier epoch.
func (sh *share) stale(epoch record.Epoch, now time.Time) bool {
	return (!sh.Expires.IsZero() && !now.Before(sh.Expires)) || (!sh.Snapshot && sh.Epoch != epoch)
}

func (s *snapshot) hasStaleShare(now time.Time) bool {
	epoch := s.head.Authority.Policy.Epoch
	return slices.ContainsFunc(s.shares, func(sh share) bool { return sh.stale(epoch, now) })
}

func (t shareTable) find(log record.LogID) *share {
	if i := slices.IndexFunc(t, func(sh share) bool { return sh.Log == log }); i >= 0 {
		return &t[i]
	}
	return nil
}

func (t shareTable) live() (count int) {
	for i := range t {
		if !t[i].Snapshot {
			count++
		}
	}
	return count
}

func annexPurpose(log record.LogID) seal.Purpose {
	return seal.Purpose{Label: "record's annex", Context: log[:]}
}

func (s *snapshot) sealAnnex(a annex) []byte {
	if len(a.Table)+len(a.Steps) == 0 {
		return nil
	}
	return s.keys.Records[s.head.Authority.Policy.Epoch].Envelope(annexPurpose(s.head.Log), codec.Append([]byte{payloadFormat}, a))
}

// followShares brings the table up to date with a verified run of records.
func (s *snapshot) followShares(records []*record.Record) error {
	start := 0
	for i, r := range records {
		if r.Kind.HasTrees() {
			start, s.shares = i, nil
		}
	}
	s.shares = slices.Clone(s.shares)
	for _, r := range records[start:] {
		if len(r.Annex) == 0 {
			continue
		}
		if int(r.Epoch) >= len(s.keys.Records) {
			return s.blame(r, errAnnex)
		}
		plaintext, err := s.keys.Records[r.Epoch].OpenEnvelope(annexPurpose(s.head.Log), r.Annex, maxPayload)
		if err == nil {
			s.shares, err = s.shares.with(plaintext, r.Kind)
		}
		if err != nil {
			return s.blame(r, err)
		}
		// A key pair dated ahead would not be renewed when its maker is removed.
		if slices.ContainsFunc(s.shares, func(sh share) bool { return sh.Epoch > r.Epoch }) {
			return s.blame(r, errAnnex)
		}
	}
	return nil
}

var errAnnex = fault.Corrupt.Errorf("a record's list of shares is malformed, or has a format that needs a newer zdb")

// with returns the table after an annex. It may change t.
func (t shareTable) with(plaintext []byte, kind record.Kind) (shareTable, error) {
	var a annex
	s := scanPayload(plaintext)
	if s.Failed() || codec.Decode(s.Bytes(s.Len()), &a) != nil || len(a.Table) > wire.MaxShares || (len(a.Table) > 0 && !kind.HasTrees()) {
		return nil, errAnnex
	}
	for i := range a.Table {
		if a.Table[:i].find(a.Table[i].Log) != nil {
			return nil, errAnnex
		}
		a.Table[i].useSeed(a.Table[i].Seed)
		t = a.Table
	}
	for _, step := range a.Steps {
		if step.Share < 0 || step.Share >= len(t) {
			return nil, errAnnex
		}
		t[step.Share].advance(step)
	}
	return t, nil
}

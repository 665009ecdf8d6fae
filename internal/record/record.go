// Package record encodes, signs and verifies the records of a log. Nodes and
// clients share it. It never opens a payload.
package record

import (
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"math"
	"time"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/history"
	"github.com/zdb/zdb/internal/scan"
)

// A Format says which rules a log follows. A policy record can raise it, and all
// later records then have the new one.
type Format uint8

// The formats.
const (
	Format1 Format = 1
	// Format2 adds the [Manifest], and lets the owner's key change.
	Format2 Format = 2
	Newest         = Format2
)

// MaxSize is the size in bytes of the largest encoded record.
const MaxSize = 1 << 20

// A LogID is the hash of a log's first record.
type LogID [sha256.Size]byte

func (id LogID) String() string { return hex.EncodeToString(id[:]) }

// A Version is a record's place in its log, counted from 1. It also names the
// state of the database after that record.
type Version uint64

// An Epoch numbers a database's keys, from 0.
type Epoch uint32

// Kind says what a record does.
type Kind uint8

// The kinds of record.
const (
	KindDelta      Kind = 1 // one commit's writes
	KindCheckpoint Kind = 2 // the trees as of Base; changes no content
	KindBulk       Kind = 3 // new trees with new content; its Base is the version before it
	KindPolicy     Kind = 4 // a [Policy]
	KindStore      Kind = 5 // the state of an oblivious database's store; changes no content
	KindTag        Kind = 6 // a tag is added or removed, which its [Manifest] shows; it has no payload
)

// HasTrees reports whether records of this kind hold the trees' roots.
func (k Kind) HasTrees() bool { return k == KindCheckpoint || k == KindBulk }

// HasLists reports whether records of this kind add and free blocks.
func (k Kind) HasLists() bool { return k.HasTrees() || k == KindStore }

// A Header is what the node reads of a record.
type Header struct {
	Format  Format // [Authority.Sign] raises it to the log's
	Kind    Kind
	Version Version
	History history.Hash // the root over all earlier records
	Epoch   Epoch
	Writer  int // an index into the writers of the policy in force
	Time    time.Time
	// Annex is sealed. It tells writers what the record does to the database's shares.
	Annex []byte
	// Manifest, if set, replaces the one in force. It needs format 2.
	Manifest *Manifest

	// These are set only where Kind.HasTrees, and the lists where Kind.HasLists.
	Base     Version     // the trees hold every write up to this version
	Previous Version     // the checkpoint or bulk record that this one follows, or 0
	Added    []ChunkHash // the lists of blocks that the trees gained
	Freed    []ChunkHash // and lost
}

// Encoded is a record as it is sent and stored:
//
//	format kind version history(32) epoch writer unix-ms length annex [length manifest]
//	[base previous] [count added(32)... count freed(32)...]
//	signature(64) payload
//
// Numbers are varints. The signature also covers what a verifier knows
// already and so is not sent: the log's id and the hashes of the policy and the
// manifest in force.
type Encoded []byte

// A Record is a decoded record. Its fields share the memory of Encoded.
type Record struct {
	Header
	Payload []byte
	Encoded Encoded

	headerSize  int
	payloadHash [sha256.Size]byte
}

func (h *Header) encode(dst []byte) []byte {
	dst = append(dst, byte(h.Format), byte(h.Kind))
	dst = binary.AppendUvarint(dst, uint64(h.Version))
	dst = append(dst, h.History[:]...)
	dst = binary.AppendUvarint(dst, uint64(h.Epoch))
	dst = binary.AppendUvarint(dst, uint64(h.Writer))
	dst = scan.AppendField(binary.AppendVarint(dst, h.Time.UnixMilli()), h.Annex)
	if h.Format >= Format2 {
		dst = scan.AppendField(dst, h.Manifest.Encoded())
	}
	if h.Kind.HasTrees() {
		dst = binary.AppendUvarint(dst, uint64(h.Base))
		dst = binary.AppendUvarint(dst, uint64(h.Previous))
	}
	if h.Kind.HasLists() {
		for _, list := range [][]ChunkHash{h.Added, h.Freed} {
			dst = binary.AppendUvarint(dst, uint64(len(list)))
			for _, hash := range list {
				dst = append(dst, hash[:]...)
			}
		}
	}
	return dst
}

// Decode parses a record without verifying it: see [Authority.Admit].
func Decode(encoded Encoded) (*Record, error) {
	if len(encoded) > MaxSize {
		return nil, fault.Corrupt.Errorf("a record of %d bytes is over the limit of %d", len(encoded), MaxSize)
	}
	s := scan.New(encoded)
	r := &Record{Encoded: encoded}
	r.Format = Format(s.Byte())
	if (r.Format < Format1 || r.Format > Newest) && !s.Failed() {
		return nil, fault.Corrupt.Errorf("a record has the unknown format %d: it is damaged, or needs a newer zdb", r.Format)
	}
	r.Kind = Kind(s.Byte())
	r.Version = scanVersion(s)
	s.Fill(r.History[:])
	r.Epoch = Epoch(s.Uint(math.MaxUint32))
	r.Writer = int(s.Uint(MaxWriters - 1))
	r.Time, r.Annex = time.UnixMilli(s.Int()), s.Field()
	if r.Format >= Format2 {
		var err error
		if r.Manifest, err = DecodeManifest(s.Field()); err != nil {
			return nil, err
		}
	}
	if r.Kind.HasTrees() {
		r.Base, r.Previous = scanVersion(s), scanVersion(s)
	}
	if r.Kind.HasLists() {
		r.Added, r.Freed = scanHashes(s), scanHashes(s)
	}
	r.headerSize = len(encoded) - s.Len()
	s.Bytes(ed25519.SignatureSize)
	r.Payload = s.Bytes(s.Len())
	if s.Failed() || !r.wellFormed() {
		return nil, fault.Corrupt.Errorf("a record is malformed")
	}
	r.payloadHash = sha256.Sum256(r.Payload)
	return r, nil
}

func (h *Header) wellFormed() bool {
	switch h.Kind {
	case KindDelta, KindStore:
		return h.Version > 0 && h.Manifest == nil
	case KindPolicy:
		return h.Version > 0 && (h.Manifest != nil) == (h.Format >= Format2 && h.Version > 1)
	case KindTag:
		return h.Version > 0 && h.Manifest != nil
	case KindCheckpoint:
		return h.Previous <= h.Base && h.Base < h.Version && h.Manifest == nil
	case KindBulk:
		return h.Previous <= h.Base && h.Base+1 == h.Version
	default:
		return false
	}
}

func scanVersion(s *scan.Scanner) Version { return Version(s.Uint(history.MaxSize)) }

func scanHashes(s *scan.Scanner) []ChunkHash {
	hashes := make([]ChunkHash, s.Count(len(ChunkHash{})))
	for i := range hashes {
		s.Fill(hashes[i][:])
	}
	return hashes
}

// Hash returns the record's leaf in the history tree.
func (r *Record) Hash() history.Hash {
	signed := r.Encoded[:r.headerSize+ed25519.SignatureSize]
	return tlog.RecordHash(append(append([]byte("zdb record\x00"), signed...), r.payloadHash[:]...))
}

func (r *Record) signature() []byte { return r.Encoded[r.headerSize:][:ed25519.SignatureSize] }

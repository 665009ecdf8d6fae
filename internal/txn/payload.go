package txn

import (
	"encoding/binary"
	"fmt"
	"math"

	"github.com/zdb/zdb/btree"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/scan"
	"github.com/zdb/zdb/internal/seal"
)

const (
	payloadFormat = 1
	// maxPayload bounds what a record's payload opens to.
	maxPayload = 2 << 20
)

// trees is the content of a checkpoint or a bulk record.
type trees struct {
	main, recent btree.Tree
	cursor       Key // where the next move from recent to main starts
	resident     layer
	resealed     resealing
	store        []byte // the head of an oblivious store that has these trees
}

// encode returns: format main-root recent-root cursor resealed-epoch resealed-from store resident
func (t trees) encode() []byte {
	dst := []byte{payloadFormat}
	for _, tree := range []btree.Tree{t.main, t.recent} {
		root, _ := tree.AppendBinary(nil) // It never fails.
		dst = scan.AppendField(dst, root)
	}
	dst = binary.AppendUvarint(scan.AppendField(dst, t.cursor), uint64(t.resealed.epoch))
	return t.resident.encode(scan.AppendField(scan.AppendField(dst, t.resealed.from), t.store))
}

func decodeTrees(plaintext []byte) (t trees, err error) {
	s := scanPayload(plaintext)
	main, recent := s.Field(), s.Field()
	t.cursor, t.resealed = s.Field(), resealing{record.Epoch(s.Uint(math.MaxUint32)), s.Field()}
	t.store, t.resident = s.Field(), scanLayer(s)
	if !s.Done() {
		return trees{}, errMalformed
	}
	if err := t.main.UnmarshalBinary(main); err != nil {
		return trees{}, err
	}
	t.recent.Favoured = true
	return t, t.recent.UnmarshalBinary(recent)
}

func encodeDelta(writes layer) []byte { return writes.encode([]byte{payloadFormat}) }

func decodeDelta(plaintext []byte) (layer, error) {
	s := scanPayload(plaintext)
	writes := scanLayer(s)
	if !s.Done() {
		return nil, errMalformed
	}
	return writes, nil
}

var errMalformed = fault.Corrupt.Errorf("its payload is malformed, or has a format that needs a newer zdb")

func scanPayload(plaintext []byte) *scan.Scanner {
	s := scan.New(plaintext)
	if s.Byte() != payloadFormat {
		s.Fail()
	}
	return s
}

func payloadPurpose(log record.LogID, kind record.Kind) seal.Purpose {
	return seal.Purpose{Label: "record payload", Context: append(log[:], byte(kind))}
}

func (s *snapshot) sealPayload(kind record.Kind, plaintext []byte) []byte {
	if kind == record.KindPolicy || kind == record.KindTag {
		return plaintext // The node enforces the one, and the other has none.
	}
	return s.keys.Records[s.head.Authority.Policy.Epoch].Envelope(payloadPurpose(s.head.Log, kind), plaintext)
}

func openPayload[T any](s *snapshot, r *record.Record, decode func([]byte) (T, error)) (content T, err error) {
	if s.ofShare() {
		return decode(r.Payload)
	}
	if int(r.Epoch) >= len(s.keys.Records) {
		return content, fault.Corrupt.Errorf("record %d is sealed under an unknown key epoch", r.Version)
	}
	plaintext, err := s.keys.Records[r.Epoch].OpenEnvelope(payloadPurpose(s.head.Log, r.Kind), r.Payload, maxPayload)
	if err == nil {
		content, err = decode(plaintext)
	}
	if err != nil {
		return content, fmt.Errorf("record %d: %w", r.Version, err)
	}
	return content, nil
}

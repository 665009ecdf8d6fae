package txn

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"

	"github.com/zdb/zdb/internal/chain"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/seal"
)

// A snapshot is the database at one version. Snapshots are immutable.
type snapshot struct {
	head    chain.Head
	keys    seal.Epochs
	version Version // 0 until the first sync; before the head's if it is of the past

	// unreadable is set once a writer has signed a record that makes no sense.
	// Then there is no content until trees are built without it, but the policy
	// and earlier versions still serve.
	unreadable error

	checkpoint Version // the record that trees came from
	trees      trees
	deltas     *delta         // those after the checkpoint's base, the last first
	tailBytes  int            // their sealed size
	stored     *record.Record // the last that may hold an oblivious store's state
	tail       layer          // the resident keys and the deltas, merged
	shares     shareTable
	// vetted caches [DB.vet] for as long as the shares, the policy and the resident keys stand.
	vetted *atomic.Pointer[[][]Range]
}

type delta struct {
	version Version
	writes  layer
	size    int  // sealed
	ofStore bool // it stands for a record of an oblivious store
	earlier *delta
}

// A mark is a link in the list of all that was written, which transactions walk
// to find conflicts. It points only forward, so marks live as long as the
// oldest transaction that needs them.
type mark struct {
	writes layer
	// opaque stands for writes that are not known: a bulk record's, or those of
	// records that were skipped.
	opaque bool
	next   atomic.Pointer[mark]
}

// state is a snapshot with its place in the list of marks.
type state struct {
	*snapshot
	mark *mark
}

// follow returns the snapshot after a verified run of records, and what they
// wrote. If they do not continue s, they must hold a whole snapshot.
func (s snapshot) follow(records []*record.Record) (*snapshot, *mark, error) {
	start, written := records[0].Version, &mark{}
	skipped := start != s.version+1
	if skipped {
		s.deltas, written.opaque = nil, true
	}
	var fresh []layer
	var checkpoint *record.Record
	for _, r := range records {
		if r.Kind == record.KindDelta {
			writes, err := openPayload(&s, r, decodeDelta)
			if err != nil {
				return nil, nil, s.blame(r, err)
			}
			s.push(delta{version: r.Version, writes: writes, size: len(r.Encoded)})
			fresh = append(fresh, writes)
		} else if r.Kind.HasTrees() {
			if (!skipped || checkpoint != nil) && r.Previous != s.checkpoint {
				return nil, nil, fault.Corrupt.Errorf("checkpoint %d does not follow checkpoint %d", r.Version, s.checkpoint)
			}
			checkpoint, s.checkpoint = r, r.Version
			written.opaque = written.opaque || r.Kind == record.KindBulk
		}
		if r.Kind != record.KindDelta && !r.Kind.HasTrees() {
			// The node counts these towards the tail too, and prunes them only after a fold.
			s.push(delta{version: r.Version, size: len(r.Encoded), ofStore: r.Kind == record.KindStore})
		}
		if r.Kind.HasLists() && s.isOblivious() {
			s.stored = r
		}
		s.version = r.Version
	}
	if skipped && (checkpoint == nil || checkpoint.Base+1 < start) {
		return nil, nil, fmt.Errorf("%w before version %d", errWithheld, start)
	}
	if err := s.followShares(records); err != nil {
		return nil, nil, err
	}
	written.writes = flatten(fresh)
	if len(s.shares) > 0 && (len(fresh) < len(records) || len(written.writes.within(residentRange)) > 0) {
		s.vetted = new(atomic.Pointer[[][]Range])
	}
	if checkpoint == nil {
		s.tail = written.writes.over(s.tail, ascending)
		return &s, written, nil
	}
	return &s, written, s.rebase(checkpoint)
}

var errWithheld = fault.Corrupt.Errorf("the node withholds records")

// blame says how to get past a record that a writer signed but nobody can read.
func (s *snapshot) blame(r *record.Record, cause error) error {
	step := fmt.Sprintf("its owner can mend the database with `zdb revert %d`", r.Version-1)
	if s.ofShare() || s.isOblivious() {
		step = "--at still reads the versions before it"
	}
	return blamed{fault.Corrupt.Errorf("%w; `zdb log` shows who wrote version %d, and %s", cause, r.Version, step)}
}

// blamed is damage that a writer has signed, and so no lie of the node's.
type blamed struct{ error }

func (b blamed) Unwrap() error { return b.error }

// advance is follow for the head of the log. The node cannot judge a payload, so
// a writer's garbage must not keep the owner from the history, or from removing them.
func (s snapshot) advance(records []*record.Record) (*snapshot, *mark, error) {
	if s.unreadable == nil {
		next, written, err := s.follow(records)
		if err == nil || errors.Is(err, errWithheld) {
			return next, written, err
		}
		s.unreadable = err
	}
	// What lies before the last trees is unknown to a new client, and so counts for nobody.
	for i, r := range slices.Backward(records) {
		if !r.Kind.HasTrees() {
			continue
		}
		if s.checkpoint = r.Version; r.Base+1 >= records[0].Version {
			next, _, err := snapshot{head: s.head, keys: s.keys}.follow(records[i-int(r.Version-r.Base-1):])
			if s.unreadable = err; err == nil {
				return next, &mark{opaque: true}, nil
			}
		}
		break
	}
	if s.followShares(records) != nil {
		s.shares = nil
	}
	s.version, s.vetted = records[len(records)-1].Version, nil
	return &s, &mark{opaque: true}, nil
}

func (s *snapshot) push(d delta) {
	d.earlier = s.deltas
	s.deltas, s.tailBytes = &d, s.tailBytes+d.size
}

func (s *snapshot) rebase(checkpoint *record.Record) (err error) {
	if s.trees, err = openPayload(s, checkpoint, decodeTrees); err != nil {
		return s.blame(checkpoint, err)
	}
	if s.trees.resealed.epoch > checkpoint.Epoch {
		s.trees.resealed = resealing{} // A thief or a writer would have a coming rekey skip its work.
	}
	var kept []delta
	for d := s.deltas; d != nil && d.version > checkpoint.Base; d = d.earlier {
		kept = append(kept, *d)
	}
	s.deltas, s.tailBytes = nil, 0
	layers := []layer{s.trees.resident}
	for _, d := range slices.Backward(kept) {
		s.push(d)
		layers = append(layers, d.writes)
	}
	s.tail = flatten(layers)
	return nil
}

// adopt moves s to a new head, and opens the keys that its policy holds for id.
func (s *snapshot) adopt(head chain.Head, id Identity) (err error) {
	known := s.head.Authority
	if s.head = head; head.Authority == known || id == nil {
		return nil
	}
	policy, earlier := &head.Authority.Policy, s.keys.Encode()
	if s.keys, err = id.OpenKeys(policy); err != nil {
		return lockedOut{err}
	} else if len(s.keys.Records) != int(policy.Epoch)+1 {
		return fault.Corrupt.Errorf("policy record %d lacks the keys of its epoch", head.Authority.Version)
	} else if !bytes.HasPrefix(s.keys.Encode(), earlier) {
		return fault.Corrupt.Errorf("policy record %d replaces keys that were in use", head.Authority.Version)
	}
	return nil
}

// lockedOut is a failure to open a policy's keys, which a newer keyring may mend.
type lockedOut struct{ error }

func (l lockedOut) Unwrap() error { return l.error }

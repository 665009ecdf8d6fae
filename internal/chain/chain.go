// Package chain follows a log without trusting the node that serves it. It
// accepts only records that a writer signed, in a history that extends all
// that this device has seen.
package chain

import (
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/history"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/wire"
)

// A Head is the verified end of a log. Heads are immutable.
type Head struct {
	Log record.LogID
	// Authority is nil for a head that is only remembered from an earlier run.
	Authority *record.Authority

	frontier history.Frontier
	policy   record.Version // of the last record that changed the policy or the manifest
}

// Version returns the version of the last record.
func (h Head) Version() record.Version { return record.Version(h.frontier.Size()) }

// Root returns the hash of the whole history.
func (h Head) Root() history.Hash { return h.frontier.Root() }

// RootAfter returns the hash that the history has if r comes next.
func (h Head) RootAfter(r *record.Record) history.Hash { return h.frontier.Append(r.Hash()).Root() }

// Position says what the holder of this head knows.
func (h Head) Position() wire.Position {
	p := wire.Position{Log: h.Log, Seen: h.Version()}
	if h.Authority != nil {
		p.Have, p.Policy = p.Seen, h.policy
	}
	return p
}

// A Step leads from one head to a later one.
type Step struct {
	Head    Head
	Records []*record.Record // they end at Head, but may start before or after the old one
	Before  history.Frontier // the history up to Records
	// Successor is the hash of the record right after the old head, if that had an authority.
	Successor history.Hash
}

// Advance verifies a node's answer to h's position. It skips the signature of
// the record whose hash is own, which the caller made.
func (h Head) Advance(m *wire.Missed, own history.Hash) (Step, error) {
	if m.Head < h.Version() {
		return Step{}, RolledBack(m.Head, h.Version())
	}
	if len(m.Records) == 0 {
		if h.Authority == nil || m.Head != h.Version() {
			return Step{}, fault.Corrupt.Errorf("the node withholds the records up to version %d", m.Head)
		}
		return Step{Head: h}, h.Confirm(m.Root)
	}
	records, err := decodeAll(m.Records)
	if err != nil {
		return Step{}, err
	}
	next, before := h, records[0].Version-1
	if err := next.admitPolicies(m.Policies, before); err != nil {
		return Step{}, err
	}
	if err := next.admitManifest(m.Manifest, before); err != nil {
		return Step{}, err
	}
	if h.Authority == nil && before < h.Version() {
		next.frontier = history.Frontier{}
	}
	if next.frontier, err = next.frontier.Extend(uint64(before), m.Bridge); err != nil {
		return Step{}, err
	}
	start := next.frontier
	for _, r := range records {
		hash := r.Hash()
		if hash != own || r.Kind == record.KindPolicy || r.Manifest != nil {
			if err := next.admit(r); err != nil {
				return Step{}, err
			}
		}
		if r.Version != next.Version()+1 || r.History != next.Root() {
			return Step{}, forked(h.Version())
		}
		if next.frontier = next.frontier.Append(hash); next.Version() == h.Version() && next.Root() != h.Root() {
			return Step{}, forked(h.Version())
		}
	}
	if next.Version() != m.Head || next.policy < h.policy {
		return Step{}, fault.Corrupt.Errorf("the node withholds records before version %d", m.Head)
	}
	step := Step{Head: next, Records: records, Before: start, Successor: records[0].Hash()}
	if len(m.Bridge) > 0 {
		step.Successor = m.Bridge[0]
	}
	return step, nil
}

// Confirm checks the root that a node reports for h's version.
func (h Head) Confirm(root history.Hash) error {
	if root != h.Root() {
		return forked(h.Version())
	}
	return nil
}

func (h *Head) admitPolicies(encoded []record.Encoded, before record.Version) error {
	policies, err := decodeAll(encoded)
	if err != nil {
		return err
	}
	for _, r := range policies {
		if r.Kind != record.KindPolicy || r.Version > before {
			return fault.Corrupt.Errorf("the node passes record %d off as an earlier policy", r.Version)
		}
		if err := h.admit(r); err != nil {
			return err
		}
	}
	return nil
}

func (h *Head) admitManifest(encoded []byte, before record.Version) error {
	manifest, err := record.DecodeManifest(encoded)
	if manifest == nil {
		return err
	}
	if h.Authority == nil || manifest.Version > before {
		return fault.Corrupt.Errorf("the node passes the list of tags and grants at version %d off as an earlier one", manifest.Version)
	}
	if h.Authority, err = h.Authority.AdmitManifest(manifest); err != nil {
		return err
	}
	h.policy = manifest.Version
	return nil
}

func (h *Head) admit(r *record.Record) (err error) {
	if h.Authority != nil {
		h.Authority, err = h.Authority.Admit(r)
	} else if h.Authority, err = record.Genesis(r); err == nil && h.Authority.Log != h.Log {
		err = fault.Corrupt.Errorf("the node answered with another database's log")
	}
	if err == nil {
		h.policy = h.Authority.Latest()
	}
	return err
}

// Past verifies that a run of earlier records lies in h's history.
func (h Head) Past(reply *wire.PastReply) ([]*record.Record, error) {
	records, err := decodeAll(reply.Records)
	if err != nil {
		return nil, err
	}
	if len(records) == 0 {
		return nil, fault.Corrupt.Errorf("the node withholds past records")
	}
	frontier, err := history.Frontier{}.Extend(uint64(records[0].Version-1), reply.Before)
	if err != nil {
		return nil, err
	}
	for _, r := range records {
		if frontier = frontier.Append(r.Hash()); uint64(r.Version) != frontier.Size() {
			return nil, forked(h.Version())
		}
	}
	if frontier, err = frontier.Extend(h.frontier.Size(), reply.After); err != nil {
		return nil, err
	}
	return records, h.Confirm(frontier.Root())
}

func decodeAll(encoded []record.Encoded) (records []*record.Record, err error) {
	records = make([]*record.Record, len(encoded))
	for i, e := range encoded {
		if records[i], err = record.Decode(e); err != nil {
			return nil, err
		}
	}
	return records, nil
}

// RolledBack returns the error for a node that is behind its client.
func RolledBack(node, seen record.Version) error {
	return fault.Corrupt.Errorf("rollback: the node is at version %d, but this device has seen version %d; %s", node, seen, fault.AfterRollback)
}

func forked(seen record.Version) error {
	if seen == 0 {
		return fault.Corrupt.Errorf("the node's records do not form one history: it reordered or dropped some")
	}
	return fault.Corrupt.Errorf("rollback or fork: the node's history does not extend version %d, which this device has seen; %s", seen, fault.AfterRollback)
}

package txn

import (
	"bytes"
	"slices"
	"time"

	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/seal"
	"github.com/zdb/zdb/internal/wire"
	"github.com/zdb/zdb/sharing"
)

// mirroredBytes bounds the copies of one delta in all shares together.
const mirroredBytes = 2 << 20

// sharesNeedBulk reports whether writes cannot go in a delta, because shares
// need new key pairs first, or because they could change what a share holds.
func (s *snapshot) sharesNeedBulk(now time.Time, writes func() layer) bool {
	if len(s.shares) == 0 {
		return false
	}
	return s.hasStaleShare(now) || (s.shares.live() > 0 && len(writes().within(residentRange)) > 0)
}

// mirror makes the shares' records that go with d, and sets d's annex.
func (db *DB) mirror(s *snapshot, d *draft, req *wire.Append) (err error) {
	d.header.Annex = nil
	if d.header.Kind == record.KindTag || (len(s.shares)+len(d.shares) == 0 && d.listed == nil) {
		return nil
	}
	m := mirror{snapshot: s, signer: db.signer(s), time: d.header.Time, listed: d.listed}
	if d.listed == nil && d.header.Kind != record.KindPolicy {
		if m.ranges, err = db.vet(s); err != nil {
			return err
		}
	}
	switch d.header.Kind {
	case record.KindDelta:
		err = m.delta(d.plaintext)
	case record.KindPolicy:
		err = m.policy(d.plaintext, db.config.Identity)
	default:
		err = m.slices(d.header.Kind, d.shares)
		if len(m.annex.Table) > 0 {
			req.Gates = s.keys.Gates
		}
	}
	d.header.Annex, req.Shares = s.sealAnnex(m.annex), m.changes
	return err
}

// A mirror is the shares' side of one record.
type mirror struct {
	*snapshot
	signer record.Signer
	time   time.Time
	ranges [][]Range         // of each share
	listed *wire.GrantsReply // as in a draft

	annex   annex
	changes []wire.ShareChange
}

func (m *mirror) delta(plaintext []byte) error {
	writes, err := decodeDelta(plaintext)
	if err != nil {
		return err
	}
	if m.sharesNeedBulk(m.time, func() layer { return writes }) {
		return errRerun
	}
	for i := range m.shares {
		sh := &m.shares[i]
		var inside layer
		for _, r := range m.ranges[i] {
			inside = append(inside, writes.within(r)...)
		}
		if len(inside) == 0 {
			continue
		}
		r, key, err := m.sealed(sh, record.Header{Kind: record.KindDelta}, encodeDelta(inside))
		if err != nil {
			return err
		}
		m.step(shareStep{Share: i, Key: key}, r)
	}
	return nil
}

func (m *mirror) step(step shareStep, r *record.Record) {
	step.Hash = r.Hash()
	m.annex.Steps = append(m.annex.Steps, step)
	m.changes = append(m.changes, wire.ShareChange{Log: m.shares[step.Share].Log, Record: r.Encoded})
}

// sharePolicy is a database's policy without its keys and its writers' names.
func sharePolicy(of *record.Policy) record.Policy {
	p := record.Policy{Retention: of.Retention}
	for _, w := range of.Writers {
		p.Writers = append(p.Writers, record.Writer{Signer: w.Signer})
	}
	return p
}

// policy tells readers, in the same commit, whose signatures count from now on.
// It passes a spoilt share by, or a writer could prevent their own removal.
//
// A share stays at format 1, so that its readers need no newer zdb, until its owner's
// key changes. Then a snapshot gets a policy too.
func (m *mirror) policy(plaintext []byte, identity Identity) error {
	next, err := record.DecodePolicy(plaintext)
	if err != nil {
		return err
	}
	owner := identity.SignerFor(&next)
	for i := range m.shares {
		sh := &m.shares[i]
		if !m.chartered(sh) || !sh.inStep(m.listed) {
			continue
		}
		own := sh.authority()
		after := sharePolicy(&next)
		if sh.Snapshot {
			after = own.Policy
			after.Writers = []record.Writer{{Signer: owner.PublicKey()}}
		}
		sameOwner := own.Owner() == owner.PublicKey()
		if before := sharePolicy(&own.Policy); sameOwner && bytes.Equal(before.Encode(), after.Encode()) {
			continue
		}
		h := m.header(sh, record.Header{Kind: record.KindPolicy})
		if !sameOwner || own.Format >= record.Format2 {
			h.Format = record.Format2
			h.Manifest = own.NewManifest(h, after.Encode(), m.readers(sh), owner)
		}
		if own.Owner() == m.signer.PublicKey() {
			r := own.Sign(h, after.Encode(), m.signer)
			m.step(shareStep{Share: i, Policy: r.Encoded}, r)
		}
	}
	return nil
}

// readers returns the contents of a share's manifest. By that its readers know that
// the owner stands by terms which an earlier key has signed.
func (m *mirror) readers(sh *share) (contents record.Contents) {
	for _, g := range m.listed.Grants {
		if g.Terms.Share == sh.Log && m.granted(&g.Terms) {
			contents.Approved = append(contents.Approved, g.Terms.Approval())
		}
	}
	return contents
}

func (m *mirror) slices(kind record.Kind, table shareTable) error {
	endUnlessKept := func(log record.LogID) {
		if table.find(log) == nil {
			m.changes = append(m.changes, wire.ShareChange{Log: log})
		}
	}
	if m.listed != nil {
		for _, head := range m.listed.Shares {
			endUnlessKept(head.Log)
		}
	} else {
		for _, sh := range m.shares {
			endUnlessKept(sh.Log)
		}
	}
	for _, sh := range table {
		work := sh.work
		if kind == record.KindCheckpoint {
			sh.shareHead = m.shares.find(sh.Log).shareHead // Deltas have come since the fold began.
		}
		if work != nil && work.trees != nil {
			r, key, err := m.sealed(&sh, record.Header{Kind: kind, Base: sh.Base, Previous: sh.Checkpoint}, work.trees.encode())
			if err != nil {
				return err
			}
			sh.Frontier, sh.LastKey, sh.Checkpoint = sh.frontier().Append(r.Hash()).Encode(nil), key, r.Version
			m.changes = append(m.changes, wire.ShareChange{Log: sh.Log, Genesis: work.genesis, Snapshot: sh.Snapshot, Record: r.Encoded, Grants: work.grants})
		}
		m.annex.Table = append(m.annex.Table, sh)
	}
	return nil
}

func sharePurpose(log record.LogID, kind record.Kind) seal.Purpose {
	return seal.Purpose{Label: "shared record's payload", Context: append(log[:], byte(kind))}
}

// sealed returns a share's next record and its key. The payload is:
//
//	capsule(48) envelope(previous-key(32) plaintext)
func (m *mirror) sealed(sh *share, h record.Header, plaintext []byte) (*record.Record, sharing.Key, error) {
	key, capsule := sh.key().Encapsulate()
	envelope := (*seal.Key)(&key).Envelope(sharePurpose(sh.Log, h.Kind), slices.Concat(sh.LastKey[:], plaintext))
	r, err := m.sign(sh, h, append(capsule[:], envelope...))
	return r, key, err
}

func (m *mirror) sign(sh *share, h record.Header, payload []byte) (*record.Record, error) {
	authority := sh.authority()
	if authority == nil || authority.Policy.WriterIndex(m.signer.PublicKey()) < 0 {
		return nil, errSpoilt
	}
	return authority.Sign(m.header(sh, h), payload, m.signer), nil
}

// header places a record at the share's head.
func (m *mirror) header(sh *share, h record.Header) record.Header {
	h.Version = sh.version() + 1
	h.History = sh.frontier().Root()
	h.Time = m.time
	return h
}

package state

import (
	"math"

	"github.com/zdb/zdb/internal/disk"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/wire"
	"github.com/zdb/zdb/sharing/proxy"
)

// The rows of sharing.
const (
	rowAccess   = 'A' // share signer version -> Access
	rowCut      = 'C' // share version -> the version of the database that this checkpoint was cut from
	rowGrant    = 'G' // share signer -> wire.Granted
	rowGates    = 'K' // log -> its gate keys, while it has shares
	rowReceived = 'R' // signer grant-id -> share
	rowShare    = 'S' // log share -> nothing
)

// Share is what makes a log a share of another. It has records but no blocks.
type Share struct {
	Parent record.LogID
	// Snapshot is the version of the parent that it shows, or 0 if it is live.
	Snapshot record.Version
	Grants   int
	// GrantBytes is the size of its readers' letters and keys.
	GrantBytes int64
}

// Shares returns the logs of a database's shares.
func (r *Reader) Shares(parent *Log) (shares []*Log) {
	if !parent.Shared {
		return nil
	}
	r.under(key(rowShare, parent.ID[:]), func(id, _ []byte) bool {
		if share, found := r.Log(record.LogID(id)); found {
			shares = append(shares, share)
		}
		return true
	})
	return shares
}

// Gates returns the gate keys of a database that has shares, by epoch.
func (r *Reader) Gates(parent record.LogID) (gates []proxy.GateKey) {
	r.row(key(rowGates, parent[:]), &gates)
	return gates
}

// snapshotHolds returns the versions whose blocks snapshot shares link. The
// node cannot follow links, so it keeps all the blocks of each.
func (r *Reader) snapshotHolds(parent *Log) (held holds) {
	for _, share := range r.Shares(parent) {
		if at := share.Share.Snapshot; at != 0 {
			held = append(held, hold{Tag: wire.Tag{Version: at}})
		}
	}
	return held
}

// liveFloor returns the oldest version whose blocks a live share may link.
// Writers cut a slice again in the very record that frees any of its blocks, so
// it lies within the version before the next cut.
func (r *Reader) liveFloor(parent *Log) record.Version {
	floor := parent.Head
	for _, share := range r.Shares(parent) {
		if share.Share.Snapshot != 0 {
			continue
		}
		// Version 1 is a policy, which has no trees.
		next := max(share.Floor, 2) + 1
		r.scan(versionKey(rowCut, share.ID, next), versionKey(rowCut, share.ID, math.MaxUint64), func(_, value []byte) bool {
			var cut record.Version
			if r.decode(value, &cut) {
				floor = min(floor, cut-1)
			}
			return false
		})
	}
	return floor
}

// changeShares applies what comes with record r of a database.
func (c *change) changeShares(parent *Log, r *record.Record, cmd *Append) error {
	if len(cmd.Shares) == 0 {
		return nil
	}
	shares := map[record.LogID]*Log{}
	for _, share := range c.Shares(parent) {
		shares[share.ID] = share
	}
	changed := map[record.LogID]bool{}
	for i := range cmd.Shares {
		sc := &cmd.Shares[i]
		if changed[sc.Log] {
			return fault.Invalid.Errorf("record %d changes a share twice", r.Version)
		}
		changed[sc.Log] = true
		share, err := shares[sc.Log], error(nil)
		switch {
		case sc.Genesis != nil:
			share, err = c.createShare(parent, r, sc)
		case share == nil:
			err = fault.Denied.Errorf("record %d names a share that the database does not have", r.Version)
		case sc.Record == nil:
			c.endShare(parent, share)
			delete(shares, share.ID)
			continue
		}
		if err == nil {
			err = c.appendToShare(share, r, sc)
		}
		if err != nil {
			return err
		}
		shares[share.ID] = share
	}
	if parent.Shared = len(shares) > 0; !parent.Shared {
		c.delete(key(rowGates, parent.ID[:]))
		return nil
	}
	// A snapshot share may need a key that the writers have since given up.
	if known := c.Gates(parent.ID); len(cmd.Gates) > len(known) {
		if len(cmd.Gates) > int(parent.Authority.Policy.Epoch)+1 {
			return fault.Invalid.Errorf("record %d comes with more gate keys than there are epochs", r.Version)
		}
		c.set(key(rowGates, parent.ID[:]), append(known, cmd.Gates[len(known):]...))
		c.trial.add(int64(len(cmd.Gates)-len(known)) * gateBytes)
	}
	return checkShareLimits(shares)
}

func checkShareLimits(shares map[record.LogID]*Log) error {
	live, grants := 0, 0
	for _, share := range shares {
		if grants += share.Share.Grants; share.Share.Snapshot == 0 {
			live++
		}
	}
	return wire.CheckShareLimits(len(shares), live, grants)
}

func (c *change) createShare(parent *Log, r *record.Record, sc *wire.ShareChange) (*Log, error) {
	first, err := c.decodeRecord(sc.Genesis)
	if err != nil {
		return nil, err
	}
	authority, err := record.Genesis(first)
	if err != nil || r.Writer != 0 || authority.Policy.WriterIndex(parent.Authority.Policy.Writers[0].Signer) != 0 {
		return nil, errOwnerShares
	}
	if _, exists := c.Log(authority.Log); exists || authority.Log != sc.Log || len(sc.Grants) == 0 {
		return nil, fault.Invalid.Errorf("a new share needs a log of its own, and a reader")
	}
	share := &Log{ID: sc.Log, Owner: parent.Owner, Authority: authority, Floor: 1, First: 1, Share: &Share{Parent: parent.ID}}
	if sc.Snapshot {
		share.Share.Snapshot = r.Version
	}
	c.extend(share, first)
	disk.Set(c.writes, key(rowShare, parent.ID[:], share.ID[:]), nil)
	return share, nil
}

var errOwnerShares = fault.Denied.Errorf("only the database's owner may share it")

func (c *change) appendToShare(share *Log, parents *record.Record, sc *wire.ShareChange) error {
	r, err := c.decodeRecord(sc.Record)
	if err != nil {
		return err
	}
	if _, err := share.Authority.Admit(r); err != nil {
		return fault.Denied.Errorf("a share's %w", err)
	}
	_, _, sealed := wire.CapsuleOf(r)
	// Only a policy of format 2, which can name the owner's new key, may follow a snapshot.
	frozen := share.Share.Snapshot != 0 && sc.Genesis == nil && (r.Kind != record.KindPolicy || r.Format < record.Format2)
	if !share.Follows(r) || r.Kind != parents.Kind || len(r.Added)+len(r.Freed) > 0 || (!sealed && r.Kind != record.KindPolicy) ||
		frozen || (len(sc.Grants) > 0 && r.Kind != record.KindBulk) {
		return fault.Invalid.Errorf("record %d comes with one that does not fit its share; `zdb share ls` says which, and what to do", parents.Version)
	}
	if r.Kind.HasTrees() {
		if err := c.replaceTrees(share, r, &Append{}); err != nil {
			return err
		}
		disk.DeleteRange(c.writes, versionKey(rowCut, share.ID, 0), versionKey(rowCut, share.ID, share.Floor))
		c.set(versionKey(rowCut, share.ID, r.Version), parents.Version)
	}
	if len(sc.Grants) > 0 {
		if err := c.renewGrants(share, r.Version, sc.Grants, parents.Writer == 0); err != nil {
			return err
		}
	}
	c.extend(share, r)
	return nil
}

// endShare deletes a share, and hands the blocks that it held back to pruning.
func (c *change) endShare(parent, share *Log) {
	c.dropShare(share)
	if share.Share.Snapshot != 0 {
		c.releaseBlocks(parent, c.holds(parent))
	}
}

func (c *change) dropShare(share *Log) {
	for _, g := range c.Grants(share.ID) {
		c.delete(receivedKey(&g.Terms))
	}
	c.delete(key(rowShare, share.Share.Parent[:], share.ID[:]))
	for _, row := range []byte{rowLog, rowCheckpoint, rowDate, rowHash, rowManifest, rowPolicy, rowRecord, rowAccess, rowCut, rowGrant} {
		prefix := key(row, share.ID[:])
		disk.DeleteRange(c.writes, prefix, disk.After(prefix))
	}
	c.eraseRecords(share.ID) // No later prune will reach them.
}

// dropShares goes with dropping their database.
func (c *change) dropShares(parent *Log) {
	for _, share := range c.Shares(parent) {
		c.dropShare(share)
	}
	c.delete(key(rowGates, parent.ID[:]))
}

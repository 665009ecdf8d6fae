package daemon

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"slices"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/zdb/zdb/internal/depot"
	"github.com/zdb/zdb/internal/disk"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/holder"
	"github.com/zdb/zdb/internal/swarm"
)

const keyFile = "swarm.key"

// openFolder opens the state and the depot, and returns the node's key. On the
// first run it makes the keys, and without a token founds a swarm.
func (n *instance) openFolder(how restart) (crypto.PrivKey, error) {
	copied := readIdentityCopy(n.folder)
	if copied == nil {
		copied = rescueIdentity(n.folder)
	}
	if copied != nil {
		if err := n.assume(*copied); err != nil {
			return nil, err
		}
	}
	if err := n.loadState(how, copied); err != nil {
		return nil, err
	}
	n.onClose(n.disk.Close)
	if n.damage == nil && n.disk.Failure() != nil {
		return nil, n.disk.Failure()
	}
	if err := n.loadIdentity(how, copied); err != nil {
		return nil, err
	}
	var err error
	if n.depot, err = depot.Open(n.disk); err != nil {
		return nil, err
	}
	founding := n.self.Founder && n.self.Bound == nil // It has never listened.
	if listed, unlisted, _ := n.depot.OldPacks(); founding && len(listed)+len(unlisted) > 0 {
		return nil, n.lostIdentity()
	}
	if n.self.Roster != nil && slices.Contains(n.self.Roster.Removed, n.id) {
		// Its blocks can join again under a new identity only if their packs have lists.
		_ = n.depot.WriteLists(n.crew.Context())
		return nil, ErrRemoved
	}
	if err := n.loadSwarmKey(n.self.Roster != nil && n.self.Roster.Epoch > 0); err != nil {
		return nil, err
	}
	return crypto.UnmarshalPrivateKey(n.self.Key)
}

func (n *instance) loadState(how restart, copied *identity) (err error) {
	switch {
	case how.renew:
		n.log.Warn("this node's state is damaged, and is rebuilt from the others: check the disk", "cause", how.damage)
		n.disk, err = n.folder.Renew()
	case errors.Is(how.damage, errUnreadable):
		n.damage = how.damage
		n.disk, err = n.folder.LoadBlank(how.damage)
	case how.damage != nil:
		n.damage = how.damage
		n.disk, err = n.folder.LoadFrozen(how.damage)
	case copied != nil && n.canRebuild():
		if err = n.folder.Audit(); err == nil {
			n.disk, err = n.folder.Load()
		}
		if errors.Is(err, fault.Corrupt) {
			return restart{damage: err}
		}
	default:
		n.disk, err = n.folder.LoadOnlyCopy()
		if copied == nil && errors.Is(err, disk.ErrLost) {
			return n.loadStrangersBlocks()
		}
		if copied == nil && errors.Is(err, fault.Corrupt) {
			return fmt.Errorf("%w; but if its swarm has other pinning nodes, this one must not run from that state: %s", err, rejoinAdvice)
		}
	}
	return err
}

// loadStrangersBlocks is for a folder that has lost both its state and its
// identity. It must not found a swarm, which would delete the blocks as garbage.
func (n *instance) loadStrangersBlocks() (err error) {
	file, err := n.folder.ReadFile(keyFile)
	if n.token == nil || err != nil {
		return n.lostIdentity()
	}
	if key, err := swarm.ParseKey(file); err != nil || key != n.token.Swarm.Key {
		return cmp.Or(err, n.otherSwarm())
	}
	n.disk, err = n.folder.Renew()
	return err
}

func (n *instance) lostIdentity() error {
	return fault.Corrupt.Errorf("the node in %s has lost %s and its identity: put them back, or, if its swarm runs without it, "+
		"remove it there and start it here with a new token in --join, which keeps its blocks", n.folder.Dir, n.folder.Path(disk.StateDir))
}

// loadIdentity settles who the node is, from the state's row and its copy.
func (n *instance) loadIdentity(how restart, copied *identity) error {
	switch {
	case how.renew:
		n.self.Founder = false
		n.self.Renewals++
		return nil
	case n.damage != nil:
		return nil
	}
	self, found, err := readIdentity(n.disk)
	switch {
	case err != nil:
		return err
	case copied != nil && (!found || self.Renewals < copied.Renewals || !slices.Equal(self.Key, copied.Key)):
		return n.disk.NoteDamage(errors.New("it is not the one that this node last had"))
	case !found:
		if self, err = newIdentity(n.token == nil, cmp.Or(n.config.Replicas, DefaultReplicas)); err != nil {
			return err
		}
	}
	if self.Roster == nil && n.token == nil {
		return fault.Invalid.Errorf("the node in %s has not yet joined its swarm: give it a token, or use an empty folder to found one", n.folder.Dir)
	}
	if copied != nil && self.Roster != nil && copied.Roster.Epoch > self.Roster.Epoch {
		self.Roster = copied.Roster
	}
	if err := n.assume(self); err != nil {
		return err
	}
	if found && copied == nil && self.Roster != nil {
		// A folder of an earlier zdb gets its copy before any damage can show.
		return self.saveCopy(n.folder)
	}
	return nil
}

// assume makes an identity the node's, before its host starts.
func (n *instance) assume(self identity) error {
	key, err := crypto.UnmarshalPrivateKey(self.Key)
	if err == nil {
		n.id, err = peer.IDFromPrivateKey(key)
	}
	n.self = self
	if self.Roster != nil {
		n.view.Store(holder.NewView(self.Roster))
	} else {
		n.view.Store(holder.NewView(&n.token.Swarm.Roster))
	}
	return err
}

// loadSwarmKey lets a new swarm be founded on a key that the operator put there.
func (n *instance) loadSwarmKey(member bool) error {
	file, err := n.folder.ReadFile(keyFile)
	absent := errors.Is(err, fs.ErrNotExist)
	switch {
	case n.token != nil && (absent || n.self.Roster == nil):
		n.key = n.token.Swarm.Key
		return n.folder.WriteFile(keyFile, n.key.File())
	case absent && member:
		return fault.Invalid.Errorf("%s is missing: copy it from another node of the swarm, or give a token", n.folder.Path(keyFile))
	case absent:
		n.key = swarm.NewKey()
		return n.folder.WriteFile(keyFile, n.key.File())
	case err != nil:
		return n.folder.Explain(err)
	}
	if n.key, err = swarm.ParseKey(file); err == nil && n.token != nil && n.token.Swarm.Key != n.key {
		return n.otherSwarm()
	}
	return err
}

func (n *instance) otherSwarm() error {
	return fault.Denied.Errorf("the node in %s belongs to another swarm than the token: use an empty folder", n.folder.Dir)
}

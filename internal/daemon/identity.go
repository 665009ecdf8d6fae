package daemon

import (
	"cmp"
	"errors"
	"io/fs"
	"os"
	"slices"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/zdb/zdb/internal/codec"
	"github.com/zdb/zdb/internal/disk"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/holder"
	"github.com/zdb/zdb/internal/swarm"
	"github.com/zdb/zdb/internal/wire"
)

const (
	keyFile    = "swarm.key"
	privateDir = "run"
)

var identityKey = []byte{disk.SpaceNode, 'i'}

// identity is what a node remembers of itself.
type identity struct {
	Key     []byte // private, in libp2p's form
	Founder bool
	Roster  *wire.Roster      // the latest heard of; nil until it has joined
	Bound   map[string]string // the address that each listening address last came to
}

func readIdentity(folder *disk.Disk) (self identity, key crypto.PrivKey, id peer.ID, err error) {
	row, found, err := folder.Get(identityKey)
	if !found {
		return self, nil, "", err
	}
	if self, key, err = decodeIdentity(row); err != nil {
		return self, nil, "", fault.Corrupt.Errorf("the node's identity in %s is damaged: %w", folder.Dir, err)
	}
	id, err = peer.IDFromPrivateKey(key)
	return self, key, id, err
}

func decodeIdentity(row []byte) (self identity, key crypto.PrivKey, err error) {
	if err := codec.Decode(row, &self); err != nil {
		return self, nil, err
	}
	if self.Roster != nil && !self.Roster.AllNamed() {
		return self, nil, errors.New("a member of its roster has no valid id")
	}
	key, err = crypto.UnmarshalPrivateKey(self.Key)
	return self, key, err
}

func (i *identity) save(folder *disk.Disk) error {
	return folder.Set(identityKey, codec.Append(nil, i))
}

// loadIdentity makes the node's keys on its first run, and founds a swarm if it has no token.
func (d *Daemon) loadIdentity(token *swarm.Token) (crypto.PrivKey, error) {
	self, key, id, err := readIdentity(d.disk)
	if err != nil {
		return nil, err
	}
	if self.Roster != nil && slices.Contains(self.Roster.Removed, id) {
		return nil, ErrRemoved
	}
	if key != nil && self.Roster == nil && token == nil {
		return nil, fault.Invalid.Errorf("the node in %s has not yet joined its swarm: give it a token, or empty the folder to found one", d.disk.Dir)
	}
	if err := d.loadSwarmKey(token, self.Roster != nil); err != nil {
		return nil, err
	}
	if key == nil {
		if self, key, err = newIdentity(token == nil, cmp.Or(d.config.Replicas, DefaultReplicas)); err != nil {
			return nil, err
		}
	}
	if d.self = self; self.Roster != nil {
		d.view.Store(holder.NewView(self.Roster))
	} else {
		d.view.Store(holder.NewView(&token.Swarm.Roster))
	}
	return key, nil
}

func newIdentity(founder bool, replicas int) (identity, crypto.PrivKey, error) {
	key, _, err := crypto.GenerateEd25519Key(nil)
	if err != nil {
		return identity{}, nil, err
	}
	id, idErr := peer.IDFromPrivateKey(key)
	self := identity{Founder: founder}
	if self.Key, err = crypto.MarshalPrivateKey(key); founder {
		self.Roster = &wire.Roster{Replicas: replicas, Members: []wire.Member{{ID: id, Role: wire.RolePinning, Standing: wire.Active}}}
	}
	return self, key, errors.Join(idErr, err)
}

// loadSwarmKey lets a new swarm be founded on a key that the operator put there.
func (d *Daemon) loadSwarmKey(token *swarm.Token, member bool) error {
	file, err := d.disk.ReadFile(keyFile)
	absent := errors.Is(err, fs.ErrNotExist)
	switch {
	case token != nil && (absent || !member):
		d.key = token.Swarm.Key
		return d.writeSwarmKey()
	case absent && member:
		return fault.Invalid.Errorf("%s is missing: copy it from another node of the swarm, or give a token", d.disk.Path(keyFile))
	case absent:
		d.key = swarm.NewKey()
		return d.writeSwarmKey()
	case err != nil:
		return d.disk.Explain(err)
	}
	if d.key, err = swarm.ParseKey(file); err == nil && token != nil && token.Swarm.Key != d.key {
		return fault.Denied.Errorf("the node in %s belongs to another swarm than the token: use an empty folder", d.disk.Dir)
	}
	return err
}

func (d *Daemon) writeSwarmKey() error {
	if err := d.disk.MakeDir(d.disk.Path(privateDir)); err != nil {
		return err
	}
	draft := d.disk.Path(privateDir, keyFile)
	file, err := d.disk.FS.Create(draft, vfs.WriteCategoryUnspecified)
	if err != nil {
		return d.disk.Explain(err)
	}
	_, err = file.Write(d.key.File())
	if err = errors.Join(err, file.Sync(), file.Close()); err == nil && d.config.FS == nil {
		err = os.Chmod(draft, 0o600)
	}
	if err == nil {
		err = d.disk.FS.Rename(draft, d.disk.Path(keyFile))
	}
	return cmp.Or(d.disk.Explain(err), d.disk.SyncDir(d.disk.Dir))
}

// listen takes port 0 to mean the last run's port, if that is free, so that
// clients find the node again. It also saves a new identity.
func (d *Daemon) listen() error {
	network, bound := d.host.Network(), map[string]string{}
	for _, text := range d.config.Listen {
		before := network.ListenAddresses()
		last, err := ma.NewMultiaddr(d.self.Bound[text])
		if err != nil || network.Listen(last) != nil {
			if err := network.Listen(ma.StringCast(text)); err != nil {
				return fault.Failed.Errorf("cannot listen on %s: %w", text, err)
			}
		}
		for _, addr := range network.ListenAddresses() {
			if !ma.Contains(before, addr) {
				bound[text] = addr.String()
			}
		}
	}
	d.self.Bound = bound
	return d.self.save(d.disk)
}

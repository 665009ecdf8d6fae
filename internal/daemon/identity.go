package daemon

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/zdb/zdb/internal/codec"
	"github.com/zdb/zdb/internal/disk"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/wire"
)

// The identity is a row of the state. It has a copy in a file, so that a node
// whose state is lost still knows who it is: crc(4) CBOR
const identityFile = "identity"

var identityKey = []byte{disk.SpaceNode, 'i'}

// identity is what a node remembers of itself.
type identity struct {
	Key     []byte // private, in libp2p's form
	Founder bool
	Roster  *wire.Roster      // the latest heard of; nil until it has joined
	Bound   map[string]string // the address that each listening address last came to
	// Renewals counts how often the state was rebuilt. So an earlier one that
	// turns up again, as on a volume that was not mounted, is not believed.
	Renewals int `cbor:",omitempty"`
}

func readIdentity(folder *disk.Disk) (self identity, found bool, err error) {
	row, found, err := folder.Get(identityKey)
	if !found {
		return self, false, err
	}
	if self, _, err = decodeIdentity(row); err != nil {
		return self, false, folder.NoteDamage(fmt.Errorf("the node's identity is malformed: %w", err))
	}
	return self, true, nil
}

// readIdentityCopy returns nil unless the folder has a sound copy of a member's identity.
func readIdentityCopy(folder *disk.Folder) *identity {
	file, err := folder.ReadFile(identityFile)
	if err != nil || len(file) < crc32.Size || crc32.ChecksumIEEE(file[crc32.Size:]) != binary.BigEndian.Uint32(file) {
		return nil
	}
	self, _, err := decodeIdentity(file[crc32.Size:])
	if err != nil || self.Roster == nil {
		return nil
	}
	return &self
}

// rescueIdentity makes the copy anew from a state that fails its audit. Without
// one the node would not know that others rely on its votes, or can rebuild it.
func rescueIdentity(folder *disk.Folder) *identity {
	damage := folder.Audit()
	if !errors.Is(damage, fault.Corrupt) {
		return nil
	}
	frozen, err := folder.LoadFrozen(damage)
	if err != nil {
		return nil
	}
	defer func() { _ = frozen.Close() }() // It was only read.
	// A roster of one proves nothing, since the others may have joined in the writes that are lost.
	if self, found, _ := readIdentity(frozen); found && self.Roster != nil && len(self.Roster.Members) > 1 {
		_ = self.saveCopy(folder) // If it fails, there is none to read.
	}
	return readIdentityCopy(folder)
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

// save writes only what has changed, so that a node can start on a disk that is nearly full.
func (i *identity) save(folder *disk.Disk) error {
	row := codec.Append(nil, i)
	if stored, _, err := folder.Get(identityKey); err != nil || !bytes.Equal(stored, row) {
		if err := folder.Set(identityKey, row); err != nil {
			return err
		}
	}
	return i.saveCopy(folder.Folder)
}

func (i *identity) saveCopy(folder *disk.Folder) error {
	row := codec.Append(nil, i)
	file := append(binary.BigEndian.AppendUint32(nil, crc32.ChecksumIEEE(row)), row...)
	if stored, err := folder.ReadFile(identityFile); i.Roster == nil || (err == nil && bytes.Equal(stored, file)) {
		return nil
	}
	return folder.WriteFile(identityFile, file)
}

func newIdentity(founder bool, replicas int) (identity, error) {
	key, _, err := crypto.GenerateEd25519Key(nil)
	if err != nil {
		return identity{}, err
	}
	id, err := peer.IDFromPrivateKey(key)
	if err != nil {
		return identity{}, err
	}
	self := identity{Founder: founder}
	if founder {
		self.Roster = &wire.Roster{Replicas: replicas, Members: []wire.Member{{ID: id, Role: wire.RolePinning, Standing: wire.Active}}}
	}
	self.Key, err = crypto.MarshalPrivateKey(key)
	return self, err
}

// listen takes port 0 to mean the last run's port, if that is free, so that
// clients find the node again. It also saves a new identity.
func (n *instance) listen() error {
	network, bound := n.host.Network(), map[string]string{}
	for _, text := range n.config.Listen {
		before := network.ListenAddresses()
		last, err := ma.NewMultiaddr(n.self.Bound[text])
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
	n.mu.Lock()
	defer n.mu.Unlock()
	n.self.Bound = bound
	if n.damage != nil {
		return nil
	}
	return n.self.save(n.disk)
}

package keyring

import (
	"bytes"
	"crypto/sha256"
	"slices"

	"github.com/zdb/zdb/internal/codec"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/wire"
)

// maxLineage is how many earlier revisions a keyring names.
const maxLineage = 128

// A Mark is a hash by which a device knows something again.
type Mark [16]byte

func markOf(label string, content []byte) Mark {
	sum := sha256.Sum256(append([]byte("zdb mark: "+label+"\x00"), content...))
	return Mark(sum[:])
}

func keyringMark(sealed wire.SealedKeyring) Mark { return markOf("keyring", sealed) }

func (k *Keyring) anchorsMark(count int) Mark {
	return markOf("anchors", codec.Append(nil, k.anchors()[:count]))
}

// A Memory is what a device keeps of an account, so that a node or a thief cannot
// take it back. It is stored in the clear. So it has no key, and nothing by which to
// test a guess at a passphrase. Its fields' names are part of the stored format.
type Memory struct {
	// Revision is the latest of the keyring that the device has seen, and Keyring its mark or zero.
	Revision uint64
	Keyring  Mark
	// Anchors is how many that revision had, and Anchored their mark.
	Anchors  int
	Anchored Mark
	// Format is the newest that the device has seen the swarm serve.
	Format record.Format
	Ways   []KnownWay
	Pass   *wire.DevicePass
}

// A KnownWay is a way in as a device has seen it.
type KnownWay struct {
	Way, Entry Mark
	// Elsewhere is set if another device has added or changed it since this one first logged in.
	Elsewhere bool
}

// knownAs keys the marks, since a way's public keys follow from its passphrase.
func (k *Keyring) knownAs(way WayIn) KnownWay {
	root := k.anchors()[0]
	name, entry := root.Derive("known way", way.Verifier[:]), root.Derive("known entry", way.message())
	return KnownWay{Way: Mark(name[:]), Entry: Mark(entry[:])}
}

// descends reports whether a keyring is the one with a mark or comes from it, if that can be told.
func (k *Keyring) descends(own Mark, revision uint64, from Mark) (descends, known bool) {
	switch back := k.Revision - revision; {
	case k.Revision < revision:
		return false, true
	case back == 0:
		return own == from, true
	case back <= uint64(len(k.Lineage)):
		return k.Lineage[uint64(len(k.Lineage))-back] == from, true
	}
	return false, false
}

// check fails unless a keyring can follow what the device has seen.
func (m *Memory) check(k *Keyring, mark Mark) error {
	if k.Revision < m.Revision {
		return fault.Corrupt.Errorf("rollback: the node has revision %d of the keyring, but this device has seen %d; %s", k.Revision, m.Revision, fault.AfterRollback)
	}
	descends, known := k.descends(mark, m.Revision, m.Keyring)
	forked := known && !descends && m.Keyring != Mark{}
	forged := m.Anchors > len(k.anchors()) || (m.Anchors > 0 && k.anchorsMark(m.Anchors) != m.Anchored)
	if forked || forged {
		return fault.Corrupt.Errorf("rollback or fork: the node's keyring does not come from revision %d, which this device has seen; %s", m.Revision, fault.AfterRollback)
	}
	return nil
}

// checkAnchors fails unless a keyring has the secrets of one that it claims to come from.
// A mark alone proves nothing, since the node can compute it.
func (k *Keyring) checkAnchors(from *Keyring) error {
	count := len(from.anchors())
	if count > len(k.anchors()) || k.anchorsMark(count) != from.anchorsMark(count) {
		return fault.Corrupt.Errorf("the node's keyring claims to have this change and lacks it: a thief and the node may have made it up; tell its operator, or move to another swarm")
	}
	return nil
}

// note returns the memory after a keyring that has passed its check. It disables the
// keyring's altered ways in, mends the entry of the one in use, and returns those that
// were altered. here says that this device has made the keyring.
func (m Memory) note(k *Keyring, mark Mark, inUse *Way, here bool) (_ Memory, altered []WayIn) {
	before := m.Ways
	m.Ways = nil
	for i, way := range k.Ways {
		now := k.knownAs(way)
		seen := slices.IndexFunc(before, func(w KnownWay) bool { return w.Way == now.Way })
		changed := seen >= 0 && before[seen].Entry != now.Entry
		spoilt := !way.signed() && (way.Signature != nil || changed)
		own := way.Verifier == inUse.PublicKey()
		switch {
		case own:
			k.Ways[i] = inUse.endorse(way)
			spoilt = !bytes.Equal(k.Ways[i].message(), way.message())
			now = k.knownAs(k.Ways[i])
		case spoilt:
			k.Ways[i] = way.disable()
		}
		switch {
		case own:
		case seen >= 0 && (spoilt || !changed):
			now = before[seen]
		default:
			now.Elsewhere = !here && len(before) > 0
		}
		if spoilt {
			altered = append(altered, k.Ways[i])
		}
		m.Ways = append(m.Ways, now)
	}
	m.Revision = k.Revision
	m.Keyring = mark
	m.Anchors = len(k.anchors())
	m.Anchored = k.anchorsMark(m.Anchors)
	m.Format = max(m.Format, k.Format)
	if signer := k.Identity.Signer(); !m.Pass.IsOf(signer.PublicKey()) {
		m.Pass = wire.NewDevicePass(signer)
	}
	return m, altered
}

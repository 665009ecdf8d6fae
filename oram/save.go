package oram

import (
	"context"
	"crypto/cipher"
	"encoding/binary"
	"encoding/hex"
	"maps"
	"os"
	"path/filepath"
	"slices"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/scan"
	"github.com/zdb/zdb/internal/seal"
)

const (
	format = 1

	// A full copy is saved once the changes since the last are this many, or this
	// many times its size.
	maxChanges    = 64
	maxChangeCost = 4

	partSize = blocks.MaxSize - 64
	// stateDir has this device's copies of the parts, which only spare a download.
	stateDir = "state"
)

var errState = fault.Corrupt.Errorf("the oblivious store's saved state is malformed")

// A head is a decoded [Head]:
//
//	format block-size lease(32) generation key(32) changes bytes count part(32)...
//
// A part is nonce(12) GCM(bytes). Opened and joined, the parts are a full copy
// of the state and then its changes. They are not compressed, which would undo their padding.
type head struct {
	blockSize  int
	lease      seal.Key // zero while no client has the store open
	generation uint64   // of the journal

	key            seal.Key // fresh for each full copy
	changes, bytes int      // since that copy
	parts          []blocks.ID
}

func (h *head) encode() Head {
	dst := append(binary.AppendUvarint([]byte{format}, uint64(h.blockSize)), h.lease[:]...)
	dst = append(binary.AppendUvarint(dst, h.generation), h.key[:]...)
	for _, n := range []int{h.changes, h.bytes, len(h.parts)} {
		dst = binary.AppendUvarint(dst, uint64(n))
	}
	for _, id := range h.parts {
		dst = append(dst, id[:]...)
	}
	return dst
}

func decodeHead(encoded Head) (h head, err error) {
	s := scan.New(encoded)
	if v := s.Byte(); v != format {
		return h, fault.Corrupt.Errorf("the oblivious store has the unknown format %d: it is damaged, or needs a newer zdb", v)
	}
	h.blockSize = int(s.Uint(maxBlockSize))
	s.Fill(h.lease[:])
	h.generation = s.Uint(1 << 62)
	s.Fill(h.key[:])
	h.changes, h.bytes = int(s.Uint(maxChanges)), int(s.Uint(1<<62))
	h.parts = make([]blocks.ID, s.Count(len(blocks.ID{})))
	for i := range h.parts {
		s.Fill(h.parts[i][:])
	}
	if !s.Done() || h.blockSize < minBlockSize {
		return head{}, errState
	}
	return h, nil
}

// A snapshot is a state on its way to being saved.
type snapshot struct {
	head     head
	segment  *segment // nil if only the head changes
	freed    []blocks.ID
	lastRead *flight
}

// snapshot takes the tree's state, and starts the journal that follows it. The caller holds s.mu.
func (s *session) snapshot(r *round) (*snapshot, error) {
	t := s.tree
	snap := &snapshot{head: s.head, freed: t.unsaved.freed, lastRead: s.lastRead}
	h := &snap.head
	if r.rebuild || t.unsaved.maxPieces > 0 {
		change, full := t.outline(false), t.outline(true)
		h.changes, h.bytes = h.changes+1, h.bytes+change.size()
		if r.rebuild || len(h.parts) == 0 || h.changes > maxChanges || h.bytes > maxChangeCost*full.size() || change.size() >= full.size() {
			snap.freed = append(snap.freed, h.parts...)
			h.key, h.changes, h.bytes, h.parts = seal.NewKey(), 0, 0, nil
			change = full
		}
		snap.segment = t.capture(change)
	}
	t.markSaved()
	if r.closing {
		h.lease = seal.Key{}
	}
	// The file that closing starts stays empty, and says how far the store got.
	h.generation = s.journal.generation + 1
	return snap, s.journal.start(s.head.lease, h.generation)
}

// save puts a snapshot's parts, and makes it the state that counts.
func (s *session) save(ctx context.Context, snap *snapshot, save Save, to Writer) error {
	h := snap.head
	if snap.segment != nil {
		encoded, err := snap.segment.encode()
		if err != nil {
			return err
		}
		aead := newAEAD(&h.key, cipher.NewGCMWithRandomNonce)
		for plaintext := range slices.Chunk(encoded, partSize) {
			part := blocks.Block(aead.Seal(nil, nil, plaintext, nil))
			if err := to.Put(ctx, []blocks.Block{part}); err != nil {
				return err
			}
			id := part.ID()
			s.keepCopy(id, part)
			h.parts, save.Added = append(slices.Clip(h.parts), id), append(save.Added, id)
		}
	}
	save.Head, save.Freed = h.encode(), snap.freed
	if err := to.Save(ctx, save); err != nil {
		return err
	}
	s.head = h
	s.tidy()
	return nil
}

func copyName(id blocks.ID) string { return hex.EncodeToString(id[:]) }

// keepCopy may fail or be cut short, since load checks the hash.
func (s *session) keepCopy(id blocks.ID, part blocks.Block) {
	dir := filepath.Join(s.Dir, stateDir)
	_ = os.MkdirAll(dir, 0o700)
	_ = os.WriteFile(filepath.Join(dir, copyName(id)), part, 0o600)
}

// tidy removes the files that the saved state has outdated. What it misses does no harm.
func (s *session) tidy() {
	needed := map[string]bool{s.journal.name: true}
	for _, id := range s.head.parts {
		needed[copyName(id)] = true
	}
	for _, dir := range []string{journalDir, stateDir} {
		files, _ := os.ReadDir(filepath.Join(s.Dir, dir))
		for _, file := range files {
			if !needed[file.Name()] {
				_ = os.Remove(filepath.Join(s.Dir, dir, file.Name()))
			}
		}
	}
}

// load reads the state that s.head names.
func (s *session) load(ctx context.Context) error {
	parts, lacking := map[blocks.ID]blocks.Block{}, map[blocks.ID]bool{}
	for _, id := range s.head.parts {
		part, err := os.ReadFile(filepath.Join(s.Dir, stateDir, copyName(id)))
		if parts[id] = part; err != nil || parts[id].ID() != id {
			lacking[id] = true
		}
	}
	if ids := slices.SortedFunc(maps.Keys(lacking), blocks.ID.Compare); len(ids) > 0 {
		fetched, err := s.fetch(ctx, ids)
		if err != nil {
			return err
		}
		for i, id := range ids {
			parts[id] = fetched[i]
			s.keepCopy(id, fetched[i])
		}
	}
	var state []byte
	var err error
	aead := newAEAD(&s.head.key, cipher.NewGCMWithRandomNonce)
	for _, id := range s.head.parts {
		if state, err = aead.Open(state, nil, parts[id], nil); err != nil {
			return errState
		}
	}
	s.tree, err = decodeState(state, s.head.blockSize)
	return err
}

package depot

import (
	"bytes"
	"errors"
	"log/slog"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/disk"
)

type rig struct {
	testing.TB
	*Depot
	files  *vfs.MemFS
	folder *disk.Folder
	random *rand.ChaCha8
}

func newRig(t testing.TB) *rig {
	r := &rig{TB: t, files: vfs.NewMem(), random: rand.NewChaCha8([32]byte{})}
	var err error
	r.folder, err = disk.Lock(t.Context(), r.files, "node", slog.New(slog.DiscardHandler))
	r.ok(err)
	r.open(r.folder.Load())
	t.Cleanup(func() { r.ok(errors.Join(r.disk.Close(), r.folder.Unlock())) })
	return r
}

func (r *rig) ok(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

func (r *rig) open(state *disk.Disk, err error) {
	r.ok(err)
	r.Depot, err = Open(state)
	r.ok(err)
}

func (r *rig) store(count, size int) (entries []Entry) {
	for range count {
		block := make(blocks.Block, size)
		_, _ = r.random.Read(block)
		entries = append(entries, Entry{block.ID(), block})
	}
	r.ok(r.Put(entries))
	return entries
}

func idsOf(entries []Entry) (ids []blocks.ID) {
	for _, e := range entries {
		ids = append(ids, e.ID)
	}
	return ids
}

func (r *rig) expectMissing(want []Entry) {
	r.Helper()
	loss, err := r.Missing(100)
	if r.ok(err); !slices.Equal(loss.IDs, idsOf(want)) || loss.Blocks != int64(len(want)) {
		r.Fatalf("%d blocks are missing, want %d", loss.Blocks, len(want))
	}
}

func (r *rig) expectHeld(want []Entry) {
	r.Helper()
	found, err := r.Get(idsOf(want))
	r.ok(err)
	for i, e := range want {
		if !bytes.Equal(found[i], e.Block) {
			r.Fatalf("block %d of %d is lost", i, len(want))
		}
	}
	if held := r.Summary().Blocks; held != int64(len(want)) {
		r.Fatalf("the depot has %d blocks, want %d", held, len(want))
	}
}

// Neither a later block nor a deletion may hide a loss behind zeros.
func TestALostPackShowsUntilItIsMended(t *testing.T) {
	for _, lost := range []string{"node/blocks/00000000.pack", "node/blocks"} {
		r := newRig(t)
		old := r.store(10, 100)
		r.expectMissing(nil)
		r.ok(r.files.RemoveAll(lost))
		r.expectMissing(old)
		later := r.store(1, 100)
		r.ok(r.Drop(idsOf(old[6:]), r.Summary().Next))
		r.expectMissing(old[:6])
		r.ok(r.Put(old[:6]))
		r.expectMissing(nil)
		r.expectHeld(slices.Concat(old[:6], later))
	}
}

func TestACutPackLosesOnlyItsEnd(t *testing.T) {
	r := newRig(t)
	entries := r.store(10, 100)
	pack, err := r.folder.ReadFile("blocks/00000000.pack")
	r.ok(err)
	r.ok(r.folder.WriteFile("blocks/00000000.pack", pack[:750]))
	r.expectMissing(entries[7:])
}

func (r *rig) loseIndex() (unlisted []string) {
	r.ok(r.disk.Close())
	r.open(r.folder.Renew())
	return r.salvage()
}

func (r *rig) salvage() (unlisted []string) {
	listed, _, err := r.OldPacks()
	r.ok(err)
	for _, pack := range listed {
		r.ok(r.Salvage(pack))
	}
	_, unlisted, err = r.OldPacks()
	r.ok(err)
	return unlisted
}

func TestBlocksOutliveTheirIndex(t *testing.T) {
	r := newRig(t)
	entries := slices.Concat(r.store(5, blocks.MaxSize), r.store(20, 333))
	r.ok(r.Drop(idsOf(entries[24:]), r.Summary().Next))
	r.loseIndex()
	r.expectHeld(entries[:24])

	// As in a folder of an earlier zdb.
	removeLists := func() {
		packs, err := r.packFiles()
		r.ok(err)
		for _, pack := range packs {
			r.ok(r.folder.Remove(disk.BlocksDir, listName(pack)))
		}
	}
	removeLists()
	r.ok(r.WriteLists(t.Context()))
	r.loseIndex()
	r.expectHeld(entries[:24])

	removeLists()
	if unlisted := r.loseIndex(); len(unlisted) != 2 {
		t.Errorf("the packs without lists that are kept: %v", unlisted)
	}
	r.expectHeld(r.store(1, 9))
}

func TestAPackOutlivesAListThatIsCutShort(t *testing.T) {
	r := newRig(t)
	entries := r.store(3, 100)
	r.ok(r.folder.WriteFile("blocks/00000000.list", encodeList([]extent{{0, 100}})))
	if unlisted := r.loseIndex(); len(unlisted) != 1 {
		t.Errorf("the packs that are kept: %v", unlisted)
	}
	r.expectHeld(entries[:1])
}

func TestAPackThatComesBackDoesNotEscapeErasure(t *testing.T) {
	r := newRig(t)
	entries := r.store(3, 100)
	r.ok(r.files.Rename("node/blocks", "away"))
	r.ok(r.Put(entries))
	r.ok(errors.Join(r.files.RemoveAll("node/blocks"), r.files.Rename("away", "node/blocks")))
	r.salvage()
	r.expectHeld(entries)
	r.ok(r.Drop(idsOf(entries), r.Summary().Next))
	if packs, err := r.packFiles(); err != nil || len(packs) > 0 {
		t.Errorf("the packs %v are left: %v", packs, err)
	}
}

func FuzzList(f *testing.F) {
	f.Add(encodeList([]extent{{0, 100}, {100, 100}}))
	f.Add(bytes.Repeat(encodeList([]extent{{0, blocks.MaxSize}}), 20))
	f.Fuzz(func(t *testing.T, list []byte) {
		r := newRig(t)
		r.store(2, 100)
		r.ok(r.folder.WriteFile("blocks/00000000.list", list))
		r.ok(r.disk.Close())
		r.open(r.folder.Renew())
		if err := r.Salvage(0); err == nil && r.Summary().Bytes > 3*packSize {
			t.Errorf("200 bytes became %d", r.Summary().Bytes)
		}
	})
}

package depot

import (
	"bytes"
	"errors"
	"log/slog"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/disk"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/placement"
)

// FuzzIndex plants a row in the index of a small depot, and then uses all of it.
func FuzzIndex(f *testing.F) {
	var entries []Entry
	var ids []blocks.ID
	for n := range byte(8) {
		block := blocks.Block{n, n, n, n}
		entries, ids = append(entries, Entry{block.ID(), block}), append(ids, block.ID())
	}
	four, minusOne := []byte{7: 4}, bytes.Repeat([]byte{0xff}, 8)
	f.Add(blockKey(ids[0])[1:], []byte{15: 4})
	f.Add([]byte{rowBlock, 1}, four)
	f.Add(markKey(rowExtent, 4)[1:], ids[0][:])
	f.Add(markKey(rowExtent, 4)[1:], four)
	f.Add(markKey(rowPack, 0)[1:], []byte{7: 32, 15: 32})
	f.Add([]byte{rowSummary}, []byte{7: 32, 15: 8, 23: 32})
	f.Add([]byte{rowSummary}, bytes.Repeat(minusOne, 3))
	f.Add(markKey(rowWipe, 4)[1:], four)
	f.Add(markKey(rowWipe, 4)[1:], minusOne)
	f.Add(append([]byte{rowWipe}, minusOne...), four)
	f.Fuzz(func(t *testing.T, name, row []byte) {
		check := func(_ any, err error) {
			if err != nil && !errors.Is(err, fault.Corrupt) {
				t.Fatal(err)
			}
		}
		folder, err := disk.Open(t.Context(), vfs.NewMem(), "node", slog.New(slog.DiscardHandler))
		check(nil, err)
		defer func() { check(nil, folder.Close()) }()
		d, err := Open(folder)
		check(nil, err)
		check(nil, d.Put(entries))
		check(nil, folder.Set(append([]byte{disk.SpaceDepot}, name...), row))
		d, err = Open(folder)
		if check(nil, err); err != nil {
			return
		}
		check(d.Get(ids))
		check(d.List(placement.Everything(), 100))
		check(d.Census())
		_, next, err := d.Walk(0)
		check(next, err)
		check(d.Missing(10))
		check(nil, d.WriteLists(t.Context()))
		check(nil, d.Drop(ids[:1], d.Summary().Next)) // wipes
		check(nil, d.Drop(ids[:4], d.Summary().Next)) // rewrites the pack
		check(nil, d.Put(entries[:1]))
	})
}

package depot

import (
	"context"
	"encoding/binary"
	"errors"
	"io"
	"io/fs"
	"slices"
	"strconv"
	"strings"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/disk"
)

// A pack does not show where its blocks begin, so it would be useless if the
// index were lost. Therefore each pack has a list beside it, with an entry for
// each block:
//
//	offset(4) size(4)
//
// Nothing but salvage reads a list. Lists are not synced as they grow, and
// WriteLists makes up for what a power cut or an earlier zdb left out.
const listEntry = 8

func listName(pack Mark) string { return strings.TrimSuffix(packName(pack), ".pack") + ".list" }

func encodeList(extents []extent) (list []byte) {
	for _, where := range extents {
		list = binary.BigEndian.AppendUint32(list, uint32(where.at.offset()))
		list = binary.BigEndian.AppendUint32(list, uint32(where.size))
	}
	return list
}

// extendList may fail, since the blocks are in the index.
func (d *Depot) extendList(pack Mark, extents []extent) {
	file, err := d.disk.FS.OpenReadWrite(d.disk.Path(disk.BlocksDir, listName(pack)), vfs.WriteCategoryUnspecified)
	if err != nil {
		return
	}
	if info, err := file.Stat(); err == nil {
		_, _ = file.WriteAt(encodeList(extents), info.Size()-info.Size()%listEntry)
	}
	_ = file.Close()
}

// readList passes over entries that cannot be right.
func (d *Depot) readList(pack Mark) ([]extent, error) {
	file, err := d.disk.FS.Open(d.disk.Path(disk.BlocksDir, listName(pack)))
	if err != nil {
		return nil, err
	}
	list, err := io.ReadAll(io.LimitReader(file, packSize*listEntry))
	var extents []extent
	for ; len(list) >= listEntry; list = list[listEntry:] {
		where := extent{pack + Mark(binary.BigEndian.Uint32(list)), int64(binary.BigEndian.Uint32(list[4:]))}
		if where.valid() {
			extents = append(extents, where)
		}
	}
	return extents, errors.Join(err, file.Close())
}

// WriteLists rewrites each list that lacks a block of its pack. It goes on
// after an error, since it may be the last use of a damaged index.
func (d *Depot) WriteLists(ctx context.Context) error {
	written, first := d.packs()
	for _, pack := range written {
		if ctx.Err() != nil {
			return ctx.Err()
		}
		if err := d.writeList(pack.at); first == nil {
			first = err
		}
	}
	return first
}

func (d *Depot) writeList(pack Mark) error {
	d.writing.Lock()
	defer d.writing.Unlock()
	if length, err := d.packLength(pack); length == 0 {
		return err
	}
	_, extents, err := d.contents(pack)
	if err != nil {
		return err
	}
	listed := map[extent]bool{}
	old, _ := d.readList(pack) // One that cannot be read is rewritten.
	for _, where := range old {
		listed[where] = true
	}
	if !slices.ContainsFunc(extents, func(where extent) bool { return !listed[where] }) {
		return nil
	}
	return d.disk.WriteFile(d.disk.FS.PathJoin(disk.BlocksDir, listName(pack)), encodeList(extents))
}

// create starts an index. Packs that are there already are left to [Depot.Salvage].
func (d *Depot) create() error {
	if err := d.disk.MakeDir(d.disk.Path(disk.BlocksDir)); err != nil {
		return err
	}
	files, err := d.packFiles()
	if err != nil {
		return err
	}
	if len(files) > 0 {
		d.closePack(slices.Max(files))
	}
	batch := d.disk.DB.NewBatch()
	store(batch, key(rowSummary), int64(d.summary.Next), 0, 0)
	return d.disk.Commit(batch, pebble.Sync)
}

func (d *Depot) packFiles() (packs []Mark, err error) {
	names, err := d.disk.FS.List(d.disk.Path(disk.BlocksDir))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	for _, name := range names {
		number, parseErr := strconv.ParseUint(strings.TrimSuffix(name, ".pack"), 10, 30)
		if pack := Mark(number) * packSpan; parseErr == nil && name == packName(pack) {
			packs = append(packs, pack)
		}
	}
	slices.Sort(packs)
	return packs, d.disk.Explain(err)
}

// OldPacks returns the packs that the index does not know: those that
// [Depot.Salvage] has yet to read, and the names of those that have no list.
// They are of an index that was lost, or were away while their blocks were mended.
func (d *Depot) OldPacks() (listed []Mark, unlisted []string, err error) {
	d.writing.Lock()
	defer d.writing.Unlock()
	written, err := d.packs()
	if err != nil {
		return nil, nil, err
	}
	known := map[Mark]bool{}
	for _, pack := range written {
		known[pack.at] = true
	}
	files, err := d.packFiles()
	for _, pack := range files {
		if known[pack] || pack >= d.summary.Next.pack() {
			continue
		}
		if _, err := d.disk.FS.Stat(d.disk.Path(disk.BlocksDir, listName(pack))); err == nil {
			listed = append(listed, pack)
		} else {
			unlisted = append(unlisted, packName(pack))
		}
	}
	return listed, unlisted, err
}

// Salvage stores the blocks of an old pack anew, and removes it. A block's name
// is its hash, so a rotten one comes back as a stranger, which repair deletes.
// A pack that holds more than its list names loses only the list.
func (d *Depot) Salvage(pack Mark) error {
	entries, whole, err := d.unpack(pack)
	if err != nil {
		return err
	}
	// This frees as much as it takes, so it may use the room that is kept for deleting.
	if err := d.disk.Room(disk.BlocksDir, packSize); err != nil {
		return err
	}
	d.writing.Lock()
	defer d.writing.Unlock()
	if err := d.put(entries); err != nil {
		return err
	}
	if whole {
		err = d.removePack(pack)
	} else {
		err = d.disk.Remove(disk.BlocksDir, listName(pack))
	}
	if err != nil {
		return err
	}
	return d.tidy()
}

// unpack returns the blocks that a pack's list names, and whether the pack holds nothing else.
func (d *Depot) unpack(pack Mark) (entries []Entry, whole bool, err error) {
	extents, err := d.readList(pack)
	if err != nil {
		return nil, false, d.disk.Explain(err)
	}
	reader := packReader{depot: d}
	defer reader.close()
	content, err := reader.read(extent{pack, packSize + blocks.MaxSize})
	if err != nil {
		return nil, false, err
	}
	rest := slices.Clone(content)
	budget := 2 * int64(len(content)) // A damaged list could name the same bytes for ever.
	for _, where := range extents {
		if budget -= where.size; budget < 0 {
			return entries, false, nil
		}
		start, end := where.at.offset(), where.at.offset()+where.size
		if block := content[start:end]; !isWiped(block) {
			entries = append(entries, Entry{block.ID(), block})
		}
		clear(rest[start:end])
	}
	return entries, isWiped(rest), nil
}

func isWiped(bytes []byte) bool {
	return !slices.ContainsFunc(bytes, func(b byte) bool { return b != 0 })
}

package depot

import "github.com/zdb/zdb/blocks"

// Slot returns a part of a block, or nil if the block is not held or is too short.
func (d *Depot) Slot(id blocks.ID, offset, size int) ([]byte, error) {
	d.reading.RLock()
	defer d.reading.RUnlock()
	where, held, err := d.locate(id)
	if !held || int64(offset+size) > where.size {
		return nil, err
	}
	packs := packReader{depot: d}
	defer packs.close()
	return packs.read(extent{at: where.at + Mark(offset), size: int64(size)})
}

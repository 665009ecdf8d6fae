package btree

import "github.com/zdb/zdb/internal/seal"

// room returns the most compressed bytes that seal to BlockSize.
func (f Forest) room() int { return seal.Room(f.blockSize()) }

// target returns the compressed size that blocks aim for.
func (f Forest) target() int {
	if f.Uniform {
		return f.room() * 63 / 64
	}
	return f.blockSize()
}

// fewer returns how many of a node's items to try instead, if it is over the
// limit. The least that a node holds fits the default block size whatever it is.
func (f Forest) fewer(items []item, size int, body seal.Compressed) (count, fewerSize int) {
	if !f.Uniform || len(body) <= f.room() {
		return len(items), size
	}
	return prefix(items, size*f.target()/len(body))
}

// trim halves the pieces of a large value that are over the limit.
func (f Forest) trim(pieces [][]byte) (fitting [][]byte) {
	if !f.Uniform {
		return pieces
	}
	for _, piece := range pieces {
		if len(seal.Compress(piece)) <= f.room() {
			fitting = append(fitting, piece)
		} else {
			fitting = append(fitting, f.trim([][]byte{piece[:len(piece)/2], piece[len(piece)/2:]})...)
		}
	}
	return fitting
}

func (f Forest) remember(p *page) {
	if !f.Uniform || p.rank == branch {
		f.Cache.add(p)
	}
}

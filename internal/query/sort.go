package query

import (
	"bytes"
	"container/heap"
	"encoding/binary"

	"github.com/zdb/zdb/internal/spill"
	"github.com/zdb/zdb/internal/value"
)

const sortMemory = 32 << 20

// rowSorter sorts rows by their keys in bounded memory. What it spills is sealed.
type rowSorter struct {
	sorter *spill.Sorter
	record []byte
	// If only the first keep rows are wanted, a row behind that many is not stored.
	keep  int64
	least keyHeap
}

func newRowSorter(keep int64) *rowSorter {
	return &rowSorter{sorter: spill.NewSorter(sortMemory), keep: keep}
}

func (s *rowSorter) close() { _ = s.sorter.Close() } // it only frees a temporary file

// add stores a row as its tie, the length of its id's key, that key and the document.
func (s *rowSorter) add(r *row) error {
	if s.keep <= maxRemembered && !s.least.admit(r.key, int(s.keep)) {
		return nil
	}
	id := value.AppendKey(make([]byte, 0, 24), r.id)
	s.record = binary.AppendUvarint(binary.AppendVarint(s.record[:0], int64(r.tie)), uint64(len(id)))
	s.record = append(append(s.record, id...), r.stored...)
	return s.sorter.Add(r.key, s.record)
}

func (s *rowSorter) drain(out sink) (err error) {
	records := s.sorter.Sorted()
	for records.Next() {
		record := bytes.Clone(records.Value())
		tie, n := binary.Varint(record)
		size, m := binary.Uvarint(record[n:])
		record = record[n+m:]
		r := &row{key: bytes.Clone(records.Key()), tie: int(tie)}
		if r.id, err = value.DecodeID(record[:size]); err != nil {
			return err
		}
		if len(record) > int(size) {
			r.stored = record[size:]
		}
		if err := out(r); err != nil {
			return err
		}
	}
	return records.Err()
}

// keyHeap holds the beginnings of the least keys so far, the greatest on top.
type keyHeap [][]byte

func (h keyHeap) Len() int           { return len(h) }
func (h keyHeap) Less(i, j int) bool { return bytes.Compare(h[i], h[j]) > 0 }
func (h keyHeap) Swap(i, j int)      { h[i], h[j] = h[j], h[i] }
func (h *keyHeap) Push(key any)      { *h = append(*h, key.([]byte)) }
func (h *keyHeap) Pop() any {
	*h = (*h)[:len(*h)-1]
	return nil
}

// admit reports whether key may be among the least so many.
func (h *keyHeap) admit(key []byte, keep int) bool {
	key = key[:min(len(key), value.CutAt)]
	if len(*h) == keep && bytes.Compare(key, (*h)[0]) > 0 {
		return false
	}
	if heap.Push(h, bytes.Clone(key)); len(*h) > keep {
		heap.Pop(h)
	}
	return true
}

// settle is the stage that sorts each run of tied rows. With no order from an
// index, all rows are one run.
func (x *execution) settle(rows stage) stage {
	return func(out sink) error {
		var sorter *rowSorter
		var run []byte
		flush := func() error {
			if sorter == nil {
				return nil
			}
			defer func() { sorter.close(); sorter = nil }()
			return sorter.drain(out)
		}
		err := rows(func(r *row) error {
			if r.tie == settled || !bytes.Equal(r.run, run) {
				if err := flush(); err != nil {
					return err
				}
			}
			if r.tie == settled {
				return out(r)
			}
			if sorter == nil {
				sorter, run = newRowSorter(x.wanted()), r.run
			}
			return sorter.add(r)
		})
		if err != nil && sorter != nil {
			sorter.close()
		}
		if err != nil {
			return err
		}
		return flush()
	}
}

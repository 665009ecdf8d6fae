package spill

import (
	"bytes"
	"container/heap"
	"encoding/binary"
	"errors"
	"io"
	"os"
	"slices"
)

// Sorter orders key/value pairs by their keys' bytes. Pairs with equal keys
// keep the order in which they were added. Add them all, then call Sorted.
// A Sorter is not safe for concurrent use.
type Sorter struct {
	memory int
	arena  *arena
	sorted bool // whether the arena is in order
	count  int
	err    error

	// While a run is being written, these belong to the goroutine that does it.
	writing chan error
	spare   *arena
	disk    *file
	runs    []int64 // where each sorted run ends in disk
}

// NewSorter returns a sorter that holds about memory bytes. Whenever half of
// that is full, it is sorted and written to disk while the other half fills. A
// pair counts as its length plus 34 bytes. Merging takes another 32 KiB for each run.
func NewSorter(memory int) *Sorter { return &Sorter{memory: memory, arena: &arena{}, spare: &arena{}} }

// Add copies a pair into the sorter. After an error it can only be closed.
func (s *Sorter) Add(key, value []byte) error {
	if s.err != nil {
		return s.err
	}
	s.arena.add(key, value)
	s.sorted = false
	s.count++
	if s.arena.used > s.memory/2 {
		s.startRun()
	}
	return s.err
}

func (s *Sorter) startRun() {
	if s.awaitRun(); s.err == nil && s.disk == nil {
		s.disk, s.err = createFile()
	}
	if s.err == nil {
		s.arena, s.spare, s.writing = s.spare, s.arena, make(chan error, 1)
		go func() { s.writing <- s.writeRun(s.spare) }()
	}
}

func (s *Sorter) awaitRun() {
	if s.writing != nil {
		s.err = <-s.writing
		s.writing = nil
	}
}

// Len returns the number of pairs added.
func (s *Sorter) Len() int { return s.count }

func (s *Sorter) writeRun(a *arena) error {
	a.sort()
	for i := range a.entries {
		_, _, record := a.inOrder(i)
		if err := appendTo(s.disk, record); err != nil {
			return err
		}
	}
	s.runs = append(s.runs, s.disk.size())
	a.reset()
	return nil
}

// Sorted returns a cursor before the first pair. It may be called again for
// another pass. Add and Close end the use of all earlier cursors.
func (s *Sorter) Sorted() *Cursor {
	if s.err == nil && !s.sorted {
		s.arena.sort()
		s.sorted = true
	}
	if s.awaitRun(); s.err != nil {
		return &Cursor{err: s.err}
	}
	s.spare = &arena{}
	c := &Cursor{}
	var start int64
	for age, end := range s.runs {
		c.runs = append(c.runs, &run{age: age, disk: &section{file: s.disk, offset: start, end: end}})
		start = end
	}
	c.runs = append(c.runs, &run{age: len(s.runs), arena: s.arena})
	return c
}

// Close frees the sorter's memory and its file.
func (s *Sorter) Close() error {
	s.awaitRun()
	disk := s.disk
	*s = Sorter{err: os.ErrClosed}
	if disk == nil {
		return nil
	}
	return disk.disk.Close()
}

// Cursor merges a sorter's runs.
//
//	c := sorter.Sorted()
//	for c.Next() {
//		use(c.Key(), c.Value())
//	}
//	return c.Err()
type Cursor struct {
	runs    runHeap
	started bool
	value   []byte
	buffer  []byte // for a value from the disk
	err     error
}

// Next moves to the next pair. It returns false at the end and after an error.
func (c *Cursor) Next() bool {
	switch {
	case !c.started:
		c.started = true
		c.runs = slices.DeleteFunc(c.runs, func(r *run) bool { return !c.advance(r) })
		heap.Init(&c.runs)
	case len(c.runs) == 0 || c.err != nil:
	case !c.advance(c.runs[0]):
		heap.Pop(&c.runs)
	case len(c.runs) > 1:
		heap.Fix(&c.runs, 0)
	}
	if len(c.runs) > 0 && c.err == nil {
		c.err = c.readValue(c.runs[0])
	}
	return len(c.runs) > 0 && c.err == nil
}

// readValue waits until a pair is the least, or every run would hold a large value.
func (c *Cursor) readValue(r *run) (err error) {
	switch {
	case r.disk == nil:
		c.value = r.value
	case r.valueLen <= len(r.disk.unread):
		c.value, r.disk.unread = r.disk.unread[:r.valueLen:r.valueLen], r.disk.unread[r.valueLen:]
	default:
		c.buffer = slices.Grow(c.buffer[:0], r.valueLen)[:r.valueLen]
		c.value = c.buffer
		_, err = io.ReadFull(r.disk, c.buffer)
	}
	return err
}

func (c *Cursor) advance(r *run) bool {
	err := r.next()
	if err != nil && !errors.Is(err, io.EOF) {
		c.err = err
	}
	return err == nil
}

// Key returns the current key. It is valid until the next call of Next.
func (c *Cursor) Key() []byte { return c.runs[0].key }

// Value returns the current value. It is valid until the next call of Next.
func (c *Cursor) Value() []byte { return c.value }

// Err returns the error that stopped the cursor, if any.
func (c *Cursor) Err() error { return c.err }

// run reads sorted pairs from the disk or, for the newest, from the arena.
type run struct {
	age int
	key []byte

	disk     *section
	valueLen int

	arena    *arena
	position int
	value    []byte
}

func (r *run) next() error {
	if r.disk == nil {
		if r.position == len(r.arena.entries) {
			return io.EOF
		}
		r.key, r.value, _ = r.arena.inOrder(r.position)
		r.position++
		return nil
	}
	// The lengths need no bound: they were sealed by this process.
	keyLen, err := binary.ReadUvarint(r.disk)
	if err != nil {
		return err
	}
	valueLen, err := binary.ReadUvarint(r.disk)
	if err != nil {
		return err
	}
	if cap(r.key) > chunkSize {
		r.key = nil // or every run could hold on to its largest
	}
	r.key, r.valueLen = slices.Grow(r.key[:0], int(keyLen))[:keyLen], int(valueLen)
	_, err = io.ReadFull(r.disk, r.key)
	return err
}

type runHeap []*run

func (h runHeap) Len() int      { return len(h) }
func (h runHeap) Swap(i, j int) { h[i], h[j] = h[j], h[i] }

func (h runHeap) Less(i, j int) bool {
	order := bytes.Compare(h[i].key, h[j].key)
	return order < 0 || order == 0 && h[i].age < h[j].age
}

func (h *runHeap) Push(r any) { *h = append(*h, r.(*run)) }

func (h *runHeap) Pop() any {
	last := (*h)[len(*h)-1]
	*h = (*h)[:len(*h)-1]
	return last
}

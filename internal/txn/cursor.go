package txn

import (
	"context"
	"iter"
	"slices"

	"github.com/zdb/zdb/btree"
)

const (
	maxWindowBytes = 4 << 20
	// memoryWindow is how many entries a step takes from a layer in memory.
	memoryWindow = 4096
)

// Whole is the window for a range that will be read to its end: level by
// level, a few megabytes at a time.
var Whole = Window{Bytes: maxWindowBytes}

// A Cursor reads a range in order. It sees the transaction's writes up to the
// moment that it was made, so a loop may write as it goes.
type Cursor struct {
	tx      *Tx
	layers  layers
	reverse bool
	window  Window // of the next step that Next takes

	sources [4]source // as in layers, the topmost first
	ready   layer
	rest    Range // what lies beyond ready
	more    bool

	next    *readAhead // of the main source, or nil
	aheadAt int        // the length of ready at which to start it, or 0
}

const mainSource = 3

// A source is one layer's part of a cursor: what was read ahead, and what is left.
type source struct {
	ahead layer
	rest  Range
	more  bool
}

// Cursor returns a cursor at the start of keys, or at their end if reverse is
// set. It reads nothing yet, and keeps the range's bytes.
func (tx *Tx) Cursor(keys Range, reverse bool) *Cursor {
	c := &Cursor{tx: tx, layers: tx.layers(), reverse: reverse, rest: keys, more: !keys.Empty(), window: Window{Entries: 16}}
	c.layers.own = c.layers.own.frozen()
	for i := range c.sources {
		c.sources[i] = source{rest: keys, more: c.more}
	}
	if tx.readSet() != nil {
		tx.unread = append(tx.unread, &c.rest)
	}
	return c
}

// Buffered returns how many entries can be had without reading.
func (c *Cursor) Buffered() int { return len(c.ready) }

// More reports whether entries may lie beyond those buffered.
func (c *Cursor) More() bool { return c.more }

// Rest returns the range that lies beyond the buffered entries.
func (c *Cursor) Rest() Range { return c.rest }

// Take removes and returns the buffered entries. It reads nothing.
func (c *Cursor) Take() []Entry {
	taken := c.ready
	c.ready = nil
	return taken
}

// Next returns the next entry. It reads on when it must, in growing windows.
func (c *Cursor) Next(ctx context.Context) (e Entry, ok bool, err error) {
	for len(c.ready) == 0 {
		if !c.more {
			return Entry{}, false, nil
		}
		if err := c.takeAhead(ctx); err != nil {
			return Entry{}, false, err
		}
		if err := c.tx.Read(ctx, func(r *Reader) { r.step(c, c.window, false) }); err != nil {
			return Entry{}, false, err
		}
	}
	if len(c.ready) == c.aheadAt {
		c.startAhead(ctx)
	}
	e, c.ready = c.ready[0], c.ready[1:]
	return e, true, nil
}

// All returns the entries of a range that will be read to its end.
func (tx *Tx) All(ctx context.Context, keys Range) iter.Seq2[Entry, error] {
	return func(yield func(Entry, error) bool) {
		c := tx.Cursor(keys, false)
		c.window = Whole
		for {
			e, ok, err := c.Next(ctx)
			if (!ok && err == nil) || !yield(e, err) || err != nil {
				return
			}
		}
	}
}

// Fill reads one more window into c, unless it has w.Entries buffered. The
// entries are there once [Tx.Read] has returned. Deletions in the upper layers
// can leave them fewer than asked for.
func (r *Reader) Fill(c *Cursor, w Window) {
	if c.more && (w.Entries == 0 || int64(len(c.ready)) < w.Entries) {
		r.step(c, w, true)
	}
}

// A fill is a cursor's step, which takes effect when its run is the last.
type fill struct {
	cursor  *Cursor
	window  Window
	sources [4]source
	// readMain is set if it moved the main source, which outdates what was read ahead.
	readMain bool
}

// step reads on in the sources that have run dry, or with topUp in all that
// have less than a window ahead.
func (r *Reader) step(c *Cursor, w Window, topUp bool) {
	if w.Bytes <= 0 || w.Bytes > maxWindowBytes {
		w.Bytes = maxWindowBytes
	}
	limit := memoryWindow
	if w.Entries > 0 {
		limit = int(min(w.Entries, memoryWindow))
	}
	f := fill{cursor: c, window: w, sources: c.sources}
	for i := range f.sources {
		s := &f.sources[i]
		if !s.more || (len(s.ahead) > 0 && (!topUp || s.holds(w))) {
			continue
		}
		var read layer
		switch i {
		case 0:
			read, s.rest, s.more = c.layers.own.scan(s.rest, c.reverse, limit)
		case 1:
			read, s.rest, s.more = c.layers.tail.scan(s.rest, c.reverse, limit)
		case 2:
			read, s.rest, s.more = r.descent.Scan(c.layers.recent, s.rest, c.reverse, w)
		case mainSource:
			read, s.rest, s.more = r.descent.Scan(c.layers.main, s.rest, c.reverse, w)
			f.readMain = true
		}
		s.ahead = join(s.ahead, read)
	}
	r.fills = append(r.fills, f)
}

func (s *source) holds(w Window) bool {
	return (w.Entries > 0 && int64(len(s.ahead)) >= w.Entries) || int64(s.ahead.size()) >= 3*w.Bytes
}

func join(a, b layer) layer {
	if len(a) == 0 {
		return b
	}
	return append(slices.Clip(a), b...)
}

// apply merges the sources as far as all of them have been read.
func (f *fill) apply() {
	c := f.cursor
	if c.sources = f.sources; f.readMain {
		c.dropAhead()
	}
	if c.window = f.window; c.window.Entries > 0 {
		c.window.Entries = min(4*c.window.Entries, 1<<20)
	}
	known, dir := c.rest, ascending
	if c.reverse {
		dir = descending
	}
	c.more = false
	for _, s := range c.sources {
		if s.more && c.reverse {
			known = known.Intersect(Range{From: s.rest.To})
		} else if s.more {
			known = known.Intersect(Range{To: s.rest.From})
		}
		c.more = c.more || s.more
	}
	var merged layer
	for i := range c.sources {
		s := &c.sources[i]
		count, _ := slices.BinarySearchFunc(s.ahead, known, func(e Entry, known Range) int {
			if known.Contains(e.Key) {
				return -1
			}
			return 1
		})
		merged, s.ahead = merged.over(s.ahead[:count], dir), s.ahead[count:]
	}
	deleted := func(e Entry) bool { return e.Weight == btree.Deleted }
	if slices.ContainsFunc(merged, deleted) {
		merged = slices.DeleteFunc(slices.Clone(merged), deleted)
	}
	c.ready = join(c.ready, slices.Clip(merged))
	c.tx.readSet().addRange(known)
	switch {
	case !c.more:
		c.rest = nothing
	case c.reverse:
		c.rest.To = known.From
	default:
		c.rest.From = known.To
	}
	c.planAhead()
}

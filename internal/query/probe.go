package query

import (
	"slices"

	"github.com/zdb/zdb/internal/txn"
	"github.com/zdb/zdb/internal/value"
)

// probe is the stage that keeps the rows whose ids are in another scan too.
func (x *execution) probe(i int, rows stage) stage {
	pr := x.plan.probes[i]
	if pr.lookups {
		return func(out sink) error {
			return x.inWindows(rows, x.firstWindow(x.plan.entries), func(window []*row) error {
				return x.lookUp(i, window, out)
			})
		}
	}
	var streams []*stream
	for _, sp := range pr.spans {
		streams = append(streams, &stream{scan: pr.scan, keys: sp.keys})
	}
	x.unopened = append(x.unopened, streams...)
	return func(out sink) error {
		ids := map[value.Value]bool{}
		return rows(func(r *row) error {
			for ; len(streams) > 0; streams = streams[1:] {
				if err := x.drain(streams[0], func(r *row) error { ids[r.id] = true; return nil }); err != nil {
					return err
				}
			}
			if !ids[r.id] {
				return nil
			}
			x.probed[i]++
			return out(r)
		})
	}
}

// lookUp tests a window of ids against a probe's index in one descent.
func (x *execution) lookUp(i int, window []*row, out sink) error {
	pr, found := x.plan.probes[i], make([]bool, len(window))
	err := x.Tx.Read(x.ctx, func(r *txn.Reader) {
		clear(found)
		for n := range window {
			for _, sp := range pr.spans {
				if key := value.AppendOrdered(slices.Clip(sp.head), window[n].id, pr.index.DescendingIDs()); sp.keys.Contains(key) {
					_, ok := r.Get(key)
					found[n] = found[n] || ok
				}
			}
		}
	})
	for n := 0; n < len(window) && err == nil; n++ {
		if found[n] {
			x.probed[i]++
			err = out(window[n])
		}
	}
	return err
}

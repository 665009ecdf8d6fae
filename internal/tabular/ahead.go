package tabular

import (
	"errors"
	"io"
	"iter"
)

// bulkySize is the length of text from which rows are not read ahead.
const bulkySize = 1 << 20

// A load is a pointer to the rows that pass between two goroutines.
type load[T any] interface {
	*T
	// bulky reports whether the rows take so much memory that no others should
	// be made until these are dropped.
	bulky() bool
}

// ahead yields what fill produces on another goroutine, until io.EOF. An item
// is filled again once the caller has moved on. interrupt must unblock fill.
func ahead[T any, P load[T]](fill func(P) error, interrupt func()) iter.Seq2[P, error] {
	return func(yield func(P, error) bool) {
		const queued = 2
		var ring [queued + 2]T // one being filled, one with the caller
		var err error
		ready := make(chan P, queued)
		released := make(chan struct{})
		done := make(chan struct{})
		go func() {
			defer close(ready)
			for i := 0; ; i++ {
				item := P(&ring[i%len(ring)])
				err = fill(item)
				if err != nil {
					return
				}
				bulky := item.bulky()
				select {
				case ready <- item:
				case <-done:
					return
				}
				if !bulky {
					continue
				}
				select {
				case <-released:
					clear(ring[:])
				case <-done:
					return
				}
			}
		}()
		for item := range ready {
			if !yield(item, nil) {
				close(done)
				interrupt()
				for open := true; open; {
					_, open = <-ready
				}
				return
			}
			if item.bulky() {
				released <- struct{}{}
			}
		}
		if !errors.Is(err, io.EOF) {
			yield(nil, err)
		}
	}
}

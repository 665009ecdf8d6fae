package disk

import "context"

// A latch keeps the first error that it is given.
type latch struct {
	ctx    context.Context
	cancel context.CancelCauseFunc
}

func newLatch() *latch {
	ctx, cancel := context.WithCancelCause(context.Background())
	return &latch{ctx, cancel}
}

func (l *latch) set(err error) {
	if err != nil {
		l.cancel(err)
	}
}

func (l *latch) Err() error { return context.Cause(l.ctx) }

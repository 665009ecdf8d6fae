package txn

import (
	"context"
	"slices"
	"sync"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/record"
)

// A proposal is a finished transaction that waits for its delta.
type proposal struct {
	reads  *readSet
	writes layer
	size   int
	done   chan error
	terms

	mu        sync.Mutex
	sent      bool // it has been put into a record
	abandoned bool // its caller has stopped waiting
}

// abandon keeps the proposal out of all further records, and reports whether it was in one.
func (p *proposal) abandon() (sent bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.abandoned = true
	return p.sent
}

// markSent fails if the proposal is abandoned.
func (p *proposal) markSent() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.sent = p.sent || !p.abandoned
	return !p.abandoned
}

func (p *proposal) isAwaited() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return !p.abandoned
}

// deltaLimit is the most bytes of writes in one delta. They seal to about a tail.
func (db *DB) deltaLimit() int {
	return min(2*db.config.TailLimit, mirroredBytes/max(int(db.liveShares.Load()), 1))
}

// submit commits p together with whatever else this process has waiting.
func (db *DB) submit(ctx context.Context, p *proposal) error {
	db.mu.Lock()
	if db.closed {
		db.mu.Unlock()
		return ErrClosed
	}
	if db.queue = append(db.queue, p); !db.committing {
		db.committing = true
		db.busy.Go(db.commitQueue)
	}
	db.mu.Unlock()
	select {
	case err := <-p.done:
		return err
	case <-ctx.Done():
	}
	db.mu.Lock()
	db.queue = slices.DeleteFunc(db.queue, func(queued *proposal) bool { return queued == p })
	db.mu.Unlock()
	if p.abandon() {
		return fault.Unconfirmed(ctx.Err())
	}
	return ctx.Err()
}

func (db *DB) commitQueue() {
	for {
		// The group is formed once the turn has come, so that it is as large as can be.
		endTurn, err := db.awaitTurn(db.life)
		group := db.nextGroup(func(*proposal) bool { return true })
		if err == nil {
			db.commitGroup(db.life, group)
			endTurn()
		} else {
			finish(group, ErrClosed)
		}
		db.mu.Lock()
		db.committing = len(db.queue) > 0
		more := db.committing
		db.mu.Unlock()
		if !more {
			return
		}
	}
}

// nextGroup takes a delta's worth of the proposals that are wanted out of the queue.
func (db *DB) nextGroup(wanted func(*proposal) bool) (group []*proposal) {
	db.mu.Lock()
	defer db.mu.Unlock()
	size := 0
	full := false
	db.queue = slices.DeleteFunc(db.queue, func(p *proposal) bool {
		if full || !wanted(p) {
			return false
		}
		// A refusal of one must not hit others that the node would take.
		full = len(group) > 0 && (size+p.size > db.deltaLimit() || p.terms != group[0].terms)
		if !full {
			group = append(group, p)
			size += p.size
		}
		return !full
	})
	return group
}

// commitGroup appends one delta for the proposals that conflict neither with
// the log nor with an earlier one of the group. The caller has the turn.
func (db *DB) commitGroup(ctx context.Context, group []*proposal) {
	var losers []*proposal
	abandoned := func() bool { return !slices.ContainsFunc(group, (*proposal).isAwaited) }
	err := db.append(ctx, func(s state) (*draft, error) {
		var writes layer
		group = slices.DeleteFunc(group, func(p *proposal) bool {
			if !p.reads.validUntil(s.mark) || p.reads.touches(writes) {
				losers = append(losers, p)
				return true
			}
			if err := checkResident(p.writes, writes, s.tail); err != nil {
				p.done <- err
				return true
			}
			if !p.markSent() {
				return true
			}
			writes = p.writes.over(writes, ascending)
			return false
		})
		if len(group) == 0 {
			return nil, nil
		}
		return &draft{header: record.Header{Kind: record.KindDelta}, plaintext: encodeDelta(writes), terms: group[0].terms, abandoned: abandoned}, nil
	})
	if err == nil && len(group) > 0 {
		db.foldIfDue()
	}
	if err != nil && db.life.Err() != nil {
		err = fault.Mark(err, ErrClosed)
	}
	finish(group, err)
	// Losers learn last, so that they run again on a snapshot with the winners in it.
	finish(losers, errRerun)
}

func finish(group []*proposal, err error) {
	for _, p := range group {
		p.done <- err
	}
}

// checkResident refuses writes that would grow the resident keys past their limit.
func checkResident(writes layer, below ...layer) error {
	all := writes.within(residentRange)
	if len(all) == 0 {
		return nil
	}
	for _, l := range below {
		all = all.over(l.within(residentRange), ascending)
	}
	if size := all.size(); size > MaxResident {
		return fault.Invalid.Errorf("the catalog would take %d bytes, over the limit of %d; drop collections or indexes, or use a second database", size, MaxResident)
	}
	return nil
}

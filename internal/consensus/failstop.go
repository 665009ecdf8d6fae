package consensus

import (
	"errors"
	"sync/atomic"

	"github.com/hashicorp/raft"
)

// failStop is the store of a running Raft, which panics if it cannot store its
// term or read a committed entry.
//
// Instead, either failure makes the group unfit, before Raft hears of it. An
// unfit group sends nothing, takes no call, writes nothing to its log and applies
// no command. So it does not matter what Raft is told in the moments until the
// node has stopped.
type failStop struct {
	*store
	group *Group
}

func (s failStop) SetUint64(name []byte, value uint64) error {
	err := s.store.SetUint64(name, value)
	if err != nil && string(name) == currentTerm {
		s.group.fail(err)
		return nil
	}
	return err
}

func (s failStop) FirstIndex() (uint64, error) {
	if !s.group.readers.Enter() {
		return 0, raft.ErrRaftShutdown
	}
	defer s.group.readers.Leave()
	return s.store.FirstIndex()
}

func (s failStop) GetLog(index uint64, entry *raft.Log) error {
	if !s.group.readers.Enter() {
		return raft.ErrRaftShutdown
	}
	defer s.group.readers.Leave()
	err := s.store.GetLog(index, entry)
	if err != nil && !errors.Is(err, raft.ErrLogNotFound) {
		s.group.fail(err)
		*entry = raft.Log{Index: index, Type: raft.LogNoop}
		return nil
	}
	return err
}

func (s failStop) StoreLog(entry *raft.Log) error { return s.StoreLogs([]*raft.Log{entry}) }

func (s failStop) StoreLogs(entries []*raft.Log) error {
	if err := s.group.failure(); err != nil {
		return err
	}
	return s.store.StoreLogs(entries)
}

func (s failStop) DeleteRange(first, last uint64) error {
	if err := s.group.failure(); err != nil {
		return err
	}
	return s.store.DeleteRange(first, last)
}

// verifyLog reads the entries that Raft reads as it starts, where a gap is a panic too.
func (s *store) verifyLog() error {
	last, err := s.LastIndex()
	for index := s.latest().Index + 1; index <= last && err == nil; index++ {
		err = s.GetLog(index, new(raft.Log))
	}
	if errors.Is(err, raft.ErrLogNotFound) {
		return s.damaged()
	}
	return err
}

// A breaker keeps the first failure that ends a node's part in its group.
type breaker struct {
	first  atomic.Pointer[error]
	report func(error) // may be nil
}

func (b *breaker) fail(err error) {
	if b.first.CompareAndSwap(nil, &err) && b.report != nil {
		b.report(err)
	}
}

func (b *breaker) failure() error {
	if first := b.first.Load(); first != nil {
		return *first
	}
	return nil
}

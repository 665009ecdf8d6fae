package oram

import (
	"context"
	"errors"
	"path/filepath"
	"slices"
	"sync"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/seal"
)

// A session is the store in memory, from loading its state to the first failure.
type session struct {
	Config
	life    context.Context // ends with that failure
	end     context.CancelCauseFunc
	running sync.WaitGroup
	nudged  chan struct{}

	rounds turnstile // guards head
	head   head

	mu       sync.Mutex
	tree     *tree
	journal  journal
	scratch  scratch
	lastRead *flight
	eased    chan struct{} // closed when evictions have made up for reads
	closing  bool
}

func openSession(ctx context.Context, config Config) (*session, error) {
	encoded, contested, err := config.Peers.Latest(ctx)
	if err != nil {
		return nil, err
	}
	h := head{blockSize: config.BlockSize}
	if encoded != nil {
		if h, err = decodeHead(encoded); err != nil {
			return nil, err
		}
	}
	if h.lease == (seal.Key{}) && wentBack(config.Dir, h) {
		config.Logger.Warn("the oblivious store is older than this device has seen it, so all of it is reshuffled")
		return startSession(ctx, config, h, (*session).takeOver)
	} else if h.lease == (seal.Key{}) {
		return startSession(ctx, config, h, (*session).begin)
	}
	entries, err := readJournal(config.Dir, h)
	if err == nil {
		var s *session
		s, err = startSession(ctx, config, h, func(s *session, ctx context.Context) error { return s.resume(ctx, entries) })
		if !errors.Is(err, errJournal) {
			return s, err
		}
	} else if !errors.Is(err, errJournal) {
		return nil, err
	}
	if contested {
		return nil, ErrHeld
	}
	config.Logger.Warn("the oblivious store was left open and its journal is not here, so all of it is reshuffled")
	return startSession(ctx, config, h, (*session).takeOver)
}

func startSession(ctx context.Context, config Config, h head, start func(*session, context.Context) error) (*session, error) {
	s := &session{
		Config: config, head: h, nudged: make(chan struct{}, 1), rounds: newTurnstile(), eased: make(chan struct{}),
		journal: journal{dir: config.Dir}, scratch: newScratch(filepath.Join(config.Dir, "scratch")),
	}
	s.life, s.end = context.WithCancelCause(context.Background())
	err := s.load(ctx)
	if err == nil {
		err = start(s, ctx)
	}
	if err != nil {
		s.stop()
		return nil, err
	}
	s.running.Go(s.maintain)
	s.nudge()
	return s, nil
}

// begin takes a lease that was given back. Its journal exists before the log
// names it, and the log names it before any slot is read.
func (s *session) begin(ctx context.Context) error {
	s.head.lease, s.head.generation = seal.NewKey(), s.head.generation+1
	if err := s.journal.start(s.head.lease, s.head.generation); err != nil {
		return err
	}
	return s.save(ctx, &snapshot{head: s.head}, Save{}, s.Peers)
}

// replayBatch is about how many reads are sent again at a time.
const replayBatch = 1024

// resume repeats what the journal says was asked since the state was saved.
func (s *session) resume(ctx context.Context, journalled journalled) error {
	// Saving the same head again keeps a save that was in flight from landing later.
	if err := s.Peers.Save(ctx, Save{Head: s.head.encode()}); err != nil {
		return err
	}
	if err := s.journal.start(s.head.lease, journalled.next); err != nil {
		return err
	}
	for steps := journalled.steps; len(steps) > 0; {
		f := newFlight()
		s.mu.Lock()
		for ; len(steps) > 0 && len(f.reads) < replayBatch; steps = steps[1:] {
			if !s.tree.fits(steps[0]) {
				s.mu.Unlock()
				return errJournal
			}
			s.tree.apply(steps[0], f)
		}
		err := s.launch(f)
		s.mu.Unlock()
		if err == nil {
			err = s.awaitAll(ctx, f)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// takeOver reads whole buckets, which shows nothing whatever was read before,
// and gives every block a new leaf. The lease passes only with the new state.
func (s *session) takeOver(ctx context.Context) error {
	t := s.tree
	err := s.eachBucket(ctx, func(n node, b *bucket, slots [][]byte) error {
		for slot, p := range b.pieces {
			if p != nil {
				p.content = new(content)
				if err := s.scratch.fill(p.content, slices.Clone(slots[slot][:t.length(p)])); err != nil {
					return err
				}
			}
		}
		t.empty(n, nil)
		return nil
	})
	if err != nil {
		return err
	}
	s.head.lease, s.journal.generation = seal.NewKey(), s.head.generation
	return s.run(ctx, &round{rebuild: true})
}

// eachBucket fetches the buckets whole, and opens all their slots. No round may be running.
func (s *session) eachBucket(ctx context.Context, visit func(n node, b *bucket, slots [][]byte) error) error {
	s.mu.Lock()
	buckets := slices.Clone(s.tree.buckets)
	s.mu.Unlock()
	var nodes []node
	for n, b := range buckets {
		if b != nil {
			nodes = append(nodes, node(n))
		}
	}
	size := s.tree.slotSize()
	for batch := range slices.Chunk(nodes, drainBatch) {
		ids := make([]blocks.ID, len(batch))
		for i, n := range batch {
			ids[i] = buckets[n].id
		}
		whole, err := s.fetch(ctx, ids)
		if err != nil {
			return err
		}
		for i, n := range batch {
			cipher, sealed, slots := buckets[n].cipher(), slices.Clone(whole[i]), make([][]byte, bucketSlots)
			for slot := range slots {
				ok := len(sealed) >= (slot+1)*size
				if ok {
					slots[slot], ok = cipher.open(sealed[slot*size:][:size], uint8(slot))
				}
				if !ok {
					return errAltered
				}
			}
			if err := visit(n, buckets[n], slots); err != nil {
				return err
			}
		}
	}
	return nil
}

// fetch gets whole blocks from the peers, and checks their hashes.
func (s *session) fetch(ctx context.Context, ids []blocks.ID) ([]blocks.Block, error) {
	found, err := s.Peers.Get(ctx, ids)
	if err != nil {
		return nil, err
	}
	for i, id := range ids {
		if i >= len(found) || found[i].ID() != id {
			return nil, fault.Corrupt.Errorf("block %s of the oblivious store does not match its hash: its holder altered it", id)
		}
	}
	return found, nil
}

func (s *session) check(ctx context.Context, audit func(live, kept []blocks.ID) error) error {
	return s.alone(ctx, func(ctx context.Context) error {
		if _, err := s.fetch(ctx, s.head.parts); err != nil {
			return err
		}
		if err := s.eachBucket(ctx, func(node, *bucket, [][]byte) error { return nil }); err != nil {
			return err
		}
		s.mu.Lock()
		var live []blocks.ID
		for key, p := range s.tree.pieces {
			if key.part == 0 && p.retired == 0 {
				live = append(live, key.id)
			}
		}
		kept := slices.Concat(s.head.parts, s.tree.unsaved.freed)
		for _, b := range s.tree.buckets {
			if b != nil {
				kept = append(kept, b.id)
			}
		}
		s.mu.Unlock()
		return audit(live, kept)
	})
}

func (s *session) close(ctx context.Context) error {
	s.mu.Lock()
	s.closing = true
	s.mu.Unlock()
	return s.alone(ctx, func(ctx context.Context) error { return s.run(ctx, &round{closing: true}) })
}

// alone runs work while no round does, under a context that also ends with the session.
func (s *session) alone(ctx context.Context, work func(context.Context) error) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	defer context.AfterFunc(s.life, func() { cancel(s.failure()) })()
	if err := s.rounds.enter(ctx); err != nil {
		return err
	}
	defer s.rounds.leave()
	if err := s.failure(); err != nil {
		return err
	}
	return work(ctx)
}

func (s *session) nudge() {
	select {
	case s.nudged <- struct{}{}:
	default:
	}
}

func (s *session) failure() error { return context.Cause(s.life) }

// fail ends the session, and returns the first failure, which caused any others.
func (s *session) fail(err error) error {
	s.end(err)
	return s.failure()
}

// stop waits until nothing touches the folder or the peers.
func (s *session) stop() {
	s.mu.Lock()
	s.end(errClosed)
	s.mu.Unlock()
	s.running.Wait()
	s.rounds <- struct{}{}
	defer s.rounds.leave()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.journal.close()
	s.scratch.reset()
}

func (s *session) await(ctx context.Context, event <-chan struct{}) error {
	select {
	case <-event:
		return nil
	case <-s.life.Done():
		return s.failure()
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

func (s *session) awaitAll(ctx context.Context, flights ...*flight) error {
	for _, f := range flights {
		if f == nil {
			continue
		}
		if err := s.await(ctx, f.done); err != nil {
			return err
		}
	}
	return nil
}

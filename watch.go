package zdb

import (
	"context"
	"iter"
	"time"

	"github.com/zdb/zdb/internal/catalog"
	"github.com/zdb/zdb/internal/share"
	"github.com/zdb/zdb/internal/txn"
)

// An Event is the change of one document in a commit, or a mark.
type Event[T any] struct {
	Version Version `json:"version"`
	Op      Op      `json:"op"`
	ID      ID      `json:"_id"`
	// Document is the new one. It is T's zero value in a delete or a mark.
	Document T `json:"document"`
	// Cursor is the place right after this event, for [WatchOptions]. It names the
	// database's history too, and holds nothing of a document.
	Cursor string `json:"cursor"`
}

// An Op is what an [Event] did to its document.
type Op string

// The operations.
const (
	OpInsert  Op = "insert"
	OpReplace Op = "replace"
	OpDelete  Op = "delete"
	// OpMark changes nothing. It says that all changes up to its Version have come.
	OpMark Op = "mark"
)

// WatchOptions configures [CollectionOf.WatchWith]. Without Resume or After, the
// watch starts from now.
type WatchOptions struct {
	// Resume is the Cursor of the last event that was handled. The watch goes on
	// right after it, also within a commit. It fails with [ErrNotFound] if the
	// cursor is from another history, or if that place is no longer retained.
	Resume string
	// After starts with the changes that follow a version.
	After Version
	// Marks adds an [OpMark] at the start, after the changes of each commit, and
	// whenever the watch has caught up with commits that changed nothing here. A
	// consumer that saves their cursors can resume however long its collection was quiet.
	Marks bool
	// Outage, if set, is told the cause when the swarm stops answering, and nil when
	// the watch has gone on. It is called on the loop's goroutine.
	Outage func(cause error)
}

// Watch is [CollectionOf.WatchWith] after a version, which must be retained;
// [DB.Head] gives the latest. To go on later, prefer the last event's Cursor: a
// version may mean something else after a restore or a rollback.
func (c *CollectionOf[T]) Watch(ctx context.Context, after Version) iter.Seq2[Event[T], error] {
	return c.WatchWith(ctx, WatchOptions{After: max(after, 1)})
}

// WatchWith returns the collection's changes, in the order of their commits and
// then of their ids. It waits for more, through outages of any length, until ctx
// ends. An error is the last thing that it yields. The scope must be a DB.
func (c *CollectionOf[T]) WatchWith(ctx context.Context, options WatchOptions) iter.Seq2[Event[T], error] {
	return func(yield func(Event[T], error) bool) {
		log, err := c.scope.whole()
		if err == nil {
			err = catalog.ValidateName(c.name)
		}
		if err != nil {
			yield(Event[T]{}, err)
			return
		}
		w := &watch{WatchOptions: options, log: log, definition: catalog.New(c.name), source: sourceOf(log.Log(), c.name)}
		w.deliver = func(change txn.Event, cursor watchCursor) bool {
			event, err := eventOf[T](w.definition, change)
			if err == nil {
				event.Cursor = cursor.String()
			}
			return yield(event, err) && err == nil
		}
		if err := w.run(ctx); err != nil {
			yield(Event[T]{}, err)
		}
	}
}

func eventOf[T any](definition *catalog.Collection, change txn.Event) (Event[T], error) {
	if change.IsEnd() {
		return Event[T]{Version: Version(change.Version), Op: OpMark}, nil
	}
	id, err := definition.DocumentID(change.Key)
	event := Event[T]{Version: Version(change.Version), Op: OpDelete, ID: ID{id}}
	if err != nil || change.Delete {
		return event, err
	}
	event.Op = OpInsert
	if change.Existed {
		event.Op = OpReplace
	}
	object, err := definition.Document(change.Key, change.Value)
	if err == nil {
		event.Document, err = decode[T](object)
	}
	return event, err
}

// quietSavePeriod is how often a watch notes on disk that its collection stays quiet.
const quietSavePeriod = 5 * time.Second

// A watch gives a collection's changes their cursors, and adds the marks.
type watch struct {
	WatchOptions
	log        *txn.DB
	definition *catalog.Collection
	source     watchSource
	deliver    func(txn.Event, watchCursor) (more bool)

	// These are of the commit under way.
	handled uint64 // changes that the consumer had before this watch
	count   uint64 // changes so far
	// held is the latest change. It waits for the next event, so that a commit's last
	// change can have the cursor of its end, which needs nothing of it to be retained.
	held txn.Event

	quiet, savedQuiet txn.Quiet
	savedAt           time.Time
}

// run returns nil once the consumer has seen enough.
func (w *watch) run(ctx context.Context) error {
	var start watchStart
	err := w.log.Outlast(ctx, w.Outage, func() (err error) {
		start, err = w.start(ctx)
		return err
	})
	if err != nil {
		return err
	}
	w.handled = start.handled
	w.quiet = start.quiet
	w.savedQuiet = start.quiet
	defer w.saveQuiet()
	if start.handled == 0 && !w.mark(start.quiet.To) {
		return nil
	}
	for e, err := range w.follow(ctx, start.after()) {
		var more bool
		switch {
		case err != nil:
			return withNextStep(err)
		case !e.IsEnd():
			more = w.change(e)
		case w.handled > 0 && w.count <= w.handled:
			return errBadCursor
		default:
			more = w.end(e)
		}
		if !more {
			break
		}
	}
	return nil
}

func (w *watch) follow(ctx context.Context, after txn.Version) iter.Seq2[txn.Event, error] {
	feed := txn.Feed{After: after, Keys: w.definition.Documents(), Outage: w.Outage}
	if w.log.IsShare() {
		return share.Follow(ctx, w.log, feed, w.definition.Name)
	}
	return w.log.FollowCommits(ctx, feed)
}

func (w *watch) change(e txn.Event) (more bool) {
	if w.count > w.handled && !w.deliver(w.held, w.source.cursorAt(e.Position, w.count)) {
		return false
	}
	if w.count == 0 {
		w.log.GiveOut(e.Version)
	}
	w.held = e
	w.count++
	return true
}

func (w *watch) end(e txn.Event) (more bool) {
	if w.count > 0 {
		w.count = 0
		w.handled = 0
		w.quiet = txn.Quiet{From: e.Position, To: e.Position}
		return w.deliver(w.held, w.source.cursorAt(e.Position, 0)) && w.mark(e.Position)
	}
	w.quiet.To = e.Position
	if !e.Last {
		return true
	}
	if time.Since(w.savedAt) >= quietSavePeriod {
		w.saveQuiet()
	}
	return w.mark(e.Position)
}

func (w *watch) mark(at txn.Position) (more bool) {
	if !w.Marks {
		return true
	}
	w.log.GiveOut(at.Version)
	return w.deliver(txn.Event{Position: at}, w.source.cursorAt(at, 0))
}

// saveQuiet lets a consumer without marks resume on this device from its last
// change, even once that is no longer retained.
func (w *watch) saveQuiet() {
	if w.quiet.From != w.quiet.To && w.quiet != w.savedQuiet {
		w.log.RememberQuiet(w.definition.Documents(), w.quiet)
		w.savedQuiet = w.quiet
		w.savedAt = time.Now()
	}
}

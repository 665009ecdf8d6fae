package zdb

import (
	"context"
	"iter"

	"github.com/zdb/zdb/internal/catalog"
	"github.com/zdb/zdb/internal/share"
	"github.com/zdb/zdb/internal/txn"
)

// An Event is the change of one document in a commit.
type Event[T any] struct {
	Version Version `json:"version"`
	Op      Op      `json:"op"`
	ID      ID      `json:"_id"`
	// Document is the new one. It is T's zero value in a delete.
	Document T `json:"document"`
}

// An Op is what an [Event] did to its document.
type Op string

// The operations.
const (
	OpInsert  Op = "insert"
	OpReplace Op = "replace"
	OpDelete  Op = "delete"
)

// Watch returns the collection's changes after a version, in the order of their
// commits and then of their ids, and waits for more until ctx ends. The version
// must be retained; [DB.Head] gives the latest. To go on later, pass the last
// version of which all events were handled. The scope must be a DB.
func (c *CollectionOf[T]) Watch(ctx context.Context, after Version) iter.Seq2[Event[T], error] {
	return func(yield func(Event[T], error) bool) {
		log, err := c.scope.whole()
		if err == nil {
			err = catalog.ValidateName(c.name)
		}
		if err != nil {
			yield(Event[T]{}, err)
			return
		}
		definition := catalog.New(c.name)
		changes := log.Follow(ctx, txn.Version(after), definition.Documents())
		if log.IsShare() {
			changes = share.Follow(ctx, log, txn.Version(after), c.name)
		}
		for change, err := range changes {
			var event Event[T]
			if err == nil {
				event, err = eventOf[T](definition, change)
			}
			if !yield(event, err) || err != nil {
				return
			}
		}
	}
}

func eventOf[T any](definition *catalog.Collection, change txn.Event) (Event[T], error) {
	id, err := definition.DocumentID(change.Key)
	event := Event[T]{Version: Version(change.Version), Op: OpDelete, ID: ID{id}}
	if err != nil || change.Delete {
		return event, err
	}
	if event.Op = OpInsert; change.Existed {
		event.Op = OpReplace
	}
	object, err := definition.Document(change.Key, change.Value)
	if err == nil {
		event.Document, err = decode[T](object)
	}
	return event, err
}

package zdb

import (
	"fmt"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/query"
	"github.com/zdb/zdb/internal/value"
)

// An Edit changes one field of a document. [Set], [Unset], [Increment] and
// [Rename] make one. A path through an array, such as items.qty, changes every
// member, and items[0].qty changes one.
type Edit struct {
	action query.Action
	field  string
	value  any
	to     string
}

// Set gives a field a value, and makes the objects on the way to it.
func Set(field string, value any) Edit { return Edit{action: query.Set, field: field, value: value} }

// Unset removes a field, if it is there.
func Unset(field string) Edit { return Edit{action: query.Unset, field: field} }

// Increment adds a number to a field, which counts as 0 if it is absent or null.
// The sum of two integers is an integer, and it is an error if it overflows.
func Increment(field string, by any) Edit {
	return Edit{action: query.Increment, field: field, value: by}
}

// Rename moves a field, if it is there. It is an error if the new place holds a
// value, so none is lost. Indexes and references stay on the old name.
func Rename(field, to string) Edit { return Edit{action: query.Rename, field: field, to: to} }

func (e Edit) parse() (parsed query.Edit, err error) {
	parsed.Action = e.action
	if parsed.Path, err = value.ParsePath(e.field); err != nil {
		return parsed, err
	}
	if e.action == query.Rename {
		if parsed.To, err = value.ParsePath(e.to); err != nil {
			return parsed, err
		}
	}
	if parsed.Value, err = mapper.FromGo(e.value); err != nil {
		return parsed, fmt.Errorf("field %s: %w", parsed.Path, err)
	}
	return parsed, parsed.Validate()
}

func editing(edits []Edit) (_ query.Rewrite, err error) {
	if len(edits) == 0 {
		return query.Rewrite{}, fault.Invalid.Errorf("an update needs something to set, unset, increment or rename")
	}
	parsed := make([]query.Edit, len(edits))
	for i := 0; i < len(edits) && err == nil; i++ {
		parsed[i], err = edits[i].parse()
	}
	return query.Editing(parsed), err
}

// calling stores only what change has altered, so that the fields which T lacks are kept.
func calling[T any](change func(doc *T) error) query.Rewrite {
	return query.Rewrite{Foreign: true, Of: func(stored value.Object) (value.Object, error) {
		doc, err := decode[T](stored)
		if err != nil {
			return nil, err
		}
		before, err := encode(doc)
		if err != nil {
			return nil, err
		}
		if err := change(&doc); err != nil {
			return nil, err
		}
		after, err := encode(doc)
		if err != nil {
			return nil, err
		}
		return query.Merged(stored, before, after)
	}}
}

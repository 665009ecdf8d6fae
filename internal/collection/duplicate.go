package collection

import "fmt"

// A Duplicate is an [ErrDuplicate] that says which rule was broken.
type Duplicate struct {
	collection, index, detail string
}

// Duplicatef formats a [Duplicate]. index is a unique index's list of fields, or "_id".
func Duplicatef(collection, index, format string, args ...any) *Duplicate {
	return &Duplicate{collection: collection, index: index, detail: fmt.Sprintf(format, args...)}
}

func (d *Duplicate) Error() string { return fmt.Sprintf("%v: %s", ErrDuplicate, d.detail) }

func (d *Duplicate) Unwrap() error { return ErrDuplicate }

// Collection returns the collection's name.
func (d *Duplicate) Collection() string { return d.collection }

// Index returns the index's fields.
func (d *Duplicate) Index() string { return d.index }

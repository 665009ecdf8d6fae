package disk

import (
	"bytes"
	"errors"
	"slices"

	"github.com/cockroachdb/pebble/v2"
)

// Get returns a copy of a key's value.
func Get(from pebble.Reader, key []byte) (value []byte, found bool, err error) {
	value, closer, err := from.Get(key)
	if errors.Is(err, pebble.ErrNotFound) {
		return nil, false, nil
	} else if err != nil {
		return nil, false, err
	}
	value = bytes.Clone(value)
	return value, true, closer.Close()
}

// Scan visits the rows from start up to end, until visit returns false. Its
// arguments are valid only during the call.
func Scan(from pebble.Reader, start, end []byte, visit func(key, value []byte) bool) error {
	return walk(from, start, end, (*pebble.Iterator).First, visit)
}

// First visits the first row from start up to end, if there is one.
func First(from pebble.Reader, start, end []byte, visit func(key, value []byte)) error {
	return walk(from, start, end, (*pebble.Iterator).First, once(visit))
}

// Last is like [First].
func Last(from pebble.Reader, start, end []byte, visit func(key, value []byte)) error {
	return walk(from, start, end, (*pebble.Iterator).Last, once(visit))
}

func once(visit func(key, value []byte)) func(key, value []byte) bool {
	return func(key, value []byte) bool {
		visit(key, value)
		return false
	}
}

func walk(from pebble.Reader, start, end []byte, seek func(*pebble.Iterator) bool, visit func(key, value []byte) bool) error {
	if bytes.Compare(start, end) >= 0 {
		return nil
	}
	rows, err := from.NewIter(&pebble.IterOptions{LowerBound: start, UpperBound: end})
	if err != nil {
		return err
	}
	for ok := seek(rows); ok; ok = rows.Next() {
		if value, err := rows.ValueAndErr(); err != nil || !visit(rows.Key(), value) {
			break
		}
	}
	return rows.Close()
}

// After returns the least key above all that start with prefix.
func After(prefix []byte) []byte {
	end := slices.Clone(prefix)
	for end[len(end)-1] == 0xff {
		end = end[:len(end)-1]
	}
	end[len(end)-1]++
	return end
}

// Set adds a write to a batch that has no index, which cannot fail.
func Set(batch *pebble.Batch, key, value []byte) { _ = batch.Set(key, value, nil) }

// Delete is like [Set].
func Delete(batch *pebble.Batch, key []byte) { _ = batch.Delete(key, nil) }

// DeleteRange is like [Set].
func DeleteRange(batch *pebble.Batch, start, end []byte) {
	if bytes.Compare(start, end) < 0 {
		_ = batch.DeleteRange(start, end, nil)
	}
}

package zdb

import (
	"sync"

	"github.com/zdb/zdb/internal/settings"
)

// OnWarning has warn called when an operation succeeds but may not have done
// what was meant: no document that it looked at has a field that it names, or an
// index or a reference of format 1 does not look into arrays.
//
// A message can hold the names of fields, so it never goes to the [Logger].
// Without this option, that is only told that there are warnings. warn runs on
// the operation's goroutine, perhaps again with the same message, and must not
// use the database.
func OnWarning(warn func(message string)) Option {
	return settings.Func(func(s *settings.Client) { s.Warn = warn })
}

// warnOnceInLog is what a database does with its warnings if nobody asked for them.
func warnOnceInLog(s *settings.Client) func(string) {
	tell := sync.OnceFunc(func() {
		s.Log.Warn("an operation names a field that no document has, or needs `zdb upgrade`; open with zdb.OnWarning to see which")
	})
	return func(string) { tell() }
}

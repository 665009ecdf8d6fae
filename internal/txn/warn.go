package txn

import "fmt"

// Warnf tells the user that an operation may not do what they meant. It may name
// fields, so it never goes to the log.
func (tx *Tx) Warnf(format string, args ...any) {
	if tx.db.config.Warn != nil {
		tx.db.config.Warn(fmt.Sprintf(format, args...))
	}
}

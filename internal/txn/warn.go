package txn

import "fmt"

// IsShare reports whether the transaction reads a share.
func (tx *Tx) IsShare() bool { return tx.db.IsShare() }

// Warnf tells the user that an operation may not do what they meant. It may name
// fields, so it never goes to the log.
func (tx *Tx) Warnf(format string, args ...any) {
	if tx.db.config.Warn != nil {
		tx.db.config.Warn(fmt.Sprintf(format, args...))
	}
}

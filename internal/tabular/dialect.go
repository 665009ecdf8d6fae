package tabular

import (
	"strings"

	"github.com/zdb/zdb/internal/fault"
)

// A Dialect is what a program adds to CSV or JSON. The zero Dialect is detected.
type Dialect string

// The dialects.
const (
	Plain     Dialect = "plain"     // nothing is added
	Own       Dialect = "zdb"       // as this package writes
	MongoDB   Dialect = "mongodb"   // Extended JSON, and ObjectId(...) in CSV
	Postgres  Dialect = "postgres"  // COPY text
	Backslash Dialect = "backslash" // CSV with \" for a quote

	// notOwn is what is known of a file that only starts like an export.
	notOwn Dialect = "not zdb"
)

// ParseDialect reads a dialect's name, which may be empty.
func ParseDialect(name string) (Dialect, error) {
	switch d := Dialect(strings.ToLower(name)); d {
	case "", Plain, Own, MongoDB, Postgres, Backslash:
		return d, nil
	}
	return "", fault.Invalid.Errorf("unknown dialect %q; use plain, zdb, mongodb, postgres or backslash", name)
}

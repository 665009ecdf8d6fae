package wire

import (
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/zdb/zdb/internal/fault"
)

const maxName = 128

// CheckName refuses what cannot be either half of OWNER/NAME. of is "user" or "database".
func CheckName(of, name string) error {
	unfit := func(r rune) bool { return r == '/' || !unicode.IsPrint(r) }
	if name == "" || len(name) > maxName || !utf8.ValidString(name) || strings.ContainsFunc(name, unfit) {
		return fault.Invalid.Errorf("a %s's name is 1 to %d bytes of printable text without a slash", of, maxName)
	}
	return nil
}

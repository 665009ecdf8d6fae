package tabular

import (
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/zdb/zdb/internal/value"
)

const (
	// exactDigits is how many significant digits every float64 keeps.
	exactDigits = 15
	// maxNumberSize keeps long text away from the number parsers.
	maxNumberSize = 64
)

// numeral is a number as a cell spells it.
type numeral struct {
	plain   string // as Go would write it
	whole   bool   // it has neither a fraction nor an exponent
	digits  int
	grouped bool // it had thousands separators
	// code is set if it is more likely a code than a number, or would not come
	// back as it went in: 007, +44, -0, 12E3, 555 123 456.
	code bool
}

func isDigit(c byte) bool { return c-'0' <= 9 }

func countDigits(s string) (n int) {
	for n < len(s) && isDigit(s[n]) {
		n++
	}
	return n
}

// readNumeral reads s with the given decimal mark. The other mark, an
// apostrophe or a space may separate thousands.
func readNumeral(s string, mark byte) (n numeral, ok bool) {
	if s == "" || len(s) > maxNumberSize {
		return n, false
	}
	if unsigned, minus := strings.CutPrefix(s, "−"); minus {
		s = "-" + unsigned
	}
	at := 0
	if s[0] == '-' || s[0] == '+' {
		at++
	}
	lead := countDigits(s[at:])
	zero := lead > 0 && s[at] == '0'
	n = numeral{plain: s, whole: true, digits: lead, code: s[0] == '+' || zero && lead > 1 || s == "-0"}
	if at += lead; at == len(s) {
		return n, lead > 0
	}
	if separator, size := utf8.DecodeRuneInString(s[at:]); separator != rune(mark) && strings.ContainsRune(".,'’ \u00a0\u202f\u2009", separator) {
		if lead == 0 || lead > 3 || zero {
			return n, false
		}
		group := s[at : at+size]
		for strings.HasPrefix(s[at:], group) && countDigits(s[at+size:]) == 3 {
			at, n.digits = at+size+3, n.digits+3
		}
		n.plain, n.grouped, n.code = strings.ReplaceAll(s, group, ""), true, n.code || separator == ' ' && at == len(s)
	}
	if at < len(s) && s[at] == mark {
		fraction := countDigits(s[at+1:])
		at, n.digits, n.whole, n.code = at+1+fraction, n.digits+fraction, false, n.code || fraction == 0
		if mark != '.' {
			n.plain = strings.Replace(n.plain, ",", ".", 1)
		}
	}
	if at+1 < len(s) && s[at]|0x20 == 'e' {
		if at++; s[at] == '-' || s[at] == '+' {
			at++
		} else {
			n.code = n.code || n.whole
		}
		exponent := countDigits(s[at:])
		if exponent == 0 {
			return n, false
		}
		// Large exponents need the same closer look as many digits.
		at, n.digits, n.whole = at+exponent, n.digits+exactDigits*(exponent/3), false
	}
	return n, at == len(s) && n.digits > 0
}

// fitsInt reports whether the numeral is written as a 64-bit integer.
func (n numeral) fitsInt() bool {
	if !n.whole || n.digits <= exactDigits {
		return n.whole
	}
	_, err := strconv.ParseInt(n.plain, 10, 64)
	return err == nil
}

// fitsFloat reports whether a float keeps every digit of the numeral.
func (n numeral) fitsFloat() bool {
	if n.digits <= exactDigits {
		return true
	}
	f, err := strconv.ParseFloat(n.plain, 64)
	if err != nil || n.whole && (f >= 1<<53 || f <= -1<<53) {
		return false
	}
	return value.KeepsDigits(n.plain)
}

// readInt also takes 12.0 and 007, since it is told that they are integers.
func readInt(s string, mark byte) (value.Value, bool) {
	n, ok := readNumeral(s, mark)
	if !n.whole && strings.Contains(n.plain, ".") && !strings.ContainsAny(n.plain, "eE") {
		n.plain = strings.TrimSuffix(strings.TrimRight(n.plain, "0"), ".")
	}
	i, err := strconv.ParseInt(n.plain, 10, 64)
	return value.Int(i), ok && err == nil
}

func readFloat(s string, mark byte) (value.Value, bool) {
	n, ok := readNumeral(s, mark)
	if word := strings.TrimLeft(s, "+-"); !ok && (strings.EqualFold(word, "inf") || strings.EqualFold(word, "infinity")) {
		n.plain, ok = s, true
	}
	f, err := strconv.ParseFloat(n.plain, 64)
	return value.Float(f), ok && err == nil
}

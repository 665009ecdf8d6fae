package tabular

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"

	"golang.org/x/text/width"
)

// Some spellings are read only in a column whose type the user has named, since
// they drop something or could as well mean something else.

var (
	shortYear = regexp.MustCompile(`^(\d\d?[-/. ](?:\d\d?|[A-Za-z]{3,9})[-/. ])(\d\d)($|,? .*)`)
	// Five digits are the years 1927 to 2173, and no year or Unix time.
	serialDay = regexp.MustCompile(`^[1-9]\d{4}(\.\d+)?$`)
)

// respell returns text in a spelling that its type reads, if it knows one.
func respell(text string, as Type) string {
	if len(text) > maxNumberSize {
		return text
	}
	text = width.Fold.String(text)
	if as != Time {
		isCurrency := func(r rune) bool { return unicode.Is(unicode.Sc, r) || unicode.IsSpace(r) }
		if amount, negative := cutMinus(text); negative {
			return "-" + strings.TrimFunc(amount, isCurrency)
		}
		return strings.TrimFunc(text, isCurrency)
	}
	switch parts := shortYear.FindStringSubmatch(text); {
	case parts != nil && parts[2] >= "69": // as POSIX has it
		return parts[1] + "19" + parts[2] + parts[3]
	case parts != nil:
		return parts[1] + "20" + parts[2] + parts[3]
	case len(text) == len("20240131") && countDigits(text) == len(text):
		return text[:4] + "-" + text[4:6] + "-" + text[6:]
	case serialDay.MatchString(text):
		days, _ := strconv.ParseFloat(text, 64)
		since := time.Duration(days * float64(24*time.Hour)).Round(time.Second)
		return time.Date(1899, time.December, 30, 0, 0, 0, 0, time.UTC).Add(since).Format(time.RFC3339)
	}
	return text
}

// cutMinus also takes the spellings of accountants, (500) and 500-.
func cutMinus(text string) (amount string, negative bool) {
	if strings.HasPrefix(text, "(") && strings.HasSuffix(text, ")") {
		return text[1 : len(text)-1], true
	}
	if amount, negative := strings.CutSuffix(text, "-"); negative {
		return amount, true
	}
	return strings.CutPrefix(text, "-")
}

var usualNulls = []string{"", "na", "n/a", "#n/a", "nan", "null", "none", "nil", "-", "?", `\n`}

// typeIfNamed returns the type that would read a cell which inference leaves as
// text. Codes such as 00601 are meant to stay so.
func typeIfNamed(text string) (Type, bool) {
	if len(text) > maxNumberSize {
		return "", false
	}
	if shortYear.MatchString(text) && looksTyped(respell(text, Time)) {
		return Time, true
	}
	bare := respell(text, Float)
	for _, mark := range []byte(".,") {
		if n, ok := readNumeral(bare, mark); ok && (bare != text || n.grouped && n.code) {
			return Float, true
		}
	}
	return "", false
}

// explainText says which cell made a column text, and what would change that.
func explainText(column string, misfit example) string {
	why, text := fmt.Sprintf("line %d holds %q", misfit.line, misfit.text), trimSpace(misfit.text)
	switch as, ok := typeIfNamed(text); {
	case slices.Contains(usualNulls, strings.ToLower(text)):
		return fmt.Sprintf("%s; if that means empty, pass --null %q", why, text)
	case ok && as == Time:
		return fmt.Sprintf("%s; if that is a date from 1969 to 2068, pass --type %q", why, column+"=time")
	case ok:
		return fmt.Sprintf("%s; if that is a number, pass --type %q", why, column+"=float")
	}
	return why
}

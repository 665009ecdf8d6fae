package value

import (
	"bytes"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/zdb/zdb/internal/fault"
)

// floatDigits is how many significant digits every float keeps.
const floatDigits = 15

// KeepsDigits reports whether the float nearest to a decimal number has all its
// digits. Programs print 0.1 as 0.10000000000000001, and that loses nothing.
func KeepsDigits(number string) bool {
	f, err := strconv.ParseFloat(number, 64)
	want := SignificantDigits(number)
	if err != nil || want == "" {
		return err == nil
	}
	return want == SignificantDigits(strconv.FormatFloat(f, 'e', -1, 64)) ||
		want == SignificantDigits(strconv.FormatFloat(f, 'e', len(want)-1, 64))
}

// SignificantDigits returns the digits of a decimal number, without the zeros at either end.
func SignificantDigits(number string) string {
	mantissa, _, _ := strings.Cut(strings.ToLower(number), "e")
	return strings.Trim(strings.Replace(mantissa, ".", "", 1), "+-0")
}

// jsonWords matches strings, so that they are passed over, and numbers.
var jsonWords = regexp.MustCompile(`"(?:[^"\\]|\\.)*"|-?\d[-+.\deE]*`)

// FirstRounded returns the first decimal in valid JSON that a float rounds.
func FirstRounded(data []byte) (number string, found bool) {
	for _, word := range jsonWords.FindAll(data, -1) {
		short := len(word) <= floatDigits && !bytes.ContainsAny(word, "eE")
		if word[0] != '"' && !short && bytes.ContainsAny(word, ".eE") && !KeepsDigits(string(word)) {
			return string(word), true
		}
	}
	return "", false
}

// RefuseRounded fails if v, which was parsed from data, has lost digits of a decimal.
func RefuseRounded(v Value, data []byte) error {
	if !holdsFloat(v) {
		return nil
	}
	if number, found := FirstRounded(data); found {
		return fault.Invalid.Errorf("a float would round the number %.40s; store it as text, or as an integer of its smallest unit", number)
	}
	return nil
}

func parseExactJSON(data []byte) (Value, error) {
	v, err := ParseJSON(data)
	if err != nil {
		return Null, err
	}
	return v, RefuseRounded(v, data)
}

func holdsFloat(v Value) bool {
	return v.kind == KindFloat || slices.ContainsFunc(v.Items(), holdsFloat) ||
		slices.ContainsFunc(v.Object(), func(f Field) bool { return holdsFloat(f.Value) })
}

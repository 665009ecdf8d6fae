package tabular

import (
	"cmp"
	"errors"
	"regexp"
	"strings"

	"github.com/zdb/zdb/internal/value"
)

// bareWords matches strings, so that they are passed over, and what stands between them.
var bareWords = regexp.MustCompile(`"(?:[^"\\]|\\.)*"|/[/*]|[-+.\w]+`)

// parse also takes what programs write though a document cannot hold it as it
// stands: long numbers, and Python's Infinity. For the rest it names the cause.
func (f *jsonFile) parse(line int, text string) (value.Object, error) {
	doc, failure := value.ParseJSONObject([]byte(text))
	if failure == nil && !f.mayLoseDigits(text) {
		return doc, nil
	}
	long, rounded := 0, 0
	mended := bareWords.ReplaceAllStringFunc(text, func(word string) string {
		switch lossy, whole := losesDigits(word); {
		case lossy && whole:
			long = line
			return `"` + word + `"`
		case lossy:
			rounded = line
		case word == "Infinity" || word == "-Infinity":
			return `{"$float":"` + word + `"}`
		case word == "NaN":
			failure = errors.New("NaN is not JSON and cannot be stored; write null in its place")
		case word[0] == '/':
			failure = errors.New("JSON has no comments; remove them")
		}
		return word
	})
	doc, err := value.ParseJSONObject([]byte(mended))
	if err != nil {
		return nil, cmp.Or(failure, err)
	}
	f.firstLong, f.firstRounded = cmp.Or(f.firstLong, long), cmp.Or(f.firstRounded, rounded)
	return doc, nil
}

// losesDigits reports whether word is a number that fits neither of the types
// for numbers, and whether it is an integer.
func losesDigits(word string) (lossy, whole bool) {
	digits := strings.TrimPrefix(word, "-")
	if len(digits) <= exactDigits || !isDigit(digits[0]) {
		return false, false
	}
	n := numeral{plain: word, whole: countDigits(digits) == len(digits), digits: len(digits)}
	return !n.fitsInt() && !n.fitsFloat(), n.whole
}

// mayLoseDigits spares most documents the closer look. A long number covers at
// least one of the bytes that it samples.
func (f *jsonFile) mayLoseDigits(text string) bool {
	inNumber := func(at int) bool { return isDigit(text[at]) || text[at] == '.' || text[at] == '-' }
	for at := exactDigits; at < len(text); at += exactDigits {
		if !inNumber(at) {
			continue
		}
		start := at
		for start > 1 && inNumber(start-1) {
			start--
		}
		for at < len(text) && inNumber(at) {
			at++
		}
		if !strings.ContainsAny(text[start-1:start], ":,["+jsonSpace) {
			continue
		}
		if lossy, whole := losesDigits(text[start:at]); lossy && (whole || f.firstRounded == 0) {
			return true
		}
	}
	return false
}

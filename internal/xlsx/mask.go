package xlsx

import (
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode"
)

// A mask is a section of a number format that shows a whole number as a code,
// as 00000\-0000 and "INV"0000 do. What the sheet shows is then the value.
type mask struct {
	// texts stand before, between and after the places for digits.
	texts []string
	// leastDigits is how many digits a number is filled to with zeros.
	leastDigits int
	// A section with a condition, as in [<=99999], is for some numbers only.
	comparison string
	bound      float64
}

// maxFormatSize is the longest format that spreadsheets take.
const maxFormatSize = 255

var (
	formatToken = regexp.MustCompile(`(?s)"[^"]*"|\[[^\]]*\]|[\\_*].|.`)
	condition   = regexp.MustCompile(`^\[([<>]=?|=)(\d+)\]$`)
)

// parseMasks returns the sections that positive numbers can take, or nil if the
// format is not one of codes. A format of codes asks for leading zeros.
func parseMasks(code string) []mask {
	if len(code) > maxFormatSize {
		return nil
	}
	var masks []mask
	for tokens := formatToken.FindAllString(code, -1); len(tokens) > 0; {
		end := slices.Index(tokens, ";")
		if end < 0 {
			end = len(tokens)
		}
		m, ok := parseMask(tokens[:end])
		if !ok {
			break
		}
		masks = append(masks, m)
		if m.comparison == "" {
			break
		}
		tokens = tokens[min(end+1, len(tokens)):]
	}
	if !slices.ContainsFunc(masks, func(m mask) bool { return m.leastDigits > 1 }) {
		return nil
	}
	return masks
}

// parseMask reports false for the sections of quantities, dates and text.
func parseMask(tokens []string) (mask, bool) {
	m := mask{texts: []string{""}}
	for _, token := range tokens {
		last := &m.texts[len(m.texts)-1]
		switch c := token[0]; {
		case strings.ContainsFunc(strings.TrimPrefix(token, "[$"), isCurrency):
			return m, false
		case c == '0' || c == '#':
			if c == '0' || m.leastDigits > 0 {
				m.leastDigits++
			}
			m.texts = append(m.texts, "")
		case c == '"':
			*last += strings.Trim(token, `"`)
		case c == '\\':
			*last += token[1:]
		case c == '_' || c == '*': // These only align the cell.
		case condition.MatchString(token):
			parts := condition.FindStringSubmatch(token)
			m.comparison = parts[1]
			m.bound, _ = strconv.ParseFloat(parts[2], 64) // too many digits give infinity
		case c == '[' && strings.Trim(strings.ToLower(token), "[]hms") != "": // a colour or a locale
		case strings.ContainsAny(token, ".,%/?@[eEyYmMdDhHsS"):
			return m, false
		default:
			*last += token
		}
	}
	return m, len(m.texts) > 1
}

func isCurrency(r rune) bool { return unicode.Is(unicode.Sc, r) }

// applyMasks returns the number n, which is spelled as stored, as its cell
// shows it. A fraction or a negative number is no code, and stays as it is.
func applyMasks(masks []mask, stored string, n float64) string {
	i := slices.IndexFunc(masks, func(m mask) bool { return m.takes(n) })
	if i < 0 || strings.ContainsAny(stored, "-.e") {
		return stored
	}
	return masks[i].show(stored)
}

func (m mask) takes(n float64) bool {
	switch {
	case m.comparison == "":
		return true
	case n < m.bound:
		return strings.Contains(m.comparison, "<")
	case n > m.bound:
		return strings.Contains(m.comparison, ">")
	}
	return strings.Contains(m.comparison, "=")
}

// show fills the places from the right. The first takes all digits that are left.
func (m mask) show(digits string) string {
	digits = strings.Repeat("0", max(0, m.leastDigits-len(digits))) + digits
	var shown strings.Builder
	shown.WriteString(m.texts[0])
	for i, text := range m.texts[1:] {
		placesAfter := len(m.texts) - 2 - i
		taken := max(0, len(digits)-placesAfter)
		shown.WriteString(digits[:taken])
		shown.WriteString(text)
		digits = digits[taken:]
	}
	return strings.TrimSpace(shown.String())
}

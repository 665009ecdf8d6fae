package xlsx

import (
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"
)

// format is what a number format says about the meaning of a number. A
// workbook has no other way to tell a date from a count of days.
type format struct {
	date    bool
	clock   bool
	elapsed bool // the hours go on past 24
	masks   []mask
}

// builtInFormat knows the formats that a file only numbers, the East Asian and
// Thai ones included.
func builtInFormat(id string) format {
	n, _ := strconv.Atoi(id)
	in := func(first, last int) bool { return first <= n && n <= last }
	return format{
		date:    in(14, 17) || n == 22 || in(27, 31) || n == 36 || in(50, 54) || in(57, 58) || in(71, 74) || n == 77 || n == 81,
		clock:   in(18, 22) || in(32, 35) || in(45, 47) || in(55, 56) || in(75, 80),
		elapsed: n == 46 || n == 79,
	}
}

func parseFormat(code string) (f format) {
	if masks := parseMasks(code); masks != nil {
		return format{masks: masks}
	}
	month := false // or minute
	for rest := strings.ToLower(code); rest != "" && rest[0] != ';'; {
		c := rest[0]
		switch rest = rest[1:]; c {
		case '"':
			_, rest, _ = strings.Cut(rest, `"`)
		case '\\', '_', '*':
			rest = rest[min(1, len(rest)):]
		case '[': // a colour, a condition, a locale, or a unit of elapsed time
			var inside string
			if inside, rest, _ = strings.Cut(rest, "]"); inside != "" && strings.Trim(inside, "hms") == "" {
				f.clock, f.elapsed = true, true
			}
		case '#', '?': // the letters are a unit that should have been quoted
			return format{}
		case 'y', 'd':
			f.date = true
		case 'h', 's':
			f.clock = true
		case 'm':
			month = true
		}
	}
	f.date = f.date || month && !f.clock
	return f
}

const (
	millisPerDay = 24 * 60 * 60 * 1000
	// Serial numbers count days from 30 December 1899, and end with the year 9999.
	firstSerial, endOfSerials = -693593, 2958466
	serialOf1904              = 1462
	serialOf1970              = 25569
	// leapDay is 29 February 1900, which spreadsheets count though it never was.
	leapDay = 60
	// Under a format that shows only a clock, fewer days than these are a sum of
	// hours. More are a date from 1927 on, of which the cell hides the day.
	longestDuration = 10_000
)

// number makes a cell of a stored number.
func (f format) number(stored string, from1904 bool) (Cell, bool) {
	n, err := strconv.ParseFloat(stored, 64)
	if err != nil || strings.Trim(stored, "0123456789+-.eE") != "" || math.IsNaN(n) {
		return Cell{}, false
	}
	if f.date || f.clock {
		if c, ok := f.time(n, from1904); ok {
			return c, true
		}
	}
	// Digits alone stay as they are, as they may be more than a float holds.
	// Others are a float: 0.10000000000000001 is how 0.1 is stored.
	switch digits, size := strings.TrimPrefix(stored, "-"), math.Abs(n); {
	case n == 0:
		stored = "0"
	case digits[0] != '0' && strings.Trim(digits, "0123456789") == "":
	case size < 1e-6 || size >= 1<<53:
		stored = strconv.FormatFloat(n, 'e', -1, 64)
	default:
		stored = strconv.FormatFloat(n, 'f', -1, 64)
	}
	if shown := applyMasks(f.masks, stored, n); shown != stored {
		return Cell{Text, shown}, true
	}
	return Cell{Number, stored}, true
}

// time rounds to milliseconds, the finest that spreadsheets show or take in.
func (f format) time(serial float64, from1904 bool) (Cell, bool) {
	if serial < firstSerial || serial >= endOfSerials {
		return Cell{}, false
	}
	millis := int64(math.Round(serial * millisPerDay))
	day := millis / millisPerDay
	switch {
	case f.elapsed, !f.date && day < longestDuration, f.clock && day == 0 && millis >= 0 && !from1904:
		return Cell{Text, duration(millis)}, true
	case from1904:
		millis += serialOf1904 * millisPerDay
	case millis < 0:
	case day == 0:
		return Cell{}, false // shown as 0 January 1900
	case day < leapDay:
		millis += millisPerDay
	case day == leapDay:
		return Cell{Text, "1900-02-29"}, true
	}
	layout := "2006-01-02T15:04:05.999"
	if millis%millisPerDay == 0 {
		layout = time.DateOnly
	}
	t := time.UnixMilli(millis - serialOf1970*millisPerDay).UTC()
	return Cell{Date, t.Format(layout)}, t.Year() <= 9999
}

func duration(millis int64) string {
	if millis < 0 {
		return "-" + duration(-millis)
	}
	hours, rest := millis/time.Hour.Milliseconds(), time.UnixMilli(millis).UTC()
	return fmt.Sprintf("%02d:%s", hours, rest.Format("04:05.999"))
}

// Package timetext reads dates and times as people and programs write them.
// Imports and conditions both use it, so a cell's text finds its own row.
package timetext

import (
	"strconv"
	"strings"
	"time"
)

// An Order says how to read 01/02/2024.
type Order uint8

// The zero Order is not known yet. [Read] takes it for DayFirst.
const (
	DayFirst Order = 1 + iota
	MonthFirst
)

const maxTimeSize = 64

// scanner consumes a date. Once it has failed it stays so.
type scanner struct {
	rest   string
	failed bool
}

func (s *scanner) number(leastDigits, mostDigits int) (n int) {
	digits := countDigits(s.rest)
	if digits < leastDigits || digits > mostDigits {
		s.failed = true
		return 0
	}
	for _, c := range []byte(s.rest[:digits]) {
		n = 10*n + int(c-'0')
	}
	s.rest = s.rest[digits:]
	return n
}

// take consumes the first of the words that comes next, in any letter case.
func (s *scanner) take(words ...string) string {
	for _, word := range words {
		if len(s.rest) >= len(word) && strings.EqualFold(s.rest[:len(word)], word) {
			s.rest = s.rest[len(word):]
			return word
		}
	}
	return ""
}

func (s *scanner) need(words ...string) string {
	word := s.take(words...)
	s.failed = s.failed || word == ""
	return word
}

// monthName consumes an English month's name, or returns 0.
func (s *scanner) monthName() int {
	if s.rest == "" || countDigits(s.rest) > 0 {
		return 0
	}
	if s.take("September", "Sept") != "" {
		return int(time.September)
	}
	for month := time.January; month <= time.December; month++ {
		if s.take(month.String(), month.String()[:3]) != "" {
			return int(month)
		}
	}
	return 0
}

// weekday consumes an English day's name, or returns -1.
func (s *scanner) weekday() time.Weekday {
	for day := time.Sunday; day <= time.Saturday && countDigits(s.rest) == 0; day++ {
		if s.take(day.String(), day.String()[:3]) != "" {
			s.need(", ", " ")
			return day
		}
	}
	return -1
}

// day consumes 31 or 31st, and reports the latter.
func (s *scanner) day() (day int, ordinal bool) {
	return s.number(1, 2), s.take("st", "nd", "rd", "th") != ""
}

// date consumes 2024-01-31, 2024年1月31日, 31/01/2024, 31 Jan 2024 or Jan 31, 2024.
// A year has four digits, as its century is not guessed either.
func (s *scanner) date(order Order) (year, month, day int) {
	if countDigits(s.rest) == 4 {
		return s.yearFirst()
	}
	if month = s.monthName(); month != 0 {
		s.need(" ", ". ", "-")
		day, _ = s.day()
		s.need(", ", " ", "-")
		return s.number(4, 4), month, day
	}
	day, ordinal := s.day()
	separator := s.take("/", "-", ". ", ".", " ")
	if month = s.monthName(); month != 0 {
		s.take(", ", ". ", " ", separator)
		return s.number(4, 4), month, day
	}
	s.failed = s.failed || ordinal || separator == " " || separator == ""
	if month = s.number(1, 2); order == MonthFirst {
		day, month = month, day
	}
	s.need(separator)
	return s.number(4, 4), month, day
}

func (s *scanner) yearFirst() (year, month, day int) {
	year = s.number(4, 4)
	separator := s.need("-", "/", ".", "年")
	digits := 1
	if separator == "." {
		digits = 2 // 2024.1.2 is a version
	}
	if month = s.monthName(); month == 0 {
		month = s.number(digits, 2)
	}
	if separator == "年" {
		s.need("月")
		day = s.number(1, 2)
		s.need("日")
		return year, month, day
	}
	s.need(separator)
	return year, month, s.number(digits, 2)
}

// clock consumes 14:30, 14:30:15.25 or 2:30 PM.
func (s *scanner) clock() time.Duration {
	hour := s.number(1, 2)
	s.need(":")
	minute, second, nanos := s.number(2, 2), 0, 0
	if s.take(":") != "" {
		if second = s.number(2, 2); s.take(".", ",") != "" {
			digits := countDigits(s.rest)
			for nanos = s.number(1, 9); digits < 9; digits++ {
				nanos *= 10
			}
		}
	}
	if half := s.take(" am", " pm", "am", "pm", "\u202fam", "\u202fpm"); half != "" {
		s.failed = s.failed || hour < 1 || hour > 12
		if hour %= 12; strings.HasSuffix(half, "pm") {
			hour += 12
		}
	}
	s.failed = s.failed || hour > 23 || minute > 59 || second > 59
	return time.Duration((hour*60+minute)*60+second)*time.Second + time.Duration(nanos)
}

// zone consumes Z, UTC, +01, +0100 or +01:00, or returns nil.
func (s *scanner) zone() *time.Location {
	if s.take("Z", " UTC", " GMT") != "" {
		return time.UTC
	}
	sign := s.take("+", "-", " +", " -")
	if sign == "" {
		return nil
	}
	// Go prints a time as 10:00:00 +0000 UTC.
	digits := strings.Replace(strings.TrimSuffix(s.rest, " UTC"), ":", "", 1)
	if len(digits) == 2 {
		digits += "00"
	}
	offset, _ := strconv.Atoi(digits)
	s.rest, s.failed = "", s.failed || len(digits) != 4 || countDigits(digits) != 4 || offset/100 > 23 || offset%100 > 59
	if strings.HasSuffix(sign, "-") {
		offset = -offset
	}
	return time.FixedZone("", (offset/100*60+offset%100)*60)
}

// Read reads a date and perhaps a time of day. zoneless reports a time of
// day with no offset, which is taken to be in UTC.
func Read(text string, order Order) (t time.Time, zoneless, ok bool) {
	if len(text) < len("1/1/2024") || len(text) > maxTimeSize {
		return t, false, false
	}
	s := scanner{rest: text}
	weekday := s.weekday()
	year, month, day := s.date(order)
	var clock time.Duration
	zone := time.UTC
	if s.rest != "" && !s.failed {
		s.need("T", ", ", " ")
		clock = s.clock()
		if zone = s.zone(); zone == nil {
			zone, zoneless = time.UTC, true
		}
	}
	if s.failed || s.rest != "" || month < 1 || month > 12 {
		return t, false, false
	}
	midnight := time.Date(year, time.Month(month), day, 0, 0, 0, 0, zone)
	return midnight.Add(clock), zoneless, midnight.Day() == day && (weekday < 0 || weekday == midnight.Weekday())
}

// ReadUnordered is [Read] where nothing tells the order of day and month. If
// the two orders give different times, the text is ambiguous, and not read.
func ReadUnordered(text string) (t time.Time, ambiguous, ok bool) {
	dayFirst, _, dayFirstOK := Read(text, DayFirst)
	monthFirst, _, monthFirstOK := Read(text, MonthFirst)
	switch {
	case !dayFirstOK:
		return monthFirst, false, monthFirstOK
	case monthFirstOK && !monthFirst.Equal(dayFirst):
		return time.Time{}, true, false
	}
	return dayFirst, false, true
}

func countDigits(s string) int {
	return len(s) - len(strings.TrimLeft(s, "0123456789"))
}

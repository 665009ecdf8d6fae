package timetext

import (
	"testing"
	"time"
)

func TestSpellingsOfOneInstant(t *testing.T) {
	want := time.Date(2024, time.March, 13, 8, 0, 0, 0, time.UTC)
	for _, text := range []string{
		"2024-03-13T08:00:00Z",
		"2024-03-13 08:00:00+00",
		"2024-03-13T03:00:00-0500",
		"2024-03-13 03:00:00 -05:00",
		"2024-03-13 08:00:00 +0000 UTC",
		"2024/3/13 8:00",
		"13.03.2024 08:00",
		"3/13/2024 8:00 AM",
		"Wed, 13 Mar 2024 08:00:00 GMT",
		"March 13th, 2024 8:00am",
	} {
		if got, _, ok := ReadUnordered(text); !ok || !got.Equal(want) {
			t.Errorf("%q gives %v, %v", text, got, ok)
		}
	}
}

func TestWhatIsNoTime(t *testing.T) {
	for _, text := range []string{"", "tomorrow", "2024-04-31", "2024-13-01", "2024.1.2", "13/03/24", "2024-03-13 24:00", "Tue, 13 Mar 2024"} {
		if got, ambiguous, ok := ReadUnordered(text); ok || ambiguous {
			t.Errorf("%q gives %v, ambiguous: %v", text, got, ambiguous)
		}
	}
}

func TestOrderOfDayAndMonth(t *testing.T) {
	if _, ambiguous, ok := ReadUnordered("01/02/2024"); ok || !ambiguous {
		t.Error("01/02/2024 was read without an order")
	}
	if _, _, ok := ReadUnordered("02/02/2024"); !ok {
		t.Error("02/02/2024 is the same in both orders")
	}
	for order, month := range map[Order]time.Month{DayFirst: time.February, MonthFirst: time.January} {
		if got, _, _ := Read("01/02/2024", order); got.Month() != month {
			t.Errorf("order %d gives %v", order, got)
		}
	}
}

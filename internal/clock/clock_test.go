package clock

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
)

const (
	year = 365 * 24 * time.Hour

	// These stand in place of an offset.
	unheard = time.Duration(1)
	untold  = time.Duration(2)
	never   = time.Duration(3)
)

func TestOneClockDecidesNothing(t *testing.T) {
	for name, c := range map[string]struct {
		own                   time.Duration
		voters, witnesses     []time.Duration
		earliest, now, latest time.Duration
	}{
		"alone":                          {own: year, earliest: year, now: year, latest: year},
		"ahead of two":                   {own: year, voters: []time.Duration{0, 0}},
		"behind two":                     {own: -year, voters: []time.Duration{0, 0}},
		"another is ahead":               {voters: []time.Duration{year, 0}},
		"ahead of one, and one is down":  {own: year, voters: []time.Duration{0, unheard}, now: year, latest: year},
		"behind one, and one is down":    {own: -year, voters: []time.Duration{0, unheard}, earliest: -year, now: -year},
		"nobody is heard":                {voters: []time.Duration{unheard, unheard}, earliest: never},
		"the others are too old to tell": {voters: []time.Duration{untold, untold}},
		"witnesses hold expiry back":     {own: year, witnesses: []time.Duration{0, 0}, now: year, latest: year},
		"witnesses cannot bring it on":   {witnesses: []time.Duration{year, year}, latest: year},
		"witnesses are waited for":       {own: year, witnesses: []time.Duration{unheard, unheard}, earliest: never, now: year, latest: year},
		"a witness is before 1970":       {witnesses: []time.Duration{-100 * year}, earliest: never},
		"witnesses break a tie":          {own: year, voters: []time.Duration{0}, witnesses: []time.Duration{0}, latest: year},
		"three voters need no witness":   {voters: []time.Duration{0, 0}, witnesses: []time.Duration{-year, -year, -year, -year}},
	} {
		synctest.Test(t, func(t *testing.T) {
			clock := New(func() time.Time { return time.Now().Add(c.own) })
			members := Members{Self: "self", Voters: []peer.ID{"self"}}
			hear := func(ids []peer.ID, offsets []time.Duration) []peer.ID {
				for _, offset := range offsets {
					id := peer.ID(rune('a' + len(ids) + 10*len(members.Voters)))
					ids = append(ids, id)
					switch offset {
					case unheard:
					case untold:
						clock.Note(id, time.Time{}, time.Now())
					default:
						clock.Note(id, time.Now().Add(offset), time.Now())
					}
				}
				return ids
			}
			members.Voters = hear(members.Voters, c.voters)
			members.Witnesses = hear(nil, c.witnesses)
			clock.SetMembers(members)
			time.Sleep(time.Minute) // The readings run on.
			now := time.Now()
			want := Reading{now.Add(c.earliest), now.Add(c.now), now.Add(c.latest)}
			if c.earliest == never {
				want.Earliest = time.Unix(0, 0)
			}
			if got := clock.Read(); !got.Earliest.Equal(want.Earliest) || !got.Now.Equal(want.Now) || !got.Latest.Equal(want.Latest) {
				t.Errorf("%s: got %v, want %v", name, got, want)
			}
		})
	}
}

func TestSilentWitnessesStopExpiryOnlyForAWhile(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		clock := New(nil)
		clock.SetMembers(Members{Self: "self", Voters: []peer.ID{"self"}, Witnesses: []peer.ID{"gone"}})
		time.Sleep(memory + time.Second)
		if got := clock.Read().Earliest; !got.Equal(time.Now()) {
			t.Errorf("expiry goes by %v", got)
		}
	})
}

func TestEveryReadingFitsADate(t *testing.T) {
	for _, year := range []int{1500, 2500, 9999} {
		told := time.Date(year, time.January, 1, 0, 0, 0, 0, time.UTC)
		clock := New(nil)
		clock.SetMembers(Members{Self: "self", Voters: []peer.ID{"self", "other"}})
		clock.Note("other", told, time.Now())
		got := clock.Read()
		if now := got.Now.UnixNano(); got.Earliest.UnixNano() > now || got.Latest.UnixNano() < now {
			t.Errorf("beside a clock in %d, the dates are out of order: %v", year, got)
		}
	}
}

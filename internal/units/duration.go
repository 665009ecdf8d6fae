package units

import (
	"cmp"
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/zdb/zdb/internal/fault"
)

const day = 24 * time.Hour

// ParseDuration is time.ParseDuration with days, weeks and years of 365 days.
func ParseDuration(text string) (time.Duration, error) {
	d, err := time.ParseDuration(text)
	for suffix, unit := range map[string]time.Duration{"d": day, "w": 7 * day, "y": 365 * day} {
		if count, rest, found := strings.Cut(text, suffix); found {
			n, countErr := strconv.ParseFloat(count, 64)
			d, err = time.ParseDuration(cmp.Or(rest, "0"))
			if fits := n >= 0 && n*float64(unit)+float64(d) < math.MaxInt64; countErr != nil || !fits {
				err = strconv.ErrRange
			}
			d += time.Duration(n * float64(unit))
		}
	}
	if err != nil || d < 0 {
		return 0, fault.Invalid.Errorf("%q is not a duration; give one such as 90m, 24h, 30d or 0", text)
	}
	return d, nil
}

// FormatDuration writes whole days as such.
func FormatDuration(d time.Duration) string {
	if d > 0 && d%day == 0 {
		return fmt.Sprintf("%dd", d/day)
	}
	return d.String()
}

// A Duration is a flag such as 90m or 30d.
type Duration time.Duration

// Type names the flag's value in help.
func (*Duration) Type() string { return "duration" }

func (d Duration) String() string { return FormatDuration(time.Duration(d)) }

// Set parses a duration.
func (d *Duration) Set(text string) error {
	parsed, err := ParseDuration(text)
	*d = Duration(parsed)
	return err
}

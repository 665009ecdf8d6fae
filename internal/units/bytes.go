// Package units reads and writes sizes and durations as people do.
package units

import (
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"
)

// Bytes is a size, and a flag such as 5MB or 32MiB.
type Bytes int64

var factors = map[string]float64{
	"": 1, "b": 1, "k": 1e3, "kb": 1e3, "m": 1e6, "mb": 1e6, "g": 1e9, "gb": 1e9, "t": 1e12, "tb": 1e12,
	"kib": 1 << 10, "mib": 1 << 20, "gib": 1 << 30, "tib": 1 << 40,
}

// Type names the flag's value in help.
func (b *Bytes) Type() string { return "size" }

// Set parses a size.
func (b *Bytes) Set(text string) error {
	number := strings.TrimRight(strings.ToLower(text), "kmgtib ")
	unit, known := factors[strings.TrimSpace(strings.ToLower(text)[len(number):])]
	n, err := strconv.ParseFloat(number, 64)
	if fits := n >= 0 && n*unit < math.MaxInt64; !known || err != nil || !fits {
		return errors.New("give a size such as 5MB, 64MiB or 0")
	}
	*b = Bytes(n * unit)
	return nil
}

// String rounds a size for display.
func (b Bytes) String() string {
	switch {
	case b >= 1e12:
		return fmt.Sprintf("%.1f TB", float64(b)/1e12)
	case b >= 1e9:
		return fmt.Sprintf("%.1f GB", float64(b)/1e9)
	case b > 0 && b%(1<<20) == 0:
		return fmt.Sprintf("%dMiB", b>>20)
	case b >= 1e6:
		return fmt.Sprintf("%.1f MB", float64(b)/1e6)
	case b >= 1e3:
		return fmt.Sprintf("%.1f kB", float64(b)/1e3)
	}
	return fmt.Sprintf("%d B", int64(b))
}

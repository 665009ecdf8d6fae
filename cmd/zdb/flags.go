package main

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/internal/fault"
)

// globalFlags are the flags of every command. A shell's are the defaults of its lines.
type globalFlags struct {
	connection
	format format
	stats  bool
	at     string
}

// connection holds the flags that decide which database is open, and how.
type connection struct {
	dir      string
	database string
	cache    byteSize
	ways     wayFlags
	// fingerprint is that of the other user whom the command concerns.
	fingerprint string
}

func defaultFlags() globalFlags {
	return globalFlags{connection: connection{database: "main", cache: zdb.DefaultCacheSize}}
}

func (g *globalFlags) register(root *cobra.Command) {
	flags := root.PersistentFlags()
	flags.StringVar(&g.dir, "dir", g.dir, "the client's `FOLDER` (default ZDB_DIR, or zdb in your data folder)")
	flags.StringVar(&g.database, "db", g.database, "the database's `NAME`, or OWNER/NAME")
	flags.StringVar(&g.at, "at", g.at, "read the database as it was at a `VERSION|TIME|TAG`")
	flags.StringVar(&g.fingerprint, "fingerprint", g.fingerprint, "the `FINGERPRINT` that the other user's keys must have")
	g.ways.register(flags)
	flags.Var(&g.cache, "cache", "keep at most `SIZE` of blocks, such as 5MB")
	flags.Var(&g.format, "format", "print results in this `FORMAT`: table, jsonl, json or csv (default table on a terminal, else jsonl)")
	flags.BoolVar(&g.stats, "stats", g.stats, "end with a line of round trips, bytes and time on standard error")
	// These fail only for a flag that does not exist.
	_ = root.MarkPersistentFlagDirname("dir")
	_ = root.RegisterFlagCompletionFunc("format", cobra.FixedCompletions(formats, cobra.ShellCompDirectiveNoFileComp))
}

func (c connection) folder() (string, error) {
	if dir := cmp.Or(c.dir, os.Getenv("ZDB_DIR")); dir != "" {
		return dir, nil
	}
	data, err := dataFolder()
	if err != nil {
		return "", fault.Invalid.Errorf("cannot find your data folder (%w); set ZDB_DIR or pass --dir", err)
	}
	return filepath.Join(data, "zdb"), nil
}

func dataFolder() (string, error) {
	switch dir := os.Getenv("XDG_DATA_HOME"); {
	case filepath.IsAbs(dir):
		return dir, nil
	case runtime.GOOS == "windows":
		return os.UserCacheDir() // %LocalAppData%, which does not roam
	case runtime.GOOS == "darwin":
		return os.UserConfigDir() // Application Support
	}
	home, err := os.UserHomeDir()
	return filepath.Join(home, ".local", "share"), err
}

var formats = []string{"table", "jsonl", "json", "csv"}

// format is one of formats, or empty for the default.
type format string

func (f *format) String() string { return string(*f) }
func (f *format) Type() string   { return "format" }

func (f *format) Set(name string) error {
	if !slices.Contains(formats, name) {
		return errors.New("use table, jsonl, json or csv")
	}
	*f = format(name)
	return nil
}

// byteSize is a flag such as 5MB or 32MiB.
type byteSize int64

var byteUnits = map[string]float64{
	"": 1, "b": 1, "k": 1e3, "kb": 1e3, "m": 1e6, "mb": 1e6, "g": 1e9, "gb": 1e9, "t": 1e12, "tb": 1e12,
	"kib": 1 << 10, "mib": 1 << 20, "gib": 1 << 30, "tib": 1 << 40,
}

func (b *byteSize) Type() string { return "size" }

func (b *byteSize) Set(text string) error {
	number := strings.TrimRight(strings.ToLower(text), "kmgtib ")
	unit, known := byteUnits[strings.TrimSpace(strings.ToLower(text)[len(number):])]
	n, err := strconv.ParseFloat(number, 64)
	if fits := n >= 0 && n*unit < math.MaxInt64; !known || err != nil || !fits {
		return errors.New("give a size such as 5MB, 64MiB or 0")
	}
	*b = byteSize(n * unit)
	return nil
}

func (b byteSize) String() string {
	switch {
	case b > 0 && b%(1<<20) == 0:
		return fmt.Sprintf("%dMiB", b>>20)
	case b >= 1e6:
		return fmt.Sprintf("%.1f MB", float64(b)/1e6)
	case b >= 1e3:
		return fmt.Sprintf("%.1f kB", float64(b)/1e3)
	}
	return fmt.Sprintf("%d B", int64(b))
}

const day = 24 * time.Hour

// parseDuration is time.ParseDuration with days, weeks and years of 365 days.
func parseDuration(text string) (time.Duration, error) {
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

func formatDuration(d time.Duration) string {
	if d > 0 && d%day == 0 {
		return fmt.Sprintf("%dd", d/day)
	}
	return d.String()
}

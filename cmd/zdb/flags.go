package main

import (
	"cmp"
	"errors"
	"os"
	"path/filepath"
	"runtime"
	"slices"

	"github.com/spf13/cobra"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/units"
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
	share    string
	cache    byteSize
	block    byteSize
	ways     wayFlags
	// fingerprint is that of the other user whom the command concerns.
	fingerprint string
}

const defaultDatabase = "main"

func defaultFlags() globalFlags {
	return globalFlags{connection: connection{database: defaultDatabase, cache: zdb.DefaultCacheSize}}
}

func (g *globalFlags) register(root *cobra.Command) {
	flags := root.PersistentFlags()
	flags.StringVar(&g.dir, "dir", g.dir, "the client's `FOLDER` (default ZDB_DIR, or zdb in your data folder)")
	flags.StringVar(&g.database, "db", g.database, "the database's `NAME`, or OWNER/NAME")
	flags.StringVar(&g.share, "share", g.share, "read the share with this `ID` in place of a database")
	flags.StringVar(&g.at, "at", g.at, "read the database as it was at a `VERSION|TIME|TAG`")
	flags.StringVar(&g.fingerprint, "fingerprint", g.fingerprint, "the other user's keys must have this `FINGERPRINT`, as their whoami prints it")
	g.ways.register(flags)
	flags.Var(&g.cache, "cache", "keep at most `SIZE` of blocks, such as 5MB")
	flags.Var(&g.block, "block-size", "seal new blocks of about `SIZE`, from 256B to 64KiB (default to suit the link)")
	flags.Lookup("block-size").DefValue = "0" // which help leaves out
	flags.Var(&g.format, "format", "print results in this `FORMAT`: table, jsonl, json or csv (default table on a terminal, else jsonl)")
	flags.BoolVar(&g.stats, "stats", g.stats, "end with a line of round trips, bytes and time on standard error")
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

type byteSize = units.Bytes

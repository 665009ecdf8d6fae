package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/zdb/zdb"
)

const oramUsage = "hide from the peers which data is read, for about 20 times the traffic and one client at a time"

func (c *call) copyCommand() *cobra.Command {
	var options zdb.DatabaseOptions
	command := c.onDatabase("copy NAME", `Copy the database into a new one, in the mode that the flags give.

This is how data enters and leaves oblivious mode. The copy has the latest
version, without history, writers or shares. NAME may exist if it is empty.`,
		"zdb db copy hidden --oram\nzdb db copy plain --db hidden",
		func(ctx context.Context, db *zdb.DB, args []string) error {
			m := c.newMeter()
			err := db.CopyDatabase(ctx, args[0], options, m.show)
			if m.clear(); err != nil {
				return err
			}
			return c.printSummary(map[string]string{"database": args[0]}, "the copy %s is ready; use it with --db", args[0])
		})
	command.Flags().BoolVar(&options.Oblivious, "oram", false, oramUsage)
	command.Flags().BoolVar(&options.WriteOnce, "worm", false, "make the copy write-once")
	return command
}

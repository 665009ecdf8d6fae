package main

import (
	"context"
	"time"

	"github.com/spf13/cobra"

	"github.com/zdb/zdb"
)

func (c *call) headCommand() *cobra.Command {
	return c.command("head", `Print the latest version and the hash of its history.

Devices that print the same hash for a version have been shown the same history.`,
		"zdb head",
		func(ctx context.Context, _ []string) error {
			db, err := c.open(ctx)
			if err != nil {
				return err
			}
			head, err := db.Head(ctx)
			if err != nil {
				return err
			}
			return printObjects(c, head)
		})
}

func (c *call) retainCommand() *cobra.Command {
	return c.command("retain [DURATION]", `Show or set how long history is kept.

A shorter time frees older versions for good, and 0 drops them all.`,
		"zdb retain\nzdb retain 30d\nzdb retain 0",
		func(ctx context.Context, args []string) (err error) {
			var retention time.Duration
			if len(args) > 0 {
				if retention, err = parseDuration(args[0]); err != nil {
					return err
				}
			}
			db, err := c.open(ctx)
			switch {
			case err != nil:
			case len(args) > 0:
				err = db.Retain(ctx, retention)
			default:
				retention, err = db.Retention(ctx)
			}
			if err != nil {
				return err
			}
			kept := formatDuration(retention)
			return c.printSummary(map[string]string{"retain": kept}, "history is kept for %s", kept)
		})
}

func (c *call) checkCommand() *cobra.Command {
	return c.command("check", `Read and verify the whole database.

It goes past the cache to the swarm, and checks every record, block, count and
index. The exit status is 6 if anything is wrong.`,
		"zdb check",
		func(ctx context.Context, _ []string) error {
			db, err := c.open(ctx)
			if err != nil {
				return err
			}
			m := c.newMeter()
			report, err := db.Check(ctx, func(done, total int64) { m.show(zdb.Progress{Stage: "checking", Done: done, Total: total}) })
			if m.clear(); err != nil {
				return err
			}
			return c.printSummary(report, "version %d is in order: %s, %s", report.Version, plural(report.Blocks, "block"), byteSize(report.Bytes))
		})
}

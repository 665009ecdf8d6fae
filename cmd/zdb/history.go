package main

import (
	"context"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/zdb/zdb/internal/units"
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

A shorter time frees older versions for good, and 0 drops them all. 0 also
erases what has been deleted or replaced, and says what still holds any of it.`,
		"zdb retain\nzdb retain 30d\nzdb retain 0",
		func(ctx context.Context, args []string) (err error) {
			var retention time.Duration
			if len(args) > 0 {
				if retention, err = units.ParseDuration(args[0]); err != nil {
					return err
				}
			}
			db, err := c.open(ctx)
			switch {
			case err != nil:
			case len(args) > 0:
				err = c.during("freeing", func() error { return db.Retain(ctx, retention) })
			default:
				retention, err = db.Retention(ctx)
			}
			if err != nil {
				return err
			}
			result := struct {
				Retain string   `json:"retain"`
				HeldBy []string `json:"held_by,omitempty"`
			}{Retain: units.FormatDuration(retention)}
			if retention < 0 {
				result.Retain = "ever"
			} else if retention == 0 {
				if result.HeldBy, err = holders(ctx, db); err != nil {
					return err
				}
			}
			if len(result.HeldBy) > 0 {
				defer c.notef("zdb: earlier data stays on the swarm, held by %s", strings.Join(result.HeldBy, ", "))
			}
			return c.printSummary(result, "history is kept for %s", result.Retain)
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
			report, err := db.Check(ctx, m.show)
			if m.clear(); err != nil {
				return err
			}
			return c.printSummary(report, "version %d is in order: %s, %s", report.Version, plural(report.Blocks, "block"), byteSize(report.Bytes))
		})
}

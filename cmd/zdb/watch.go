package main

import (
	"cmp"
	"context"

	"github.com/spf13/cobra"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/tabular"
)

type watchFlags struct {
	after, limit optionalCount
	resume       string
	marks        bool
}

func (c *call) watchCommand() *cobra.Command {
	var flags watchFlags
	var command *cobra.Command
	command = c.command("watch COLL", `Print a collection's changes as they are committed, until Ctrl-C.

Each is a line of JSON with its version, its op (insert, replace or delete), the
_id, the document and a cursor. To go on later, give --resume the cursor of the
last line that was handled. Otherwise it starts from now. It waits out outages.

With --marks, a line with the op "mark" follows each commit's changes, and more
come while only other collections change. Their cursors stay within retention.`,
		"zdb watch orders\nzdb watch orders --marks --resume \"$CURSOR\"\nzdb watch orders --after 120 --limit 10",
		func(ctx context.Context, args []string) error {
			// A script that has lost its cursor must not skip to the present.
			if command.Flags().Changed("resume") && flags.resume == "" {
				return fault.Invalid.Errorf("the cursor is empty; leave --resume out to start from now")
			}
			return c.watch(ctx, args[0], flags)
		})
	command.Flags().StringVar(&flags.resume, "resume", "", "go on right after the line with this `CURSOR`")
	command.Flags().Var(&flags.after, "after", "start with the changes that follow this `VERSION`")
	command.Flags().BoolVar(&flags.marks, "marks", false, "also print marks of progress")
	command.Flags().Var(&flags.limit, "limit", "stop after `N` changes")
	return command
}

func (c *call) watch(ctx context.Context, name string, flags watchFlags) error {
	if c.flags.format == "csv" || c.flags.format == "json" && !flags.limit.set {
		return fault.Invalid.Errorf("changes are printed one by one, which --format %s cannot do; use jsonl", c.flags.format)
	}
	collection, err := c.collection(ctx, name)
	if err != nil {
		return err
	}
	p, err := c.newPrinter(cmp.Or(c.flags.format, "jsonl"), tabular.Style{})
	if err != nil {
		return err
	}
	// The first mark tells where the watch has begun, so marks are always asked for.
	options := zdb.WatchOptions{Resume: flags.resume, Marks: true, Outage: c.noteOutage}
	if flags.after.set {
		options.After = zdb.Version(max(flags.after.n, 1))
	}
	c.progress.End()
	begun := false
	changes := 0
	for event, err := range collection.WatchWith(ctx, options) {
		if ctx.Err() != nil {
			break // Ctrl-C is how a watch ends
		}
		if err != nil {
			return p.finish(err)
		}
		if !begun {
			c.noteStart(name, event)
			begun = true
		}
		if event.Op != zdb.OpMark {
			changes++
		}
		if flags.wants(event, changes) {
			err = printEvent(p, event)
		}
		if err != nil || (flags.limit.set && changes >= flags.limit.n) {
			return p.finish(err)
		}
	}
	return p.finish(nil)
}

// wants reports whether to print an event, given the changes so far with its own.
func (f watchFlags) wants(event zdb.Event[zdb.Document], changes int) bool {
	if event.Op == zdb.OpMark {
		return f.marks
	}
	return !f.limit.set || changes <= f.limit.n
}

func (c *call) noteStart(name string, first zdb.Event[zdb.Document]) {
	if first.Op == zdb.OpMark {
		c.notef("watching %s after version %d", name, first.Version)
	} else {
		c.notef("watching %s from within version %d", name, first.Version)
	}
}

func (c *call) noteOutage(cause error) {
	if cause == nil {
		c.notef("zdb: the swarm answers again, and no change was missed")
	} else {
		c.notef("zdb: waiting for the swarm: %s", cause)
	}
}

func printEvent(p *printer, event zdb.Event[zdb.Document]) error {
	row := zdb.Document{{Name: "version", Value: event.Version}, {Name: "op", Value: event.Op}}
	if event.Op != zdb.OpMark {
		row = append(row, zdb.Field{Name: "_id", Value: event.ID})
	}
	if event.Document != nil {
		row = append(row, zdb.Field{Name: "document", Value: event.Document})
	}
	row = append(row, zdb.Field{Name: "cursor", Value: event.Cursor})
	if err := p.print(row); err != nil {
		return err
	}
	return p.Flush()
}

package main

import (
	"cmp"
	"context"

	"github.com/spf13/cobra"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/tabular"
)

func (c *call) watchCommand() *cobra.Command {
	var after, limit optionalCount
	command := c.command("watch COLL", `Print a collection's changes as they are committed, until Ctrl-C.

Each is a line of JSON with its version, its op (insert, replace or delete), the
_id and the document. Without --after it starts from now.`,
		"zdb watch orders\nzdb watch orders --after 120 --limit 10",
		func(ctx context.Context, args []string) error { return c.watch(ctx, args[0], after, limit) })
	command.Flags().Var(&after, "after", "start with the changes that follow this `VERSION`")
	command.Flags().Var(&limit, "limit", "stop after `N` changes")
	return command
}

func (c *call) watch(ctx context.Context, name string, after, limit optionalCount) error {
	if c.flags.format == "csv" || c.flags.format == "json" && !limit.set {
		return fault.Invalid.Errorf("changes are printed one by one, which --format %s cannot do; use jsonl", c.flags.format)
	}
	collection, err := c.collection(ctx, name)
	if err != nil {
		return err
	}
	version := zdb.Version(after.n)
	if !after.set {
		head, err := c.db.Head(ctx)
		if err != nil {
			return err
		}
		version = head.Version
	}
	p, err := c.newPrinter(cmp.Or(c.flags.format, "jsonl"), tabular.Style{})
	if err != nil {
		return err
	}
	c.progress.End()
	c.notef("watching %s after version %d", name, version)
	if limit.set && limit.n == 0 {
		return p.finish(nil)
	}
	for event, err := range collection.Watch(ctx, version) {
		if ctx.Err() != nil {
			break // Ctrl-C is how a watch ends
		}
		if err == nil {
			err = p.print(changeOf(event))
		}
		if err == nil {
			err = p.Flush()
		}
		if err != nil || p.rows == limit.n {
			return p.finish(err)
		}
	}
	return p.finish(nil)
}

func changeOf(event zdb.Event[zdb.Document]) zdb.Document {
	row := zdb.Document{{Name: "version", Value: event.Version}, {Name: "op", Value: event.Op}, {Name: "_id", Value: event.ID}}
	if event.Document != nil {
		row = append(row, zdb.Field{Name: "document", Value: event.Document})
	}
	return row
}

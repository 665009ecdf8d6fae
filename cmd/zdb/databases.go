package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/internal/cli"
	"github.com/zdb/zdb/internal/fault"
)

func (c *call) dbCommand() *cobra.Command {
	var options zdb.DatabaseOptions
	create := c.command("create NAME", "Make another database, for --db NAME.", "zdb db create scratch\nzdb db create archive --worm",
		func(ctx context.Context, args []string) error {
			db, err := c.openOrCreate(ctx)
			if err == nil {
				err = db.CreateDatabase(ctx, args[0], options)
			}
			if err != nil {
				return err
			}
			return c.printSummary(map[string]string{"database": args[0]}, "the database %s is ready; use it with --db", args[0])
		})
	create.Flags().BoolVar(&options.WriteOnce, "worm", false, "write once, for good: no document is ever replaced or deleted, and no history pruned")
	create.Flags().BoolVar(&options.Oblivious, "oram", false, oramUsage)

	var sure bool
	drop := c.onDatabase("drop NAME", "Erase a database with all its history.", "zdb db drop scratch --yes",
		func(ctx context.Context, db *zdb.DB, args []string) error {
			if !sure {
				return fault.Invalid.Errorf("dropping %s cannot be undone; add --yes to go ahead", args[0])
			}
			if err := c.during("erasing", func() error { return db.DropDatabase(ctx, args[0]) }); err != nil {
				return err
			}
			return c.printSummary(map[string]string{"dropped": args[0]}, "the database %s is erased", args[0])
		})
	drop.Flags().BoolVar(&sure, "yes", false, "confirm that the data may go for good")

	return cli.Family("db", "List, make, copy and drop the account's databases", create, c.copyCommand(), drop,
		c.onDatabase("ls", "List the account's own databases.", "zdb db ls", func(ctx context.Context, db *zdb.DB, _ []string) error {
			names, err := db.Databases(ctx)
			return printList(c, labelled("database", names), err)
		}))
}

// labelled makes rows of one column.
func labelled(column string, names []string) (rows []map[string]string) {
	for _, name := range names {
		rows = append(rows, map[string]string{column: name})
	}
	return rows
}

func (c *call) writerCommand() *cobra.Command {
	return cli.Family("writer", "List, add and remove those who may write to the database",
		c.onDatabase("add USER", `Let another user read and write the database.

They open it with --db OWNER/NAME. Give --fingerprint as their whoami prints it;
without, the one that the node shows first is pinned.`,
			"zdb writer add grace --fingerprint \"$HER_FINGERPRINT\"", func(ctx context.Context, db *zdb.DB, args []string) error {
				writer, err := db.AddWriter(ctx, args[0], c.flags.fingerprint)
				if err != nil {
					return err
				}
				c.noteFirstUse(writer)
				return c.printSummary(writer, "%s, fingerprint %s, is now a writer", writer.User, writer.Fingerprint)
			}),
		c.onDatabase("rm USER", "Shut a writer out, and start new keys for what comes later.", "zdb writer rm grace",
			func(ctx context.Context, db *zdb.DB, args []string) error {
				if err := db.RemoveWriter(ctx, args[0]); err != nil {
					return err
				}
				return c.printSummary(map[string]string{"removed": args[0]}, "%s is no longer a writer", args[0])
			}),
		c.onDatabase("ls", "List the writers, the owner first.", "zdb writer ls", func(ctx context.Context, db *zdb.DB, _ []string) error {
			users, err := db.Writers(ctx)
			return printList(c, labelled("user", users), err)
		}))
}

func (c *call) noteFirstUse(contact zdb.Contact) {
	if contact.FirstUse {
		c.notef("zdb: pinned the fingerprint %s for %s; check that their whoami prints the same", contact.Fingerprint, contact.User)
	}
}

func (c *call) usageCommand() *cobra.Command {
	return c.onDatabase("usage", "Print what the account stores, history included, and its quota.", "zdb usage",
		func(ctx context.Context, db *zdb.DB, _ []string) error {
			usage, err := db.Usage(ctx)
			if err != nil {
				return err
			} else if usage.Quota == 0 {
				return c.printSummary(usage, "%s used, with no quota", byteSize(usage.Used))
			}
			return c.printSummary(usage, "%s of %s used", byteSize(usage.Used), byteSize(usage.Quota))
		})
}

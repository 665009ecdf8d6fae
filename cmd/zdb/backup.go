package main

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/internal/durable"
	"github.com/zdb/zdb/internal/fault"
)

func (c *call) backupCommand() *cobra.Command {
	return c.onDatabase("backup FILE", `Write the account and its databases to one sealed file.

Each way into the account as it is now opens that file for good. It holds the
latest version, without history, writers or shares. - is standard output.`,
		"zdb backup monday.car", func(ctx context.Context, db *zdb.DB, args []string) error {
			m := c.newMeter()
			write := func(w io.Writer) error {
				defer m.clear()
				return db.Backup(ctx, w, m.show)
			}
			path := args[0]
			if path == "-" && isTerminal(c.stdout) {
				return fault.Invalid.Errorf("a backup is not for a terminal; name a file, or pipe it")
			} else if path == "-" {
				return write(c.stdout)
			}
			if _, err := os.Stat(filepath.Dir(path)); errors.Is(err, fs.ErrNotExist) {
				return fault.NotFound.Errorf("there is no folder %s; make it first", filepath.Dir(path))
			}
			if err := durable.Write(path, write); err != nil {
				return err
			}
			info, err := os.Stat(path)
			if err != nil {
				return err
			}
			return c.printSummary(map[string]int64{"bytes": info.Size()}, "%s has the backup, %s", path, byteSize(info.Size()))
		})
}

func (c *call) restoreCommand() *cobra.Command {
	var account accountFlags
	return account.register(c.command("restore FILE", `Make the account of a backup again, in an empty folder.

With --join it goes to that swarm, which is also how an embedded database moves
to one. The whole file is verified first. --user gives the account another name.`,
		"zdb restore monday.car --dir new\nzdb restore monday.car --dir new --join \"$TOKEN\" --user ada",
		func(ctx context.Context, args []string) error {
			file, err := os.Open(args[0])
			if errors.Is(err, fs.ErrNotExist) {
				return fault.NotFound.Errorf("there is no file %s", args[0])
			} else if err != nil {
				return fault.Invalid.Errorf("%w", err)
			}
			db, err := account.open(ctx, c, func(ctx context.Context, dir string, options ...zdb.Option) (*zdb.DB, error) {
				m := c.newMeter()
				defer m.clear()
				return zdb.Restore(ctx, dir, file, m.show, options...)
			})
			if err = errors.Join(err, file.Close()); err != nil {
				return err
			}
			return c.printAccount(db, "")
		}))
}

func (c *call) acceptRollbackCommand() *cobra.Command {
	return c.command("accept-rollback", `Accept a node that was put back to an older copy.

This device forgets the latest state that it has seen. All that was committed
since that copy is lost, and ways in that were removed since work again. Run it
only if the operator confirms the restore; each device has to.`,
		"zdb accept-rollback", func(ctx context.Context, _ []string) error {
			db, err := c.connect(ctx, zdb.Open, zdb.MustExist(), zdb.AcceptRollback())
			if err != nil {
				return err
			}
			head, err := db.Head(ctx)
			if err != nil {
				return err
			}
			return c.printSummary(head, "this device now follows the node from version %d", head.Version)
		})
}

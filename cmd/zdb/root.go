package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/internal/cli"
)

const rootHelp = `zdb is an end-to-end encrypted database. Keys and queries stay on this device.
The data lives in a local folder, or on a private swarm that cannot read it.

The passphrase comes from ZDB_PASSPHRASE, the file ZDB_PASSPHRASE_FILE, the
output of ZDB_PASSPHRASE_COMMAND, or a prompt. "zdb shell" asks for it once.

Exit status: 0 done, 1 failed, 2 wrong usage or query, 3 not found, 4 denied or
wrong key, 5 swarm unreachable, 6 tampering, rollback or corruption,
130 interrupted.`

// root builds the tree of commands. A shell builds one for each line, so no
// flag outlives its command.
func (c *call) root() *cobra.Command {
	root := &cobra.Command{
		Use:  "zdb",
		Long: rootHelp,
		Example: `  zdb demo
  zdb init
  zdb import cities cities.csv --id geonameid --index population
  zdb find cities "population > 5000000" --sort=-population --limit 10`,
	}
	add := func(title string, commands ...*cobra.Command) {
		root.AddGroup(&cobra.Group{ID: title, Title: title + ":"})
		for _, command := range commands {
			command.GroupID = title
			root.AddCommand(command)
		}
	}
	add("Start", c.demoCommand(), c.initCommand(), c.loginCommand(), c.whoamiCommand(), c.shellCommand())
	add("Files", c.importCommand(), c.exportCommand())
	add("Read", c.getCommand(), c.findCommand(), c.countCommand(), c.searchCommand(), c.minCommand(), c.maxCommand(), c.watchCommand())
	add("Write", c.putCommand(), c.updateCommand(), c.deleteCommand())
	add("Structure", c.dbCommand(), c.collectionCommand(), c.indexCommand(), c.refCommand())
	add("History and upkeep", c.logCommand(), c.headCommand(), c.tagCommand(), c.revertCommand(), c.retainCommand(), c.checkCommand(), c.usageCommand(), c.upgradeCommand())
	add("Keys and access", c.passwdCommand(), c.keyCommand(), c.rekeyCommand(), c.writerCommand(), c.shareCommand())
	add("Backup", c.backupCommand(), c.restoreCommand(), c.acceptRollbackCommand())

	c.flags.register(root)
	root.SetIn(c.stdin)
	root.SetOut(c.stdout)
	root.SetErr(c.stderr)
	cli.Finish(root)
	return root
}

var flagChoices = cli.Choices{
	"format":    formats,
	"language":  zdb.Languages(),
	"on-delete": {"refuse", "cascade", "unset"},
	"dialect":   {"plain", "zdb", "mongodb", "postgres", "backslash"},
	"dates":     {"dmy", "mdy"},
}

// command is a [cli.Command] that shows its progress if it takes long.
func (c *call) command(use, help, examples string, run func(ctx context.Context, args []string) error) *cobra.Command {
	command := cli.Command(use, help, examples)
	command.RunE = func(_ *cobra.Command, args []string) error {
		c.started = true
		if err := c.checkAt(command); err != nil {
			return err
		}
		c.progress.Begin("working")
		defer c.progress.End()
		return run(command.Context(), args)
	}
	return command
}

// onDatabase is [call.command] for work on a database that must exist.
func (c *call) onDatabase(use, help, examples string, run func(ctx context.Context, db *zdb.DB, args []string) error) *cobra.Command {
	return c.command(use, help, examples, func(ctx context.Context, args []string) error {
		db, err := c.open(ctx)
		if err != nil {
			return err
		}
		return run(ctx, db, args)
	})
}

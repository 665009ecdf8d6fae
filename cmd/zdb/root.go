package main

import (
	"context"
	"runtime/debug"
	"strings"

	"github.com/spf13/cobra"

	"github.com/zdb/zdb/internal/fault"
)

const rootHelp = `zdb is an end-to-end encrypted database. Keys and queries stay on this device.
The data lives in a local folder, or on a private swarm that cannot read it.

The passphrase comes from ZDB_PASSPHRASE, the file ZDB_PASSPHRASE_FILE, the
output of ZDB_PASSPHRASE_COMMAND, or a prompt.

Exit status: 0 done, 1 failed, 2 wrong usage or query, 3 not found, 4 denied or
wrong key, 5 swarm unreachable, 6 tampering, rollback or corruption.`

// root builds the tree of commands. A shell builds one for each line, so no
// flag outlives its command.
func (c *call) root() *cobra.Command {
	root := &cobra.Command{
		Use:     "zdb",
		Long:    rootHelp,
		Version: version(),
		Example: `  zdb demo
  zdb import cities cities.csv --id geonameid --index population
  zdb find cities "population > 5000000" --sort=-population --limit 10`,
		SilenceErrors: true,
		SilenceUsage:  true,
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
	add("History and upkeep", c.logCommand(), c.headCommand(), c.tagCommand(), c.revertCommand(), c.retainCommand(), c.checkCommand(), c.usageCommand())
	add("Keys and access", c.passwdCommand(), c.keyCommand(), c.rekeyCommand(), c.writerCommand(), c.shareCommand())
	add("Backup", c.backupCommand(), c.restoreCommand(), c.acceptRollbackCommand())

	c.flags.register(root)
	root.SetIn(c.stdin)
	root.SetOut(c.stdout)
	root.SetErr(c.stderr)
	root.SetFlagErrorFunc(func(_ *cobra.Command, err error) error {
		if strings.Contains(err.Error(), "unknown shorthand flag") {
			return fault.Invalid.Errorf("%w; put -- before an argument that starts with -", err)
		}
		return err
	})
	return root
}

func version() string {
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" {
		return info.Main.Version
	}
	return "(devel)"
}

// command makes a command whose number of arguments follows from use, as in
// "find COLL [WHERE]" or "get COLL ID...". help starts with a line of summary.
func (c *call) command(use, help, example string, run func(ctx context.Context, args []string) error) *cobra.Command {
	summary, _, _ := strings.Cut(help, "\n")
	return &cobra.Command{
		Use:     use,
		Short:   strings.TrimSuffix(summary, "."),
		Long:    help,
		Example: "  " + strings.ReplaceAll(example, "\n", "\n  "),
		Args:    checkArguments,
		RunE: func(command *cobra.Command, args []string) error {
			c.started = true
			if err := c.checkAt(command); err != nil {
				return err
			}
			return run(command.Context(), args)
		},
	}
}

func checkArguments(command *cobra.Command, args []string) error {
	names := strings.Fields(command.Use)[1:]
	switch {
	case len(args) < len(names) && !strings.HasPrefix(names[len(args)], "["):
		return fault.Invalid.Errorf("%s is missing", strings.TrimSuffix(names[len(args)], "..."))
	case len(args) <= len(names) || strings.Contains(command.Use, "..."):
		return nil
	case len(names) > 0:
		return fault.Invalid.Errorf("unexpected argument %q; put an argument with spaces in quotes", args[len(names)])
	}
	return fault.Invalid.Errorf("unexpected argument %q", args[0])
}

// family makes a command that only has subcommands.
func family(name, summary string, members ...*cobra.Command) *cobra.Command {
	command := &cobra.Command{Use: name + " COMMAND", Short: summary, RunE: func(_ *cobra.Command, args []string) error {
		names := make([]string, len(members))
		for i, member := range members {
			names[i] = member.Name()
		}
		return fault.Invalid.Errorf("%q is not a command; after %s comes one of %s", strings.Join(append([]string{name}, args...), " "), name, strings.Join(names, ", "))
	}}
	for _, member := range members {
		first, _, _ := strings.Cut(member.Example, "\n")
		command.Example = strings.TrimPrefix(command.Example+"\n"+first, "\n")
	}
	command.AddCommand(members...)
	return command
}

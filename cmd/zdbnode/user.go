package main

import (
	"context"
	"encoding/json"
	"fmt"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/zdb/zdb/internal/cli"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/units"
	"github.com/zdb/zdb/node"
)

func (c *call) userCommand() *cobra.Command {
	var f format
	list := c.command("ls", "List users with their space.", "zdbnode user ls --dir node",
		func(ctx context.Context, _ []string) error {
			accounts, err := node.At(c.dir).Users(ctx)
			if err != nil {
				return err
			}
			return c.printAccounts(accounts, f)
		})
	f.register(list)

	return cli.Family("user", "List users, set their quotas, or shut them out", list,
		c.command("quota USER SIZE", "Set the most that a user may store; 0 is no limit.", "zdbnode user quota --dir node ada 10GB",
			func(ctx context.Context, args []string) error {
				var quota units.Bytes
				if err := quota.Set(args[1]); err != nil {
					return fault.Invalid.Errorf("%q is no quota: %w", args[1], err)
				}
				return c.confirm(node.At(c.dir).SetQuota(ctx, args[0], int64(quota)), "the quota of %s is %s", args[0], describeQuota(int64(quota)))
			}),
		c.command("disable USER", "Shut a user out at once, and keep their data.", "zdbnode user disable --dir node ada",
			func(ctx context.Context, args []string) error {
				return c.confirm(node.At(c.dir).SetDisabled(ctx, args[0], true), "%s is shut out", args[0])
			}),
		c.command("enable USER", "Let a disabled user in again.", "zdbnode user enable --dir node ada",
			func(ctx context.Context, args []string) error {
				return c.confirm(node.At(c.dir).SetDisabled(ctx, args[0], false), "%s is let in", args[0])
			}))
}

func (c *call) printAccounts(accounts []node.Account, f format) error {
	if f == "json" {
		return json.NewEncoder(c.stdout).Encode(append([]node.Account{}, accounts...)) // [] rather than null
	}
	if !f.isTable(c.stdout) {
		for _, account := range accounts {
			if err := json.NewEncoder(c.stdout).Encode(account); err != nil {
				return err
			}
		}
		return nil
	}
	table := tabwriter.NewWriter(c.stdout, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "USER\tDATABASES\tUSED\tQUOTA\tSTATE")
	for _, a := range accounts {
		state := "active"
		if a.Disabled {
			state = "disabled"
		}
		fmt.Fprintf(table, "%s\t%d\t%s\t%s\t%s\n", a.User, a.Databases, units.Bytes(a.Used), describeQuota(a.Quota), state)
	}
	return table.Flush()
}

func describeQuota(bytes int64) string {
	if bytes == 0 {
		return "none"
	}
	return units.Bytes(bytes).String()
}

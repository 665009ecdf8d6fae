package main

import (
	"context"
	"encoding/json"
	"fmt"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/units"
	"github.com/zdb/zdb/node"
)

func defineUserList(cmd *cobra.Command) action {
	cmd.Use, cmd.Short = "ls", "List users with their space"
	cmd.Long = "Prints a table on a terminal, and otherwise one JSON object a line."
	asTable := formatFlag(cmd)
	return func(ctx context.Context, dir string, _ []string) error {
		wantTable, err := asTable()
		if err != nil {
			return err
		}
		accounts, err := node.At(dir).Users(ctx)
		if err != nil || !wantTable {
			for _, account := range accounts {
				if err == nil {
					err = json.NewEncoder(cmd.OutOrStdout()).Encode(account)
				}
			}
			return err
		}
		table := tabwriter.NewWriter(cmd.OutOrStdout(), 0, 0, 2, ' ', 0)
		fmt.Fprintln(table, "USER\tDATABASES\tUSED\tQUOTA\tSTATE")
		for _, a := range accounts {
			quota, state := "none", "active"
			if a.Quota > 0 {
				quota = units.Bytes(a.Quota).String()
			}
			if a.Disabled {
				state = "disabled"
			}
			fmt.Fprintf(table, "%s\t%d\t%s\t%s\t%s\n", a.User, a.Databases, units.Bytes(a.Used), quota, state)
		}
		return table.Flush()
	}
}

func defineUserQuota(cmd *cobra.Command) action {
	cmd.Use, cmd.Short, cmd.Args = "quota USER SIZE", "Set the most that a user may store; 0 is no limit", cobra.ExactArgs(2)
	cmd.Example = "  zdbnode user quota --dir data ada 10GB"
	return func(ctx context.Context, dir string, args []string) error {
		var quota units.Bytes
		if err := quota.Set(args[1]); err != nil {
			return fault.Invalid.Errorf("%q is no quota: %w", args[1], err)
		}
		return node.At(dir).SetQuota(ctx, args[0], int64(quota))
	}
}

func defineUserDisable(cmd *cobra.Command) action {
	cmd.Use, cmd.Short, cmd.Args = "disable USER", "Shut a user out at once, and keep their data", cobra.ExactArgs(1)
	return func(ctx context.Context, dir string, args []string) error {
		return node.At(dir).SetDisabled(ctx, args[0], true)
	}
}

func defineUserEnable(cmd *cobra.Command) action {
	cmd.Use, cmd.Short, cmd.Args = "enable USER", "Let a disabled user in again", cobra.ExactArgs(1)
	return func(ctx context.Context, dir string, args []string) error {
		return node.At(dir).SetDisabled(ctx, args[0], false)
	}
}

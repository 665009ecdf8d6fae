package main

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/zdb/zdb/internal/chore"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/units"
	"github.com/zdb/zdb/node"
)

func defineInvite(cmd *cobra.Command) action {
	cmd.Use, cmd.Short = "invite", "Print a token for a new user or node"
	cmd.Long = "A token holds the swarm's addresses and key, and the right to enrol once. Keep it secret."
	cmd.Example = "  zdbnode invite --dir data --quota 10GB\n  zdbnode invite --dir data --role storage"
	role := cmd.Flags().String("role", string(node.RoleUser), "the `role` to give: user, storage or pinning")
	expires := units.Duration(node.DefaultExpiry)
	cmd.Flags().Var(&expires, "expires", "how long the token can be used to enrol")
	var quota units.Bytes
	cmd.Flags().Var(&quota, "quota", "the most that the user may store, such as 10GB")
	return func(ctx context.Context, dir string, _ []string) error {
		token, err := node.At(dir).Invite(ctx, node.Role(*role), node.Quota(int64(quota)), node.Expires(time.Duration(expires)))
		if err == nil {
			_, err = fmt.Fprintln(cmd.OutOrStdout(), token)
		}
		return err
	}
}

func defineRemove(cmd *cobra.Command) action {
	cmd.Use, cmd.Short, cmd.Args = "remove PEER", "Drain a peer and drop it from the swarm", cobra.ExactArgs(1)
	cmd.Long = "Waits until other peers hold all of PEER's blocks. If it is interrupted, the draining goes on."
	force := cmd.Flags().Bool("force", false, "drop it now, even if it has the only copy of a block")
	return func(ctx context.Context, dir string, args []string) error {
		operator := node.At(dir)
		if err := operator.Remove(ctx, args[0], *force); err != nil {
			return err
		}
		itself, said := false, ""
		for first := true; first || chore.Sleep(ctx, time.Second); first = false {
			status, err := operator.Status(ctx)
			if err != nil && !itself {
				return err
			}
			named := func(p node.Peer) bool { return strings.HasSuffix(args[0], p.ID) }
			if err != nil || !slices.ContainsFunc(status.Peers, named) { // a node stops once it is removed
				fmt.Fprintln(cmd.ErrOrStderr(), "Removed.")
				return nil
			}
			if itself = named(node.Peer{ID: status.ID}); status.UnderReplicated != nil {
				if line := fmt.Sprintf("Draining: %d blocks still lack a copy.", *status.UnderReplicated); line != said {
					fmt.Fprintln(cmd.ErrOrStderr(), line)
					said = line
				}
			}
		}
		return fault.Failed.Errorf("no longer waiting; the draining goes on")
	}
}

func defineStatus(cmd *cobra.Command) action {
	cmd.Use, cmd.Short = "status", "Show peers, roles, space and repair"
	cmd.Long = "Prints a table on a terminal, and otherwise one JSON object."
	asTable := formatFlag(cmd)
	return func(ctx context.Context, dir string, _ []string) error {
		table, err := asTable()
		if err != nil {
			return err
		}
		status, err := node.At(dir).Status(ctx)
		if err != nil {
			return err
		}
		if table {
			return printTable(cmd.OutOrStdout(), status)
		}
		return json.NewEncoder(cmd.OutOrStdout()).Encode(status)
	}
}

// formatFlag adds --format, and returns what says whether a table is wanted.
func formatFlag(cmd *cobra.Command) func() (bool, error) {
	format := cmd.Flags().String("format", "", "the `format`: table or json")
	return func() (bool, error) {
		if !slices.Contains([]string{"", "table", "json"}, *format) {
			return false, fault.Invalid.Errorf("the format %q is not table or json", *format)
		}
		file, isFile := cmd.OutOrStdout().(*os.File)
		return *format == "table" || (*format == "" && isFile && term.IsTerminal(int(file.Fd()))), nil
	}
}

func printTable(out io.Writer, status *node.Status) error {
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "PEER\tROLE\tSTATE\tBLOCKS\tSTORED\tFREE")
	for _, p := range status.Peers {
		role, held := string(p.Role), "-\t-\t-"
		if p.Leader {
			role = "leader"
		}
		if p.ID == status.ID {
			p.ID, p.Holdings = p.ID+" *", &status.Holdings
		}
		if p.Holdings != nil {
			held = fmt.Sprintf("%d\t%s\t%s", p.Blocks, units.Bytes(p.Bytes), units.Bytes(max(p.FreeBytes, 0)))
		}
		fmt.Fprintf(table, "%s\t%s\t%s\t%s\n", p.ID, role, p.State, held)
	}
	switch {
	case status.UnderReplicated != nil:
		fmt.Fprintf(table, "\n* is this node. Replicas: %d. Blocks that lack a copy: %d.\n", status.Replicas, *status.UnderReplicated)
	case status.Role == node.RolePinning:
		fmt.Fprintln(table, "\n* is this node. No leader answers: most pinning nodes must be running.")
	default:
		fmt.Fprintln(table, "\n* is this node. A pinning node can tell how the others fare.")
	}
	return table.Flush()
}

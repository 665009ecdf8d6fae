// Zdbnode runs a node of a zdb swarm, and gives commands to one that runs.
package main

import (
	"context"
	"fmt"
	"io"
	"os"
	"os/signal"
	"runtime/debug"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/zdb/zdb/internal/fault"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal ends the process at once
	os.Exit(execute(ctx, os.Args[1:], os.Stdout, os.Stderr))
}

func execute(ctx context.Context, args []string, stdout, stderr io.Writer) int {
	root := &cobra.Command{
		Use:           "zdbnode",
		Short:         "Run a node of a zdb swarm",
		Long:          "A node keeps sealed blocks and signed records for a zdb swarm. It never holds plaintext or a user's key.",
		Example:       "  zdbnode run --dir data\n  zdbnode invite --dir data",
		SilenceUsage:  true,
		SilenceErrors: true,
	}
	if build, ok := debug.ReadBuildInfo(); ok {
		root.Version = build.Main.Version
	}
	dir, understood := root.PersistentFlags().String("dir", "", "the node's `folder`"), false
	add := func(parent *cobra.Command, definitions ...func(*cobra.Command) action) {
		for _, define := range definitions {
			cmd := &cobra.Command{Args: cobra.NoArgs}
			act := define(cmd)
			cmd.RunE = func(_ *cobra.Command, args []string) error {
				if understood = *dir != ""; !understood {
					return fault.Invalid.Errorf("name the node's folder with --dir")
				}
				return act(ctx, *dir, args)
			}
			parent.AddCommand(cmd)
		}
	}
	user := &cobra.Command{
		Use: "user", Short: "List users, set their quotas, or shut them out", Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	add(root, defineRun, defineInvite, defineStatus, defineRemove, defineRecover)
	add(user, defineUserList, defineUserQuota, defineUserDisable, defineUserEnable)
	root.AddCommand(user)
	root.SetArgs(args)
	root.SetOut(stdout)
	root.SetErr(stderr)
	switch cmd, err := root.ExecuteC(); {
	case err == nil:
		return 0
	case !understood:
		fmt.Fprintf(stderr, "zdbnode: %v\nSee `%s --help`.\n", err, cmd.CommandPath())
		return int(fault.Invalid)
	default:
		fmt.Fprintf(stderr, "zdbnode: %v\n", err)
		return int(fault.KindOf(err))
	}
}

// An action is what a command does, once its flags are parsed.
type action func(ctx context.Context, dir string, args []string) error

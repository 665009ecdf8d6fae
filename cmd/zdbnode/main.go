// Command zdbnode runs a node of a zdb swarm, and gives commands to one that runs.
package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/zdb/zdb/internal/cli"
	"github.com/zdb/zdb/internal/fault"
)

func main() {
	endings := []os.Signal{os.Interrupt, syscall.SIGTERM}
	if !signal.Ignored(syscall.SIGHUP) { // Asking for it would undo nohup.
		endings = append(endings, syscall.SIGHUP)
	}
	ctx, stop := signal.NotifyContext(context.Background(), endings...)
	context.AfterFunc(ctx, stop) // a second signal ends the process at once
	c := &call{stdin: os.Stdin, stderr: os.Stderr}
	c.progress, c.stdout = cli.NewProgress(os.Stdout, os.Stderr)
	os.Exit(c.execute(ctx, os.Args[1:]))
}

// A call is one command as it runs.
type call struct {
	stdin          *os.File
	stdout, stderr io.Writer
	progress       *cli.Progress
	dir            string
	// started is set once the arguments were found in order.
	started bool
}

var flagChoices = cli.Choices{"format": formats, "role": {"user", "storage", "pinning"}, "log-level": {"debug", "info", "warn", "error"}}

// execute runs a command and returns its exit status.
func (c *call) execute(ctx context.Context, args []string) int {
	root := c.root()
	root.SetArgs(args)
	flagChoices.Offer(root, args)
	command, err := root.ExecuteContextC(ctx)
	switch {
	case err == nil:
		return 0
	case !c.started:
		err = cli.Misuse(command, err)
	case errors.Is(err, context.Canceled):
		c.notef("zdbnode: interrupted")
		return cli.StatusInterrupted
	}
	c.notef("zdbnode: %v", err)
	return int(fault.KindOf(err))
}

func (c *call) root() *cobra.Command {
	root := &cobra.Command{
		Use: "zdbnode",
		Long: `zdbnode runs a node of a zdb swarm, which keeps sealed blocks and signed
records, and never plaintext or a user's key. Exit statuses are those of zdb.`,
		Example: "  zdbnode run --dir node\n  zdbnode invite --dir node",
	}
	root.PersistentFlags().StringVar(&c.dir, "dir", "", "the node's `FOLDER` (default ZDBNODE_DIR)")
	root.AddCommand(c.runCommand(), c.inviteCommand(), c.statusCommand(), c.removeCommand(), c.recoverCommand(), c.userCommand())
	root.SetOut(c.stdout)
	root.SetErr(c.stderr)
	cli.Finish(root)
	return root
}

// command is a [cli.Command] on a node's folder, which shows its progress if it takes long.
func (c *call) command(use, help, examples string, run func(ctx context.Context, args []string) error) *cobra.Command {
	command := cli.Command(use, help, examples)
	command.RunE = func(_ *cobra.Command, args []string) error {
		if c.dir = cmp.Or(c.dir, os.Getenv("ZDBNODE_DIR")); c.dir == "" {
			return fault.Invalid.Errorf("name the node's folder with --dir or ZDBNODE_DIR")
		}
		c.started = true
		c.progress.Begin("waiting for the node")
		defer c.progress.End()
		return run(command.Context(), args)
	}
	return command
}

func (c *call) notef(format string, args ...any) {
	defer c.progress.Pause()()
	fmt.Fprintln(c.stderr, cli.Wrap(fmt.Sprintf(format, args...), cli.Width(c.stderr)))
}

// confirm tells a person of success. A program has the exit status.
func (c *call) confirm(err error, format string, args ...any) error {
	if err == nil && cli.IsTerminal(c.stderr) {
		c.notef(format, args...)
	}
	return err
}

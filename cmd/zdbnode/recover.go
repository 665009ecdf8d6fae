package main

import (
	"bufio"
	"context"
	"fmt"
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/spf13/cobra"

	"github.com/zdb/zdb/internal/cli"
	"github.com/zdb/zdb/internal/daemon"
	"github.com/zdb/zdb/internal/fault"
)

func (c *call) recoverCommand() *cobra.Command {
	var sure bool
	command := c.command("recover", `Make this stopped pinning node the only one, after most were lost.

Use this only when most pinning nodes are gone for good. It asks the others
first, and refuses if they could go on. Leave those that survive running: they
come back as storage peers, with their blocks. Commits that had not reached this
node are lost.`,
		"zdbnode recover --dir node\nzdbnode recover --dir node --yes",
		func(ctx context.Context, _ []string) error {
			c.progress.Begin("asking the other members")
			dropped, err := daemon.Recover(ctx, daemon.Recovery{Dir: c.dir, Confirm: func(running, silent []peer.ID) error {
				return c.confirmRecovery(ctx, running, silent, sure)
			}})
			if err != nil {
				return err
			}
			for _, id := range dropped {
				c.notef("dropped the pinning node %s", id)
			}
			c.notef("this is now the only pinning node: start it with `zdbnode run`, and invite new ones; " +
				"start each dropped node that is left from its own folder, since it may hold last copies of blocks")
			return nil
		})
	command.Flags().BoolVar(&sure, "yes", false, "confirm that the pinning nodes which do not answer are gone for good")
	return command
}

func (c *call) confirmRecovery(ctx context.Context, running, silent []peer.ID, sure bool) error {
	c.progress.End()
	for _, id := range running {
		c.notef("the pinning node %s answers, and will become a storage peer", id)
	}
	for _, id := range silent {
		c.notef("the pinning node %s does not answer", id)
	}
	const risk = "if most pinning nodes are running where this machine cannot reach them, a recovery splits the swarm in two"
	if sure {
		return nil
	}
	if !cli.IsTerminal(c.stdin) {
		return fault.Invalid.Errorf("%s; if they are gone for good, add --yes to go ahead", risk)
	}
	c.notef("%s", risk)
	fmt.Fprint(c.stderr, "Are they gone for good? Type yes to go ahead: ")
	answers := make(chan string, 1)
	go func() {
		line, _ := bufio.NewReader(c.stdin).ReadString('\n') // The end of input is no yes.
		answers <- strings.TrimSpace(line)
	}()
	select {
	case answer := <-answers:
		if !strings.EqualFold(answer, "yes") {
			return fault.Invalid.Errorf("the recovery was not confirmed, so nothing has changed")
		}
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

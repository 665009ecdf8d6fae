package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/zdb/zdb/internal/chore"
	"github.com/zdb/zdb/internal/cli"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/units"
	"github.com/zdb/zdb/node"
)

const (
	// How long a node that was just started may take to make its folder, and to serve.
	folderWait = 3 * time.Second
	startWait  = 10 * time.Second
	// A peer may be named by the end of its id, which is all that a narrow window shows.
	shortIDLength = 12
	// drainWait is how long remove waits while nothing moves. By default a member
	// that is down holds up the draining for a minute.
	drainWait = 2 * time.Minute
)

func (c *call) inviteCommand() *cobra.Command {
	var role string
	var quota units.Bytes
	expires := units.Duration(node.DefaultExpiry)
	command := c.command("invite", `Print a token for a new user or node.

A token holds the swarm's addresses and key, and the right to enrol once. Keep
it secret. If the node is still starting, this waits some seconds for it.`,
		"zdbnode invite --dir node --quota 10GB\nzdbnode invite --dir node --role storage",
		func(ctx context.Context, _ []string) error {
			for start := time.Now(); ; {
				token, err := node.At(c.dir).Invite(ctx, node.Role(role), node.Quota(int64(quota)), node.Expires(time.Duration(expires)))
				if err == nil {
					_, err = fmt.Fprintln(c.stdout, token)
					return err
				}
				if !errors.Is(err, fault.Unreachable) || !c.mayYetStart(time.Since(start)) {
					return err
				} else if !chore.Sleep(ctx, 50*time.Millisecond) {
					return ctx.Err()
				}
			}
		})
	flags := command.Flags()
	flags.StringVar(&role, "role", string(node.RoleUser), "the `ROLE` to give: user, storage or pinning")
	flags.Var(&expires, "expires", "the token enrols for this `DURATION`")
	flags.Var(&quota, "quota", "the user may store at most this `SIZE`, such as 10GB (default no limit)")
	flags.Lookup("quota").DefValue = "0" // which help leaves out
	return command
}

func (c *call) mayYetStart(waited time.Duration) bool {
	_, err := os.Stat(c.dir)
	return waited < folderWait || err == nil && waited < startWait
}

func (c *call) removeCommand() *cobra.Command {
	var force bool
	command := c.command("remove PEER", `Drain a peer and drop it from the swarm.

PEER is as status shows it. This waits until other peers hold all its blocks.
If it is interrupted, or nothing moves for two minutes, it ends and the draining
goes on.`,
		`zdbnode remove --dir node "$PEER"`,
		func(ctx context.Context, args []string) error {
			operator := node.At(c.dir)
			id, err := fullID(ctx, operator, args[0])
			if err == nil {
				err = operator.Remove(ctx, id, force)
			}
			if err == nil {
				err = c.awaitRemoval(ctx, operator, id)
			}
			return err
		})
	command.Flags().BoolVar(&force, "force", false, "drop it now, even if it has the only copy of a block")
	return command
}

// fullID returns the id of the one peer whose id ends in name, or else name.
func fullID(ctx context.Context, operator node.Operator, name string) (string, error) {
	status, err := operator.Status(ctx)
	if err != nil {
		return "", err
	}
	end := strings.TrimPrefix(name, "…")
	peers := slices.DeleteFunc(status.Peers, func(p node.Peer) bool { return !strings.HasSuffix(p.ID, end) })
	if len(end) < shortIDLength || len(peers) != 1 {
		return name, nil
	}
	return peers[0].ID, nil
}

func (c *call) awaitRemoval(ctx context.Context, operator node.Operator, id string) error {
	named := func(p node.Peer) bool { return strings.HasSuffix(id, p.ID) }
	var itself bool
	var most, last, lastHeld int64
	moved := time.Now()
	c.progress.Begin("draining")
	for first := true; first || chore.Sleep(ctx, time.Second); first = false {
		status, err := operator.Status(ctx)
		if ctx.Err() != nil {
			break
		} else if err != nil && !itself {
			return err
		}
		if err != nil || !slices.ContainsFunc(status.Peers, named) { // a node stops once it is removed
			c.notef("the peer is removed")
			return nil
		}
		itself = named(node.Peer{ID: status.ID})
		if time.Since(moved) > drainWait {
			return fault.Failed.Errorf("the draining has made no progress for %v, and %d blocks lack a copy: `zdbnode status` shows members that are down or full; "+
				"the draining goes on, and --force drops the peer now", drainWait, last)
		}
		if status.UnderReplicated == nil {
			continue
		}
		left := *status.UnderReplicated
		most = max(most, left)
		c.progress.Show(cli.Step{Stage: "draining", Done: most - left, Total: most})
		if left != last && !cli.IsTerminal(c.stderr) {
			c.notef("draining: %d blocks still lack a copy", left)
		}
		var held int64
		if leaving := status.Peers[slices.IndexFunc(status.Peers, named)]; leaving.Holdings != nil {
			held = leaving.Blocks
		}
		if left != last || held != lastHeld {
			moved = time.Now()
		}
		last = left
		lastHeld = held
	}
	c.notef("the draining goes on; status shows it")
	return ctx.Err()
}

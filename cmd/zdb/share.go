package main

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/internal/cli"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/units"
)

func (c *call) shareCommand() *cobra.Command {
	return cli.Family("share", "Let other users read part of the database", c.shareAddCommand(),
		c.onDatabase("revoke ID", "End a share at once. Its reader keeps what they have read.", `zdb share revoke "$ID"`,
			func(ctx context.Context, db *zdb.DB, args []string) error {
				if err := db.RevokeShare(ctx, args[0]); err != nil {
					return err
				}
				return c.printSummary(map[string]string{"revoked": args[0]}, "the share %s is revoked", args[0])
			}),
		c.onDatabase("ls", "List the shares of the database, and those that you have received.", "zdb share ls",
			func(ctx context.Context, db *zdb.DB, _ []string) error {
				shares, err := db.Shares(ctx)
				var lines []shareLine
				for _, s := range shares {
					if s.Received {
						c.noteFirstUse(s.Owner)
					}
					lines = append(lines, lineOf(s))
				}
				return printList(c, lines, err)
			}))
}

func (c *call) shareAddCommand() *cobra.Command {
	var options zdb.ShareOptions
	var q queryFlags
	var expires string
	add := c.command("add USER [COLL [WHERE]]", `Let a user read the database, a collection, or some of its documents.

They read it with --share ID, and see changes as they come. Give --fingerprint as
their whoami prints it; without, the one that the node shows first is pinned.`,
		"zdb share add auditor ledger \"day >= '2024-01-01'\" --expires 7d\nzdb share add grace notes \"patient = ?\" --arg \"$NAME\"\nzdb share add grace people --fields name,town --snapshot",
		func(ctx context.Context, args []string) error {
			user, args := args[0], append(args[1:], "", "")
			options.Collection, options.Query, options.Fingerprint = args[0], zdb.Where(args[1], q.arguments...), c.flags.fingerprint
			var term time.Duration
			if expires != "" {
				var err error
				if term, err = units.ParseDuration(expires); err != nil {
					return err
				} else if term == 0 {
					return fault.Invalid.Errorf("a share cannot expire at once; leave out --expires for one that never does")
				}
			}
			if len(q.fields) > 0 {
				options.Query = options.Query.Fields(q.fields...)
			}
			db, err := c.open(ctx)
			if err != nil {
				return err
			}
			if term > 0 {
				options.Expires = time.Now().Add(term).Truncate(time.Millisecond)
			}
			var added zdb.Share
			err = c.during("sharing", func() (err error) {
				added, err = db.AddShare(ctx, user, options)
				return err
			})
			if err != nil {
				return err
			}
			c.noteFirstUse(added.Reader)
			return c.printSummary(lineOf(added), "%s can now read with --share %s", user, added.ID)
		})
	add.Flags().StringArrayVar(&q.fields, "fields", nil, "share only _id and these `FIELDS`")
	add.Flags().StringVar(&expires, "expires", "", "end the share after this `DURATION`, such as 24h or 7d")
	add.Flags().BoolVar(&options.Snapshot, "snapshot", false, "share the documents as they are now, without later changes")
	q.registerArguments(add)
	// An empty variable in a script must not widen a share.
	check := add.Args
	add.Args = func(command *cobra.Command, args []string) error {
		limits := slices.Concat(args, q.fields)
		if command.Flags().Changed("expires") {
			limits = append(limits, expires)
		}
		for _, arg := range limits {
			if strings.TrimSpace(arg) == "" {
				return fault.Invalid.Errorf("an argument is empty; leave it out if the share is to have no such limit")
			}
		}
		return check(command, args)
	}
	return add
}

// A shareLine is a share as one flat row.
type shareLine struct {
	ID         string    `json:"id"`
	Direction  string    `json:"direction"`
	Owner      string    `json:"owner"`
	Reader     string    `json:"reader"`
	Collection string    `json:"collection,omitempty"`
	Where      string    `json:"where,omitempty"`
	Fields     string    `json:"fields,omitempty"`
	Snapshot   bool      `json:"snapshot"`
	Expires    time.Time `json:"expires,omitzero"`
	LastRead   time.Time `json:"last_read,omitzero"`
	// Fingerprint is the other user's.
	Fingerprint string `json:"fingerprint"`
}

func lineOf(s zdb.Share) shareLine {
	line := shareLine{
		ID: s.ID, Direction: "given", Owner: s.Owner.User, Reader: s.Reader.User, Fingerprint: s.Reader.Fingerprint,
		Collection: s.Collection, Where: s.Where, Fields: strings.Join(s.Fields, ","),
		Snapshot: s.Snapshot, Expires: s.Expires, LastRead: s.LastRead.Truncate(time.Second),
	}
	if s.Received {
		line.Direction, line.Fingerprint = "received", s.Owner.Fingerprint
	}
	return line
}

package main

import (
	"context"
	"strings"

	"github.com/spf13/cobra"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/internal/fault"
)

func (c *call) initCommand() *cobra.Command {
	var account accountFlags
	return account.register(c.command("init", `Make a new account.

With --join its data lives on that swarm. Without, it lives in the client's
folder, which the first write also does by itself.`,
		"zdb init\nzdb init --join \"$(zdbnode invite --dir node)\" --user ada",
		func(ctx context.Context, _ []string) error { return account.enter(ctx, c, zdb.Init) }))
}

func (c *call) loginCommand() *cobra.Command {
	var account accountFlags
	return account.register(c.command("login", `Use your account on another device.

It takes the account's name, its passphrase and any token for the swarm, even
one that was used.`,
		`zdb login --join "$TOKEN" --user ada`,
		func(ctx context.Context, _ []string) error { return account.enter(ctx, c, zdb.Login) }))
}

type accountFlags struct {
	command     *cobra.Command
	token, user string
}

func (a *accountFlags) register(command *cobra.Command) *cobra.Command {
	command.Flags().StringVar(&a.token, "join", "", "the `TOKEN` that \"zdbnode invite\" printed")
	command.Flags().StringVar(&a.user, "user", "", "the account's `NAME` (default your name on this machine)")
	a.command = command
	return command
}

func (a *accountFlags) enter(ctx context.Context, c *call, open opener, options ...zdb.Option) error {
	// A script whose invitation failed must not end up with an embedded database.
	if a.command.Flags().Changed("join") && strings.TrimSpace(a.token) == "" {
		return fault.Invalid.Errorf("the token is empty; get one with \"zdbnode invite\"")
	}
	db, err := c.connect(ctx, open, append(options, zdb.Join(a.token), zdb.User(a.user))...)
	if err != nil {
		return err
	}
	dir, err := c.flags.folder()
	if err != nil {
		return err
	}
	return c.printSummary(db.Account(), "%s now belongs to the account %s, fingerprint %s", dir, db.Account().User, db.Account().Fingerprint)
}

func (c *call) whoamiCommand() *cobra.Command {
	return c.command("whoami", "Print the account's name and the fingerprint of its keys.", "zdb whoami",
		func(ctx context.Context, _ []string) error {
			db, err := c.open(ctx)
			if err != nil {
				return err
			}
			return printObjects(c, db.Account())
		})
}

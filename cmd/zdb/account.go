package main

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/tabular"
)

func (c *call) initCommand() *cobra.Command {
	var account accountFlags
	var oblivious bool
	command := account.register(c.command("init", `Make a new account, and print its recovery code.

With --join its data lives on that swarm, and without in the client's folder.`,
		"zdb init\nzdb init --join \"$(zdbnode invite --dir node)\" --user ada",
		func(ctx context.Context, _ []string) error {
			code := zdb.NewRecoveryCode()
			options := []zdb.Option{zdb.RecoveryCode(code)}
			if oblivious {
				options = append(options, zdb.Oblivious())
			}
			db, err := account.open(ctx, c, zdb.Init, options...)
			if err != nil {
				return err
			}
			return c.printAccount(db, code)
		}))
	command.Flags().BoolVar(&oblivious, "oram", false, oramUsage)
	return command
}

func (c *call) loginCommand() *cobra.Command {
	var account accountFlags
	return account.register(c.command("login", `Use your account on another device.

It takes the account's name, its passphrase and any token for the swarm, even
one that was used. In a folder that has the account already, a token made after
the swarm has moved gives it the new addresses.`,
		`zdb login --join "$TOKEN" --user ada`,
		func(ctx context.Context, _ []string) error {
			db, err := account.open(ctx, c, zdb.Login)
			if err != nil {
				return err
			}
			return c.printAccount(db, "")
		}))
}

type accountFlags struct {
	command     *cobra.Command
	token, user string
}

func (a *accountFlags) register(command *cobra.Command) *cobra.Command {
	command.Flags().StringVar(&a.token, "join", "", "the `TOKEN` that \"zdbnode invite\" printed")
	command.Flags().StringVar(&a.user, "user", "", "the account's `NAME` (default your name on this machine, or \"me\" with no swarm)")
	a.command = command
	return command
}

func (a *accountFlags) open(ctx context.Context, c *call, open opener, options ...zdb.Option) (*zdb.DB, error) {
	// A script whose invitation failed must not end up with an embedded database.
	if a.command.Flags().Changed("join") && strings.TrimSpace(a.token) == "" {
		return nil, fault.Invalid.Errorf("the token is empty; get one with \"zdbnode invite\"")
	}
	return c.connect(ctx, open, append(options, zdb.Join(a.token), zdb.User(a.user))...)
}

func (c *call) printAccount(db *zdb.DB, recoveryCode string) error {
	dir, err := c.flags.folder()
	if err != nil {
		return err
	}
	account := struct {
		zdb.Account
		Code string `json:"recovery_code,omitempty"`
	}{db.Account(), recoveryCode}
	if c.outputFormat() != "table" {
		return printObjects(c, account)
	}
	return c.printLine(describeAccount(dir, account.Account, recoveryCode))
}

func describeAccount(dir string, account zdb.Account, recoveryCode string) string {
	text := fmt.Sprintf("user           %s\nfolder         %s\nfingerprint    %s", account.User, tabular.Printable(dir), account.Fingerprint)
	if recoveryCode != "" {
		text += "\nrecovery code  " + recoveryCode + "\n\n" + recoveryNote
	}
	return text
}

// openOrCreate is [call.open] for a write, which in a new folder makes an
// embedded account and says so. Only a person at a terminal gets a recovery
// code: from a script it would end up in a log.
func (c *call) openOrCreate(ctx context.Context) (*zdb.DB, error) {
	db, err := c.open(ctx)
	// Every account has the default database, so without it there is no account.
	if !errors.Is(err, zdb.ErrNotFound) || c.flags.database != defaultDatabase || c.flags.share != "" {
		return db, err
	}
	dir, err := c.flags.folder()
	if err != nil {
		return nil, err
	}
	if !isTerminal(c.stderr) {
		if db, err = c.connect(ctx, zdb.Open); err == nil {
			c.notef("zdb: made a new account in %s; run \"zdb key add recovery\" for a code that opens it if the passphrase is lost", dir)
		}
		return db, err
	}
	c.notef("This folder has no account yet, so zdb makes one.")
	code := zdb.NewRecoveryCode()
	if db, err = c.connect(ctx, zdb.Init, zdb.RecoveryCode(code)); err == nil {
		c.notef("%s\n\n", describeAccount(dir, db.Account(), code))
	}
	return db, err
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

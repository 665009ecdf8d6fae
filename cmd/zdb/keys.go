package main

import (
	"context"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/internal/cli"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/tabular"
)

// printList prints what a call returned.
func printList[T any](c *call, rows []T, err error) error {
	if err != nil {
		return err
	}
	return printAll(c, each(rows), tabular.Style{}, nil)
}

const recoveryNote = "Write the code down and keep it safe. It opens the account without the\npassphrase, and is never shown again."

func (c *call) keyCommand() *cobra.Command {
	var label string
	add := c.onDatabase("add KIND [ARG] [KEY-FILE]", `Add a way into the account.

  passphrase                   from ZDB_NEW_PASSPHRASE or a prompt
  recovery                     prints a new recovery code, once
  certificate FILE [KEY-FILE]  X.509 with an RSA, ECDSA or Ed25519 key, in PEM
  command COMMAND              a key service: "COMMAND wrap" and "COMMAND unwrap"
                               turn standard input into standard output`,
		"zdb key add recovery\nzdb key add certificate ada.crt ada.key --label laptop\nzdb key add command ./kms.sh",
		func(ctx context.Context, db *zdb.DB, args []string) error {
			way, code, err := c.newWay(args[0], args[1:])
			if err != nil {
				return err
			}
			key, err := db.AddKey(ctx, way, label)
			if err != nil {
				return err
			}
			added := struct {
				zdb.Key
				Code string `json:"recovery_code,omitempty"`
			}{key, code}
			if code == "" {
				return c.printSummary(added, "the %s %s now opens the account", key.Kind, key.ID)
			}
			defer c.notef(recoveryNote)
			return c.printSummary(added, "recovery code: %s", code)
		})
	add.ValidArgsFunction = cli.FirstArgument("passphrase", "recovery", "certificate", "command")
	add.Flags().StringVar(&label, "label", "", "a `NOTE` to know it by")
	return cli.Family("key", "List, add and remove the ways into the account", add,
		c.onDatabase("ls", "List the ways into the account.", "zdb key ls", func(ctx context.Context, db *zdb.DB, _ []string) error {
			keys, err := db.Keys(ctx)
			return printList(c, keys, err)
		}),
		c.onDatabase("rm ID", `Remove a way in, on every device.

If it fell into other hands, run rekey --identity as well.`, "zdb key rm 5f3a9c01e2b7d4486a90c1f3575be02d", func(ctx context.Context, db *zdb.DB, args []string) error {
			if err := db.RemoveKey(ctx, args[0]); err != nil {
				return err
			}
			return c.printSummary(map[string]string{"removed": args[0]}, "%s no longer opens the account", args[0])
		}))
}

func (c *call) newWay(kind string, args []string) (way zdb.Credential, recoveryCode string, err error) {
	switch {
	case kind == "passphrase" && len(args) == 0:
		return zdb.PassphraseFunc(func(ctx context.Context, _ bool) (string, error) { return c.secret(ctx, "ZDB_NEW_PASSPHRASE", true) }), "", nil
	case kind == "recovery" && len(args) == 0:
		code := zdb.NewRecoveryCode()
		return zdb.RecoveryCode(code), code, nil
	case kind == "certificate" && len(args) > 0:
		way, err := certificateWay(args[0], args[len(args)-1])
		return way, "", err
	case kind == "command" && len(args) == 1:
		return zdb.KeyService(keyCommand{c.session, args[0]}), "", nil
	}
	return nil, "", fault.Invalid.Errorf("after key add comes passphrase, recovery, certificate FILE [KEY-FILE], or command COMMAND")
}

func (c *call) passwdCommand() *cobra.Command {
	return c.onDatabase("passwd", `Change the passphrase, on every device.

The new one comes from ZDB_NEW_PASSPHRASE or a prompt, and replaces all others.`,
		"zdb passwd\nzdb passwd --recovery", func(ctx context.Context, db *zdb.DB, _ []string) error {
			passphrase, err := c.secret(ctx, "ZDB_NEW_PASSPHRASE", true)
			if err == nil {
				err = db.ChangePassphrase(ctx, passphrase)
			}
			if err != nil {
				return err
			}
			return c.printSummary(map[string]bool{"changed": true}, "the passphrase is changed")
		})
}

func (c *call) rekeyCommand() *cobra.Command {
	var identity bool
	rekey := c.onDatabase("rekey", `Replace the keys of the account and its databases, and rewrite every block.

Others can read and write meanwhile. If it is stopped, run it again to go on.
The old blocks stay as long as history does; retain 0 erases them.

After a theft, first remove each way in, writer and share that you do not know,
and then give --identity. It names those who need your new fingerprint.`,
		"zdb rekey\nzdb rekey --identity", func(ctx context.Context, db *zdb.DB, _ []string) error {
			if identity {
				return c.rekeyIdentity(ctx, db)
			}
			m := c.newMeter()
			err := db.Rekey(ctx, m.show)
			if m.clear(); err != nil {
				return err
			}
			return c.printSummary(map[string]bool{"rekeyed": true}, "every block is under new keys; the old ones stay as long as history does")
		})
	rekey.Flags().BoolVar(&identity, "identity", false, "also replace the keys behind the fingerprint, which a thief has too")
	return rekey
}

const newFingerprintNote = `Give the new fingerprint to these users, by a way that they trust, and check theirs:
%s
Those who write to your databases or read your shares give it once, with --fingerprint.
Those who made you a writer or a reader run writer add or share add again, with it.
Until they have, you cannot open their data, and a thief of your old keys still could.`

func (c *call) rekeyIdentity(ctx context.Context, db *zdb.DB) error {
	m := c.newMeter()
	identity, err := db.RekeyIdentity(ctx, m.show)
	m.clear()
	if err != nil {
		return err
	}
	defer c.noteIdentity(identity)
	summary := struct {
		Rekeyed bool `json:"rekeyed"`
		zdb.NewIdentity
	}{true, identity}
	return c.printSummary(summary, "every block is under new keys, and your fingerprint is now %s", identity.Fingerprint)
}

func (c *call) noteIdentity(identity zdb.NewIdentity) {
	var ways, users []string
	for _, key := range identity.Keys {
		ways = append(ways, fmt.Sprintf("  %s  %s", key.ID, key.Kind))
	}
	c.notef("These ways in have the new keys. If one is not yours, remove it and run this again:\n%s", strings.Join(ways, "\n"))
	for _, user := range identity.Tell {
		users = append(users, tabular.Printable(fmt.Sprintf("  %s  %s", user.Fingerprint, user.User)))
	}
	if len(users) > 0 {
		c.notef(newFingerprintNote, strings.Join(users, "\n"))
	}
}

// Clinic keeps a small ward's case notes on a swarm that cannot read them. It is
// an example of zdb's transactions, search and shares.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"time"

	"github.com/zdb/zdb"
)

var errUsage = errors.New(`set ZDB_DIR and ZDB_PASSPHRASE as for zdb, and give one of

  admit PATIENT
  note PATIENT TEXT
  discharge PATIENT
  search WORDS
  refer PATIENT USER FINGERPRINT
  read REFERRAL`)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	err := run(ctx, os.Args[1:], os.Stdout, os.Getenv("ZDB_DIR"), zdb.Passphrase(os.Getenv("ZDB_PASSPHRASE")))
	if stop(); err != nil {
		fmt.Fprintln(os.Stderr, "clinic:", err)
		os.Exit(1)
	}
}

var argumentCounts = map[string]int{"admit": 1, "note": 2, "discharge": 1, "search": 1, "refer": 3, "read": 1}

func run(ctx context.Context, args []string, out io.Writer, dir string, options ...zdb.Option) (err error) {
	if dir == "" || len(args) < 2 || argumentCounts[args[0]] != len(args)-1 {
		return errUsage
	}
	command, args := args[0], args[1:]
	if command == "read" {
		options = append(options, zdb.ReadShare(args[0]))
	}
	db, err := zdb.Open(ctx, dir, append(options, zdb.MustExist())...)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, db.Close()) }()

	var found []note
	switch command {
	case "admit":
		if err := prepare(ctx, db); err != nil {
			return err
		}
		bed, err := admit(ctx, db, args[0])
		if err != nil {
			return err
		}
		fmt.Fprintln(out, "bed", bed)
	case "note":
		return db.Update(ctx, func(tx *zdb.Tx) error { return record(ctx, tx, args[0], args[1]) })
	case "discharge":
		return discharge(ctx, db, args[0])
	case "refer":
		referral, err := refer(ctx, db, args[0], args[1], args[2])
		if err != nil {
			return err
		}
		fmt.Fprintln(out, referral.ID)
	case "search":
		found, err = search(ctx, db, args[0])
	case "read":
		found, err = chart(ctx, db)
	}
	for _, n := range found {
		// In quotes, what someone else wrote cannot steer the terminal.
		fmt.Fprintf(out, "%s  %q  %q\n", n.Written.Format(time.DateOnly), n.Patient, n.Text)
	}
	return err
}

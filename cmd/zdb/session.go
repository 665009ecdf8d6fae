package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/signal"
	"slices"
	"strings"
	"time"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/internal/cli"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/tabular"
)

// A session is what the commands of one process share: the streams and the
// open database.
type session struct {
	stdin          io.Reader
	stdout, stderr io.Writer
	progress       *cli.Progress
	options        []zdb.Option // for every connection
	onlyWays       []zdb.Option // if set, the user's own ways in are left alone

	clock    clockNotice
	warnings warnings

	db     *zdb.DB
	opened connection // how db was opened
	ended  zdb.Stats  // the totals of the connections that have ended
}

// A call is one command as it runs.
type call struct {
	*session
	flags globalFlags
	// shell is the call that this one is a line of, if any.
	shell *call
	// lifetime, unlike the command's context, does not end at Ctrl-C.
	lifetime context.Context
	// started is set once the arguments were found in order.
	started bool
}

// exitStatus is the error of a command that has said all there is to say.
type exitStatus int

func (s exitStatus) Error() string { return fmt.Sprint("exit status ", int(s)) }

// execute runs one command and returns its exit status.
func (s *session) execute(lifetime context.Context, args []string, shell *call) int {
	ctx, stop := signal.NotifyContext(lifetime, os.Interrupt)
	defer stop()
	context.AfterFunc(ctx, stop) // so that a second Ctrl-C ends the process at once

	c := &call{session: s, flags: defaultFlags(), shell: shell, lifetime: lifetime}
	if shell != nil {
		c.flags = shell.flags
	}
	start, before := time.Now(), s.traffic()
	root := c.root()
	root.SetArgs(append([]string{}, args...)) // cobra reads os.Args in place of nil
	flagChoices.Offer(root, args)
	command, err := root.ExecuteContextC(ctx)
	if err != nil && !c.started {
		err = cli.Misuse(command, err)
		c.flags.stats = c.flags.stats || slices.Contains(args, "--stats") // the parser may not have come that far
	}
	if shell == nil {
		s.progress.Begin("tidying up")
		err = errors.Join(err, s.close(ctx))
		s.progress.End()
	}
	s.warnings.flush(s.notef)
	status := s.explain(ctx, err)
	c.printStats(since(before, s.traffic()), time.Since(start))
	return status
}

func (c *call) printStats(cost zdb.Stats, took time.Duration) {
	if c.flags.stats {
		fmt.Fprintf(c.stderr, `{"round_trips":%d,"bytes_in":%d,"bytes_out":%d,"ms":%.1f}`+"\n",
			cost.RoundTrips, cost.BytesIn, cost.BytesOut, took.Seconds()*1000)
	}
}

// explain tells the user how a command ended, and returns its exit status.
func (s *session) explain(ctx context.Context, err error) int {
	var status exitStatus
	switch {
	case err == nil, errors.Is(err, errOutputClosed):
		return 0
	case errors.As(err, &status):
		return int(status)
	case ctx.Err() != nil && errors.Is(err, zdb.ErrUnconfirmed) && !errors.Is(err, zdb.ErrCorrupt):
		s.notef("zdb: interrupted; the commit is unconfirmed, and may have taken effect or may yet do so")
		return cli.StatusInterrupted
	case errors.Is(err, errInterrupted), ctx.Err() != nil && !errors.Is(err, zdb.ErrCorrupt):
		s.notef("zdb: interrupted")
		return cli.StatusInterrupted
	}
	s.notef("%s", cli.Wrap("zdb: "+err.Error(), windowWidth(s.stderr)))
	return int(fault.KindOf(err))
}

var (
	errInterrupted = errors.New("interrupted")
	// errOutputClosed is no failure: the reader of the results has seen enough.
	errOutputClosed = errors.New("standard output was closed")
)

// results is standard output.
type results struct{ io.Writer }

func (r results) Write(p []byte) (int, error) {
	n, err := r.Writer.Write(p)
	if cli.IsBrokenPipe(err) {
		err = errOutputClosed
	}
	return n, err
}

// notef prints a message. It may quote a file or a node, so it is made printable.
func (s *session) notef(format string, args ...any) {
	defer s.progress.Pause()()
	for line := range strings.Lines(fmt.Sprintf(format, args...)) {
		fmt.Fprintln(s.stderr, tabular.Printable(strings.ReplaceAll(strings.TrimSuffix(line, "\n"), "\t", "  ")))
	}
}

func addStats(a, b zdb.Stats) zdb.Stats {
	return zdb.Stats{RoundTrips: a.RoundTrips + b.RoundTrips, BytesIn: a.BytesIn + b.BytesIn, BytesOut: a.BytesOut + b.BytesOut}
}

func since(before, now zdb.Stats) zdb.Stats {
	return zdb.Stats{RoundTrips: now.RoundTrips - before.RoundTrips, BytesIn: now.BytesIn - before.BytesIn, BytesOut: now.BytesOut - before.BytesOut}
}

func (s *session) traffic() zdb.Stats {
	if s.db == nil {
		return s.ended
	}
	return addStats(s.ended, s.db.Stats())
}

// close ends the connection. Upkeep that fails undoes no commit, so it fails
// the command only if it found tampering.
func (s *session) close(ctx context.Context) error {
	if s.db == nil {
		return nil
	}
	err := s.db.Shutdown(ctx)
	s.progress.CountTraffic(nil)
	if s.db = nil; err == nil || errors.Is(err, zdb.ErrCorrupt) {
		return err
	}
	if ctx.Err() == nil {
		s.notef("zdb: warning: %s", err)
	}
	return nil
}

// opener is [zdb.Open], [zdb.Init] or [zdb.Login].
type opener func(context.Context, string, ...zdb.Option) (*zdb.DB, error)

// connect opens the database that the flags name, in place of any that is open.
func (c *call) connect(ctx context.Context, open opener, options ...zdb.Option) (*zdb.DB, error) {
	dir, err := c.flags.folder()
	if err == nil {
		err = c.close(ctx)
	}
	if err != nil {
		return nil, err
	}
	ways := c.onlyWays
	if ways == nil {
		if ways, err = c.waysIn(ctx); err != nil {
			return nil, err
		}
	}
	// Opening may ask for a passphrase, and a warning must not break into the prompt.
	c.clock.hold()
	defer c.clock.release(c.notef)
	m := c.newMeter()
	m.show(zdb.Progress{Stage: "opening"})
	defer m.clear()
	c.db, err = open(ctx, dir, slices.Concat(ways, []zdb.Option{
		zdb.OwnerFingerprint(c.flags.fingerprint),
		zdb.Database(c.flags.database),
		zdb.ReadShare(c.flags.share),
		zdb.CacheSize(int64(c.flags.cache)),
		zdb.BlockSize(int(c.flags.block)),
		zdb.Logger(slog.New(notices{c.notef, &c.clock})),
		zdb.OnWarning(c.warnings.add),
		zdb.FinalStats(func(total zdb.Stats) { c.ended = addStats(c.ended, total) }),
	}, c.options, options)...)
	if c.opened = c.flags.connection; err == nil && (c.flags.share != "" || strings.Contains(c.flags.database, "/")) {
		c.noteFirstUse(c.db.Owner())
	}
	return c.db, err
}

// open returns the database, which must exist.
func (c *call) open(ctx context.Context) (db *zdb.DB, err error) {
	if db = c.db; db == nil || c.opened != c.flags.connection {
		if db, err = c.connect(ctx, zdb.Open, zdb.MustExist()); err != nil {
			return nil, err
		}
	}
	before := db.Stats()
	c.progress.CountTraffic(func() int64 {
		cost := since(before, db.Stats())
		return cost.BytesIn + cost.BytesOut
	})
	return db, nil
}

// documents is a collection of documents of any shape.
type documents = zdb.CollectionOf[zdb.Document]

// collection returns a collection of a database that must exist.
func (c *call) collection(ctx context.Context, name string) (*documents, error) {
	scope, err := c.scope(ctx)
	if err != nil {
		return nil, err
	}
	return zdb.Collection[zdb.Document](scope, name), nil
}

// explainEmpty is for a command that found nothing: it fails if the collection
// does not exist. The catalog was just read, so this costs no round trip.
func (c *call) explainEmpty(ctx context.Context, name string) error {
	scope, err := c.scope(ctx)
	if err != nil {
		return err
	} else if c.flags.at == "" {
		scope = c.db.Stale(time.Minute)
	}
	names, err := zdb.Collections(ctx, scope)
	switch {
	case err != nil || slices.Contains(names, name):
		return err
	case len(names) == 0:
		return fault.NotFound.Errorf("there is no collection %q; import or put makes one", name)
	}
	return fault.NotFound.Errorf("there is no collection %q; the database has %s", name, brief(names))
}

// brief lists the first few of many names.
func brief(names []string) string {
	const most = 10
	if len(names) > most {
		return fmt.Sprintf("%s and %d more", strings.Join(names[:most], ", "), len(names)-most)
	}
	return strings.Join(names, ", ")
}

// await runs a read that cannot be cancelled, and stops waiting when ctx ends.
func await[T any](ctx context.Context, read func() (T, error)) (T, error) {
	var result, none T
	done := make(chan error, 1)
	go func() {
		var err error
		result, err = read()
		done <- err
	}()
	select {
	case err := <-done:
		return result, err
	case <-ctx.Done():
		return none, ctx.Err()
	}
}

// input returns standard input, unless a shell is reading its commands from it.
func (c *call) input() (io.Reader, error) {
	if c.shell != nil {
		return nil, fault.Invalid.Errorf("- cannot be used in the shell, which reads its commands from standard input")
	}
	if isTerminal(c.stdin) {
		c.progress.End()
		c.notef("zdb: reading what you type; %s on a line of its own ends it", cli.EndOfInput)
	}
	return c.stdin, nil
}

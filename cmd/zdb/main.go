// Command zdb imports, queries and changes an end-to-end encrypted database.
// "zdb demo" gives a tour, and "zdb help" lists the commands.
package main

import (
	"context"
	"os"
	"os/signal"
	"syscall"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/internal/cli"
)

func main() { os.Exit(run()) }

// run takes options so that tests can lower the cost of a passphrase.
func run(options ...zdb.Option) int {
	// A reader that leaves early, such as head, must not stop the cleaning up.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)
	endings := []os.Signal{syscall.SIGTERM}
	// Under nohup the process starts with SIGHUP ignored, and to listen for it would undo that.
	if !signal.Ignored(syscall.SIGHUP) {
		endings = append(endings, syscall.SIGHUP)
	}
	ctx, stop := signal.NotifyContext(context.Background(), endings...)
	context.AfterFunc(ctx, stop)
	s := &session{stdin: os.Stdin, stderr: os.Stderr, options: options}
	s.progress, s.stdout = cli.NewProgress(os.Stdout, os.Stderr)
	return s.execute(ctx, os.Args[1:], nil)
}

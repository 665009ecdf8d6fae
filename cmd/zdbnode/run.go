package main

import (
	"cmp"
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/zdb/zdb/internal/daemon"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/units"
	"github.com/zdb/zdb/node"
)

func defineRun(cmd *cobra.Command) action {
	cmd.Use, cmd.Short = "run", "Found or join a swarm, and serve it"
	cmd.Long = `The first run without --join founds a swarm and makes its keys. The node prints
"ready MULTIADDR" once it serves, and stops cleanly on SIGTERM or Ctrl-C.`
	cmd.Example = "  zdbnode run --dir data --listen /ip4/0.0.0.0/tcp/4737\n  zdbnode run --dir data --listen /ip4/0.0.0.0/tcp/4737 --join TOKEN"
	config := node.Config{RepairAfter: daemon.DefaultRepairAfter, ScrubEvery: daemon.DefaultScrubEvery}
	var level slog.Level
	flags := cmd.Flags()
	flags.StringSliceVar(&config.Listen, "listen", []string{daemon.DefaultListen}, "a `multiaddr` to listen on; port 0 picks one and keeps it")
	flags.StringSliceVar(&config.Announce, "announce", nil, "a `multiaddr` to tell others instead")
	flags.StringVar(&config.Join, "join", "", "a `token` for a storage peer or a pinning node (or $ZDBNODE_JOIN)")
	flags.IntVar(&config.Replicas, "replicas", 0, "the `number` of copies of each block (3 in a new swarm)")
	flags.Var((*units.Duration)(&config.RepairAfter), "repair-after", "how long a peer may be silent before its blocks are copied elsewhere")
	rate := units.Bytes(daemon.DefaultRepairRate)
	flags.Var(&rate, "repair-rate", "the most bytes a second for repair and scrub on this node")
	authorities := flags.String("ca", "", "take only users with a certificate from an authority in this PEM `file`")
	flags.Var((*units.Duration)(&config.ScrubEvery), "scrub-every", "the pause between readings of all blocks")
	metrics := flags.String("metrics", "", "serve /metrics and /healthz on `[host:]port`, by default on loopback")
	flags.TextVar(&level, "log-level", slog.LevelInfo, "the `level` of the log: debug, info, warn or error")

	return func(ctx context.Context, dir string, _ []string) (err error) {
		config.Dir, config.RepairRate = dir, int64(rate)
		config.Join = cmp.Or(config.Join, os.Getenv("ZDBNODE_JOIN"))
		config.Logger = slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), &slog.HandlerOptions{Level: level}))
		if config.Authorities, err = readAuthorities(*authorities); err != nil {
			return err
		}
		monitor, err := listenMetrics(*metrics)
		if err != nil {
			return err
		}
		defer monitor.close()
		n, err := node.Start(ctx, config)
		if err != nil {
			return err
		}
		defer func() { err = errors.Join(err, n.Close()) }()
		monitor.serve(n, config.Logger)
		if !flags.Changed("listen") && strings.HasPrefix(n.Addr(), "/ip4/127.") {
			config.Logger.Info("only this machine can connect: to serve others, give --listen /ip4/0.0.0.0/tcp/4737")
		}
		fmt.Fprintln(cmd.OutOrStdout(), "ready", n.Addr())
		if err = n.Wait(ctx); errors.Is(err, node.ErrRemoved) {
			config.Logger.Info("this node was removed from the swarm, and its folder can be deleted")
			return nil
		}
		return err
	}
}

func readAuthorities(path string) (*x509.CertPool, error) {
	if path == "" {
		return nil, nil
	}
	file, err := os.ReadFile(path)
	if err != nil {
		return nil, fault.Invalid.Errorf("--ca: %w", err)
	}
	pool := x509.NewCertPool()
	if !pool.AppendCertsFromPEM(file) {
		return nil, fault.Invalid.Errorf("--ca: %s holds no certificate in PEM", path)
	}
	return pool, nil
}

func defineRecover(cmd *cobra.Command) action {
	cmd.Use, cmd.Short = "recover", "Make this stopped pinning node the only one, after most were lost"
	cmd.Long = `Use this only when most pinning nodes are gone for good. Stop the others that are
left, and never start any of them again from their old folders. Commits that had
not reached this node are lost.`
	return func(ctx context.Context, dir string, _ []string) error {
		dropped, err := node.Recover(ctx, dir)
		if err != nil {
			return err
		}
		for _, id := range dropped {
			fmt.Fprintln(cmd.ErrOrStderr(), "Dropped the pinning node", id)
		}
		fmt.Fprintln(cmd.ErrOrStderr(), "This is now the only pinning node. Start it with `zdbnode run`, and invite new ones.")
		return nil
	}
}

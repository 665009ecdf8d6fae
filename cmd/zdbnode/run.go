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

// runFlags are a node's settings, some of them as the user writes them.
type runFlags struct {
	node.Config
	rate                 units.Bytes
	authorities, metrics string
	level                slog.Level
}

func (c *call) runCommand() *cobra.Command {
	f := runFlags{Config: node.Config{RepairAfter: daemon.DefaultRepairAfter, ScrubEvery: daemon.DefaultScrubEvery}, rate: daemon.DefaultRepairRate}
	f.ElectionTimeout = daemon.DefaultElectionTimeout
	command := c.command("run", `Found or join a swarm, and serve it.

The first run without --join founds a swarm and makes its keys. The node prints
"ready MULTIADDR" once it serves, and stops cleanly on SIGTERM or Ctrl-C.`,
		`zdbnode run --dir node
zdbnode run --dir node --listen /ip4/0.0.0.0/tcp/4737 --join "$TOKEN"`,
		func(ctx context.Context, _ []string) error { return c.run(ctx, f) })
	flags := command.Flags()
	flags.SortFlags = false
	flags.StringSliceVar(&f.Listen, "listen", nil, "listen on this `MULTIADDR`; may be repeated; port 0 picks one and keeps it (default "+daemon.DefaultListen+")")
	flags.StringSliceVar(&f.Announce, "announce", nil, "tell others this `MULTIADDR` instead; may be repeated")
	flags.StringSliceVar(&f.Peers, "peer", nil, "look for other members at this `MULTIADDR`, after their addresses have changed; may be repeated")
	flags.StringVar(&f.Join, "join", "", "the `TOKEN` for a storage peer or a pinning node (default ZDBNODE_JOIN)")
	flags.IntVar(&f.Replicas, "replicas", 0, "keep `N` copies of each block (default 3 in a new swarm)")
	flags.Var((*units.Duration)(&f.RepairAfter), "repair-after", "copy a peer's blocks elsewhere once it is silent for this `DURATION`")
	flags.Var(&f.rate, "repair-rate", "repair and scrub at most this `SIZE` a second")
	flags.Var((*units.Duration)(&f.ScrubEvery), "scrub-every", "pause for this `DURATION` between readings of all blocks")
	flags.Var((*units.Duration)(&f.ElectionTimeout), "election-timeout", "call an election once the leader is silent for this `DURATION`")
	flags.StringVar(&f.authorities, "ca", "", "take only users with a certificate from an authority in this PEM `FILE`")
	flags.StringVar(&f.metrics, "metrics", "", "serve /metrics and /healthz on `[HOST:]PORT`, by default on loopback")
	flags.TextVar(&f.level, "log-level", slog.LevelInfo, "the `LEVEL` of the log: debug, info, warn or error")
	return command
}

func (c *call) run(ctx context.Context, f runFlags) (err error) {
	c.progress.End() // the log has the terminal
	config := f.Config
	config.Dir, config.RepairRate = c.dir, int64(f.rate)
	config.Join = cmp.Or(config.Join, os.Getenv("ZDBNODE_JOIN"))
	config.Logger = slog.New(slog.NewTextHandler(c.stderr, &slog.HandlerOptions{Level: f.level}))
	if config.Authorities, err = readAuthorities(f.authorities); err != nil {
		return err
	}
	monitor, err := listenMetrics(f.metrics)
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
	if len(f.Listen) == 0 && strings.HasPrefix(n.Addr(), "/ip4/127.") {
		config.Logger.Info("only this machine can connect: to serve others, give --listen /ip4/0.0.0.0/tcp/4737")
	}
	fmt.Fprintln(c.stdout, "ready", n.Addr())
	if err = n.Wait(ctx); errors.Is(err, node.ErrRemoved) {
		config.Logger.Warn(err.Error())
		return nil
	}
	return err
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

package daemon

import (
	"cmp"
	"crypto/x509"
	"log/slog"
	"strings"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/zdb/zdb/internal/consensus"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/rpc"
	"github.com/zdb/zdb/internal/swarm"
)

// The settings that a zero in [Config] stands for.
const (
	DefaultListen      = "/ip4/127.0.0.1/tcp/0"
	DefaultReplicas    = 3
	DefaultRepairAfter = time.Minute
	DefaultRepairRate  = 32_000_000
	DefaultScrubEvery  = 7 * 24 * time.Hour

	DefaultElectionTimeout = consensus.DefaultTimeout
)

const (
	maxReplicas        = 9
	minElectionTimeout = 100 * time.Millisecond
	maxElectionTimeout = 30 * time.Second
)

// Config describes a node. Package node explains the public fields.
type Config struct {
	Dir              string
	Listen, Announce []string
	Peers            []string
	Join             string
	Replicas         int
	RepairAfter      time.Duration
	RepairRate       int64
	ScrubEvery       time.Duration
	ElectionTimeout  time.Duration
	Authorities      *x509.CertPool
	Log              *slog.Logger

	// These are for simulations.
	FS        vfs.FS
	Network   swarm.Network
	Now       func() time.Time
	Intercept func(from ma.Multiaddr, next rpc.Handler) rpc.Handler
}

// addresses are the parts of a Config that have to be parsed.
type addresses struct {
	token    *swarm.Token
	announce []ma.Multiaddr
	peers    []ma.Multiaddr
}

func (c *Config) setDefaults() {
	c.Log = cmp.Or(c.Log, slog.New(slog.DiscardHandler))
	c.RepairAfter = cmp.Or(c.RepairAfter, DefaultRepairAfter)
	c.RepairRate = cmp.Or(c.RepairRate, DefaultRepairRate)
	c.ScrubEvery = cmp.Or(c.ScrubEvery, DefaultScrubEvery)
	c.ElectionTimeout = cmp.Or(c.ElectionTimeout, DefaultElectionTimeout)
	if len(c.Listen) == 0 {
		c.Listen = []string{DefaultListen}
	}
}

func (c *Config) check() (parsed addresses, err error) {
	switch {
	case c.Dir == "":
		return parsed, fault.Invalid.Errorf("a node needs a folder")
	case c.Replicas < 0 || c.Replicas > maxReplicas:
		return parsed, fault.Invalid.Errorf("the number of replicas must be from 1 to %d", maxReplicas)
	case c.RepairAfter < 0 || c.RepairRate < 0 || c.ScrubEvery < 0:
		return parsed, fault.Invalid.Errorf("the periods and the rate of repair cannot be negative")
	case c.ElectionTimeout < minElectionTimeout || c.ElectionTimeout > maxElectionTimeout:
		return parsed, fault.Invalid.Errorf("the election timeout must be from %v to %v", minElectionTimeout, maxElectionTimeout)
	}
	if _, err := parseAddrs(c.Listen); err != nil {
		return parsed, err
	}
	if parsed.announce, err = parseAddrs(c.Announce); err != nil {
		return parsed, err
	}
	// A peer's id is of no use, since the node finds out who answers.
	var peers []string
	for _, text := range c.Peers {
		addr, _, _ := strings.Cut(text, "/p2p/")
		peers = append(peers, addr)
	}
	if parsed.peers, err = parseAddrs(peers); err != nil || c.Join == "" {
		return parsed, err
	}
	token, err := swarm.ParseToken(c.Join)
	parsed.token = &token
	return parsed, err
}

func parseAddrs(texts []string) (addrs []ma.Multiaddr, err error) {
	for _, text := range texts {
		addr, err := swarm.ParseAddr(text)
		if err != nil {
			return nil, err
		}
		addrs = append(addrs, addr)
	}
	return addrs, nil
}

package main

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/node"
)

const scrapeTimeout = 8 * time.Second

// A monitor serves metrics and a health check. A nil one does nothing.
type monitor struct {
	listener net.Listener
	server   http.Server
}

// listenMetrics takes the port before the node starts, so that a mistake costs no token.
func listenMetrics(addr string) (*monitor, error) {
	if addr == "" {
		return nil, nil
	}
	if port := strings.TrimPrefix(addr, ":"); !strings.Contains(port, ":") {
		addr = "127.0.0.1:" + port
	}
	listener, err := net.Listen("tcp", addr)
	if err != nil {
		return nil, fault.Failed.Errorf("cannot serve metrics: %w", err)
	}
	return &monitor{listener: listener, server: http.Server{ReadHeaderTimeout: scrapeTimeout}}, nil
}

func (m *monitor) serve(n *node.Node, log *slog.Logger) {
	if m == nil {
		return
	}
	registry := prometheus.NewRegistry()
	registry.MustRegister(collector{n}, collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	routes := http.NewServeMux()
	routes.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: 4}))
	routes.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) {
		if problems := n.Problems(); len(problems) > 0 {
			http.Error(w, strings.Join(problems, "\n"), http.StatusServiceUnavailable)
		} else {
			fmt.Fprintln(w, "ok")
		}
	})
	m.server.Handler = routes
	log.Info("serving metrics", "url", "http://"+m.listener.Addr().String()+"/metrics")
	go func() { _ = m.server.Serve(m.listener) }() // ends when it is closed
}

func (m *monitor) close() {
	if m != nil {
		_, _ = m.server.Close(), m.listener.Close()
	}
}

// collector reads the node's status at each scrape.
type collector struct{ node *node.Node }

// Describe names no metric, since some are not always known.
func (collector) Describe(chan<- *prometheus.Desc) {}

func (c collector) Collect(metrics chan<- prometheus.Metric) {
	report := func(name, help string, kind prometheus.ValueType, value int64, labels prometheus.Labels) {
		metrics <- prometheus.MustNewConstMetric(prometheus.NewDesc("zdb_"+name, help, nil, labels), kind, float64(value))
	}
	gauge := func(name, help string, value int64) { report(name, help, prometheus.GaugeValue, value, nil) }
	ones := map[bool]int64{true: 1}
	gauge("healthy", "Whether this node can do all of its job.", ones[c.node.Healthy()])

	ctx, cancel := context.WithTimeout(context.Background(), scrapeTimeout)
	defer cancel()
	status, err := c.node.Status(ctx)
	if err != nil {
		return
	}
	gauge("leader", "Whether this node leads.", ones[status.Leader])
	gauge("warnings", "Things that this node's operator should see to.", int64(len(status.Warnings)))
	gauge("blocks", "Blocks held here.", status.Blocks)
	gauge("block_bytes", "Bytes of the blocks held here.", status.Bytes)
	gauge("free_bytes", "Bytes free on this node's disk.", status.FreeBytes)
	gauge("rotten_blocks", "Blocks here that are missing or damaged, and not yet mended.", status.Rotten)
	report("repaired_blocks_total", "Blocks that this node has fetched for repair.", prometheus.CounterValue, status.Repaired, nil)
	if status.UnderReplicated == nil {
		return
	}
	gauge("under_replicated_blocks", "Blocks in the swarm that lack a copy.", *status.UnderReplicated)
	states := map[string]int64{"up": 0, "impaired": 0, "down": 0, "away": 0, "leaving": 0}
	for _, p := range status.Peers {
		states[p.State]++
	}
	for state, count := range states {
		report("peers", "Members of the swarm.", prometheus.GaugeValue, count, prometheus.Labels{"state": state})
	}
}

package api

import (
	"slices"
	"strings"
	"testing"
)

// The layers of docs/architecture.md, from the top.
const (
	programs = iota + 1
	client
	documents
	transactions
	trees
	sealing
	connections
	node
	protocol
	basics
)

var layers = [...][]string{
	programs:     {"cmd", "examples", "scripts", "internal/cli"},
	client:       {".", "simnet", "internal/settings", "internal/backup", "internal/tabular", "internal/xlsx"},
	documents:    {"internal/share", "internal/query", "internal/collection", "internal/catalog", "internal/fulltext", "internal/where", "internal/value", "internal/spill"},
	transactions: {"internal/txn", "internal/chain", "internal/keyring", "internal/link"},
	trees:        {"btree", "oram", "internal/oramtest"},
	sealing:      {"internal/seal", "sharing"},
	connections:  {"internal/remote", "internal/embedded", "internal/sim"},
	node:         {"node", "internal/daemon", "internal/pin", "internal/state", "internal/consensus", "internal/holder", "internal/steward", "internal/depot", "internal/disk"},
	protocol:     {"internal/wire", "internal/rpc", "internal/swarm", "internal/record", "internal/history", "internal/placement", "internal/clock", "sharing/proxy", "blocks"},
	basics:       {"internal/fault", "internal/scan", "internal/codec", "internal/chore", "internal/durable", "internal/units", "internal/timetext", "internal/pairing", "internal/rawcid", "internal/nocache", "internal/skew"},
}

// forShow is what the zdb command may import besides the public API and the
// basics: packages that read flags and print values, and reach no database.
var forShow = []string{"internal/cli", "internal/tabular", "internal/value"}

// layerOf returns the layer of a folder, or else of the nearest one above it, or 0.
func layerOf(dir string) int {
	for layer, dirs := range layers {
		if slices.Contains(dirs, dir) {
			return layer
		}
	}
	if i := strings.LastIndexByte(dir, '/'); i >= 0 {
		return layerOf(dir[:i])
	}
	return 0
}

// objection says why one package must not import another, if it must not.
func objection(from, to string) string {
	above, below := layerOf(from), layerOf(to)
	switch {
	case below < above:
		return "imports point down"
	case above >= documents && above <= sealing && (below == connections || below == node) && !strings.HasSuffix(from, "test"):
		return "the client's layers reach a node through wire.Conn alone"
	case from == "cmd/zdb" && isInternal(to) && below != basics && !slices.Contains(forShow, to):
		return "the command uses a database through the public API alone"
	case strings.HasPrefix(from, "examples/") && isInternal(to):
		return "an example must build in another module"
	}
	return ""
}

func TestLayers(t *testing.T) {
	for dir, pkg := range readTree(t, "..") {
		if layerOf(dir) == 0 {
			t.Errorf("%s is in no layer; give it one here and in docs/architecture.md", dir)
		}
		for _, importPath := range pkg.Imports {
			if to, ours := folderOf(importPath); ours && layerOf(to) != 0 && objection(dir, to) != "" {
				t.Errorf("%s imports %s, but %s", dir, to, objection(dir, to))
			}
		}
	}
	for _, wrong := range [][2]string{
		{"btree", "internal/txn"},
		{"internal/pin", "internal/seal"},
		{"sharing/proxy", "sharing"},
		{"internal/txn", "internal/remote"},
		{"cmd/zdb", "internal/txn"},
		{"examples/any", "internal/fault"},
	} {
		if objection(wrong[0], wrong[1]) == "" {
			t.Errorf("%s could import %s", wrong[0], wrong[1])
		}
	}
}

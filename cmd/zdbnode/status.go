package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/zdb/zdb/internal/cli"
	"github.com/zdb/zdb/internal/units"
	"github.com/zdb/zdb/node"
)

func (c *call) statusCommand() *cobra.Command {
	var f format
	command := c.command("status", `Show peers, roles, space and repair.

It prints a table on a terminal, and otherwise one JSON object.`,
		"zdbnode status --dir node\nzdbnode status --dir node --format json",
		func(ctx context.Context, _ []string) error {
			status, err := node.At(c.dir).Status(ctx)
			if err != nil {
				return err
			} else if !f.isTable(c.stdout) {
				return json.NewEncoder(c.stdout).Encode(status)
			}
			_, err = io.WriteString(c.stdout, describe(status, cli.Width(c.stdout)))
			return err
		})
	f.register(command)
	return command
}

// describe shortens the ids if the window, unless its width is 0, is too narrow for them.
func describe(status *node.Status, width int) string {
	table := peerTable(status, func(id string) string { return id })
	if width > 0 && slices.ContainsFunc(strings.Split(table, "\n"), func(line string) bool { return len(line) > width }) {
		table = peerTable(status, shortID)
	}
	note := "A pinning node can tell how the others fare."
	if status.UnderReplicated != nil {
		note = fmt.Sprintf("Replicas: %d. Blocks that lack a copy: %d.", status.Replicas, *status.UnderReplicated)
	} else if status.Role == node.RolePinning {
		note = "No leader answers: most pinning nodes must be running."
	}
	return table + "\n" + cli.Wrap("* is this node. "+note, width) + "\n" + remarks(status, width)
}

func shortID(id string) string { return "…" + id[len(id)-shortIDLength:] }

// remarks says what is wrong with each peer.
func remarks(status *node.Status, width int) string {
	var text strings.Builder
	for _, p := range status.Peers {
		for _, problem := range p.Problems {
			fmt.Fprintf(&text, "\n%s\n", cli.Wrap("Problem on "+shortID(p.ID)+": "+problem, width))
		}
		for _, warning := range p.Warnings {
			fmt.Fprintf(&text, "\n%s\n", cli.Wrap("Warning on "+shortID(p.ID)+": "+warning, width))
		}
	}
	return text.String()
}

func peerTable(status *node.Status, show func(id string) string) string {
	var text strings.Builder
	table := tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "PEER\tROLE\tSTATE\tBLOCKS\tSTORED\tFREE")
	for _, p := range status.Peers {
		id, role, held := show(p.ID), string(p.Role), "-\t-\t-"
		if p.Leader {
			role = "leader"
		}
		if p.ID == status.ID {
			id, p.Holdings = id+" *", &status.Holdings
		}
		if p.Holdings != nil {
			held = fmt.Sprintf("%d\t%s\t%s", p.Blocks, units.Bytes(p.Bytes), units.Bytes(max(p.FreeBytes, 0)))
		}
		fmt.Fprintf(table, "%s\t%s\t%s\t%s\n", id, role, p.State, held)
	}
	_ = table.Flush() // a Builder takes everything
	return text.String()
}

var formats = []string{"table", "jsonl", "json"}

// format is one of formats, or empty for the default.
type format string

func (f *format) register(command *cobra.Command) {
	command.Flags().Var(f, "format", "print in this `FORMAT`: table, jsonl or json (default table on a terminal, else jsonl)")
}

func (f *format) isTable(stdout io.Writer) bool {
	return *f == "table" || *f == "" && cli.IsTerminal(stdout)
}

func (f *format) String() string { return string(*f) }
func (f *format) Type() string   { return "format" }

func (f *format) Set(name string) error {
	if !slices.Contains(formats, name) {
		return errors.New("use table, jsonl or json")
	}
	*f = format(name)
	return nil
}

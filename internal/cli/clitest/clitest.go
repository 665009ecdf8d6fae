// Package clitest holds a program's commands to what was promised of them.
package clitest

import (
	"flag"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/zdb/zdb/internal/cli"
)

var update = flag.Bool("update", false, "add new commands and flags to the list of those promised")

// Promised fails unless the file at path has a line for each command and flag,
// and no other. With -update it adds lines, but never removes one.
func Promised(t *testing.T, root *cobra.Command, path string) {
	file, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	var listed []string
	for line := range strings.Lines(string(file)) {
		listed = append(listed, strings.TrimSpace(line))
	}
	offered := surface(root)
	for _, line := range listed {
		if !slices.Contains(offered, line) {
			t.Errorf("%q was promised, and is gone or has changed", line)
		}
	}
	all := slices.Compact(slices.Sorted(slices.Values(append(offered, listed...))))
	if *update {
		if err := os.WriteFile(path, []byte(strings.Join(all, "\n")+"\n"), 0o644); err != nil {
			t.Fatal(err)
		}
		return
	}
	for _, line := range all {
		if !slices.Contains(listed, line) {
			t.Errorf("%q is not in %s; if it is meant to stay for good, run this test with -update", line, path)
		}
	}
}

func surface(root *cobra.Command) (lines []string) {
	cli.Walk(root, func(command *cobra.Command) {
		lines = append(lines, command.CommandPath()+strings.TrimPrefix(command.Use, command.Name()))
		for _, alias := range command.Aliases {
			lines = append(lines, command.Parent().CommandPath()+" "+alias)
		}
		command.LocalFlags().VisitAll(func(f *pflag.Flag) {
			value, _ := pflag.UnquoteUsage(f)
			lines = append(lines, strings.TrimSpace(command.CommandPath()+" --"+f.Name+" "+value))
			if f.Shorthand != "" {
				lines = append(lines, strings.TrimSpace(command.CommandPath()+" -"+f.Shorthand+" "+value))
			}
		})
	})
	return lines
}

var word = regexp.MustCompile(`(?:"[^"]*"|'[^']*'|[^\s"'])+`)

// Help fails unless each command has examples that the program understands, and
// each flag names its value in capitals. newRoot returns a fresh tree.
func Help(t *testing.T, newRoot func() *cobra.Command) {
	root := newRoot()
	cli.Walk(root, func(command *cobra.Command) {
		if !strings.Contains(command.Example, command.CommandPath()) {
			t.Errorf("%s has no example", command.CommandPath())
		}
		for line := range strings.Lines(command.Example) {
			if words := word.FindAllString(line, -1); words[0] == root.Name() {
				if err := understand(newRoot(), words[1:]); err != nil {
					t.Errorf("the example %q: %v", line, err)
				}
			}
		}
		command.LocalFlags().VisitAll(func(f *pflag.Flag) {
			if value, _ := pflag.UnquoteUsage(f); value != strings.ToUpper(value) {
				t.Errorf("%s --%s calls its value %q", command.CommandPath(), f.Name, value)
			}
		})
	})
}

func understand(root *cobra.Command, words []string) error {
	if end := slices.IndexFunc(words, func(w string) bool { return strings.ContainsAny(w[:1], "<>|&#") }); end >= 0 {
		words = words[:end]
	}
	for i, w := range words {
		words[i] = strings.Trim(w, `"'`)
	}
	command, args, err := root.Find(words)
	if err == nil {
		err = command.ParseFlags(args)
	}
	if err != nil {
		return err
	}
	return command.ValidateArgs(command.Flags().Args())
}

// Package cli is what makes zdb and zdbnode behave alike: the shape of their
// commands and help, their version, and their line of progress.
package cli

import (
	"strings"

	"github.com/spf13/cobra"

	"github.com/zdb/zdb/internal/fault"
)

// StatusInterrupted is what shells report for a command that Ctrl-C ended.
const StatusInterrupted = 130

// Command makes a command whose number of arguments follows from use, as in
// "find COLL [WHERE]" or "get COLL ID...". help starts with a line of summary.
func Command(use, help, examples string) *cobra.Command {
	summary, _, _ := strings.Cut(help, "\n")
	return &cobra.Command{
		Use:               use,
		Short:             strings.TrimSuffix(summary, "."),
		Long:              help,
		Example:           indent(examples),
		Args:              checkArguments,
		ValidArgsFunction: completeArgument,
	}
}

func indent(lines string) string { return "  " + strings.ReplaceAll(lines, "\n", "\n  ") }

func checkArguments(command *cobra.Command, args []string) error {
	names := strings.Fields(command.Use)[1:]
	switch {
	case len(args) < len(names) && !strings.HasPrefix(names[len(args)], "["):
		return fault.Invalid.Errorf("%s is missing", strings.TrimSuffix(names[len(args)], "..."))
	case len(args) <= len(names) || strings.Contains(command.Use, "..."):
		return nil
	case len(names) > 0:
		return fault.Invalid.Errorf("unexpected argument %q; put an argument with spaces in quotes", args[len(names)])
	}
	return fault.Invalid.Errorf("unexpected argument %q", args[0])
}

// NextArgument returns the name, such as COLL, of the argument that follows args.
func NextArgument(command *cobra.Command, args []string) string {
	if names := strings.Fields(command.Use)[1:]; len(args) < len(names) {
		return strings.Trim(names[len(args)], "[].")
	}
	return ""
}

// Family makes a command that only has subcommands.
func Family(name, summary string, members ...*cobra.Command) *cobra.Command {
	command := &cobra.Command{Use: name + " COMMAND", Short: summary, RunE: needMember}
	for _, member := range members {
		first, _, _ := strings.Cut(member.Example, "\n")
		command.Example = strings.TrimPrefix(command.Example+"\n"+first, "\n")
	}
	command.AddCommand(members...)
	return command
}

func needMember(family *cobra.Command, args []string) error {
	var names []string
	for _, member := range family.Commands() {
		names = append(names, member.Name())
	}
	return fault.Invalid.Errorf("%q is not a command; after %s comes one of %s",
		strings.Join(append([]string{family.Name()}, args...), " "), family.Name(), strings.Join(names, ", "))
}

// Finish gives a whole tree of commands its help, version and completions. Its
// output must be set by then.
func Finish(root *cobra.Command) {
	root.SilenceErrors, root.SilenceUsage, root.Version = true, true, version()
	root.Flags().Bool("version", false, "print the version") // cobra's own would take -v as well
	root.PersistentFlags().BoolP("help", "h", false, "print help")
	root.SetUsageFunc(printUsage)
	root.SetFlagErrorFunc(func(_ *cobra.Command, err error) error {
		if strings.Contains(err.Error(), "unknown shorthand flag") {
			return fault.Invalid.Errorf("%w; put -- before an argument that starts with -", err)
		}
		return err
	})
	root.CompletionOptions.DisableDefaultCmd = true
	help := helpCommand(root)
	root.SetHelpCommand(help)
	root.AddCommand(help, completionCommand(root))
}

// Misuse is the error for a command line that was not understood.
func Misuse(command *cobra.Command, err error) error {
	if !command.HasParent() {
		return fault.Invalid.Errorf("%s\n%s --help lists the commands and flags", strings.TrimSpace(err.Error()), command.Name())
	}
	return fault.Invalid.Errorf("%w\nusage: %s (--help tells more)", err, usageLine(command))
}

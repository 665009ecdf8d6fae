package cli

import (
	"cmp"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/zdb/zdb/internal/fault"
)

func helpCommand(root *cobra.Command) *cobra.Command {
	help := Command("help [COMMAND...]", "Print a command's flags and examples.", root.Name()+" help completion")
	help.RunE = func(_ *cobra.Command, args []string) error {
		command, rest, err := root.Find(args)
		if err != nil {
			return fault.Invalid.Errorf("%w", err)
		} else if len(rest) > 0 && command.HasSubCommands() && command != root {
			return needMember(command, rest)
		}
		return command.Help()
	}
	help.ValidArgsFunction = func(_ *cobra.Command, args []string, _ string) (names []string, _ cobra.ShellCompDirective) {
		if command, _, err := root.Find(args); err == nil {
			for _, member := range members(command) {
				names = append(names, member.Name())
			}
		}
		return names, cobra.ShellCompDirectiveNoFileComp
	}
	return help
}

// members leaves out the hidden command that a shell's completion calls.
func members(command *cobra.Command) []*cobra.Command {
	return slices.DeleteFunc(slices.Clone(command.Commands()), func(c *cobra.Command) bool { return c.Hidden })
}

func usageLine(command *cobra.Command) string {
	if !command.HasParent() {
		return command.Name() + " COMMAND"
	}
	return command.Parent().CommandPath() + " " + command.Use
}

// printUsage fits the window, and only names the flags that all commands share:
// described, they would push a command's own off the screen.
func printUsage(command *cobra.Command) error {
	var text strings.Builder
	width := min(cmp.Or(Width(os.Stdout), 80), 120)
	fmt.Fprintf(&text, "Usage:\n  %s\n\nExamples:\n%s\n", usageLine(command), command.Example)
	for _, group := range append(command.Groups(), &cobra.Group{Title: "Commands:"}) {
		title := group.Title
		if group.ID == "" && len(command.Groups()) > 0 {
			title = "Help:"
		}
		listCommands(&text, title, width, command, group.ID)
	}
	if command.HasAvailableLocalFlags() {
		fmt.Fprintf(&text, "\nFlags:\n%s", command.LocalFlags().FlagUsagesWrapped(width))
	}
	if command.HasParent() {
		var names []string
		command.InheritedFlags().VisitAll(func(flag *pflag.Flag) { names = append(names, "--"+flag.Name) })
		fmt.Fprintf(&text, "\nFlags of all commands (see %s --help):\n  %s\n", command.Root().Name(), wrap(names, 2, width))
	}
	_, err := io.WriteString(command.OutOrStderr(), text.String())
	return err
}

func listCommands(w io.Writer, title string, width int, parent *cobra.Command, group string) {
	longest := 0
	for _, member := range members(parent) {
		longest = max(longest, len(member.Name()))
	}
	heading := "\n" + title + "\n"
	for _, member := range members(parent) {
		if member.GroupID == group {
			fmt.Fprintf(w, "%s  %-*s  %s\n", heading, longest, member.Name(), wrap(strings.Fields(member.Short), longest+4, width))
			heading = ""
		}
	}
}

// Wrap breaks the lines of a message that are too long for a window between
// their words. A width of 0 leaves them.
func Wrap(message string, width int) string {
	lines := strings.Split(message, "\n")
	for i, line := range lines {
		if width > 0 && len(line) > width {
			lines[i] = wrap(strings.Split(line, " "), 0, width)
		}
	}
	return strings.Join(lines, "\n")
}

// wrap joins words into lines that start at a margin, where the first already is.
func wrap(words []string, margin, width int) string {
	var text strings.Builder
	column := margin
	for i, word := range words {
		if i > 0 && column+1+len(word) >= width {
			text.WriteString("\n" + strings.Repeat(" ", margin))
			column = margin
		} else if i > 0 {
			word = " " + word
		}
		text.WriteString(word)
		column += len(word)
	}
	return text.String()
}

package cli

import (
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/zdb/zdb/internal/fault"
)

func completionCommand(root *cobra.Command) *cobra.Command {
	command := Command("completion SHELL", `Print a script that makes Tab complete commands and flags.

SHELL is bash, zsh, fish or powershell. Put the line for yours, from the
examples, into its start-up file. Bash needs the package bash-completion, and
zsh needs compinit to have run.`,
		strings.ReplaceAll(`source <(NAME completion bash)
source <(NAME completion zsh)
NAME completion fish | source
NAME completion powershell | Out-String | Invoke-Expression`, "NAME", root.Name()))
	command.ValidArgsFunction = FirstArgument("bash", "zsh", "fish", "powershell")
	command.RunE = func(_ *cobra.Command, args []string) error {
		switch out := root.OutOrStdout(); args[0] {
		case "bash":
			return root.GenBashCompletionV2(out, true)
		case "zsh":
			return root.GenZshCompletion(out)
		case "fish":
			return root.GenFishCompletion(out, true)
		case "powershell":
			return root.GenPowerShellCompletionWithDesc(out)
		}
		return fault.Invalid.Errorf("there is no script for %q; name bash, zsh, fish or powershell", args[0])
	}
	return command
}

func completeArgument(command *cobra.Command, args []string, _ string) ([]string, cobra.ShellCompDirective) {
	if NextArgument(command, args) == "FILE" {
		return nil, cobra.ShellCompDirectiveDefault
	}
	return nil, cobra.ShellCompDirectiveNoFileComp
}

// FirstArgument completes a command's first argument by these words, and the others by files.
func FirstArgument(words ...string) cobra.CompletionFunc {
	return func(_ *cobra.Command, args []string, _ string) ([]string, cobra.ShellCompDirective) {
		if len(args) > 0 {
			return nil, cobra.ShellCompDirectiveDefault
		}
		return words, cobra.ShellCompDirectiveNoFileComp
	}
}

// Choices has the values that complete a flag, by the flag's name.
type Choices map[string][]string

// Offer makes the flags in a tree complete by their choices, or by files where
// they take one. It does so only if args are a shell's request for completions,
// since cobra keeps what is registered for as long as the process lives.
func (c Choices) Offer(root *cobra.Command, args []string) {
	if len(args) == 0 || !slices.Contains([]string{cobra.ShellCompRequestCmd, cobra.ShellCompNoDescRequestCmd}, args[0]) {
		return
	}
	Walk(root, func(command *cobra.Command) {
		command.LocalFlags().VisitAll(func(flag *pflag.Flag) {
			directive := cobra.ShellCompDirectiveNoFileComp
			switch value, _ := pflag.UnquoteUsage(flag); value {
			case "FOLDER":
				directive = cobra.ShellCompDirectiveFilterDirs
			case "FILE", "COMMAND":
				directive = cobra.ShellCompDirectiveDefault
			}
			_ = command.RegisterFlagCompletionFunc(flag.Name, cobra.FixedCompletions(c[flag.Name], directive)) // the flag exists
		})
	})
}

// Walk visits a command and all below it.
func Walk(command *cobra.Command, visit func(*cobra.Command)) {
	visit(command)
	for _, member := range members(command) {
		Walk(member, visit)
	}
}

package main

import (
	"bufio"
	"context"
	"errors"
	"io"
	"os"
	"os/signal"
	"slices"
	"strings"
	"time"

	"github.com/peterh/liner"
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/tabular"
)

func (c *call) shellCommand() *cobra.Command {
	var stopOnError bool
	command := c.command("shell", `Run many commands over one connection and one cache.

It takes the commands one a line, without the leading zdb and with a POSIX
shell's quoting. Its flags apply to each of them. It goes on after a failed
command, and its exit status is that of the last. Ctrl-C stops a command, and
Ctrl-D or exit the shell. The history of lines is never written to disk.`,
		"zdb shell\nzdb shell --stats --cache 5MB < queries.txt",
		func(ctx context.Context, _ []string) error { return c.runShell(ctx, stopOnError) })
	command.Flags().BoolVar(&stopOnError, "stop-on-error", false, "end at the first command that fails")
	return command
}

func (c *call) runShell(ctx context.Context, stopOnError bool) error {
	if c.shell != nil {
		return fault.Invalid.Errorf("this is a shell already")
	}
	// In a new folder, a line may yet make the database.
	if _, err := c.open(ctx); err != nil && !errors.Is(err, zdb.ErrNotFound) {
		return err
	}
	defer func() { c.flags.stats = false }() // each line has had its own

	lines := bufio.NewReader(c.stdin)
	readLine := func() (string, error) { return lines.ReadString('\n') }
	if isTerminal(c.stdin) && isTerminal(c.stdout) {
		editor := c.newEditor()
		defer editor.close()
		ctx, readLine = c.lifetime, editor.readLine
	}
	status := 0
	for more := true; more && (status == 0 || !stopOnError); {
		line, err := await(ctx, readLine)
		if more = err == nil; !more && !errors.Is(err, io.EOF) {
			return err
		}
		words, err := splitWords(line)
		switch {
		case err != nil:
			status = c.explain(ctx, err)
			c.printStats(zdb.Stats{}, 0)
		case len(words) == 0:
		case len(words) == 1 && (words[0] == "exit" || words[0] == "quit"):
			more = false
		default:
			if words[0] == "zdb" { // as pasted from the manual
				words = words[1:]
			}
			status = c.execute(ctx, words, c)
		}
		if ctx.Err() != nil {
			return exitStatus(statusInterrupted)
		}
	}
	if status != 0 {
		return exitStatus(status)
	}
	return nil
}

// splitWords splits a line as a POSIX shell does, but expands nothing.
func splitWords(line string) (words []string, err error) {
	line = strings.TrimRight(strings.TrimPrefix(line, "\ufeff"), "\r\n")
	var word strings.Builder
	var inWord bool
	var quote byte
	for i := 0; i < len(line); i++ {
		switch b := line[i]; {
		case b == quote && quote != 0:
			quote = 0
		case b == '\\' && i+1 < len(line) && (quote == 0 || quote == '"' && strings.IndexByte("\"\\$`", line[i+1]) >= 0):
			i++
			word.WriteByte(line[i])
			inWord = true
		case quote != 0:
			word.WriteByte(b)
		case b == '\'' || b == '"':
			quote, inWord = b, true
		case b == '#' && !inWord:
			return words, nil
		case b != ' ' && b != '\t':
			word.WriteByte(b)
			inWord = true
		case inWord:
			words, inWord = append(words, word.String()), false
			word.Reset()
		}
	}
	if quote != 0 {
		return nil, fault.Invalid.Errorf("the quote %c is never closed; a command takes one line", quote)
	}
	if inWord {
		words = append(words, word.String())
	}
	return words, nil
}

// An editor reads lines at a terminal, with history and completion.
type editor struct {
	*liner.State
	out        io.Writer
	interrupts chan os.Signal
}

func (c *call) newEditor() *editor {
	e := &editor{State: liner.NewLiner(), out: c.stdout, interrupts: make(chan os.Signal, 1)}
	signal.Notify(e.interrupts, os.Interrupt) // Ctrl-C ends a command, never the shell
	e.SetCtrlCAborts(true)
	e.SetMultiLineMode(true)
	e.SetTabCompletionStyle(liner.TabPrints)
	e.SetCompleter(c.complete)
	c.notef(`Type "help" for the commands, and Ctrl-D to leave.`)
	return e
}

func (e *editor) readLine() (string, error) {
	line, err := e.Prompt("zdb> ")
	switch {
	case errors.Is(err, liner.ErrPromptAborted):
		return "", nil
	case errors.Is(err, io.EOF):
		_, _ = io.WriteString(e.out, "\n")
	case strings.TrimSpace(line) != "":
		e.AppendHistory(line)
	}
	return line, err
}

func (e *editor) close() {
	signal.Stop(e.interrupts)
	_ = e.Close() // it only restores the terminal
}

// complete returns the ways to finish the last word: a command, a flag or a collection.
func (c *call) complete(line string) (lines []string) {
	at := strings.LastIndexByte(line, ' ') + 1
	root := (&call{session: c.session}).root()
	command, args, err := root.Find(strings.Fields(line[:at]))
	if err != nil {
		return nil
	}
	var words []string
	switch {
	case strings.HasPrefix(line[at:], "-"):
		add := func(flag *pflag.Flag) { words = append(words, "--"+flag.Name) }
		command.LocalFlags().VisitAll(add)
		command.InheritedFlags().VisitAll(add)
	case command.HasSubCommands():
		for _, member := range command.Commands() {
			words = append(words, member.Name())
		}
	case len(args) == 0 && strings.Contains(command.Use, " COLL") && c.db != nil:
		ctx, cancel := context.WithTimeout(c.lifetime, time.Second)
		defer cancel()
		words, _ = zdb.Collections(ctx, c.db.Stale(time.Minute))
	}
	slices.Sort(words)
	for _, word := range words {
		if strings.HasPrefix(word, line[at:]) && word == tabular.Printable(word) && !strings.ContainsAny(word, ` '"\#`) {
			lines = append(lines, line[:at]+word+" ")
		}
	}
	return lines
}

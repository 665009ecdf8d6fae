package main

import (
	"bufio"
	"context"
	"errors"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/internal/cli"
	"github.com/zdb/zdb/internal/fault"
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
	c.progress.End()
	defer func() { c.flags.stats = false }() // each line has had its own

	lines := bufio.NewReader(c.stdin)
	readLine := func() (string, error) { return lines.ReadString('\n') }
	if isTerminal(c.stdin) && isTerminal(c.stdout) {
		editor, err := c.newEditor()
		if err != nil {
			return err
		}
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
			return exitStatus(cli.StatusInterrupted)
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

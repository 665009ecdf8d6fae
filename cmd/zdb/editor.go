package main

import (
	"context"
	"errors"
	"io"
	"os"
	"os/signal"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/peterh/liner"
	"github.com/spf13/pflag"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/internal/cli"
	"github.com/zdb/zdb/internal/tabular"
)

// An editor reads lines at a terminal, with completion and a history. Lines
// hold plaintext, so the history stays in memory.
type editor struct {
	*liner.State
	out        io.Writer
	interrupts chan os.Signal
	// Commands run in the terminal's usual mode, as they do outside the shell.
	usual, editing liner.ModeApplier
}

func (c *call) newEditor() (_ *editor, err error) {
	e := &editor{out: c.stdout, interrupts: make(chan os.Signal, 1)}
	if e.usual, err = liner.TerminalMode(); err != nil {
		return nil, err
	}
	e.State = liner.NewLiner()
	if e.editing, err = liner.TerminalMode(); err != nil {
		return nil, errors.Join(err, e.Close())
	}
	signal.Notify(e.interrupts, os.Interrupt) // Ctrl-C ends a command, never the shell
	e.SetCtrlCAborts(true)
	e.SetMultiLineMode(true)
	e.SetTabCompletionStyle(liner.TabPrints)
	e.SetWordCompleter(func(line string, cursor int) (head string, words []string, tail string) {
		runes := []rune(line)
		before := string(runes[:cursor])
		at := strings.LastIndexByte(before, ' ') + 1
		return before[:at], c.complete(before[:at], before[at:]), string(runes[cursor:])
	})
	c.notef(`Type "help" for the commands, and Ctrl-D to leave.`)
	return e, nil
}

func (e *editor) readLine() (string, error) {
	if err := e.editing.ApplyMode(); err != nil {
		return "", err
	}
	line, err := e.Prompt("zdb> ")
	switch {
	case errors.Is(err, liner.ErrPromptAborted):
		line, err = "", nil
	case errors.Is(err, io.EOF):
		_, _ = io.WriteString(e.out, "\n")
	case strings.TrimSpace(line) != "":
		e.AppendHistory(line)
	}
	return line, errors.Join(err, e.usual.ApplyMode())
}

func (e *editor) close() {
	signal.Stop(e.interrupts)
	_ = e.Close() // it only restores the terminal
}

// complete returns the ways to finish a word that follows head.
func (c *call) complete(head, word string) (words []string) {
	for _, candidate := range c.candidates(strings.Fields(head), word) {
		if !strings.HasPrefix(candidate, word) || candidate != tabular.Printable(candidate) || strings.ContainsAny(candidate, ` '"\#`) {
			continue
		}
		if !strings.HasSuffix(candidate, "/") {
			candidate += " "
		}
		words = append(words, candidate)
	}
	slices.Sort(words)
	return words
}

// candidates returns the commands, flags, choices, collections or files that may come next.
func (c *call) candidates(before []string, word string) (words []string) {
	command, rest, err := (&call{session: c.session}).root().Find(before)
	if err != nil {
		return nil
	}
	if strings.HasPrefix(word, "-") {
		add := func(flag *pflag.Flag) { words = append(words, "--"+flag.Name) }
		command.LocalFlags().VisitAll(add)
		command.InheritedFlags().VisitAll(add)
		return words
	}
	if command.ParseFlags(rest) != nil { // the last word is a flag that lacks its value
		return flagChoices[strings.TrimPrefix(rest[len(rest)-1], "--")]
	}
	switch next := cli.NextArgument(command, command.Flags().Args()); {
	case command.HasSubCommands():
		for _, member := range command.Commands() {
			words = append(words, member.Name())
		}
	case (next == "COLL" || next == "TARGET") && c.db != nil:
		ctx, cancel := context.WithTimeout(c.lifetime, time.Second)
		defer cancel()
		words, _ = zdb.Collections(ctx, c.db.Stale(time.Minute))
	case next == "FILE":
		folder, _ := filepath.Split(word)
		entries, _ := os.ReadDir(folder + ".")
		for _, entry := range entries {
			if entry.IsDir() {
				words = append(words, folder+entry.Name()+"/")
			} else {
				words = append(words, folder+entry.Name())
			}
		}
	}
	return words
}

package main

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"io"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strings"
	"time"

	"golang.org/x/term"

	"github.com/zdb/zdb/internal/cli"
	"github.com/zdb/zdb/internal/fault"
)

const maxPassphraseFile = 64 << 10

func (s *session) passphrase(ctx context.Context, isNew bool) (string, error) {
	return s.secret(ctx, "ZDB_PASSPHRASE", isNew)
}

// secret takes a passphrase from the environment variable, from the file or
// the command that its siblings name, or else from the terminal.
func (s *session) secret(ctx context.Context, variable string, isNew bool) (string, error) {
	if passphrase := os.Getenv(variable); passphrase != "" {
		return passphrase, nil
	}
	if path := os.Getenv(variable + "_FILE"); path != "" {
		text, err := await(ctx, func() ([]byte, error) { return readStart(path) }) // it may be a pipe
		return firstLine(variable+"_FILE", text, isNew, err)
	}
	if line := os.Getenv(variable + "_COMMAND"); line != "" {
		text, err := s.runLine(ctx, line, nil)
		return firstLine(variable+"_COMMAND", text, isNew, err)
	}
	keyboard, err := s.openKeyboard()
	if err != nil {
		return "", fault.Invalid.Errorf("no passphrase, and no terminal to ask on; set %s, %[1]s_FILE or %[1]s_COMMAND", variable)
	}
	defer func() { _ = keyboard.Close() }() // it was only read
	if !isNew {
		return s.ask(ctx, keyboard, "Passphrase: ")
	}
	s.notef("Choose a passphrase. Without it or another way in, the data is lost.")
	passphrase, err := s.ask(ctx, keyboard, "New passphrase: ")
	if err != nil {
		return "", err
	}
	again, err := s.ask(ctx, keyboard, "Once more: ")
	if err == nil && again != passphrase {
		err = fault.Invalid.Errorf("the two passphrases differ; try again")
	}
	return passphrase, err
}

// runLine runs a command line that the user gave, and returns its output.
func (s *session) runLine(ctx context.Context, line string, input []byte) ([]byte, error) {
	defer s.progress.Pause()() // it may ask something
	command := cli.Shell(ctx, line)
	command.Env = slices.DeleteFunc(os.Environ(), isSecret)
	command.Stdin, command.Stderr, command.WaitDelay = bytes.NewReader(input), s.stderr, time.Second
	output, err := command.Output()
	if errors.Is(err, exec.ErrWaitDelay) {
		err = nil // it left an agent running
	}
	return output, err
}

// isSecret reports whether an entry of the environment holds a way in, or says
// where to find one. A command that zdb runs has no business with those.
func isSecret(entry string) bool {
	name, _, _ := strings.Cut(strings.ToUpper(entry), "=") // Windows ignores the case of names.
	name = strings.TrimSuffix(strings.TrimSuffix(name, "_FILE"), "_COMMAND")
	return slices.Contains([]string{"ZDB_PASSPHRASE", "ZDB_NEW_PASSPHRASE", "ZDB_RECOVERY_CODE"}, name)
}

func readStart(path string) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	text, err := io.ReadAll(io.LimitReader(file, maxPassphraseFile))
	return text, errors.Join(err, file.Close())
}

// firstLine drops what editors and password managers put around a passphrase.
func firstLine(source string, text []byte, isNew bool, err error) (string, error) {
	line, _, _ := strings.Cut(strings.TrimPrefix(string(text), "\ufeff"), "\n")
	switch line = strings.TrimSuffix(line, "\r"); {
	case err != nil:
		return "", fault.Invalid.Errorf("%s: %w", source, err)
	case bytes.HasPrefix(text, []byte("\xff\xfe")), bytes.HasPrefix(text, []byte("\xfe\xff")):
		return "", fault.Invalid.Errorf("%s: the passphrase is in UTF-16; save it as UTF-8", source)
	case isNew && strings.Contains(line, "\x00"): // as in UTF-16 without a byte-order mark
		return "", fault.Invalid.Errorf("%s: the new passphrase has zero bytes, which cannot be typed; save it as UTF-8", source)
	case line == "":
		return "", fault.Invalid.Errorf("%s: the first line is empty", source)
	}
	return line, nil
}

// openKeyboard opens the terminal itself, since standard input may be a file to import.
func (s *session) openKeyboard() (*os.File, error) {
	if !isTerminal(s.stderr) {
		return nil, errors.New("a prompt would not be seen")
	}
	name := map[string]string{"windows": "CONIN$"}[runtime.GOOS]
	return os.OpenFile(cmp.Or(name, "/dev/tty"), os.O_RDWR, 0)
}

// ask reads a secret.
func (s *session) ask(ctx context.Context, keyboard *os.File, prompt string) (string, error) {
	return s.prompt(ctx, keyboard, prompt, false)
}

func (s *session) prompt(ctx context.Context, keyboard *os.File, prompt string, echo bool) (_ string, err error) {
	defer s.progress.Pause()()
	state, err := term.MakeRaw(int(keyboard.Fd()))
	if err != nil {
		return "", err
	}
	defer func() { err = errors.Join(err, term.Restore(int(keyboard.Fd()), state)) }()
	// Reading byte by byte leaves what is typed ahead to the next reader.
	terminal := term.NewTerminal(struct {
		io.Reader
		io.Writer
	}{byteByByte{keyboard}, s.stderr}, "")
	answer, err := await(ctx, func() (string, error) {
		if !echo {
			return terminal.ReadPassword(prompt)
		}
		terminal.SetPrompt(prompt)
		return terminal.ReadLine()
	})
	if errors.Is(err, io.EOF) { // Ctrl-C or Ctrl-D
		_, _ = io.WriteString(s.stderr, "\r\n")
		return "", errInterrupted
	}
	return answer, err
}

type byteByByte struct{ io.Reader }

func (r byteByByte) Read(p []byte) (int, error) { return r.Reader.Read(p[:min(1, len(p))]) }

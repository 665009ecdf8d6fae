package cli

import (
	"context"
	"errors"
	"os"
	"os/exec"
	"syscall"

	"golang.org/x/sys/windows"
)

// EndOfInput is the key that ends what is typed at a terminal.
const EndOfInput = "Ctrl-Z"

// Shell returns a command that runs a line as the system's shell would.
func Shell(ctx context.Context, line string) *exec.Cmd {
	command := exec.CommandContext(ctx, "cmd")
	// As an argument, the line would get its quotes escaped in a way that cmd does not undo.
	command.SysProcAttr = &syscall.SysProcAttr{CmdLine: `cmd /S /C "` + line + `"`}
	return command
}

// IsBrokenPipe reports whether a write failed because its reader has left.
func IsBrokenPipe(err error) bool {
	return errors.Is(err, windows.ERROR_BROKEN_PIPE) || errors.Is(err, windows.ERROR_NO_DATA)
}

// allowEscapes makes a console obey escape sequences, which it would otherwise print.
func allowEscapes(file *os.File) {
	var mode uint32
	if console := windows.Handle(file.Fd()); windows.GetConsoleMode(console, &mode) == nil {
		_ = windows.SetConsoleMode(console, mode|windows.ENABLE_VIRTUAL_TERMINAL_PROCESSING) // all that Go runs on have it
	}
}

func inBackground(*os.File) bool { return false }

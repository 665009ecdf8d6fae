//go:build unix

package cli

import (
	"context"
	"errors"
	"os"
	"os/exec"

	"golang.org/x/sys/unix"
)

// EndOfInput is the key that ends what is typed at a terminal.
const EndOfInput = "Ctrl-D"

// Shell returns a command that runs a line as the system's shell would.
func Shell(ctx context.Context, line string) *exec.Cmd {
	return exec.CommandContext(ctx, "sh", "-c", line)
}

// IsBrokenPipe reports whether a write failed because its reader has left.
func IsBrokenPipe(err error) bool { return errors.Is(err, unix.EPIPE) }

func allowEscapes(*os.File) {}

// inBackground reports whether another job has the terminal, as after an &.
func inBackground(terminal *os.File) bool {
	owner, err := unix.IoctlGetInt(int(terminal.Fd()), unix.TIOCGPGRP)
	own, _ := unix.Getpgid(0)
	return err == nil && owner != own
}

package cli

import (
	"cmp"
	"os"
	"strconv"

	"golang.org/x/term"
)

// A descriptor is a file, or a stream that stands for one.
type descriptor interface{ Fd() uintptr }

// IsTerminal reports whether a reader or a writer is a terminal.
func IsTerminal(stream any) bool {
	file, ok := stream.(descriptor)
	return ok && term.IsTerminal(int(file.Fd()))
}

// Width returns the columns of a stream's window, or 0 if it is no terminal.
func Width(stream any) int {
	if !IsTerminal(stream) {
		return 0
	}
	width, _, _ := term.GetSize(int(stream.(descriptor).Fd()))
	columns, _ := strconv.Atoi(os.Getenv("COLUMNS"))
	return cmp.Or(max(width, 0), max(columns, 0), 80)
}

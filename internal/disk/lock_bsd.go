//go:build unix && !linux

package disk

import (
	"os"

	"golang.org/x/sys/unix"
)

// lockOpenFile fails with EAGAIN if the file is locked. On macOS and the BSDs,
// flock conflicts with record locks.
func lockOpenFile(file *os.File) error {
	return unix.Flock(int(file.Fd()), unix.LOCK_EX|unix.LOCK_NB)
}

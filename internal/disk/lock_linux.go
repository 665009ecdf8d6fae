package disk

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"
)

// lockOpenFile fails with EAGAIN if the file is locked. On Linux, flock does not
// conflict with record locks, but a lock on an open file description does.
func lockOpenFile(file *os.File) error {
	err := unix.FcntlFlock(file.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_WRLCK})
	switch {
	case errors.Is(err, unix.EACCES):
		return unix.EAGAIN
	case errors.Is(err, unix.EINVAL): // Some sandboxes lack such locks.
		return unix.Flock(int(file.Fd()), unix.LOCK_EX|unix.LOCK_NB)
	}
	return err
}

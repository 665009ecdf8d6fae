//go:build unix

package disk

import (
	"errors"
	"io"
	"io/fs"
	"os"
)

// Lock implements [vfs.FS].
func (systemFS) Lock(name string) (io.Closer, error) {
	file, err := os.OpenFile(name, os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	if err := lockOpenFile(file); err != nil {
		return nil, errors.Join(&fs.PathError{Op: "lock", Path: name, Err: err}, file.Close())
	}
	return file, nil
}

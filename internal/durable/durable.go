// Package durable replaces files so that a crash leaves the old contents
// or the new, and nothing between.
package durable

import (
	"errors"
	"io"
	"os"
	"path/filepath"
	"runtime"
	"time"
)

// WriteFile replaces the file at path, making its folder if need be. Only the
// owner may read either.
func WriteFile(path string, contents []byte) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return err
	}
	return Write(path, func(w io.Writer) error {
		_, err := w.Write(contents)
		return err
	})
}

// Write replaces the file at path by what fill writes, unless that fails.
func Write(path string, fill func(io.Writer) error) error {
	dir := filepath.Dir(path)
	temporary, err := os.CreateTemp(dir, ".new-*")
	if err != nil {
		return err
	}
	if err = errors.Join(fill(temporary), temporary.Sync(), temporary.Close()); err == nil {
		err = replace(temporary.Name(), path)
	}
	if err != nil {
		return errors.Join(err, os.Remove(temporary.Name()))
	}
	if runtime.GOOS == "windows" {
		return nil // It cannot sync a folder.
	}
	folder, err := os.Open(dir)
	if err != nil {
		return err
	}
	return errors.Join(folder.Sync(), folder.Close())
}

// replace tries for a second on Windows, which refuses while a reader has the old file open.
func replace(from, to string) error {
	err := os.Rename(from, to)
	for try := 0; err != nil && runtime.GOOS == "windows" && try < 100; try++ {
		time.Sleep(10 * time.Millisecond)
		err = os.Rename(from, to)
	}
	return err
}

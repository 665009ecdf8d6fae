package main

import (
	"bytes"
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"

	"github.com/zdb/zdb"
)

// bench is what the groups share.
type bench struct {
	data    string // the data sets
	scratch string // removed at the end
	samples int    // of a query
	runs    int    // of a timed load
	missed  []string
	table   strings.Builder // of the group that is being measured
}

// unzipped returns the path of a plain copy of a data set such as cities.csv.gz.
func (b *bench) unzipped(name string) (_ string, err error) {
	path := filepath.Join(b.scratch, strings.TrimSuffix(name, ".gz"))
	if _, err := os.Stat(path); err == nil {
		return path, nil
	}
	zipped, err := os.ReadFile(filepath.Join(b.data, name))
	if err != nil {
		return "", err
	}
	text, err := gzip.NewReader(bytes.NewReader(zipped))
	if err != nil {
		return "", err
	}
	file, err := os.Create(path)
	if err != nil {
		return "", err
	}
	_, err = io.Copy(file, text)
	return path, errors.Join(err, file.Close())
}

// newFolder returns an empty folder that is removed at the end.
func (b *bench) newFolder() (string, error) { return os.MkdirTemp(b.scratch, "") }

func folderSize(dir string) (size int64, err error) {
	err = filepath.WalkDir(dir, func(_ string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		info, err := entry.Info()
		if err == nil {
			size += info.Size()
		}
		return err
	})
	return size, err
}

// importFile imports a file and returns the number of its documents.
func importFile(ctx context.Context, db *zdb.DB, collection, path string, options zdb.ImportOptions) (int64, error) {
	file, err := os.Open(path)
	if err != nil {
		return 0, err
	}
	result, err := zdb.Collection[zdb.Document](db, collection).Import(ctx, file, options)
	return result.Inserted, errors.Join(err, file.Close())
}

// runSQL runs a script in sqlite3 or sqlcipher, and returns its output and its time.
func runSQL(ctx context.Context, program, database, script string) (string, time.Duration, error) {
	var complaints strings.Builder
	command := exec.CommandContext(ctx, program, "-bail", database)
	command.Stdin, command.Stderr = strings.NewReader(script), &complaints
	start := time.Now()
	output, err := command.Output()
	if err != nil || complaints.Len() > 0 {
		return "", 0, errors.Join(fmt.Errorf("the peer %s must be installed and work: %.300s", program, &complaints), err)
	}
	return string(output), time.Since(start), nil
}

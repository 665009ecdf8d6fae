// Package compat has no code. Its tests open what each released format version
// stored and sent, from testdata/VERSION, and check all of it.
//
// Those files are never made again: if a test fails on them, the change broke
// someone's data. The same tests run on a fresh set, which keeps the makers honest.
//
// All of it runs on a simulated network and clock, so the files' addresses are
// never dialled and today's date does not matter.
package compat

import (
	"crypto/sha256"
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// frozen has, for each version in testdata, the SHA-256 of its list of checksums.
var frozen = map[string]string{
	"v1": "2391e54f79bec25a35db9d5bd4d880dfdc514452f1127e8ac090815c34b7f639",
}

var freeze = flag.String("freeze", "", "make the files of this new `VERSION` in testdata")

const sumsFile = "SHA256SUMS"

// A fixture is one file of a set.
type fixture struct {
	file        string
	make, check func(r *rig, path string)
}

var fixtures = []fixture{
	{"embedded.zip", makeEmbedded, checkEmbedded},
	{"backup.zip", makeBackup, checkBackup},
	{"oblivious.zip", makeOblivious, checkOblivious},
	{"swarm.zip", makeSwarm, checkSwarm},
	{"wire.txt", makeWire, checkWire},
}

func (f fixture) makeIn(t *testing.T, dir string)  { simulate(t, f.make, filepath.Join(dir, f.file)) }
func (f fixture) checkIn(t *testing.T, dir string) { simulate(t, f.check, filepath.Join(dir, f.file)) }

func TestFrozen(t *testing.T) {
	if *freeze != "" {
		t.Skip("a version is being added")
	}
	entries, _ := os.ReadDir("testdata") // If it is absent, each frozen version fails below.
	for _, entry := range entries {
		if entry.IsDir() && frozen[entry.Name()] == "" {
			t.Errorf("testdata/%s is not listed in frozen", entry.Name())
		}
	}
	for _, version := range slices.Sorted(maps.Keys(frozen)) {
		dir := filepath.Join("testdata", version)
		if err := untouched(dir, frozen[version]); err != nil {
			t.Fatalf("%v; take %s back from version control, and never make it again", err, dir)
		}
		for _, f := range fixtures {
			t.Run(version+"/"+f.file, func(t *testing.T) { f.checkIn(t, dir) })
		}
	}
}

func TestFresh(t *testing.T) {
	if testing.Short() && len(frozen) > 0 {
		t.Skip("the frozen files are enough")
	}
	for _, f := range fixtures {
		t.Run(f.file, func(t *testing.T) {
			dir := t.TempDir()
			f.makeIn(t, dir)
			f.checkIn(t, dir)
		})
	}
}

func TestFreeze(t *testing.T) {
	if *freeze == "" {
		t.Skip("no -freeze flag")
	}
	dir := filepath.Join("testdata", *freeze)
	if _, err := os.Stat(dir); !errors.Is(err, fs.ErrNotExist) || frozen[*freeze] != "" {
		t.Fatalf("version %s is frozen already, and is never made again", *freeze)
	}
	draft := t.TempDir()
	for _, f := range fixtures {
		f.makeIn(t, draft)
		if f.checkIn(t, draft); t.Failed() {
			return
		}
	}
	digest, err := writeSums(draft)
	if err == nil {
		err = os.CopyFS(dir, os.DirFS(draft))
	}
	if err != nil {
		t.Fatal(err)
	}
	fmt.Printf("Made %s. Add this to frozen in compat_test.go:\n\t%q: %q,\n", dir, *freeze, digest)
}

// sums returns the list of a folder's checksums, as sha256sum writes it.
func sums(dir string) (string, error) {
	entries, err := os.ReadDir(dir)
	var list strings.Builder
	for _, entry := range entries {
		if entry.Name() != sumsFile {
			content, readErr := os.ReadFile(filepath.Join(dir, entry.Name()))
			err = errors.Join(err, readErr)
			fmt.Fprintf(&list, "%x  %s\n", sha256.Sum256(content), entry.Name())
		}
	}
	return list.String(), err
}

func digestOf(list string) string { return fmt.Sprintf("%x", sha256.Sum256([]byte(list))) }

func writeSums(dir string) (digest string, err error) {
	list, err := sums(dir)
	return digestOf(list), errors.Join(err, os.WriteFile(filepath.Join(dir, sumsFile), []byte(list), 0o644))
}

func untouched(dir, digest string) error {
	list, err := sums(dir)
	stored, readErr := os.ReadFile(filepath.Join(dir, sumsFile))
	switch err = errors.Join(err, readErr); {
	case err != nil:
		return err
	case list != string(stored):
		return errors.New("the files do not match " + sumsFile)
	case digestOf(list) != digest:
		return errors.New("the files are not those that were frozen")
	}
	return nil
}

func TestFilesCannotBeMadeAgainUnseen(t *testing.T) {
	dir := t.TempDir()
	write := func(content string) error { return os.WriteFile(filepath.Join(dir, "file"), []byte(content), 0o600) }
	first := write("first")
	digest, err := writeSums(dir)
	if err := errors.Join(first, err, untouched(dir, digest), write("second")); err != nil {
		t.Fatal(err)
	}
	if untouched(dir, digest) == nil {
		t.Error("a changed file passes")
	}
	if _, err := writeSums(dir); err != nil || untouched(dir, digest) == nil {
		t.Errorf("a changed file passes with a new list of checksums (%v)", err)
	}
	if untouched(filepath.Join(dir, "absent"), digest) == nil {
		t.Error("an absent folder passes")
	}
}

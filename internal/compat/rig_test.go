package compat

import (
	"archive/zip"
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"github.com/zdb/zdb"
)

const year = 365 * 24 * time.Hour

// A rig is a test in simulated time, which always starts on the first day of 2000.
type rig struct {
	*testing.T
	ctx context.Context
}

func simulate(t *testing.T, run func(*rig, string), path string) {
	synctest.Test(t, func(t *testing.T) { run(&rig{t, t.Context()}, path) })
}

// age lets every lease, invitation and ordinary retention run out. No node may be running.
func age() { time.Sleep(40 * year) }

func (r *rig) must(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

// A result is what a call returned, for a rig to take apart.
type result[T any] struct {
	value T
	err   error
}

func try[T any](value T, err error) result[T] { return result[T]{value, err} }

func (x result[T]) in(r *rig) T {
	r.Helper()
	r.must(x.err)
	return x.value
}

// equal compares two values as they print.
func (r *rig) equal(what string, got, want any) {
	r.Helper()
	if fmt.Sprint(got) != fmt.Sprint(want) {
		r.Errorf("%s:\n got %.600s\nwant %.600s", what, fmt.Sprint(got), fmt.Sprint(want))
	}
}

func (r *rig) fails(what string, err, kind error) {
	r.Helper()
	if !errors.Is(err, kind) {
		r.Errorf("%s: got %v, want %v", what, err, kind)
	}
}

// An opener opens one database again and again.
type opener func(options ...zdb.Option) (*zdb.DB, error)

func (r *rig) openerOf(dir string, usual ...zdb.Option) opener {
	return func(options ...zdb.Option) (*zdb.DB, error) {
		return zdb.Open(r.ctx, dir, append(usual[:len(usual):len(usual)], options...)...)
	}
}

// session is one run of a program.
func (r *rig) session(open opener, work func(*zdb.DB), options ...zdb.Option) {
	r.Helper()
	db := try(open(options...)).in(r)
	defer func() { r.must(db.Close()) }()
	work(db)
}

// factsFile lies in each archive, with the secrets and ids that came out at random.
const factsFile = "facts.json"

func (r *rig) pack(path, dir string, facts any) {
	r.must(os.WriteFile(filepath.Join(dir, factsFile), try(json.MarshalIndent(facts, "", "\t")).in(r), 0o600))
	var packed bytes.Buffer
	archive := zip.NewWriter(&packed)
	r.must(errors.Join(archive.AddFS(os.DirFS(dir)), archive.Close()))
	r.must(os.WriteFile(path, packed.Bytes(), 0o600))
}

// unpack returns a temporary copy.
func (r *rig) unpack(path string, facts any) (dir string) {
	dir, archive := r.TempDir(), try(zip.OpenReader(path)).in(r)
	r.must(errors.Join(os.CopyFS(dir, archive), archive.Close()))
	r.must(json.Unmarshal(try(os.ReadFile(filepath.Join(dir, factsFile))).in(r), facts))
	return dir
}

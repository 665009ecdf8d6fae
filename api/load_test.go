package api

import (
	"errors"
	"fmt"
	"go/ast"
	"go/build"
	"go/importer"
	"go/parser"
	"go/token"
	"go/types"
	"io"
	"io/fs"
	"maps"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

const module = "github.com/zdb/zdb"

// A tree is the module's packages, without their tests, by their folders.
type tree map[string]*build.Package

func readTree(t *testing.T, root string) tree {
	t.Helper()
	found := tree{}
	err := fs.WalkDir(os.DirFS(root), ".", func(dir string, entry fs.DirEntry, err error) error {
		if err != nil || !entry.IsDir() {
			return err
		}
		_, noModule := os.Stat(filepath.Join(root, dir, "go.mod"))
		if dir != "." && (noModule == nil || entry.Name() == "testdata" || entry.Name()[0] == '.') {
			return fs.SkipDir
		}
		pkg, err := build.ImportDir(filepath.Join(root, dir), 0)
		if _, empty := errors.AsType[*build.NoGoError](err); empty {
			return nil
		}
		if len(pkg.GoFiles) > 0 {
			found[dir] = pkg
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	return found
}

// folderOf returns the folder of one of the module's import paths.
func folderOf(importPath string) (dir string, ours bool) {
	rest, ours := strings.CutPrefix(importPath+"/", module+"/")
	return path.Clean(rest), ours
}

func isInternal(dir string) bool { return slices.Contains(strings.Split(dir, "/"), "internal") }

func isStandard(importPath string) bool {
	first, _, _ := strings.Cut(importPath, "/")
	return !strings.Contains(first, ".")
}

// public returns the folders of the packages that another module can import.
func (tr tree) public() []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(tr)), func(dir string) bool { return isInternal(dir) || tr[dir].IsCommand() })
}

// A loader type-checks declarations from source. It reads no other module, whose
// types therefore come out as invalid. That is enough, since none may be exported.
type loader struct {
	tree     tree
	files    *token.FileSet
	standard types.Importer
	loaded   map[string]*types.Package
}

func newLoader(t *testing.T, tr tree) *loader {
	t.Helper()
	args := []string{"list", "-export", "-f", "{{.ImportPath}} {{.Export}}", "errors"}
	for _, pkg := range tr {
		args = append(args, slices.DeleteFunc(slices.Clone(pkg.Imports), func(p string) bool { return !isStandard(p) })...)
	}
	listed, err := exec.CommandContext(t.Context(), "go", args...).Output()
	if err != nil {
		t.Fatalf("go list: %v", err)
	}
	compiled := map[string]string{}
	for line := range strings.Lines(string(listed)) {
		importPath, file, _ := strings.Cut(strings.TrimSpace(line), " ")
		compiled[importPath] = file
	}
	l := &loader{tree: tr, files: token.NewFileSet(), loaded: map[string]*types.Package{}}
	l.standard = importer.ForCompiler(l.files, "gc", func(importPath string) (io.ReadCloser, error) { return os.Open(compiled[importPath]) })
	return l
}

// Import implements [types.Importer].
func (l *loader) Import(importPath string) (*types.Package, error) {
	dir, ours := folderOf(importPath)
	switch {
	case isStandard(importPath):
		return l.standard.Import(importPath)
	case !ours || l.tree[dir] == nil:
		return nil, fmt.Errorf("%s is not read", importPath)
	case l.loaded[dir] != nil:
		return l.loaded[dir], nil
	}
	var files []*ast.File
	for _, name := range l.tree[dir].GoFiles {
		file, err := parser.ParseFile(l.files, filepath.Join(l.tree[dir].Dir, name), nil, parser.SkipObjectResolution)
		if err != nil {
			return nil, err
		}
		files = append(files, file)
	}
	config := types.Config{Importer: l, IgnoreFuncBodies: true, Error: func(error) {}}
	l.loaded[dir], _ = config.Check(importPath, l.files, files, nil) // The modules that are not read make errors.
	return l.loaded[dir], nil
}

// Package api has no code. Its tests hold the module to the names that it has
// promised, and its packages to their layers.
package api

import (
	"errors"
	"flag"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

var update = flag.Bool("update", false, "add new exported names to the lists; no line is ever removed")

func listOf(dir string) string {
	if dir == "." {
		return "zdb.txt"
	}
	return strings.ReplaceAll(dir, "/", "-") + ".txt"
}

// A list starts with its package's import path, which tells it from other files.
const listHeader = "# package "

func readList(t *testing.T, file string) (importPath string, lines []string) {
	t.Helper()
	content, err := os.ReadFile(file)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		t.Fatal(err)
	}
	lines = strings.FieldsFunc(string(content), func(r rune) bool { return r == '\n' || r == '\r' })
	if len(lines) == 0 || !strings.HasPrefix(lines[0], listHeader) {
		return "", nil
	}
	return strings.TrimPrefix(lines[0], listHeader), lines[1:]
}

func without(lines, others []string) []string {
	return slices.DeleteFunc(slices.Clone(lines), func(line string) bool { return slices.Contains(others, line) })
}

func load(t *testing.T, l *loader, dir string) *description {
	t.Helper()
	pkg, err := l.Import(path.Join(module, dir))
	if err != nil {
		t.Fatal(err)
	}
	return describe(pkg)
}

func TestPromisedNames(t *testing.T) {
	tr := readTree(t, "..")
	l := newLoader(t, tr)
	for _, dir := range tr.public() {
		d, file := load(t, l, dir), listOf(dir)
		_, promised := readList(t, file)
		for _, line := range d.exposing {
			t.Errorf("%s: this exposes a type of an internal package or of another module:\n\t%s", file, line)
		}
		for _, line := range without(promised, d.lines) {
			t.Errorf("%s: this was promised, and is gone or changed:\n\t%s", file, line)
		}
		added := without(without(d.lines, promised), d.exposing)
		if *update && len(added) > 0 {
			lines := slices.Sorted(slices.Values(append(promised, added...)))
			if err := os.WriteFile(file, []byte(listHeader+d.pkg.Path()+"\n"+strings.Join(lines, "\n")+"\n"), 0o644); err != nil {
				t.Fatal(err)
			}
			continue
		}
		for _, line := range added {
			t.Errorf("%s: this is new; unexport it, or promise it for good with `go test ./api -update`:\n\t%s", file, line)
		}
	}
	files, _ := filepath.Glob("*.txt") // The pattern is well formed.
	for _, file := range files {
		importPath, _ := readList(t, file)
		if dir, ours := folderOf(importPath); ours && !slices.Contains(tr.public(), dir) {
			t.Errorf("%s: the package %s was promised, and is gone", file, importPath)
		}
	}
}

// describeSource describes a root package that imports an internal one and another module's.
func describeSource(t *testing.T, l *loader, source string) *description {
	t.Helper()
	root := t.TempDir()
	err := errors.Join(
		os.MkdirAll(filepath.Join(root, "internal", "inner"), 0o700),
		os.WriteFile(filepath.Join(root, "internal", "inner", "inner.go"), []byte("package inner; type T struct{}; type K int; func (K) M(T) {}"), 0o600),
		os.WriteFile(filepath.Join(root, "p.go"), []byte(`package p; import ("`+module+`/internal/inner"; "example.com/other"); `+source), 0o600))
	if err != nil {
		t.Fatal(err)
	}
	l.tree = readTree(t, root)
	clear(l.loaded)
	return load(t, l, ".")
}

func TestListsTellWhatBreaksUsers(t *testing.T) {
	l := newLoader(t, nil)
	for _, c := range []struct {
		before, after string
		breaks        bool
	}{
		{"func F() {}", "func f() {}", true},
		{"func F(int) {}", "func F(int64) {}", true},
		{"func F([]int) {}", "func F(...int) {}", true},
		{"func F[T any]() {}", "func F[T comparable]() {}", true},
		{"const C = 1", "const C = 2", true},
		{"type S struct{ A int }", "type S struct{ A uint }", true},
		{"type S struct{ A int `json:\"a\"` }", "type S struct{ A int }", true},
		{"type S int; func (S) M() {}", "type S int; func (*S) M() {}", true},
		{"type s struct{ A int }; type S struct{ s }", "type S struct{}", true},
		{"type I interface{ A() }", "type I interface{ A(); B() }", true},
		{"type I interface{ A() }", "type I interface{ A(); b() }", true},
		{"type I interface{ a() }", "type I interface{ a(); B() }", false},
		{"type S struct{ A int }", "type S struct{ A, B int }", false},
		{"func F(a func(b int)) {}", "func F(c func(d int)) {}", false},
		{"const DefaultC = 1", "const DefaultC = 2", false},
	} {
		gone := without(describeSource(t, l, c.before).lines, describeSource(t, l, c.after).lines)
		if c.breaks != (len(gone) > 0) {
			t.Errorf("from %s to %s, the lines that go are %q", c.before, c.after, gone)
		}
	}
	for source, exposes := range map[string]bool{
		"func F(func([]*inner.T)) {}":            true,
		"func F() other.T":                       true,
		"type A = inner.T":                       true,
		"type a = inner.T; var V map[int]a":      true,
		"type S struct{ inner.T }":               true,
		"type k = inner.K; type S struct{ k }":   true,
		"const C inner.K = 1":                    true,
		"type S struct{ a inner.T; b other.T }":  false,
		"type I interface{ m(inner.T) other.T }": false,
	} {
		if d := describeSource(t, l, source); exposes != (len(d.exposing) > 0) {
			t.Errorf("of %s, the lines that expose a type are %q", source, d.exposing)
		}
	}
}

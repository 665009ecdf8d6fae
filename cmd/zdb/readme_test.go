package main

import (
	"context"
	"os"
	"os/exec"
	"regexp"
	"runtime"
	"strings"
	"testing"
	"time"
)

// readmeBlocks returns the README's blocks of code in a language.
func readmeBlocks(t *testing.T, language string) (blocks []string) {
	for _, match := range regexp.MustCompile("(?s)```"+language+"\r?\n(.*?)```").FindAllStringSubmatch(readSource(t, "README.md"), -1) {
		blocks = append(blocks, match[1])
	}
	if len(blocks) == 0 {
		t.Fatalf("the README has no %s", language)
	}
	return blocks
}

func readSource(t *testing.T, path string) string {
	text, err := os.ReadFile("../../" + path)
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

// readmePrelude stands in for the go command, with the programs that are built
// already. scripts/check-install runs the installation itself.
const readmePrelude = `set -euo pipefail
trap 'kill $(jobs -p) 2>/dev/null || true; wait' EXIT
go() {
	case "$*" in
	'run ./cmd/zdb '*) zdb "${@:3}" ;;
	'install ./cmd/...' | 'install github.com/zdb/zdb/cmd/...@latest' | 'test ./...') ;;
	*) echo "this test does not know: go $*"; return 1 ;;
	esac
}
`

func TestReadmeCommands(t *testing.T) {
	if t.Parallel(); runtime.GOOS == "windows" {
		t.Skip("they are for a POSIX shell")
	}
	buildNode(t)
	script := strings.Join(readmeBlocks(t, "sh"), "")
	if strings.Contains(script, "--listen") || strings.Contains(script, "--announce") {
		t.Fatal("a node of this test must stay on loopback, where it is by default")
	}
	ctx, cancel := context.WithTimeout(t.Context(), 5*time.Minute)
	defer cancel()
	bash := exec.CommandContext(ctx, "bash", "-c", readmePrelude+script)
	bash.Cancel = func() error { return bash.Process.Signal(os.Interrupt) } // so that it stops the node
	bash.Dir, bash.WaitDelay = t.TempDir(), 10*time.Second
	bash.Env = []string{"HOME=" + bash.Dir, "PATH=" + os.Getenv("PATH"), "ZDB_PASSPHRASE=" + testPassphrase, "GORACE=atexit_sleep_ms=0"}
	output, err := bash.CombinedOutput()
	if err != nil {
		t.Fatalf("%v\n%s", err, output)
	}
	for _, want := range []string{"WHAT THE NODE HOLDS", `"recovery_code"`, `"name":"Oslo"`, `"name":"Bergen"`} {
		if !strings.Contains(string(output), want) {
			t.Errorf("the commands did not print %s:\n%s", want, output)
		}
	}
}

func TestReadmeGoIsInTheExample(t *testing.T) {
	words := func(code string) string { return strings.Join(strings.Fields(code), " ") }
	example := words(readSource(t, "example_readme_test.go"))
	for _, block := range readmeBlocks(t, "go") {
		if !strings.Contains(example, words(block)) {
			t.Errorf("example_readme_test.go lacks\n%s", block)
		}
	}
}

package main

import (
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/zdb/zdb/internal/settings"
)

const testPassphrase = "correct horse"

func cheapPassphrase(s *settings.Client) { s.PassphraseCost = 4 }

func TestMain(m *testing.M) {
	testscript.Main(m, map[string]func(){"zdb": func() { os.Exit(run(cheapPassphrase)) }})
}

// TestScripts plays the user, as the files in testdata tell.
func TestScripts(t *testing.T) {
	testscript.Run(t, testscript.Params{
		Dir:                 "testdata",
		RequireExplicitExec: true,
		Setup: func(env *testscript.Env) error {
			env.Setenv("ZDB_DIR", filepath.Join(env.WorkDir, "client"))
			env.Setenv("ZDB_PASSPHRASE", testPassphrase)
			env.Setenv("ESCAPE", "\x1b")
			env.Setenv("GORACE", "atexit_sleep_ms=0")
			return nil
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			"status":  scriptStatus,
			"capture": scriptCapture,
		},
	})
}

// status N PROGRAM ARGS... is exec for a command that must exit with N.
func scriptStatus(ts *testscript.TestScript, _ bool, args []string) {
	var exit *exec.ExitError
	if err := ts.Exec(args[1], args[2:]...); !errors.As(err, &exit) || strconv.Itoa(exit.ExitCode()) != args[0] {
		ts.Fatalf("want exit status %s, got %v", args[0], err)
	}
}

// capture NAME REGEXP sets a variable to the first group of a match in the last command's output.
func scriptCapture(ts *testscript.TestScript, _ bool, args []string) {
	match := regexp.MustCompile(args[1]).FindStringSubmatch(ts.ReadFile("stdout") + ts.ReadFile("stderr"))
	if match == nil {
		ts.Fatalf("no match for %s", args[1])
	}
	ts.Setenv(args[0], match[1])
}

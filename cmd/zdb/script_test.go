package main

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/settings"
	"github.com/zdb/zdb/internal/swarm"
)

const testPassphrase = "correct horse"

var cheapPassphrase = settings.Func(func(s *settings.Client) { s.PassphraseCost = 4 })

// shiftedClock puts the client's clock off by the duration in CLOCK_OFF.
var shiftedClock = settings.Func(func(s *settings.Client) {
	if off, err := time.ParseDuration(os.Getenv("CLOCK_OFF")); err == nil {
		s.Now = func() time.Time { return time.Now().Add(off) }
	}
})

// formatOne makes the client know no later format, if FORMAT_ONE is set.
var formatOne = settings.Func(func(s *settings.Client) {
	if os.Getenv("FORMAT_ONE") != "" {
		s.NewestFormat = record.Format1
	}
})

func TestMain(m *testing.M) {
	testscript.Main(m, map[string]func(){"zdb": func() { os.Exit(run(cheapPassphrase, shiftedClock, formatOne)) }})
}

// TestScripts plays the user, as the files in testdata tell.
func TestScripts(t *testing.T) {
	t.Parallel()
	buildNode(t)
	testscript.Run(t, testscript.Params{
		Dir:                 "testdata",
		RequireExplicitExec: true,
		Setup: func(env *testscript.Env) error {
			env.Setenv("ZDB_DIR", filepath.Join(env.WorkDir, "client"))
			env.Setenv("ZDB_PASSPHRASE", testPassphrase)
			env.Setenv("ESCAPE", "\x1b")
			env.Setenv("GORACE", "atexit_sleep_ms=0")
			env.Values[nodesKey{}] = map[string]*nodeProcess{}
			return nil
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			"status":   scriptStatus,
			"capture":  scriptCapture,
			"node":     scriptNode,
			"copy":     scriptCopy,
			"damage":   scriptDamage,
			"hidden":   scriptHidden,
			"rows":     scriptRows,
			"wrongkey": scriptWrongKey,
			"workbook": scriptWorkbook,
			"bytes":    scriptBytes,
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

type nodesKey struct{}

// node start|stop|move DIR runs a real zdbnode on loopback. Its output goes to
// DIR.log. To move a stopped node is to start it on another port.
func scriptNode(ts *testscript.TestScript, _ bool, args []string) {
	nodes, dir := ts.Value(nodesKey{}).(map[string]*nodeProcess), ts.MkAbs(args[1])
	if args[0] == "stop" {
		ts.Check(nodes[dir].stop())
		return
	}
	if args[0] == "move" {
		// A node that finds its last port taken chooses another.
		taken, err := net.Listen("tcp", "127.0.0.1:"+nodes[dir].port)
		ts.Check(err)
		defer func() { ts.Check(taken.Close()) }()
	}
	n, err := startNode(dir)
	ts.Check(err)
	nodes[dir] = n
	ts.Defer(n.kill)
}

// copy FROM TO copies a folder.
func scriptCopy(ts *testscript.TestScript, _ bool, args []string) {
	ts.Check(os.CopyFS(ts.MkAbs(args[1]), os.DirFS(ts.MkAbs(args[0]))))
}

// rewriteFiles calls change for each file at or below a path, and stores what
// it returns unless that is nil. There must be such a file.
func rewriteFiles(ts *testscript.TestScript, root string, change func(path string, data []byte) []byte) {
	files := 0
	ts.Check(filepath.WalkDir(ts.MkAbs(root), func(path string, entry fs.DirEntry, err error) error {
		if err != nil || !entry.Type().IsRegular() {
			return err
		}
		files++
		if data := change(path, []byte(ts.ReadFile(path))); data != nil {
			return os.WriteFile(path, data, 0o600)
		}
		return nil
	}))
	if files == 0 {
		ts.Fatalf("no files in %s", root)
	}
}

// damage PATH flips a bit in every file there.
func scriptDamage(ts *testscript.TestScript, _ bool, args []string) {
	rewriteFiles(ts, args[0], func(_ string, data []byte) []byte {
		data[len(data)/2] ^= 1
		return data
	})
}

// hidden REGEXP PATH... fails if a file there has a match in its name or content.
func scriptHidden(ts *testscript.TestScript, negated bool, args []string) {
	secret, found := regexp.MustCompile(args[0]), ""
	for _, root := range args[1:] {
		rewriteFiles(ts, root, func(path string, data []byte) []byte {
			if match := secret.Find(append(data, path...)); match != nil {
				found = fmt.Sprintf("%s in %s", match, path)
			}
			return nil
		})
	}
	if negated != (found != "") {
		ts.Fatalf("found %q", found)
	}
}

// rows FILE N writes a table that is large enough to fill blocks.
func scriptRows(ts *testscript.TestScript, _ bool, args []string) {
	n, err := strconv.Atoi(args[1])
	ts.Check(err)
	ts.Check(os.WriteFile(ts.MkAbs(args[0]), sampleTable(n), 0o600))
}

func sampleTable(rows int) []byte {
	random := rand.New(rand.NewPCG(1, 2))
	table := bytes.NewBufferString("serial,diagnosis,dosage\n")
	for i := range rows {
		fmt.Fprintf(table, "%d,confidential %x,%d\n", i, random.Uint64(), i%100)
	}
	return table.Bytes()
}

// wrongkey NAME changes the swarm key in the token that a variable holds.
func scriptWrongKey(ts *testscript.TestScript, _ bool, args []string) {
	token, err := swarm.ParseToken(ts.Getenv(args[0]))
	ts.Check(err)
	token.Swarm.Key[0] ^= 1
	ts.Setenv(args[0], token.Encode())
}

package main

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/zdb/zdb/internal/cli"
)

// nodeProgram builds zdbnode once. It goes beside the zdb that testscript has
// put on the PATH, and is removed with it.
var nodeProgram = sync.OnceValue(func() error {
	zdb, err := exec.LookPath("zdb")
	if err != nil {
		return err
	}
	path := filepath.Join(filepath.Dir(zdb), "zdbnode"+filepath.Ext(zdb))
	if output, err := exec.Command("go", "build", "-buildvcs=false", "-ldflags=-s -w", "-o", path, "../zdbnode").CombinedOutput(); err != nil {
		return fmt.Errorf("building zdbnode: %w\n%s", err, output)
	}
	return nil
})

func buildNode(t *testing.T) {
	if err := nodeProgram(); err != nil {
		t.Fatal(err)
	}
}

// A nodeProcess is a running zdbnode. It listens on loopback, and on the same
// port whenever it is started again.
type nodeProcess struct {
	*exec.Cmd
	port string
}

func startNode(dir string) (_ *nodeProcess, err error) {
	log, err := os.OpenFile(dir+".log", os.O_CREATE|os.O_APPEND|os.O_WRONLY, 0o600)
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, log.Close()) }()
	n := &nodeProcess{Cmd: exec.Command("zdbnode", "run", "--dir", dir, "--listen", "/ip4/127.0.0.1/tcp/0", "--log-level", "debug")}
	n.Stderr = log
	stdout, err := n.StdoutPipe()
	if err == nil {
		err = n.Start()
	}
	if err != nil {
		return nil, err
	}
	line, _ := bufio.NewReader(stdout).ReadString('\n')
	rest, ready := strings.CutPrefix(line, "ready /ip4/127.0.0.1/tcp/")
	if !ready {
		n.kill()
		complaint, _ := os.ReadFile(log.Name())
		return nil, fmt.Errorf("zdbnode printed %q\n%s", line, complaint)
	}
	n.port, _, _ = strings.Cut(rest, "/")
	return n, nil
}

func (n *nodeProcess) stop() error {
	if runtime.GOOS == "windows" {
		n.kill()
		return nil
	}
	return errors.Join(n.Process.Signal(syscall.SIGTERM), n.Wait())
}

func (n *nodeProcess) kill() { killAndWait(n.Cmd) }

// killAndWait is kill -9, of a process that may have ended already.
func killAndWait(command *exec.Cmd) {
	_ = command.Process.Kill()
	_ = command.Wait()
}

// A user runs zdb in processes of its own.
type user struct {
	*testing.T
	dir string
}

func (u user) command(args ...string) *exec.Cmd {
	command := exec.CommandContext(u.Context(), "zdb", args...)
	command.Env = append(os.Environ(), "ZDB_DIR="+u.dir, "ZDB_PASSPHRASE="+testPassphrase, "GORACE=atexit_sleep_ms=0")
	return command
}

func (u user) output(command *exec.Cmd) string {
	u.Helper()
	var stderr bytes.Buffer
	command.Stderr = &stderr
	stdout, err := command.Output()
	if err != nil {
		u.Fatalf("%.100s: %v\n%s", command, err, &stderr)
	}
	return strings.TrimSpace(string(stdout))
}

// shell returns the output of commands that must all succeed.
func (u user) shell(lines ...string) string {
	u.Helper()
	command := u.command("shell", "--stop-on-error")
	command.Stdin = strings.NewReader(strings.Join(lines, "\n"))
	return u.output(command)
}

// start returns a running command and its output.
func (u user) start(command *exec.Cmd) *bufio.Scanner {
	u.Helper()
	stdout, err := command.StdoutPipe()
	if err == nil {
		err = command.Start()
	}
	if err != nil {
		u.Fatal(err)
	}
	u.Cleanup(func() { killAndWait(command) })
	return bufio.NewScanner(stdout)
}

func TestSecondProcessIsToldWhoHoldsTheFolder(t *testing.T) {
	t.Parallel()
	u := user{t, t.TempDir()}
	holder := u.command("shell")
	stdin, err := holder.StdinPipe()
	if err != nil {
		t.Fatal(err)
	}
	lines := u.start(holder)
	fmt.Fprintln(stdin, `put t {}`)
	lines.Scan()

	second := u.command("count", "t")
	message, _ := second.CombinedOutput()
	if second.ProcessState.ExitCode() != 1 || !bytes.Contains(message, fmt.Append(nil, holder.Process.Pid)) {
		t.Errorf("the second process ended with %v: %s", second.ProcessState, message)
	}
	killAndWait(holder)
	if count := u.shell("count t"); count != "1" {
		t.Errorf("after the holder was killed: %q", count)
	}
}

func TestCtrlCStopsAnImportCleanly(t *testing.T) {
	if t.Parallel(); runtime.GOOS == "windows" {
		t.Skip("a process cannot be sent Ctrl-C")
	}
	u := user{t, t.TempDir()}
	var stderr bytes.Buffer
	command := u.command("import", "t", "-", "--stats")
	command.Stderr = &stderr
	stdin, err := command.StdinPipe()
	if err != nil {
		t.Fatal(err)
	}
	u.start(command)
	// This is more than a pipe holds, so the import has begun when it returns.
	if _, err := stdin.Write(sampleTable(20_000)); err != nil {
		t.Fatal(err)
	}
	if err := command.Process.Signal(os.Interrupt); err != nil {
		t.Fatal(err)
	}
	if _ = command.Wait(); command.ProcessState.ExitCode() != cli.StatusInterrupted || !strings.Contains(stderr.String(), "\nzdb: interrupted\n{\"round_trips\"") {
		t.Errorf("it ended with %v and printed %q", command.ProcessState, &stderr)
	}
	if collections := u.shell("collection ls"); collections != "" {
		t.Errorf("it stored %s", collections)
	}
}

func TestAHangUpEndsAnImportUnlessUnderNohup(t *testing.T) {
	t.Parallel()
	nohup, err := exec.LookPath("nohup")
	if err != nil || runtime.GOOS == "windows" || signal.Ignored(syscall.SIGHUP) {
		t.Skip("needs nohup, and must not itself run under it")
	}
	hangUp := func(u user, command *exec.Cmd) io.Closer {
		stdin, err := command.StdinPipe()
		if err != nil {
			t.Fatal(err)
		}
		u.start(command)
		// This is more than a pipe holds, so the import has begun when it returns.
		if _, err := stdin.Write(sampleTable(20_000)); err != nil {
			t.Fatal(err)
		}
		if err := command.Process.Signal(syscall.SIGHUP); err != nil {
			t.Fatal(err)
		}
		return stdin
	}

	u := user{t, t.TempDir()}
	plain := u.command("import", "t", "-")
	hangUp(u, plain)
	if err := plain.Wait(); plain.ProcessState.ExitCode() != cli.StatusInterrupted {
		t.Errorf("without nohup it ended with %v", err)
	}

	shielded := u.command("import", "t", "-")
	shielded.Path = nohup
	shielded.Args = append([]string{"nohup"}, shielded.Args...)
	stdin := hangUp(u, shielded)
	if err := errors.Join(stdin.Close(), shielded.Wait()); err != nil {
		t.Fatalf("under nohup it ended with %v", err)
	}
	if count := u.shell("count t"); count != "20000" {
		t.Errorf("it stored %s rows", count)
	}
}

func TestDemoCleansUpWhenItsReaderLeaves(t *testing.T) {
	if t.Parallel(); runtime.GOOS == "windows" {
		t.Skip("TMPDIR is not used")
	}
	u, temporary := user{t, t.TempDir()}, t.TempDir()
	reader, writer, err := os.Pipe()
	if err != nil || reader.Close() != nil {
		t.Fatal(err)
	}
	command := u.command("demo")
	command.Env, command.Stdout = append(command.Env, "TMPDIR="+temporary), writer
	if err := errors.Join(command.Run(), writer.Close()); err != nil {
		t.Error(err)
	}
	if left, err := os.ReadDir(temporary); err != nil || len(left) > 0 {
		t.Errorf("it left %v, error %v", left, err)
	}
}

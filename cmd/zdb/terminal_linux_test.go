package main

import (
	"bytes"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/zdb/zdb/internal/cli"
)

const (
	ctrlA, ctrlC, ctrlD = "\x01", "\x03", "\x04"
	enter, up           = "\r", "\x1b[A"
)

// A terminal is a pseudo-terminal, and the one command that runs on it.
type terminal struct {
	*testing.T
	command        *exec.Cmd
	master, device *os.File
	mode           unix.Termios // as it was at first
	unread         []byte
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func (u user) onTerminal(command *exec.Cmd) *terminal {
	descriptor, err := unix.Open("/dev/ptmx", unix.O_RDWR|unix.O_NOCTTY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	check(u.T, err)
	t := &terminal{T: u.T, command: command, master: os.NewFile(uintptr(descriptor), "ptmx")}
	check(u.T, unix.IoctlSetPointerInt(descriptor, unix.TIOCSPTLCK, 0))
	check(u.T, unix.IoctlSetWinsize(descriptor, unix.TIOCSWINSZ, &unix.Winsize{Row: 24, Col: 80}))
	number, err := unix.IoctlGetUint32(descriptor, unix.TIOCGPTN)
	check(u.T, err)
	t.device, err = os.OpenFile(fmt.Sprint("/dev/pts/", number), os.O_RDWR|unix.O_NOCTTY, 0)
	check(u.T, err)
	t.mode = t.currentMode()

	if command.Stdin == nil {
		command.Stdin = t.device
	}
	command.Stdout, command.Stderr = t.device, t.device
	command.Env = append(command.Env, "TERM=xterm", "HOME="+u.dir)
	command.SysProcAttr = &syscall.SysProcAttr{Setsid: true, Setctty: true, Ctty: 1}
	check(u.T, command.Start())
	u.Cleanup(func() {
		killAndWait(command)
		_, _ = t.master.Close(), t.device.Close()
	})
	return t
}

func (t *terminal) currentMode() unix.Termios {
	mode, err := unix.IoctlGetTermios(int(t.device.Fd()), unix.TCGETS)
	check(t.T, err)
	return *mode
}

func (t *terminal) press(keys ...string) {
	_, err := t.master.WriteString(strings.Join(keys, ""))
	check(t.T, err)
}

// await returns all that is shown up to the end of a match.
func (t *terminal) await(pattern string) string {
	t.Helper()
	check(t.T, t.master.SetReadDeadline(time.Now().Add(2*time.Minute)))
	for want, more := regexp.MustCompile(pattern), make([]byte, 4096); ; {
		if match := want.FindIndex(t.unread); match != nil {
			shown := string(t.unread[:match[1]])
			t.unread = t.unread[match[1]:]
			return shown
		}
		n, err := t.master.Read(more)
		if err != nil {
			t.Fatalf("waiting for %q after %q: %v", pattern, t.unread, err)
		}
		t.unread = append(t.unread, more[:n]...)
	}
}

func (t *terminal) awaitExit(status int) {
	t.Helper()
	if _ = t.command.Wait(); t.command.ProcessState.ExitCode() != status {
		t.Errorf("it ended with %v, want %d", t.command.ProcessState, status)
	}
	if mode := t.currentMode(); mode != t.mode {
		t.Errorf("it left the terminal in the mode %+v, and found it in %+v", mode, t.mode)
	}
}

func withoutPassphrase(command *exec.Cmd) *exec.Cmd {
	command.Env = slices.DeleteFunc(command.Env, func(variable string) bool { return strings.HasPrefix(variable, "ZDB_PASSPHRASE") })
	return command
}

func TestFirstWriteAtATerminalShowsARecoveryCode(t *testing.T) {
	t.Parallel()
	u := user{t, t.TempDir()}
	screen := u.onTerminal(withoutPassphrase(u.command("put", "notes", `{"_id": 1}`)))
	screen.await("no account yet(?s:.*)New passphrase: ")
	screen.press("unseen", enter)
	shown := screen.await("Once more: ")
	screen.press("unseen", enter)
	if shown += screen.await(`recovery code +[0-9A-Z-]{39}`); strings.Contains(shown, "unseen") {
		t.Errorf("the passphrase was shown: %q", shown)
	}
	screen.awaitExit(0)

	screen = u.onTerminal(withoutPassphrase(u.command("count", "notes", "--recovery")))
	screen.await("Recovery code: ")
	screen.press(shown[len(shown)-39:], enter)
	screen.await("1\r\n")
	screen.awaitExit(0)
}

func TestPromptRestoresTheTerminal(t *testing.T) {
	t.Parallel()
	for name, stop := range map[string]func(*terminal){
		"Ctrl-C":  func(screen *terminal) { screen.press("half", ctrlC) },
		"SIGTERM": func(screen *terminal) { check(screen.T, screen.command.Process.Signal(syscall.SIGTERM)) },
	} {
		t.Run(name, func(t *testing.T) {
			u := user{t, t.TempDir()}
			screen := u.onTerminal(withoutPassphrase(u.command("init")))
			screen.await("New passphrase: ")
			stop(screen)
			screen.await("interrupted")
			screen.awaitExit(cli.StatusInterrupted)
			u.output(u.command("init")) // the folder is still free
		})
	}
}

func TestShellAtATerminal(t *testing.T) {
	t.Parallel()
	u := user{t, t.TempDir()}
	u.output(u.command("init"))
	screen := u.onTerminal(u.command("shell"))
	enterLine := func(answer string, keys ...string) {
		t.Helper()
		screen.await("zdb> ")
		screen.press(keys...)
		screen.await(answer)
	}
	enterLine(`"_id":"\w+"`, `ut patients '{"has": "confidential"}'`, ctrlA, "p", enter)
	enterLine(`"_id":"\w+"`, up, enter)
	enterLine(`\n2\r\n`, "cou\tpat\t", enter)
	// The editor takes Ctrl-C for a key only from a moment after its prompt, and the echo shows that.
	enterLine("never run", "never run")
	screen.press(ctrlC)
	screen.await(`\^C`)
	enterLine("watching", "watch patients", enter)
	screen.press(ctrlC)
	enterLine(`\n2\r\n`, "count patients", enter)
	enterLine("New passphrase: ", "passwd", enter)
	screen.press(ctrlC)
	enterLine(`\n2\r\n`, up, up, enter)
	screen.await("zdb> ")
	screen.press(ctrlD)
	screen.awaitExit(0)

	check(t, filepath.WalkDir(u.dir, func(path string, _ fs.DirEntry, err error) error {
		if content, _ := os.ReadFile(path); bytes.Contains(content, []byte("confidential")) {
			t.Errorf("%s has a line that was typed", path)
		}
		return err
	}))
}

func TestLongWorkShowsProgressUntilCtrlC(t *testing.T) {
	t.Parallel()
	u := user{t, t.TempDir()}
	u.output(u.command("init"))
	command := u.command("import", "t", "-")
	_, err := command.StdinPipe() // which stays silent
	check(t, err)
	screen := u.onTerminal(command)
	screen.await(`\r[|/\\-] \w+ .*\ds`)
	screen.press(ctrlC)
	screen.await(`\r\x1b\[Kzdb: interrupted`)
	screen.awaitExit(cli.StatusInterrupted)
}

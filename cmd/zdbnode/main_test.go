package main

import (
	"bufio"
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/spf13/cobra"

	"github.com/zdb/zdb/internal/cli"
	"github.com/zdb/zdb/internal/cli/clitest"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/node"
)

const asCommand = "ZDBNODE_TEST_AS_COMMAND"

func TestMain(m *testing.M) {
	if os.Getenv(asCommand) != "" {
		go func() {
			_, _ = io.Copy(io.Discard, os.Stdin) // so that it does not outlive the test
			os.Exit(1)
		}()
		main()
	}
	os.Exit(m.Run())
}

func ok(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// A process is `zdbnode run` on loopback.
type process struct {
	*exec.Cmd
	dir, addr, log string
}

func start(t *testing.T, dir string, args ...string) *process {
	t.Helper()
	p := &process{dir: dir, log: filepath.Join(t.TempDir(), "log")}
	p.Cmd = exec.Command(os.Args[0], append([]string{"run", "--dir", dir}, args...)...)
	log, err := os.Create(p.log)
	ok(t, err)
	p.Env, p.Stderr = append(os.Environ(), asCommand+"=1"), log
	_, err = p.StdinPipe()
	ok(t, err)
	stdout, err := p.StdoutPipe()
	ok(t, err)
	ok(t, p.Start())
	ok(t, log.Close())
	t.Cleanup(func() {
		if p.kill(); t.Failed() {
			t.Logf("the log of %s:\n%s", p.addr, p.logged())
		}
	})
	line, _ := bufio.NewReader(stdout).ReadString('\n')
	if _, err := fmt.Sscanf(line, "ready %s\n", &p.addr); err != nil {
		t.Fatalf("the node printed %q", line)
	}
	return p
}

func (p *process) kill() { _, _ = p.Process.Kill(), p.Wait() }

func (p *process) logged() []byte {
	log, _ := os.ReadFile(p.log)
	return log
}

// get asks a node that runs with --metrics.
func (p *process) get(t *testing.T, path string) (code int, body string) {
	t.Helper()
	url := regexp.MustCompile(`http://127\.0\.0\.1:\d+`).Find(p.logged())
	response, err := http.Get(string(url) + path)
	ok(t, err)
	content, err := io.ReadAll(response.Body)
	ok(t, err)
	ok(t, response.Body.Close())
	return response.StatusCode, string(content)
}

// zdbnode gives a command, and checks its exit status.
func zdbnode(t *testing.T, want fault.Kind, args ...string) string {
	t.Helper()
	var stdout, stderr bytes.Buffer
	c := &call{stdout: &stdout, stderr: &stderr, progress: &cli.Progress{}}
	if got := c.execute(t.Context(), args); got != int(want) {
		t.Fatalf("zdbnode %.200s: exit status %d, want %d: %s", strings.Join(args, " "), got, want, &stderr)
	}
	if want != 0 {
		return stderr.String()
	}
	return strings.TrimSpace(stdout.String())
}

func (p *process) invite(t *testing.T, role string, args ...string) string {
	t.Helper()
	return zdbnode(t, 0, append([]string{"invite", "--dir", p.dir, "--role", role}, args...)...)
}

func (p *process) status(t *testing.T) (status node.Status) {
	t.Helper()
	ok(t, json.Unmarshal([]byte(zdbnode(t, 0, "status", "--dir", p.dir)), &status))
	return status
}

func eventually(t *testing.T, what string, done func() bool) {
	t.Helper()
	for giveUp := time.Now().Add(time.Minute); !done(); time.Sleep(100 * time.Millisecond) {
		if time.Now().After(giveUp) {
			t.Fatalf("waited in vain until %s", what)
		}
	}
}

func contains(t *testing.T, text, want string) {
	t.Helper()
	if !strings.Contains(text, want) {
		t.Errorf("got %q, want it to hold %q", text, want)
	}
}

func TestLifeOfANode(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("needs SIGTERM")
	}
	t.Parallel()
	dir := filepath.Join(t.TempDir(), strings.Repeat("long", 40))
	contains(t, zdbnode(t, fault.Unreachable, "status", "--dir", dir), "no node is running")
	p := start(t, dir, "--metrics", "0")
	if status := p.status(t); !status.Leader || *status.UnderReplicated != 0 || !strings.HasSuffix(p.addr, status.ID) {
		t.Errorf("a new node at %s has the status %+v", p.addr, status)
	}
	contains(t, zdbnode(t, 0, "status", "--dir", dir, "--format", "table"), "leader")
	if info, err := os.Stat(filepath.Join(dir, "swarm.key")); err != nil || info.Mode().Perm() != 0o600 {
		t.Errorf("swarm.key is missing or open to others: %v", err)
	}
	for path, want := range map[string]string{"/healthz": "ok", "/metrics": "zdb_under_replicated_blocks 0"} {
		_, body := p.get(t, path)
		contains(t, body, want)
	}

	token := p.invite(t, "user")
	contains(t, zdbnode(t, fault.Failed, "run", "--dir", dir), fmt.Sprint("in use by process ", p.Process.Pid))
	contains(t, zdbnode(t, fault.Denied, "run", "--dir", t.TempDir(), "--join", token), "is for a user")
	contains(t, zdbnode(t, fault.Invalid, "run", "--dir", t.TempDir(), "--join", token[:len(token)-8]), "cut short")
	contains(t, zdbnode(t, fault.Invalid, "run", "--dir", t.TempDir(), "--listen", "127.0.0.1:1"), "multiaddr")
	contains(t, zdbnode(t, fault.Invalid, "invite", "--dir", dir, "--role", "admin"), "storage or pinning")
	contains(t, zdbnode(t, fault.Invalid, "remove", "--dir", dir, p.addr), "too few pinning nodes")
	contains(t, zdbnode(t, fault.Invalid, "invite"), "--dir")
	contains(t, zdbnode(t, fault.Invalid, "recover", "--dir", t.TempDir()), "not the folder of a pinning node")
	zdbnode(t, fault.Invalid, "serve")
	zdbnode(t, fault.NotFound, "user", "disable", "--dir", dir, "nobody")

	ok(t, p.Process.Signal(syscall.SIGTERM))
	ok(t, p.Wait())
	if again := start(t, dir); again.addr != p.addr {
		t.Errorf("the node came back as %s, and was %s", again.addr, p.addr)
	}
}

func TestInviteWaitsForANodeThatIsStarting(t *testing.T) {
	t.Parallel()
	dir, status := t.TempDir(), make(chan int)
	go func() {
		c := &call{stdout: io.Discard, stderr: io.Discard, progress: &cli.Progress{}}
		status <- c.execute(t.Context(), []string{"invite", "--dir", dir})
	}()
	start(t, dir)
	if got := <-status; got != 0 {
		t.Errorf("exit status %d", got)
	}
}

func TestStatusFitsTheWindowAndStillNamesThePeer(t *testing.T) {
	t.Parallel()
	p := start(t, t.TempDir())
	status := p.status(t)
	contains(t, describe(&status, 120), status.ID)
	lines := strings.Split(describe(&status, 64), "\n")
	for _, line := range lines {
		if len([]rune(line)) > 64 {
			t.Errorf("%q does not fit", line)
		}
	}
	short := strings.Fields(lines[1])[0]
	contains(t, zdbnode(t, fault.Invalid, "remove", "--dir", p.dir, short), "too few pinning nodes")
	contains(t, zdbnode(t, fault.Invalid, "remove", "--dir", p.dir, short[len(short)-3:]), "not a peer id")
	if users := zdbnode(t, 0, "user", "ls", "--dir", p.dir, "--format", "json"); users != "[]" {
		t.Errorf("the users are %s", users)
	}
}

func newRoot() *cobra.Command { return new(call).root() }

func TestPromisedCommands(t *testing.T) {
	clitest.Promised(t, newRoot(), "../../api/zdbnode-command.txt")
}

func TestHelp(t *testing.T) { clitest.Help(t, newRoot) }

func TestOnlyTheAnnouncedAddressIsLearned(t *testing.T) {
	t.Parallel()
	const announced = "/ip4/127.0.0.1/tcp/9"
	p := start(t, t.TempDir(), "--announce", announced)
	if addrs := p.status(t).Peers[0].Addrs; len(addrs) != 1 || addrs[0] != announced || !strings.HasPrefix(p.addr, announced+"/") {
		t.Errorf("the node is %s, and others learn %v", p.addr, addrs)
	}
}

func TestLinksNothingThatOpensABlock(t *testing.T) {
	t.Parallel()
	const module = "github.com/zdb/zdb"
	out, err := exec.Command("go", "list", "-deps", ".").Output()
	ok(t, err)
	linked := "\n" + string(out)
	contains(t, linked, "\n"+module+"/internal/state\n")
	for _, pkg := range []string{"", "/btree", "/internal/seal", "/internal/txn", "/internal/keyring", "/internal/remote", "/sharing", "/oram"} {
		if strings.Contains(linked, "\n"+module+pkg+"\n") {
			t.Errorf("zdbnode links %s", module+pkg)
		}
	}
}

package main

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"
)

const passphrase = "benchmark"

// program builds zdb or zdbnode, once.
func (b *bench) program(ctx context.Context, name string) (string, error) {
	path := filepath.Join(b.scratch, name)
	if _, err := os.Stat(path); err == nil {
		return path, nil
	}
	build := exec.CommandContext(ctx, "go", "build", "-C", "..", "-o", path, "./cmd/"+name)
	return path, complete(build)
}

// complete runs a command, and quotes it if it fails.
func complete(command *exec.Cmd) error {
	if output, err := command.CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w: %.500s", filepath.Base(command.Path), err, output)
	}
	return nil
}

func freePort() (int, error) {
	listener, err := net.Listen("tcp4", "127.0.0.1:0")
	if err != nil {
		return 0, err
	}
	return listener.Addr().(*net.TCPAddr).Port, listener.Close()
}

// serve starts a server and waits for a line with the words ready. Only then is
// its port known to be its own. The result stops it.
func serve(server *exec.Cmd, ready string) (stop func() error, err error) {
	output, input := io.Pipe()
	server.Stdout, server.Stderr = input, input
	server.Cancel = func() error { return server.Process.Signal(os.Interrupt) }
	if err := server.Start(); err != nil {
		return nil, err
	}
	ended := make(chan error, 1)
	go func() { ended <- errors.Join(server.Wait(), input.Close()) }()
	var said strings.Builder
	for lines := bufio.NewScanner(output); lines.Scan(); {
		if fmt.Fprintln(&said, lines.Text()); strings.Contains(lines.Text(), ready) {
			go func() { _, _ = io.Copy(io.Discard, output) }()
			return func() error { return errors.Join(server.Cancel(), <-ended) }, nil
		}
	}
	return nil, errors.Join(fmt.Errorf("%s did not start: %.500s", filepath.Base(server.Path), &said), <-ended)
}

// usage is what a command has cost.
type usage struct {
	took, processor time.Duration
	peak            int64 // resident bytes
	notes           string
}

// zdb runs the command on a client's folder.
func (b *bench) zdb(ctx context.Context, dir string, results io.Writer, args ...string) (u usage, err error) {
	program, err := b.program(ctx, "zdb")
	if err != nil {
		return u, err
	}
	var notes strings.Builder
	command := exec.CommandContext(ctx, program, args...)
	command.Env = []string{"ZDB_DIR=" + dir, "ZDB_PASSPHRASE=" + passphrase, "TMPDIR=" + b.scratch}
	command.Stdout, command.Stderr = results, &notes
	start := time.Now()
	if err := command.Start(); err != nil {
		return u, err
	}
	ended := make(chan error)
	go func() { ended <- command.Wait() }()
	for tick := time.Tick(20 * time.Millisecond); ; {
		select {
		case <-tick:
			u.peak = max(u.peak, peakMemory(command.Process.Pid))
		case err := <-ended:
			if err != nil {
				return u, fmt.Errorf("zdb %s: %w: %.500s", args[0], err, &notes)
			}
			u.took, u.notes = time.Since(start), notes.String()
			u.processor = command.ProcessState.UserTime() + command.ProcessState.SystemTime()
			return u, nil
		}
	}
}

// peakMemory asks Linux while the process lives, because the peak in its
// resource usage starts from that of its parent.
func peakMemory(pid int) (size int64) {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	_, line, _ := bytes.Cut(status, []byte("VmHWM:"))
	_, _ = fmt.Sscan(string(line), &size) // an ended process has none
	return size << 10
}

// lineCount is a writer that counts lines.
type lineCount int64

func (c *lineCount) Write(p []byte) (int, error) {
	*c += lineCount(bytes.Count(p, []byte("\n")))
	return len(p), nil
}

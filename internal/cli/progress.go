package cli

import (
	"fmt"
	"io"
	"os"
	"strings"
	"sync"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/mattn/go-runewidth"

	"github.com/zdb/zdb/internal/units"
)

const (
	// progressDelay keeps the line from flashing up for work that is soon done.
	progressDelay    = 400 * time.Millisecond
	progressInterval = 100 * time.Millisecond
	eraseLine        = "\r\x1b[K"
	widestBar        = 30
)

// A Step is how far a stage of work has come. A Total of 0 is unknown.
type Step struct {
	Stage       string
	Done, Total int64
	InBytes     bool
}

// A Progress is a line on a terminal that shows that a command is at work. It
// draws by itself between Begin and End, so work that cannot count still shows
// its time, and it makes way for all other output.
//
// It is safe for concurrent use. The zero value draws nothing.
type Progress struct {
	out io.Writer
	// width is 0 while the line must not be drawn.
	width func() int

	mu      sync.Mutex
	timer   *time.Timer
	task    string // empty between tasks
	began   time.Time
	step    Step
	traffic func() int64
	frame   int
	visible bool

	// What keeps the line away.
	pauses     int
	quietUntil time.Time
	midLine    bool // results have left the cursor inside a line
	piped      bool // results went to a program, which may now use the terminal,
	advanced   bool // so the line is drawn only while the count goes on
}

// NewProgress returns a line on stderr, if that is a terminal. It also returns
// the stream to write results to, in place of stdout.
func NewProgress(stdout, stderr *os.File) (*Progress, io.Writer) {
	allowEscapes(stdout)
	allowEscapes(stderr)
	if !IsTerminal(stderr) || os.Getenv("TERM") == "dumb" {
		return &Progress{}, stdout
	}
	p := &Progress{out: stderr, width: func() int {
		if inBackground(stderr) {
			return 0
		}
		return Width(stderr)
	}}
	if info, err := stdout.Stat(); err == nil && info.Mode().IsRegular() {
		return p, stdout
	}
	return p, results{stdout, p, IsTerminal(stdout)}
}

// Begin starts a task, in place of any other.
func (p *Progress) Begin(task string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.erase()
	p.task, p.step, p.began, p.piped = task, Step{}, time.Now(), false
	p.quietUntil = p.began.Add(progressDelay)
	if p.timer != nil {
		p.timer.Stop()
	}
	if p.out != nil && task != "" {
		p.timer = time.AfterFunc(progressDelay, p.tick)
	}
}

// End removes the line.
func (p *Progress) End() { p.Begin("") }

// Show tells how far the task has come. After the zero Step, the line has only
// the task again.
func (p *Progress) Show(step Step) {
	if p.out == nil {
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.step, p.advanced = step, step.Done > 0; step.Stage == "" {
		p.erase()
	}
}

// CountTraffic adds bytes on the network to a line that has no other count. nil ends that.
func (p *Progress) CountTraffic(bytes func() int64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.traffic = bytes
}

// Pause clears the line for a message or a prompt, until resume is called.
func (p *Progress) Pause() (resume func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.erase()
	p.pauses++
	since := time.Now()
	return func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		p.pauses--
		p.began, p.quietUntil = p.began.Add(time.Since(since)), time.Now().Add(progressDelay)
	}
}

func (p *Progress) erase() {
	if p.visible {
		fmt.Fprint(p.out, eraseLine)
		p.visible = false
	}
}

func (p *Progress) tick() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.task == "" {
		return
	}
	p.timer.Reset(progressInterval)
	width := p.width()
	if width == 0 || p.pauses > 0 || time.Now().Before(p.quietUntil) || p.midLine || p.piped && !p.advanced {
		return
	}
	// A line that wraps cannot be erased, and the terminal may yet echo ^C after it.
	width = max(width-3, 1)
	fmt.Fprint(p.out, "\r"+runewidth.Truncate(p.text(width), width, "")+"\x1b[K")
	p.visible, p.advanced = true, false
	p.frame++
}

func (p *Progress) text(width int) string {
	step, count := p.step, humanize.Comma
	if step.Stage == "" {
		step.Stage = p.task
	}
	if step.InBytes {
		count = func(n int64) string { return units.Bytes(n).String() }
	}
	left, right := fmt.Sprintf("%c %s  ", `|/-\`[p.frame%4], step.Stage), time.Since(p.began).Truncate(time.Second).String()
	switch {
	case step.Total > 0:
		done := min(max(step.Done, 0), step.Total)
		part := float64(done) / float64(step.Total)
		right = fmt.Sprintf("%3d%%  %*s of %s  %s", int(100*part), len(count(step.Total)), count(done), count(step.Total), right)
		if room := min(widestBar, width-runewidth.StringWidth(left+right)-3); room >= 5 {
			left += fmt.Sprintf("[%-*s] ", room, strings.Repeat("=", int(part*float64(room))))
		}
	case step.Done > 0:
		left += count(step.Done) + "  "
	case p.traffic != nil:
		if bytes := p.traffic(); bytes > 0 {
			left += units.Bytes(bytes).String() + " moved  "
		}
	}
	return left + right
}

type file interface {
	io.Writer
	descriptor
}

// results is standard output where it may reach the terminal that has the line.
type results struct {
	file
	line     *Progress
	terminal bool
}

func (r results) Write(data []byte) (int, error) {
	p := r.line
	p.mu.Lock()
	if r.terminal || p.step.Done == 0 {
		p.erase()
	}
	if !r.terminal {
		p.piped = true
		p.mu.Unlock()
		return r.file.Write(data)
	}
	defer p.mu.Unlock()
	if len(data) > 0 {
		p.quietUntil, p.midLine = time.Now().Add(progressDelay), data[len(data)-1] != '\n'
	}
	return r.file.Write(data)
}

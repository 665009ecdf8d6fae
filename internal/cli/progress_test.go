package cli

import (
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

// A screen is as much of a terminal as the line needs.
type screen struct {
	mu     sync.Mutex
	text   []byte
	cursor int
}

func (s *screen) Fd() uintptr { return 0 }

func (s *screen) Write(p []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, b := range []byte(strings.ReplaceAll(string(p), "\x1b[K", "\x00")) {
		switch {
		case b == '\r':
			s.cursor = strings.LastIndexByte(string(s.text), '\n') + 1
		case b == 0:
			s.text = s.text[:s.cursor]
		case b == '\n' || s.cursor == len(s.text):
			s.text = append(s.text, b)
			s.cursor = len(s.text)
		default:
			s.text[s.cursor] = b
			s.cursor++
		}
	}
	return len(p), nil
}

// onScreen gives play a line, and a way to wait and then look, with the spinner as *.
func onScreen(t *testing.T, width int, play func(p *Progress, s *screen, after func(time.Duration, string))) {
	synctest.Test(t, func(t *testing.T) {
		s := &screen{}
		p := &Progress{out: s, width: func() int { return width }}
		defer p.End()
		play(p, s, func(wait time.Duration, want string) {
			t.Helper()
			time.Sleep(wait)
			synctest.Wait()
			s.mu.Lock()
			defer s.mu.Unlock()
			if got := strings.NewReplacer("|", "*", "/", "*", "-", "*", `\`, "*").Replace(string(s.text)); got != want {
				t.Errorf("the screen has %q, want %q", got, want)
			}
		})
	})
}

func TestProgressShowsOnlyLongWork(t *testing.T) {
	onScreen(t, 80, func(p *Progress, _ *screen, after func(time.Duration, string)) {
		p.Begin("working")
		after(300*time.Millisecond, "")
		after(2*time.Second, "* working  2s")
		p.CountTraffic(func() int64 { return 2500 })
		after(time.Second, "* working  2.5 kB moved  3s")
		p.Show(Step{Stage: "reading", Done: 1200})
		after(time.Second, "* reading  1,200  4s")
		p.Show(Step{Stage: "storing", Done: 500, Total: 1000})
		after(time.Second, "* storing  [===============               ]  50%    500 of 1,000  5s")
		p.End()
		after(time.Second, "")
	})
}

func TestProgressFitsANarrowWindow(t *testing.T) {
	onScreen(t, 22, func(p *Progress, _ *screen, after func(time.Duration, string)) {
		p.Begin("working")
		p.Show(Step{Stage: "checking", Done: 3e6, Total: 2e6, InBytes: true})
		after(time.Second, "* checking  100%  2")
	})
}

func TestProgressMakesWay(t *testing.T) {
	onScreen(t, 80, func(p *Progress, s *screen, after func(time.Duration, string)) {
		p.Begin("working")
		after(time.Second, "* working  1s")
		resume := p.Pause()
		after(time.Minute, "")
		resume()
		after(time.Second, "* working  2s")

		terminal := results{s, p, true}
		_, _ = terminal.Write([]byte("half a"))
		after(time.Second, "half a")
		_, _ = terminal.Write([]byte(" row\n"))
		after(time.Second, "half a row\n* working  4s")
	})
}

func TestProgressLeavesTheTerminalToAPager(t *testing.T) {
	onScreen(t, 80, func(p *Progress, _ *screen, after func(time.Duration, string)) {
		p.Begin("working")
		after(time.Second, "* working  1s")
		_, _ = results{&screen{}, p, false}.Write([]byte("row\n"))
		after(time.Second, "")
		p.Show(Step{Stage: "exporting", Done: 7})
		after(time.Minute, "* exporting  7  2s")
	})
}

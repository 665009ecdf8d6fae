package main

import (
	"io"
	"iter"
	"os"
	"time"

	"github.com/schollz/progressbar/v3"

	"github.com/zdb/zdb"
)

const (
	// progressDelay keeps a bar from flashing up for work that is soon done.
	progressDelay    = 150 * time.Millisecond
	progressInterval = 80 * time.Millisecond
)

// A meter draws the progress of long work, if standard error is a terminal.
// Drawing may fail without harm, so its errors are dropped.
type meter struct {
	out   io.Writer // nil if nothing is drawn
	next  time.Time
	stage string
	bar   *progressbar.ProgressBar
}

func (s *session) newMeter() *meter {
	if !isTerminal(s.stderr) || os.Getenv("TERM") == "dumb" {
		return &meter{}
	}
	return &meter{out: s.stderr, next: time.Now().Add(progressDelay)}
}

func (m *meter) show(p zdb.Progress) {
	if p.Database != "" {
		p.Stage += " " + p.Database
	}
	if m.out == nil || time.Now().Before(m.next) && (m.bar == nil || p.Stage == m.stage) {
		return
	}
	m.next = time.Now().Add(progressInterval)
	if p.Total <= 0 {
		p.Total = -1 // a spinner
	} else {
		p.Done = min(p.Done, p.Total)
	}
	if m.bar == nil || p.Stage != m.stage {
		m.clear()
		options := []progressbar.Option{
			progressbar.OptionSetWriter(m.out),
			progressbar.OptionSetDescription(p.Stage),
			progressbar.OptionSetWidth(min(30, max(5, windowWidth(m.out)-65))),
			progressbar.OptionShowBytes(p.InBytes),
			progressbar.OptionSetSpinnerChangeInterval(0), // no goroutine that draws by itself
		}
		if p.Done > 0 {
			options = append(options, progressbar.OptionShowCount())
		}
		m.stage, m.bar = p.Stage, progressbar.NewOptions64(p.Total, options...)
	}
	_ = m.bar.Set64(p.Done)
}

// clear removes the bar, to make way for a message.
func (m *meter) clear() {
	if m.bar != nil {
		_ = m.bar.Clear()
		m.bar = nil
	}
}

// during shows a spinner while work runs that cannot tell how far it has come.
func (s *session) during(stage string, work func() error) error {
	m := s.newMeter()
	defer m.clear()
	done := make(chan error)
	go func() { done <- work() }()
	for tick := time.Tick(progressInterval); ; {
		select {
		case err := <-done:
			return err
		case <-tick:
			m.show(zdb.Progress{Stage: stage})
		}
	}
}

// metered counts rows on a meter as they pass.
func metered[T any](m *meter, stage string, rows iter.Seq2[T, error]) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		defer m.clear()
		var done int64
		for row, err := range rows {
			done++
			if m.show(zdb.Progress{Stage: stage, Done: done}); !yield(row, err) {
				return
			}
		}
	}
}

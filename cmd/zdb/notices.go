package main

import (
	"context"
	"log/slog"
	"slices"
	"sync"

	"github.com/zdb/zdb/internal/fault"
)

// notices is a log that prints only the client's warnings about the clock, about
// the account's keys or a version, and about a share, such as that a repair has ended it. The
// others are about work that is tried again.
type notices struct {
	notef func(string, ...any)
	clock *clockNotice
}

func (notices) Enabled(_ context.Context, level slog.Level) bool { return level >= slog.LevelWarn }
func (n notices) WithAttrs([]slog.Attr) slog.Handler             { return n }
func (n notices) WithGroup(string) slog.Handler                  { return n }

func (n notices) Handle(_ context.Context, r slog.Record) error {
	about := map[string]string{}
	for attr := range r.Attrs {
		about[attr.Key] = attr.Value.String()
	}
	switch {
	case about["skew"] != "":
		n.clock.warn(n.notef, r.Message)
	case about["account"] != "", about["version"] != "":
		n.notef("zdb: warning: %s", fault.Printable(r.Message))
	case about["share"] != "" && about["reader"] != "":
		n.notef("share %s, for %q: %s", about["share"], about["reader"], r.Message)
	}
	return nil
}

// A clockNotice prints the warning about the clock once, however often the process connects.
type clockNotice struct {
	mu      sync.Mutex
	message string
	held    bool
	printed bool
}

func (n *clockNotice) warn(notef func(string, ...any), message string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.message = message
	n.printIfDue(notef)
}

// hold keeps the warning back until release.
func (n *clockNotice) hold() {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.held = true
}

func (n *clockNotice) release(notef func(string, ...any)) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.held = false
	n.printIfDue(notef)
}

func (n *clockNotice) printIfDue(notef func(string, ...any)) {
	if n.message != "" && !n.held && !n.printed {
		notef("zdb: warning: %s", n.message)
		n.printed = true
	}
}

// maxWarnings bounds the warnings of one command.
const maxWarnings = 20

// warnings holds those of a command until it ends, so that each is printed
// once, and below the results rather than among them.
type warnings struct {
	mu       sync.Mutex
	messages []string
}

func (w *warnings) add(message string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if len(w.messages) < maxWarnings && !slices.Contains(w.messages, message) {
		w.messages = append(w.messages, message)
	}
}

func (w *warnings) flush(notef func(string, ...any)) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, message := range w.messages {
		notef("zdb: warning: %s", fault.Printable(message))
	}
	w.messages = nil
}

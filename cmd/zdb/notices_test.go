package main

import (
	"fmt"
	"log/slog"
	"testing"
)

func TestAWarningAboutAShareIsPrintedButNotOneAboutAFold(t *testing.T) {
	var printed string
	log := slog.New(notices{notef: func(format string, args ...any) { printed += fmt.Sprintf(format, args...) }})
	log.Warn("a fold failed", "error", "no answer")
	log.Warn("it has ended", "share", "abc", "reader", "bob")
	if want := `share abc, for "bob": it has ended`; printed != want {
		t.Errorf("printed %q, want %q", printed, want)
	}
}

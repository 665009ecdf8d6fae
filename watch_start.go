package zdb

import (
	"context"
	"fmt"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/txn"
)

// startAnew is the next step for a consumer that has lost its place.
const startAnew = "read the collection again, and watch from then on"

// A watchStart is where a watch begins.
type watchStart struct {
	// quiet ends there. It reaches back as far as the collection is known not to have changed.
	quiet txn.Quiet
	// handled is as in a [watchCursor].
	handled uint64
}

func startAt(at txn.Position) watchStart { return watchStart{quiet: txn.Quiet{From: at, To: at}} }

// after returns the last version of which no change is wanted.
func (s watchStart) after() txn.Version {
	if s.handled > 0 {
		return s.quiet.To.Version - 1
	}
	return s.quiet.To.Version
}

func (w *watch) start(ctx context.Context) (watchStart, error) {
	switch {
	case w.Resume != "" && w.After != 0:
		return watchStart{}, fault.Invalid.Errorf("a watch starts at a cursor or after a version, not both; give only the cursor")
	case w.Resume != "":
		return w.startAtCursor(ctx)
	case w.After != 0:
		return w.startAfter(ctx, txn.Version(w.After))
	}
	version, root, err := w.log.Head(ctx)
	w.log.GiveOut(version)
	return startAt(txn.Position{Version: version, Root: root}), err
}

// checkHistory refuses a version that meant something else before a restore or a
// rollback. To follow from there would skip the new history's changes up to it.
func (w *watch) checkHistory(ctx context.Context, version txn.Version) error {
	reused, err := w.log.IsReused(ctx, version)
	if !reused {
		return err
	}
	refusal := fault.NotFound.Errorf("the database was restored or put back, and version %d meant something else before, "+
		"so changes could be skipped; %s", version, startAnew)
	if at, err := w.log.PositionAt(ctx, version); err == nil {
		return fmt.Errorf("%w; if you mean the present version %d, resume from the cursor %s", refusal, version, w.source.cursorAt(at, 0))
	}
	return refusal
}

func (w *watch) startAfter(ctx context.Context, version txn.Version) (watchStart, error) {
	if err := w.checkHistory(ctx, version); err != nil {
		return watchStart{}, err
	}
	quiet, found, err := w.log.QuietAround(ctx, w.definition.Documents(), version)
	if err != nil || found {
		return watchStart{quiet: quiet}, err
	}
	at, err := w.log.PositionAt(ctx, version)
	return startAt(at), withNextStep(err)
}

func (w *watch) startAtCursor(ctx context.Context) (watchStart, error) {
	c, err := parseWatchCursor(w.Resume)
	switch {
	case err != nil:
		return watchStart{}, err
	case c.source.log != w.source.log:
		return watchStart{}, fault.NotFound.Errorf("the cursor is from another database or share, or from before this one was restored; "+
			"check which one is open, or %s", startAnew)
	case c.source != w.source:
		return watchStart{}, fault.Invalid.Errorf("the cursor is from another collection than %q; keep a cursor for each", w.definition.Name)
	}
	head, _, err := w.log.Head(ctx)
	if err != nil {
		return watchStart{}, err
	}
	if c.version > head {
		return watchStart{}, errOtherHistory(c.version)
	}
	quiet, found, err := w.log.QuietAround(ctx, w.definition.Documents(), c.version)
	if err != nil || (found && c.handled == 0 && c.isAt(quiet.From)) {
		return watchStart{quiet: quiet}, err
	}
	at, err := w.log.PositionAt(ctx, c.version)
	if err != nil {
		return watchStart{}, withNextStep(err)
	}
	if !c.isAt(at) {
		return watchStart{}, errOtherHistory(c.version)
	}
	start := startAt(at)
	start.handled = c.handled
	return start, nil
}

func errOtherHistory(version txn.Version) error {
	return fault.NotFound.Errorf("the cursor is from another history: the database was put back to before its version %d, "+
		"and changes that were handled are undone; %s", version, startAnew)
}

// withNextStep is for the failure to find a version.
func withNextStep(err error) error {
	if fault.KindOf(err) == fault.NotFound {
		return fmt.Errorf("%w; %s", err, startAnew)
	}
	return err
}

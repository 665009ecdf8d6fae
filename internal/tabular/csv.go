package tabular

import (
	"errors"
	"io"
	"slices"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/spill"
)

// csvFile reads a CSV file. The first pass over it may show that the file is
// written in another way than its start suggested, and then begins again.
type csvFile struct {
	*Reader
	format string
	// spool holds the text that has been read so far.
	spool *spill.Spool
	// These are what the user or an earlier pass has settled.
	dialect  Dialect
	noQuotes bool
}

// A misreadError ends a first pass that has changed how the file is to be read.
type misreadError struct {
	note string // that tells the user why, if they need to know
}

func (misreadError) Error() string { return "the file must be read again" }

func (r *Reader) openCSV(format string) error {
	if d := r.options.Delimiter; d == '"' || d == '\n' || d == '\r' || d > '~' {
		return fault.Invalid.Errorf("%q cannot be a delimiter", d)
	}
	f := &csvFile{Reader: r, format: format, spool: spill.NewSpool(spoolMemory), dialect: r.options.Dialect, noQuotes: r.options.NoQuotes}
	r.cleanup = f.spool.Close
	var head backslashes
	head.scan(r.input.wholeLines(), '\t')
	if r.dump != nil || head.marks && f.mayBeCopy() {
		f.dialect = Postgres
	}
	earlierNotes := slices.Clip(r.Notes)
	for {
		err := f.open()
		misread, again := errors.AsType[misreadError](err)
		if !again {
			return err
		}
		if misread.note != "" {
			earlierNotes = slices.Clip(append(earlierNotes, misread.note))
		}
		r.Notes = earlierNotes
		r.Count = 0
	}
}

// open makes the first pass, and prepares the second.
func (f *csvFile) open() error {
	l, err := f.findLayout()
	for errors.Is(err, errNoHeader) && f.input.canWidenHead() {
		if err := f.input.widenHead(f.fromStart()); err != nil {
			return err
		}
		l, err = f.findLayout()
	}
	if err != nil {
		return err
	}
	read := func(text io.Reader) source {
		w := &window{source: interruptible{f.input.ctx, text}, line: f.input.line}
		return func(c *chunk) error { return l.read(w, c) }
	}
	again := func() source { return read(f.spool.Reader()) }
	inspectors := f.inspectors(&l)
	inspect := func(c *chunk) error {
		err := f.input.checkEncoding(c.text, c.line)
		for i := 0; i < len(inspectors) && err == nil; i++ {
			err = inspectors[i].inspect(c)
		}
		return err
	}
	if err := f.openTable(l, read(f.fromStart()), inspect, again); err != nil {
		return err
	}
	for _, inspector := range inspectors {
		inspector.noteOutcome()
	}
	return nil
}

// An inspector looks at each chunk of the first pass for signs that the file is misread.
type inspector interface {
	inspect(*chunk) error
	noteOutcome()
}

func (f *csvFile) inspectors(l *layout) []inspector {
	quotes := &strayQuotes{csvFile: f, layout: l}
	switch {
	case l.copyText:
		return []inspector{&copyCheck{csvFile: f, layout: l}}
	case f.dialect == "" && l.exported:
		return []inspector{newExportCheck(f, l)}
	case f.dialect == "" && (l.delimiter == '\t' || f.mayBeCopy()):
		return []inspector{&copyHints{csvFile: f, eligible: f.mayBeCopy()}, quotes}
	}
	return []inspector{quotes}
}

// fromStart returns the whole text: what the spool has, and then the rest,
// which goes into the spool as it is read.
func (f *csvFile) fromStart() io.Reader {
	return io.MultiReader(f.spool.Reader(), io.TeeReader(f.input, f.spool))
}

package tabular

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
)

const (
	// stepSize is how much is parsed at a time. Its cells and fields stay in a core's cache.
	stepSize = 32 << 10
	// maxRowSize bounds the memory that a quote left open can take.
	maxRowSize = 64 << 20
)

var errLongRow = fmt.Errorf("the row is longer than %d MiB", maxRowSize>>20)

// window holds the text that a parser has yet to consume. Parsers cut their
// strings from it, so a chunk costs one allocation.
type window struct {
	source io.Reader
	text   string
	line   int  // where text starts
	final  bool // nothing follows text
	buffer []byte
}

// extend reads on, or returns errLongRow. It at least doubles a row that is
// still incomplete, so parsing that row again and again takes linear time in all.
func (w *window) extend() error {
	if len(w.text) > maxRowSize {
		return errLongRow
	}
	if w.buffer == nil {
		w.buffer = make([]byte, stepSize)
	}
	size := len(w.text) + max(stepSize, min(len(w.text), maxRowSize+1-len(w.text)))
	var text strings.Builder
	text.Grow(size)
	text.WriteString(w.text)
	// io.ReadFull would hide a source's own io.ErrUnexpectedEOF.
	for text.Len() < size && !w.final {
		n, err := w.source.Read(w.buffer[:min(stepSize, size-text.Len())])
		w.final = errors.Is(err, io.EOF)
		if err != nil && !w.final {
			return err
		}
		text.Write(w.buffer[:n])
	}
	w.text = text.String()
	return nil
}

// countLines counts line ends of all three kinds.
func countLines(s string) int {
	lines := strings.Count(s, "\n")
	if returns := strings.Count(s, "\r"); returns > 0 {
		lines += returns - strings.Count(s, "\r\n")
	}
	return lines
}

// interruptible stops reading once ctx has ended. A few bytes of gzip can
// otherwise keep a parser busy for minutes.
type interruptible struct {
	ctx    context.Context
	source io.Reader
}

func (r interruptible) Read(p []byte) (int, error) {
	if err := r.ctx.Err(); err != nil {
		return 0, err
	}
	return r.source.Read(p)
}

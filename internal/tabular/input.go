package tabular

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"strings"
	"sync/atomic"
	"unicode/utf8"

	"github.com/klauspost/compress/gzip"
	"golang.org/x/text/transform"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/tabular/charset"
)

const (
	// chunkSize is how much text detection sees.
	chunkSize = 128 << 10
	// maxHeadSize is how far detection reads on to see a whole row.
	maxHeadSize = 16 << 20
)

// input is a file's text: unzipped, in UTF-8, and without a byte-order mark.
// For a workbook it is the archive.
type input struct {
	io.Reader
	ctx       context.Context
	head      string // a copy of the start of the text
	line      int    // where head starts
	whole     bool   // head is all there is
	workbook  bool
	keepBlank bool   // a blank line may be a row
	encoding  string // empty if UTF-8 was assumed
	bytesRead atomic.Int64
	stop      func()
}

func openInput(ctx context.Context, r io.Reader, options *Options) (*input, error) {
	// Reading through a pipe lets ctx end a wait for a stalled source.
	pipe, feed := io.Pipe()
	ctx, stop := context.WithCancel(ctx)
	context.AfterFunc(ctx, func() { feed.CloseWithError(ctx.Err()) })
	in := &input{ctx: ctx, encoding: options.Encoding, keepBlank: options.Dialect == Postgres, line: 1, stop: stop}
	go func() {
		_, err := io.Copy(countingWriter{feed, &in.bytesRead}, r)
		feed.CloseWithError(err)
	}()
	if err := in.unwrap(pipe); err != nil {
		in.stop()
		return nil, err
	}
	return in, nil
}

type countingWriter struct {
	io.Writer
	count *atomic.Int64
}

func (w countingWriter) Write(p []byte) (int, error) {
	w.count.Add(int64(len(p)))
	return w.Writer.Write(p)
}

// peek returns the start of r, and a reader of all of r.
func peek(r io.Reader) (string, io.Reader, error) {
	buffered := bufio.NewReaderSize(r, chunkSize)
	head, err := buffered.Peek(chunkSize)
	if errors.Is(err, io.EOF) {
		return string(head), bytes.NewReader(head), nil
	}
	return string(head), buffered, err
}

// readHead passes over the byte-order mark and any number of blank lines, so
// that detection sees what follows them.
func (in *input) readHead(r io.Reader) error {
	text := bufio.NewReaderSize(r, chunkSize)
	for mark := "\ufeff"; ; mark = "" {
		head, err := text.Peek(chunkSize)
		if err != nil && !errors.Is(err, io.EOF) {
			return err
		}
		in.head = string(head)
		in.whole = err != nil
		rest := strings.TrimPrefix(in.head, mark)
		var blank string
		if !in.keepBlank {
			blank = leadingBlankLines(rest)
		}
		in.line += countLines(blank)
		skipped := len(in.head) - len(rest) + len(blank)
		if in.whole {
			in.head = in.head[skipped:]
			in.Reader = strings.NewReader(in.head)
			return nil
		}
		if skipped == 0 {
			in.Reader = text
			return nil
		}
		_, _ = text.Discard(skipped) // these bytes are in its buffer
	}
}

func leadingBlankLines(text string) string {
	// A last CR may be half of a line end.
	text = strings.TrimSuffix(text, "\r")
	space := text[:len(text)-len(strings.TrimLeft(text, " \r\n"))]
	return space[:strings.LastIndexAny(space, "\r\n")+1]
}

func (in *input) unwrap(r io.Reader) error {
	head, r, err := peek(r)
	if err == nil && strings.HasPrefix(head, "\x1f\x8b") {
		if r, err = gzip.NewReader(r); err != nil {
			return gzipError(err)
		}
		head, r, err = peek(interruptible{in.ctx, gzipReader{r}})
	}
	if err != nil {
		return err
	}
	if in.workbook = strings.HasPrefix(head, "PK\x03\x04"); in.workbook {
		in.Reader = r
		return nil
	}
	if err := refuseBinary(head); err != nil {
		return err
	}
	if r, err = in.decode(head, r); err != nil {
		return err
	}
	return in.readHead(transform.NewReader(r, dosEndRemover{}))
}

func (in *input) empty() bool {
	return in.whole && (in.head == "" || !in.keepBlank && strings.TrimSpace(in.head) == "")
}

// wholeLines returns the head without a line, and so a character, that is cut in two.
func (in *input) wholeLines() string {
	if in.whole {
		return in.head
	}
	return in.head[:strings.LastIndexAny(in.head, "\r\n")+1]
}

func (in *input) canWidenHead() bool { return !in.whole && len(in.head) < maxHeadSize }

// widenHead doubles the head, given the text from its start.
func (in *input) widenHead(text io.Reader) error {
	size := 2 * len(in.head)
	head, err := io.ReadAll(io.LimitReader(text, int64(size)))
	in.head = string(head)
	in.whole = len(head) < size
	return err
}

// dosEndRemover drops the Ctrl-Z bytes with which programs from the days of DOS
// end a file, or fill its last block.
type dosEndRemover struct{ transform.NopResetter }

func (dosEndRemover) Transform(dst, src []byte, atEOF bool) (nDst, nSrc int, err error) {
	const longestFill = 512
	end := max(len(bytes.TrimRight(src, "\x1a")), len(src)-longestFill)
	n := copy(dst, src[:end])
	switch {
	case n < end:
		return n, n, transform.ErrShortDst
	case n < len(src) && !atEOF:
		return n, n, transform.ErrShortSrc
	}
	return n, len(src), nil
}

// gzipReader keeps a cut-off archive from passing for the end of the text.
type gzipReader struct{ io.Reader }

func (r gzipReader) Read(p []byte) (int, error) {
	n, err := r.Reader.Read(p)
	if err != nil && !errors.Is(err, io.EOF) {
		err = gzipError(err)
	}
	return n, err
}

func gzipError(err error) error {
	if errors.Is(err, context.Canceled) || errors.Is(err, context.DeadlineExceeded) {
		return err
	}
	return fault.Failed.Errorf("the gzip data is damaged or cut short (%v); fetch the file again", err)
}

// decode picks the encoding. What the file marks counts for more than the option.
func (in *input) decode(head string, r io.Reader) (io.Reader, error) {
	switch marked := charset.Marked(head); {
	case marked == "utf-8":
		in.encoding = ""
	case marked != "":
		in.encoding = marked
	case in.encoding == "":
		in.encoding = charset.UnmarkedUTF16(head)
	}
	if in.encoding == "" {
		return r, nil
	}
	decoded, known := charset.NewReader(r, in.encoding)
	if !known {
		return nil, fault.Invalid.Errorf("unknown encoding %q; try windows-1252, windows-1251, iso-8859-2, shift_jis, gbk, euc-kr or utf-16", in.encoding)
	}
	return decoded, nil
}

// checkEncoding refuses text that was not decoded. Code pages cannot be told
// apart with certainty, so none is guessed.
func (in *input) checkEncoding(text string, firstLine int) error {
	if utf8.ValidString(text) {
		return nil
	}
	at := 0
	for {
		r, size := utf8.DecodeRuneInString(text[at:])
		if r == utf8.RuneError && size == 1 {
			break
		}
		at += size
	}
	line := firstLine + countLines(text[:at])
	if in.encoding == "" && strings.Contains(text, "\x00") {
		return foreignFormat{name: "a binary file", advice: knownFormats}.refusal()
	}
	if in.encoding != "" {
		return badRow(line, fmt.Errorf("the text is not valid %s; name the file's encoding with --encoding", in.encoding))
	}
	return badRow(line, fmt.Errorf("byte 0x%X is not UTF-8; name the file's encoding, such as --encoding windows-1252 for one saved on Windows in Western Europe or the Americas", text[at]))
}

// chooseFormat goes by the option, then the content, then the file's name. A zip
// archive is no text, whatever they say.
func chooseFormat(options Options, in *input) string {
	switch {
	case in.workbook:
		return "xlsx"
	case options.Format != "":
		return strings.ToLower(options.Format)
	case options.Dialect == Postgres:
		return "tsv"
	}
	extension := filepath.Ext(strings.TrimSuffix(strings.ToLower(options.Name), ".gz"))
	switch {
	case extension == ".xlsx" && in.empty():
		return "xlsx"
	case extension == ".jsonl" || extension == ".ndjson":
		return "jsonl"
	case extension == ".json" || startsLikeJSON(in.head):
		return "json"
	case extension == ".tsv" || extension == ".tab":
		return "tsv"
	}
	return "csv"
}

// startsLikeJSON tells JSON from a header such as "[id],[name]".
func startsLikeJSON(head string) bool {
	if line, _ := cutFirstLine(head); strings.HasPrefix(line, "[") && json.Valid([]byte(line)) {
		return true
	}
	start := strings.Join(strings.Fields(shorten(strings.TrimSpace(head), 200)), "")
	return start == "[]" || strings.HasPrefix(start, "[{") || strings.HasPrefix(start, "[[") ||
		strings.HasPrefix(start, `{"`) || strings.HasPrefix(start, "{'") || strings.HasPrefix(start, "{}")
}

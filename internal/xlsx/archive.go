package xlsx

import (
	"archive/zip"
	"bufio"
	"bytes"
	"cmp"
	"context"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"iter"
	"path"
	"strings"

	"github.com/zdb/zdb/internal/tabular/charset"
)

// limits bound what a small file can make the reader do.
type limits struct {
	directory  int64 // bytes of the archive's list of parts
	token      int64 // bytes of one tag, or of the text between two
	attributes int   // of one tag, each of which takes ten times its text in memory
	unpacked   int64 // bytes of XML in all
	held       int64 // bytes of what stays in memory: styles and names
	shared     int64 // bytes of shared strings
	row        int64 // bytes of one row's text
	cells      int64 // bytes of all rows, since many cells can repeat one shared string

	sharedInMemory int // bytes of shared strings that stay off the disk
}

// Real sheets pack 5 to 30 times; deflate allows 1,000.
func limitsFor(size int64) limits {
	return limits{
		directory:  8 << 20,
		token:      20 << 20,
		attributes: 500_000,
		unpacked:   64<<20 + 200*size,
		held:       64 << 20,
		shared:     min(64<<20+200*size, 1<<30),
		row:        64 << 20,
		cells:      1<<30 + 1000*size,

		sharedInMemory: 64 << 20,
	}
}

const (
	maxDepth = 64
	// entryOverhead is what a kept text counts beyond its length, so that empty ones count too.
	entryOverhead = 32
)

var errTooLarge = errors.New("the workbook unpacks to more than is safe to read; save the sheet as CSV")

func damaged(format string, args ...any) error {
	return fmt.Errorf("the workbook is damaged or cut short (%w); fetch or save it again", fmt.Errorf(format, args...))
}

// spend takes n from what is left of a limit.
func spend(left *int64, n int) error {
	if *left -= int64(n); *left < 0 {
		return errTooLarge
	}
	return nil
}

// archive is the zip file that holds a workbook's parts.
type archive struct {
	ctx   context.Context
	files map[string]*zip.File // by partName
	left  limits
}

// meteredFile stops archive/zip from listing any number of parts.
type meteredFile struct {
	io.ReaderAt
	left *int64 // nil once they are listed
}

func (f *meteredFile) ReadAt(p []byte, offset int64) (int, error) {
	if f.left != nil && spend(f.left, len(p)) != nil {
		return 0, errTooLarge
	}
	return f.ReaderAt.ReadAt(p, offset)
}

func openArchive(ctx context.Context, file io.ReaderAt, size int64, bounds limits) (*archive, error) {
	a := &archive{ctx: ctx, files: map[string]*zip.File{}, left: bounds}
	metered := &meteredFile{file, &a.left.directory}
	listing, err := zip.NewReader(metered, size)
	switch metered.left = nil; {
	case errors.Is(err, errTooLarge):
		return nil, err
	case err != nil && !errors.Is(err, zip.ErrInsecurePath): // nothing is unpacked to a path
		return nil, damaged("%w", err)
	}
	for _, f := range listing.File {
		const encrypted = 1
		if f.Flags&encrypted != 0 {
			return nil, errors.New("this is a zip archive with a password; unpack it")
		}
		a.files[partName(f.Name)] = f
	}
	return a, nil
}

// partName evens out the ways in which programs spell the name of a part.
func partName(name string) string {
	return path.Join("/", strings.ToLower(strings.ReplaceAll(name, `\`, "/")))
}

// part is an XML file of the archive, read as a stream. After its first error
// it has no more elements, and close reports that error.
type part struct {
	ctx         context.Context
	file        *zip.File
	content     io.ReadCloser
	decoder     *xml.Decoder
	left        *limits
	read, mark  int64 // bytes unpacked so far, and when the last token ended
	equalsSigns int   // since mark, which bounds the attributes of a tag
	depth       int
	err         error
}

// open enters a part's root element, and returns its name.
func (a *archive) open(name string) (p *part, root string) {
	p = &part{ctx: a.ctx, file: a.files[name], left: &a.left}
	if p.file == nil {
		p.fail(damaged("it has no part %s", name))
		return p, ""
	}
	var err error
	if p.content, err = p.file.Open(); err != nil {
		p.fail(damaged("%s: %w", name, err))
		return p, ""
	}
	p.startDecoding()
	for root := range p.children() {
		return p, root.name()
	}
	return p, ""
}

// startDecoding goes by the first bytes of the part, as XML prescribes, and
// else by the encoding that the part declares.
func (p *part) startDecoding() {
	content := bufio.NewReader(p)
	head, err := content.Peek(4)
	if err != nil {
		p.failReading(err)
		return
	}
	encoding := cmp.Or(charset.Marked(string(head)), charset.UnmarkedUTF16(string(head)))
	text, _ := charset.NewReader(content, cmp.Or(encoding, "utf-8")) // these names are known
	p.decoder = xml.NewDecoder(text)
	p.decoder.CharsetReader = func(declared string, rest io.Reader) (io.Reader, error) {
		// Some programs declare UTF-16 and write UTF-8. A second declaration would
		// stack decoders without end.
		if encoding != "" || strings.HasPrefix(strings.ToLower(declared), "utf") {
			return rest, nil
		}
		encoding = declared
		decoded, known := charset.NewReader(rest, declared)
		if !known {
			return nil, errors.New("the encoding is unknown")
		}
		return decoded, nil
	}
}

func (p *part) Read(b []byte) (int, error) {
	if err := p.ctx.Err(); err != nil {
		return 0, err
	}
	if p.read-p.mark > p.left.token || p.equalsSigns > p.left.attributes {
		return 0, errTooLarge
	}
	n, err := p.content.Read(b)
	p.equalsSigns += bytes.Count(b[:n], []byte("="))
	if p.read += int64(n); spend(&p.left.unpacked, n) != nil {
		return 0, errTooLarge
	}
	return n, err
}

func (p *part) fail(err error) {
	if p.err == nil {
		p.err = err
	}
}

// hold accounts for text that stays in memory.
func (p *part) hold(text string) string {
	p.fail(spend(&p.left.held, len(text)+entryOverhead))
	return text
}

// close reads on to the checksum at the part's end.
func (p *part) close() error {
	for p.err == nil && p.depth > 0 {
		p.next()
	}
	if p.err == nil {
		if _, err := io.Copy(io.Discard, p); err != nil {
			p.failReading(err)
		}
	}
	p.abandon()
	return p.err
}

func (p *part) abandon() {
	if p.content != nil {
		_ = p.content.Close() // it was only read
	}
}

func (p *part) failReading(err error) {
	if !errors.Is(err, errTooLarge) && p.ctx.Err() == nil {
		err = damaged("%s: %w", p.file.Name, err)
	}
	p.fail(err)
}

// next returns nil after an error. Namespaces are ignored, which also makes the
// strict and the transitional form of the standard alike.
func (p *part) next() xml.Token {
	token, err := p.decoder.RawToken()
	p.mark = p.read
	p.equalsSigns = 0
	switch token.(type) {
	case xml.StartElement:
		p.depth++
	case xml.EndElement:
		p.depth--
	}
	if err == nil && (p.depth < 0 || p.depth > maxDepth) {
		err = errors.New("its elements are badly nested")
	}
	if err != nil {
		p.failReading(err)
		return nil
	}
	return token
}

type element xml.StartElement

func (e element) name() string { return e.Name.Local }

func (e element) attribute(name string) string {
	for _, a := range e.Attr {
		if a.Name.Local == name && a.Name.Space != "xmlns" {
			return a.Value
		}
	}
	return ""
}

func isTrue(text string) bool { return text == "1" || text == "true" }

// children yields the elements directly inside the one that was yielded last.
// What the caller does not read of them is skipped.
func (p *part) children() iter.Seq[element] {
	return func(yield func(element) bool) {
		for depth := p.depth; p.err == nil && p.depth >= depth; {
			if start, ok := p.next().(xml.StartElement); ok && p.depth == depth+1 && !yield(element(start)) {
				return
			}
		}
	}
}

// appendText appends the text inside the element that was yielded last.
func (p *part) appendText(dst []byte) []byte {
	for depth := p.depth; p.err == nil && p.depth >= depth; {
		if text, ok := p.next().(xml.CharData); ok {
			if dst = append(dst, text...); int64(len(dst)) > p.left.row {
				p.fail(errTooLarge)
			}
		}
	}
	return dst
}

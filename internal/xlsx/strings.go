package xlsx

import (
	"errors"
	"io"
	"strconv"
	"strings"
	"unicode/utf16"

	"github.com/zdb/zdb/internal/spill"
)

const (
	pageSize    = 32 << 10
	cachedPages = 512
)

// sharedStrings are the texts that cells refer to by number. Those that do not
// fit in memory wait in sealed temporary storage.
type sharedStrings struct {
	text *spill.Spool
	ends []uint32 // where each string ends in text, which the limits keep below 4 GiB
	// Sheets use new strings in the order of their numbers, so few reads miss.
	cache [cachedPages]page
}

type page struct {
	start int64
	text  string
}

func (s *sharedStrings) add(text string) error {
	_, err := s.text.WriteString(text)
	s.ends = append(s.ends, uint32(s.text.Size()))
	return err
}

// get returns the string of a number below len(s.ends).
func (s *sharedStrings) get(number int) (string, error) {
	var at int64
	if number > 0 {
		at = int64(s.ends[number-1])
	}
	end := int64(s.ends[number])
	var text strings.Builder
	text.Grow(int(end - at))
	for at < end {
		p, err := s.pageAt(at)
		if err != nil {
			return "", err
		}
		piece := p.text[at-p.start : min(end-p.start, pageSize)]
		text.WriteString(piece)
		at += int64(len(piece))
	}
	return text.String(), nil
}

func (s *sharedStrings) pageAt(offset int64) (page, error) {
	start := offset - offset%pageSize
	cached := &s.cache[offset/pageSize%cachedPages]
	if cached.start == start && cached.text != "" {
		return *cached, nil
	}
	buffer := make([]byte, pageSize)
	n, err := s.text.ReadAt(buffer, start)
	if err != nil && !errors.Is(err, io.EOF) { // the last page is short
		return page{}, err
	}
	*cached = page{start: start, text: string(buffer[:n])}
	return *cached, nil
}

func (w *Workbook) readSharedStrings(name string) error {
	p, _ := w.archive.open(name)
	var text []byte
	for e := range p.children() {
		if e.name() == "si" {
			text = p.appendRichText(text[:0])
			p.fail(spend(&p.left.shared, len(text)+entryOverhead))
			p.fail(w.shared.add(unescape(string(text))))
		}
	}
	return p.close()
}

// appendRichText joins the runs of a string, and leaves out its phonetic guides.
func (p *part) appendRichText(dst []byte) []byte {
	for e := range p.children() {
		switch e.name() {
		case "t":
			dst = p.appendText(dst)
		case "r":
			dst = p.appendRichText(dst)
		}
	}
	return dst
}

// unescape undoes _x000D_, which stands for a UTF-16 unit that XML cannot hold.
func unescape(text string) string {
	const size = len("_x000D_")
	unit := func(s string) (rune, bool) {
		if len(s) < size || s[:2] != "_x" || s[size-1] != '_' {
			return 0, false
		}
		n, err := strconv.ParseUint(s[2:size-1], 16, 16)
		return rune(n), err == nil
	}
	if !strings.Contains(text, "_x") {
		return text
	}
	var b strings.Builder
	for text != "" {
		r, ok := unit(text)
		used := size
		if ok && utf16.IsSurrogate(r) {
			low, _ := unit(text[size:])
			r, used = utf16.DecodeRune(r, low), 2*size
			ok = r > 0xFFFF
		}
		if ok {
			b.WriteRune(r)
			text = text[used:]
		} else {
			b.WriteByte(text[0])
			text = text[1:]
		}
	}
	return b.String()
}

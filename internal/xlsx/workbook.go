// Package xlsx reads the cells of an Office Open XML workbook (ECMA-376).
//
// It streams sheets from the archive, writes no file, and bounds what a small
// file can unpack to. It evaluates nothing: a formula is the result that was
// saved with it. Its errors are worded for the person who has the file.
package xlsx

import (
	"errors"
	"io"
	"path"
	"strconv"
	"strings"
	"unicode/utf16"
)

// Workbook is an open file. It is for one goroutine at a time.
type Workbook struct {
	// Sheets lists the sheets that can have cells, so no charts.
	Sheets []*Sheet

	archive  *archive
	shared   []string
	formats  []format // by a cell's style
	from1904 bool
	// stylesLost is set if a number with a style could be a date, for all that is known.
	stylesLost bool
	// recalculate is set by programs that write formulas but do not evaluate them.
	recalculate bool
}

// Open reads what the sheets of a workbook have in common.
func Open(file io.ReaderAt, size int64) (*Workbook, error) {
	return open(file, size, limitsFor(size))
}

func open(file io.ReaderAt, size int64, bounds limits) (*Workbook, error) {
	a, err := openArchive(file, size, bounds)
	if err != nil {
		return nil, err
	}
	name, err := a.findWorkbook()
	if err != nil {
		return nil, err
	}
	links, err := a.links(name)
	if err != nil {
		return nil, err
	}
	w := &Workbook{archive: a}
	if err := w.readSheetList(name, links); err != nil {
		return nil, err
	}
	// Some programs link to parts that they have no use for, and leave them out.
	if name, ok := links.find("sharedStrings"); ok && a.files[name] != nil {
		if err := w.readSharedStrings(name); err != nil {
			return nil, err
		}
	}
	if name, ok := links.find("styles"); ok {
		err = w.readStyles(name)
	}
	return w, err
}

var errNoWorkbook = errors.New("this is a zip archive but no xlsx workbook; unpack it, or save the sheet as xlsx or CSV")

func (a *archive) findWorkbook() (string, error) {
	if a.files["/mimetype"] != nil && a.files["/content.xml"] != nil {
		return "", errors.New("this is an OpenDocument file (.ods); save it as xlsx or CSV")
	}
	if a.files["/_rels/.rels"] == nil {
		return "", errNoWorkbook
	}
	links, err := a.links("/")
	switch name, ok := links.find("officeDocument"); {
	case err != nil:
		return "", err
	case !ok:
		return "", errNoWorkbook
	case path.Ext(name) == ".bin":
		return "", errors.New("this is a binary workbook (.xlsb); save it as xlsx or CSV")
	default:
		return name, nil
	}
}

// link leads from one part to another.
type link struct{ id, kind, target string }

type links []link

func (all links) find(kind string) (target string, ok bool) {
	for _, l := range all {
		if l.kind == kind {
			return l.target, true
		}
	}
	return "", false
}

func (a *archive) links(from string) (all links, err error) {
	folder, name := path.Split(from)
	p, _ := a.open(folder + "_rels/" + name + ".rels")
	for e := range p.children() {
		target := e.attribute("Target")
		if !strings.HasPrefix(target, "/") {
			target = folder + target
		}
		all = append(all, link{p.hold(e.attribute("Id")), path.Base(p.hold(e.attribute("Type"))), p.hold(partName(target))})
	}
	return all, p.close()
}

func (w *Workbook) readSheetList(name string, all links) error {
	worksheets := map[string]string{}
	for _, l := range all {
		if l.kind == "worksheet" {
			worksheets[l.id] = l.target
		}
	}
	p, root := w.archive.open(name)
	if root != "workbook" {
		p.fail(errNoWorkbook)
	}
	for e := range p.children() {
		switch e.name() {
		case "workbookPr":
			w.from1904 = isTrue(e.attribute("date1904"))
		case "calcPr":
			w.recalculate = isTrue(e.attribute("fullCalcOnLoad"))
		case "sheets":
			for e := range p.children() {
				if target, ok := worksheets[e.attribute("id")]; ok {
					state := e.attribute("state")
					w.Sheets = append(w.Sheets, &Sheet{
						Name: p.hold(unescape(e.attribute("name"))), Hidden: state != "" && state != "visible", book: w, partName: p.hold(target),
					})
				}
			}
		}
	}
	return p.close()
}

func (w *Workbook) readSharedStrings(name string) error {
	p, _ := w.archive.open(name)
	var text []byte
	for e := range p.children() {
		if e.name() == "si" {
			text = p.appendRichText(text[:0])
			w.shared = append(w.shared, p.hold(unescape(string(text))))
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

func (w *Workbook) readStyles(name string) error {
	if w.archive.files[name] == nil {
		w.stylesLost = true
		return nil
	}
	p, _ := w.archive.open(name)
	custom := map[string]format{}
	var ids []string
	for e := range p.children() {
		switch e.name() {
		case "numFmts":
			for e := range p.children() {
				custom[p.hold(e.attribute("numFmtId"))] = parseFormat(e.attribute("formatCode"))
			}
		case "cellXfs":
			for e := range p.children() {
				ids = append(ids, p.hold(e.attribute("numFmtId")))
			}
		}
	}
	for _, id := range ids {
		f, ok := custom[id]
		if !ok {
			f = builtInFormat(id)
		}
		w.formats = append(w.formats, f)
	}
	return p.close()
}

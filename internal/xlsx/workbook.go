// Package xlsx reads the cells of an Office Open XML workbook (ECMA-376).
//
// It streams sheets from the archive, writes no plaintext to a file, and bounds what a small
// file can unpack to. It evaluates nothing: a formula is the result that was
// saved with it. Its errors are worded for the person who has the file.
package xlsx

import (
	"context"
	"errors"
	"io"
	"path"
	"strings"

	"github.com/zdb/zdb/internal/spill"
)

// Workbook is an open file. It is for one goroutine at a time.
type Workbook struct {
	// Sheets lists the sheets that can have cells, so no charts.
	Sheets []*Sheet

	archive  *archive
	shared   sharedStrings
	formats  []format // by a cell's style
	from1904 bool
	// stylesLost is set if a number with a style could be a date, for all that is known.
	stylesLost bool
	// recalculate is set by programs that write formulas but do not evaluate them.
	recalculate bool
}

// Open reads what the sheets of a workbook have in common. The caller must close it.
// All reading, that of its sheets too, stops when ctx ends.
func Open(ctx context.Context, file io.ReaderAt, size int64) (*Workbook, error) {
	return open(ctx, file, size, limitsFor(size))
}

func open(ctx context.Context, file io.ReaderAt, size int64, bounds limits) (*Workbook, error) {
	a, err := openArchive(ctx, file, size, bounds)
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
	w.shared.text = spill.NewSpool(bounds.sharedInMemory)
	if err := w.readCommonParts(name, links); err != nil {
		return nil, errors.Join(err, w.Close())
	}
	return w, nil
}

func (w *Workbook) readCommonParts(name string, all links) error {
	if err := w.readSheetList(name, all); err != nil {
		return err
	}
	// Some programs link to parts that they have no use for, and leave them out.
	if name, ok := all.find("sharedStrings"); ok && w.archive.files[name] != nil {
		if err := w.readSharedStrings(name); err != nil {
			return err
		}
	}
	if name, ok := all.find("styles"); ok {
		return w.readStyles(name)
	}
	return nil
}

// Close frees the workbook's temporary storage.
func (w *Workbook) Close() error { return w.shared.text.Close() }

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

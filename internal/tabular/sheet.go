package tabular

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/spill"
	"github.com/zdb/zdb/internal/xlsx"
)

const (
	// maxWorkbookSize bounds the temporary storage that gzip can be made to fill.
	maxWorkbookSize = 2 << 30
	// maxRemarks is how many rows a sheet of one column may have and still pass
	// for remarks on the table in another.
	maxRemarks = 10
)

// openWorkbook unpacks one sheet into a spool, which the table then reads twice.
func (r *Reader) openWorkbook() error {
	if r.input.empty() {
		return fault.Failed.Errorf("the file is empty; fetch or save the workbook again")
	}
	if !r.input.workbook {
		return fault.Failed.Errorf("this is no xlsx workbook; leave --input-format out")
	}
	// A zip archive is read from its end, which a pipe does not allow.
	archive := spill.NewSpool(spoolMemory)
	defer func() { _ = archive.Close() }() // it only frees a temporary file
	if _, err := io.Copy(archive, io.LimitReader(r.input, maxWorkbookSize+1)); err != nil {
		return err
	}
	if archive.Size() > maxWorkbookSize {
		return fault.Failed.Errorf("the workbook is larger than %d GiB; save the sheet as CSV", maxWorkbookSize>>30)
	}
	file := &workbookFile{Spool: archive}
	rows := &sheetSpool{Spool: spill.NewSpool(spoolMemory)}
	r.cleanup = rows.Close
	sheet, err := r.unpackSheet(file, rows)
	if file.err != nil {
		return file.err
	}
	if err != nil {
		return err
	}
	l, err := r.findSheetLayout(sheet, rows)
	if err != nil {
		return err
	}
	if merged := sheet.LowestMerge; merged.LastRow >= l.firstLine {
		r.notef("merged cells, such as %s, have their value in the first cell only", merged.Name)
	}
	if rows.hidden > 0 {
		r.notef("rows that are hidden or filtered out are read like the others (%d of them)", rows.hidden)
	}
	if sheet.Stale {
		r.notef("the workbook asks to be recalculated, so its formulas' results may be placeholders; to be sure, save it from a spreadsheet")
	}
	return r.openTable(l, rows.source(), func(*chunk) error { return nil }, rows.source)
}

// workbookFile keeps a failed disk from passing for damage.
type workbookFile struct {
	*spill.Spool
	err error
}

func (f *workbookFile) ReadAt(p []byte, offset int64) (n int, err error) {
	n, err = f.Spool.ReadAt(p, offset)
	if err != nil && 0 <= offset && offset+int64(len(p)) <= f.Size() {
		f.err = err
	}
	return n, err
}

func (r *Reader) unpackSheet(file *workbookFile, rows *sheetSpool) (*xlsx.Sheet, error) {
	book, err := xlsx.Open(r.input.ctx, file, file.Size())
	if err != nil {
		return nil, err
	}
	defer func() { _ = book.Close() }() // it only frees a temporary file
	sheet, err := r.chooseSheet(book.Sheets)
	if err != nil {
		return nil, err
	}
	for row, err := range sheet.Rows() {
		if err != nil {
			return nil, err
		}
		if rows.add(row); len(rows.frame) < chunkSize {
			continue
		}
		if err := rows.flush(); err != nil {
			return nil, err
		}
		if r.options.Progress != nil {
			r.options.Progress(int64(sheet.Progress * float64(r.input.bytesRead.Load())))
		}
	}
	return sheet, rows.flush()
}

// chooseSheet takes the sheet that the user named, or else the only visible one
// that holds a table.
func (r *Reader) chooseSheet(sheets []*xlsx.Sheet) (*xlsx.Sheet, error) {
	if wanted := r.options.Sheet; wanted != "" {
		var names []string
		for _, sheet := range sheets {
			names = append(names, sheet.Name)
		}
		name, ok := matchName(names, wanted)
		if !ok {
			return nil, fault.Invalid.Errorf("the workbook has no sheet %q; its sheets are %s", wanted, listSheets(sheets))
		}
		return sheets[slices.Index(names, name)], nil
	}
	if len(sheets) == 1 {
		return sheets[0], nil
	}
	var filled, tables []*xlsx.Sheet
	for _, sheet := range sheets {
		empty, isTable, err := glanceAt(sheet)
		if err != nil {
			return nil, err
		}
		if !empty {
			filled = append(filled, sheet)
		}
		if isTable && !sheet.Hidden {
			tables = append(tables, sheet)
		}
	}
	switch {
	case len(filled) == 0:
		return nil, fault.Failed.Errorf("the workbook is empty")
	case len(filled) == 1:
		return filled[0], nil
	case len(tables) != 1:
		return nil, fault.Failed.Errorf("the workbook has the sheets %s; choose one with --sheet", listSheets(filled))
	}
	others := slices.DeleteFunc(filled, func(s *xlsx.Sheet) bool { return s == tables[0] })
	r.notef("the sheet %q was read, and not %s; --sheet chooses another", tables[0].Name, listSheets(others))
	return tables[0], nil
}

func glanceAt(sheet *xlsx.Sheet) (empty, isTable bool, err error) {
	rows := 0
	for row, err := range sheet.Rows() {
		if err != nil {
			return false, false, err
		}
		first := slices.IndexFunc(row.Cells, func(c xlsx.Cell) bool { return c.Text != "" })
		if rows++; rows > maxRemarks || first < len(row.Cells)-1 {
			return false, true, nil
		}
	}
	return rows == 0, false, nil
}

func listSheets(sheets []*xlsx.Sheet) string {
	names := make([]string, len(sheets))
	for i, sheet := range sheets {
		if names[i] = strconv.Quote(sheet.Name); sheet.Hidden {
			names[i] += " (hidden)"
		}
	}
	return shorten(strings.Join(names, ", "), 400)
}

func (r *Reader) findSheetLayout(sheet *xlsx.Sheet, spool *sheetSpool) (layout, error) {
	l := layout{sheet: true, firstLine: r.options.HeaderLine}
	var rows []record
	read := spool.source()
	for size, cells := 0, 0; len(rows) < searchRows && size < maxHeadSize && cells < searchCells; {
		var c chunk
		err := read(&c)
		if errors.Is(err, io.EOF) {
			break
		}
		if err := cmp.Or(err, r.input.ctx.Err()); err != nil {
			return l, err
		}
		if data := l.dataRows(c.records); len(data) > 0 {
			rows = append(rows, data...)
			size += len(c.text)
			cells += len(c.cells)
		}
	}
	switch {
	case len(rows) == 0 && l.firstLine > 1:
		return l, fault.Failed.Errorf("the sheet %q has nothing from line %d on; check --header-line", sheet.Name, l.firstLine)
	case len(rows) == 0:
		return l, fault.Failed.Errorf("the sheet %q is empty", sheet.Name)
	}
	rows, err := r.findHeader(&l, rows)
	if err != nil {
		return l, err
	}
	header := rows[0]
	header.cells = slices.Concat(header.cells, make([]cell, spool.width-len(header.cells)))
	return l, r.nameColumns(&l, header)
}

// checkCells refuses a sheet's row if a cell has no value to give.
func (t *table) checkCells(row record) error {
	for i, c := range row.cells {
		switch {
		case c.kind == xlsx.Uncalculated:
			return fmt.Errorf("cell %s is a formula that was saved without its result; open the workbook in a spreadsheet and save it",
				xlsx.CellName(i, row.line))
		case c.kind == xlsx.Error && t.surveys[i].forced != Text && !slices.Contains(t.options.Null, c.text):
			return fmt.Errorf("cell %s holds the error %s; pass --null %[2]q to take it as empty, or --type %q to keep it",
				xlsx.CellName(i, row.line), shorten(c.text, 40), t.names[i]+"=text")
		}
	}
	return nil
}

// sheetSpool holds a sheet's rows in a form that is far quicker to read than XML.
// It is a run of frames, each its size and whole rows. A row is its number, its
// count of cells, and each cell's kind, size and text. Numbers are uvarints, but
// for the four bytes of a frame's size.
type sheetSpool struct {
	*spill.Spool
	frame         []byte
	width, hidden int
}

func (s *sheetSpool) add(row xlsx.Row) {
	if s.width = max(s.width, len(row.Cells)); row.Hidden {
		s.hidden++
	}
	s.frame = binary.AppendUvarint(binary.AppendUvarint(s.frame, uint64(row.Number)), uint64(len(row.Cells)))
	for _, c := range row.Cells {
		s.frame = append(binary.AppendUvarint(append(s.frame, byte(c.Kind)), uint64(len(c.Text))), c.Text...)
	}
}

func (s *sheetSpool) flush() error {
	if len(s.frame) == 0 {
		return nil
	}
	_, err := s.Write(binary.BigEndian.AppendUint32(nil, uint32(len(s.frame))))
	if err == nil {
		_, err = s.Write(s.frame)
	}
	s.frame = s.frame[:0]
	return err
}

func (s *sheetSpool) source() source {
	frames := s.Reader()
	var frame []byte
	return func(c *chunk) error {
		var size uint32
		if err := binary.Read(frames, binary.BigEndian, &size); err != nil {
			return err
		}
		frame = slices.Grow(frame[:0], int(size))[:size]
		if _, err := io.ReadFull(frames, frame); err != nil {
			return err
		}
		c.reset()
		c.text = string(frame)
		at := 0
		next := func() int {
			n, size := binary.Uvarint(frame[at:])
			at += size
			return int(n)
		}
		for at < len(frame) {
			line, first := next(), len(c.cells)
			for range next() {
				kind, size := xlsx.Kind(next()), next()
				c.cells, at = append(c.cells, cell{text: c.text[at : at+size], kind: kind}), at+size
			}
			c.records = append(c.records, record{line: line, lastLine: line, cells: c.cells[first:]})
		}
		return nil
	}
}

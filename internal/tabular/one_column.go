package tabular

import (
	"regexp"
	"slices"
	"strings"

	"github.com/zdb/zdb/internal/fault"
)

// Any text passes for a table of one column, so such a table is looked at twice.

// refuseSpaced refuses lines whose columns have only spaces between them.
func refuseSpaced(rows []record) error {
	if len(rows) < 2 || !isMost(countRows(rows, func(row record) bool { return len(row.cells) <= 1 }), len(rows)) {
		return nil
	}
	if isAligned(rows) {
		return fault.Failed.Errorf("the columns are aligned with spaces, and have no delimiter; save the table with commas or tabs%s", asLines)
	}
	if countSpacedColumns(rows) > 2 {
		return fault.Failed.Errorf(`the cells seem to have spaces between them; pass --delimiter " "%s`, asLines)
	}
	return nil
}

// isAligned reports whether lines are padded with spaces, and have one in the same place.
func isAligned(rows []record) bool {
	var spaces [200]int // by place, in how many lines
	padded := 0
	for _, row := range rows {
		line := strings.TrimRight(shorten(row.text, len(spaces)-1), " ")
		indent := len(line) - len(strings.TrimLeft(line, " "))
		if strings.Contains(line[indent:], "  ") {
			padded++
		}
		for place, r := range []rune(line) {
			if r == ' ' && place > indent {
				spaces[place]++
			}
		}
	}
	return 2*padded >= len(rows) && isMost(slices.Max(spaces[:]), len(rows))
}

// countSpacedColumns returns how many columns the lines have if spaces part the
// cells, provided that this gives names over numbers or the like.
func countSpacedColumns(rows []record) int {
	const longestLine = 1000
	var split []record
	for _, row := range blockAt(rows) {
		var cells []cell
		for text := range strings.FieldsSeq(shorten(row.text, longestLine)) {
			cells = append(cells, cell{text: text})
		}
		if looksTyped(trimSpace(row.text)) || len(split) > 0 && len(cells) != len(split[0].cells) {
			return 0
		}
		split = append(split, record{cells: cells})
	}
	if compareFirst(split).names == 0 {
		return 0
	}
	return len(split[0].cells)
}

var plainName = regexp.MustCompile(`^[\pL\pM_][\pL\pM\pN_.-]*( [\pL\pM\pN_.()-]+){0,2}$`)

// doubtOneColumn notes a table of one column that may be other text.
func (r *Reader) doubtOneColumn(l *layout, rows []record) {
	name := rows[0].trimmed(0)
	if !l.headerless && !looksTyped(name) && (!plainName.MatchString(shorten(name, 100)) || countSpacedColumns(rows) > 1) {
		r.notef("no delimiter was found, so each line gives one field, called %q; --delimiter names one, and --header-line a later header", shorten(name, 40))
	}
}

// delimitedRun follows a table of one column for lines that would make a wider
// table, as they do below more remarks than detection sees.
type delimitedRun struct {
	firstLine, lines int
}

func (d *delimitedRun) add(row record) {
	if row.cells[0].quoted || !strings.ContainsAny(row.text, ";|\t") {
		*d = delimitedRun{}
		return
	}
	if d.lines == 0 {
		d.firstLine = row.line
	}
	d.lines++
}

func (d *delimitedRun) note(r *Reader) {
	if d.lines > 2 {
		r.notef("the table has one column, but all lines from %d on have a delimiter; if that is the header, pass --header-line %[1]d", d.firstLine)
	}
}

package tabular

import (
	"context"
	"fmt"
	"strconv"
	"strings"

	"github.com/zdb/zdb/internal/value"
	"github.com/zdb/zdb/internal/xlsx"
)

// readings is a set of ways to read a cell that lose nothing.
type readings uint16

const (
	pointInt readings = 1 << iota // 1234 or 1,234
	pointFloat
	commaInt // 1234 or 1.234
	commaFloat
	dayFirst
	monthFirst
	boolean

	pointNumber = pointInt | pointFloat
	commaNumber = commaInt | commaFloat
	anyDate     = dayFirst | monthFirst
	anyReading  = pointNumber | commaNumber | anyDate | boolean
)

// surveyCells is how many cells of a text column are looked at, to tell
// whether it is mostly numbers or dates.
const surveyCells = 200

// example is a cell that a message can point to.
type example struct {
	line int
	text string
}

func (e *example) set(line int, text string) {
	if e.line == 0 {
		*e = example{line, strings.Clone(shorten(text, 40))}
	}
}

// survey gathers what all the cells of a column have in common.
type survey struct {
	possible readings
	// forced is the type that the user chose. Cells that do not fit it are bad
	// rows, and have no say in how the others are spelled.
	forced       Type
	cells, typed int
	addresses    int // cells that are like 192.168.100.200, which is also a number with thousands

	// exported is as for the layout, and exact holds while no cell is bare text.
	exported, exact bool
	kinds           kinds
	// textOnly holds while a sheet's column has no cell that is a number or a boolean.
	textOnly bool
	// A sheet's text can tell 1.10 from 1.1, which a number cannot.
	sheet       bool
	numberCells int
	zeroEnded   example // the first text cell whose fraction ends in a zero

	misfit    example // the first cell that is no number or date, or that left no reading
	marked    example // the first number with a point or a comma
	unclear   example // the first date that depends on the order of day and month
	respelled example // the first cell that is read only because the type was forced
	zoneless  bool
	objectIDs bool
	// copyText is as for the syntax. Such text has its own spellings of bytes and booleans.
	copyText bool
	byteas   int
	// Spellings of booleans.
	capitals, sawTrue, sawFalse bool
}

func (s *survey) add(ctx context.Context, line int, c cell) {
	if s.cells++; s.exact {
		v, ok := exportedValue(ctx, c)
		s.exact = ok
		s.kinds.add(v.Kind())
	}
	if s.copyText && isBytea(c.text) {
		s.byteas++
	}
	if c.objectID {
		s.objectIDs = true
		s.possible = 0
		return
	}
	if s.possible == 0 && s.cells > surveyCells {
		return
	}
	wanted := s.possible
	if s.cells <= surveyCells {
		wanted = anyReading
	}
	var found readings
	switch text := trimSpace(c.text); {
	case text == "":
	case s.exported && (c.quoted || text != c.text) && s.forced == "":
	case c.kind == xlsx.Number && s.forced != Time:
		s.textOnly = false
		s.numberCells++
		found = s.number(text, '.', pointInt|commaInt, pointFloat|commaFloat)
	case s.forced != "":
		found = s.classifyForced(line, text)
	case s.copyText && (c.text == "t" || c.text == "f"):
		found = boolean
	case s.copyText && strings.Contains(text, ","): // which PostgreSQL puts in no number
	default:
		s.textOnly = s.textOnly && c.kind != xlsx.Bool
		found = s.classify(line, text, wanted)
		if s.sheet && found&(pointFloat|commaFloat) != 0 && found&(pointInt|commaInt) == 0 && strings.HasSuffix(text, "0") {
			s.zeroEnded.set(line, text)
		}
	}
	if found == 0 && s.forced != "" {
		return
	}
	if found&^boolean != 0 || found == boolean && s.sawTrue && s.sawFalse || s.cells <= surveyCells && isNearlyTyped(trimSpace(c.text)) {
		s.typed++
	}
	if s.possible &= found; s.possible == 0 {
		s.misfit.set(line, c.text)
	}
}

// isNearlyTyped reports whether text is a percentage, or a number or a date that
// is read only on request.
func isNearlyTyped(text string) bool {
	bare, percent := strings.CutSuffix(text, "%")
	_, ok := typeIfNamed(text)
	return ok || percent && looksTyped(trimSpace(bare))
}

func (s *survey) classifyForced(line int, text string) readings {
	var wanted readings
	switch s.forced {
	case Int, Float:
		wanted = pointNumber | commaNumber
	case Time:
		wanted = anyDate
	default:
		return 0
	}
	found := s.classify(line, text, wanted) & wanted
	if found == 0 {
		if found = s.classify(line, respell(text, s.forced), wanted) & wanted; found != 0 {
			s.respelled.set(line, text)
		}
	}
	return found
}

func (s *survey) classify(line int, text string, wanted readings) (found readings) {
	if len(text) <= exactDigits && countDigits(text) == len(text) && (text[0] != '0' || len(text) == 1) {
		return pointNumber | commaNumber
	}
	if wanted&pointNumber != 0 {
		found |= s.number(text, '.', pointInt, pointFloat)
	}
	if wanted&commaNumber != 0 {
		found |= s.number(text, ',', commaInt, commaFloat)
	}
	if found != 0 {
		if s.marked.line == 0 && strings.ContainsAny(text, ".,") {
			s.marked.set(line, text)
		}
		if found == commaNumber && isAddress(text) {
			s.addresses++
		}
		return found
	}
	if isTrue := strings.EqualFold(text, "true"); isTrue || strings.EqualFold(text, "false") {
		s.sawTrue, s.sawFalse = s.sawTrue || isTrue, s.sawFalse || !isTrue
		s.capitals = s.capitals || text != "true" && text != "false"
		return boolean
	}
	if wanted&anyDate == 0 {
		return 0
	}
	return s.date(line, text)
}

func (s *survey) allAddresses() bool { return s.addresses == s.cells }

// isAddress reports whether text is an IPv4 address, perhaps filled with zeros.
// A round amount such as 10.200.000.000 is none.
func isAddress(text string) bool {
	if strings.Count(text, ".") != 3 || strings.HasSuffix(text, ".000") {
		return false
	}
	for group := range strings.SplitSeq(text, ".") {
		if _, err := strconv.ParseUint(group, 10, 8); err != nil {
			return false
		}
	}
	return true
}

func (s *survey) number(text string, mark byte, asInt, asFloat readings) (found readings) {
	n, ok := readNumeral(text, mark)
	switch {
	case ok && s.forced != "":
		return asInt | asFloat
	case !ok || n.code:
		return 0
	}
	if n.fitsInt() {
		found |= asInt
	}
	if n.fitsFloat() {
		found |= asFloat
	}
	return found
}

func (s *survey) date(line int, text string) (found readings) {
	first, zoneless, ok := readTime(text, DayFirst)
	if ok {
		if found, s.zoneless = dayFirst, s.zoneless || zoneless; countDigits(text) == 4 {
			return anyDate
		}
	}
	if second, zoneless, ok := readTime(text, MonthFirst); ok {
		if found != 0 && !value.Identical(first, second) {
			s.unclear.set(line, text)
		}
		found, s.zoneless = found|monthFirst, s.zoneless || zoneless
	}
	return found
}

// convention is what a file shows of its decimal mark.
type convention struct {
	chosen       byte // by the user
	semicolons   bool // as spreadsheets write where the comma is the decimal mark
	point, comma bool // some column has fractions that can be read in only that way
	pointGroups  bool // some column has points that can only separate thousands
}

func (c *convention) learn(s *survey) {
	numbers := s.possible & (pointNumber | commaNumber)
	c.point = c.point || numbers == pointFloat
	c.comma = c.comma || numbers == commaFloat
	c.pointGroups = c.pointGroups || numbers == commaNumber && !s.allAddresses()
}

// choose settles a column's type and spelling.
func (s *survey) choose(name string, file convention, order DateOrder) (cellReader, error) {
	c := cellReader{Column: Column{Name: name, Type: s.forced}, mark: file.chosen, order: order}
	if c.mark == 0 {
		c.mark = '.'
	}
	wants := func(types ...Type) bool {
		return s.forced == "" || s.forced == types[0] || s.forced == types[len(types)-1]
	}
	var err error
	switch {
	case s.cells == 0:
	case s.byteas == s.cells && s.forced == "":
		c.Type = Bytes
	case s.objectIDs:
		c.Why = "ObjectId(...) is read as its digits; --dialect plain keeps it whole"
	case s.exact && s.forced == "" && file.chosen == 0:
		c.Type, c.exact = s.kinds.columnType(), true
	case s.textOnly && s.forced == "" && s.possible&^anyDate != 0 && (file.chosen == 0 || s.marked.line == 0):
		c.Why = fmt.Sprintf("the sheet has its cells as text; to convert them, pass --type %q", name+"="+string(s.narrowest()))
	case s.allAddresses() && s.forced == "":
	case s.losesZeros() && file.chosen == 0 && 2*s.numberCells <= s.cells:
		c.Why = fmt.Sprintf("line %d holds %q as text; to convert it, pass --type %q", s.zeroEnded.line, s.zeroEnded.text, name+"=float")
	case s.possible&(pointNumber|commaNumber) != 0 && wants(Int, Float):
		err = s.chooseNumber(&c, file)
	case s.possible&anyDate != 0 && wants(Time):
		err = s.chooseDate(&c)
	case s.forced != "":
	case s.possible&boolean != 0 && (!s.capitals || s.sawTrue && s.sawFalse): // TRUE alone may be a surname
		c.Type = Bool
	case s.possible == 0 && 2*s.typed >= min(s.cells, surveyCells):
		c.Why = explainText(name, s.misfit)
	}
	if s.forced != "" {
		c.Type = s.forced
	} else if c.Type == "" {
		c.Type = Text
	}
	if s.respelled.line == 0 {
		return c, err
	}
	if v, err := c.read(cell{text: s.respelled.text}); err == nil {
		c.Why = fmt.Sprintf("%q is read as %s", s.respelled.text, plainText(v))
	}
	return c, err
}

// losesZeros reports whether a sheet's column could be numbers, at the cost of how its text is spelled.
func (s *survey) losesZeros() bool {
	return s.zeroEnded.line != 0 && s.possible&(pointNumber|commaNumber) != 0
}

// narrowest names the type of a column of numbers or booleans.
func (s *survey) narrowest() Type {
	switch {
	case s.possible&boolean != 0:
		return Bool
	case s.possible&(pointInt|commaInt) != 0 && s.marked.line == 0:
		return Int
	}
	return Float
}

func (s *survey) chooseNumber(c *cellReader, file convention) error {
	point, comma := s.possible&pointNumber != 0, s.possible&commaNumber != 0
	asPoint := !strings.Contains(s.marked.text, ",") // it reads as a program would write it
	switch {
	case file.chosen != 0 || s.marked.line == 0 || !comma:
	case !point:
		// Elsewhere 1,2 is as likely a list, and 123.456.789 a code.
		if !file.semicolons || !file.comma {
			if s.forced == "" {
				c.Why = fmt.Sprintf("line %d holds %q; if that is a number, pass --decimal ,", s.marked.line, s.marked.text)
				return nil
			}
		}
		c.mark = ','
	case !file.comma && file.point:
	case !file.comma && asPoint && !file.semicolons && !file.pointGroups:
		c.Why = fmt.Sprintf("%q is read as a fraction; if its point separates thousands, pass --decimal ,", s.marked.text)
	case !file.point && file.comma && file.semicolons:
		c.mark = ','
	default:
		return badRow(s.marked.line, fmt.Errorf("in column %q, %q may have a decimal mark or a thousands separator; pass --decimal . or --decimal , or --type %q to keep it as it is",
			c.Name, s.marked.text, c.Name+"=text"))
	}
	asInt, asFloat := pointInt, pointFloat
	if c.mark == ',' {
		asInt, asFloat = commaInt, commaFloat
	}
	switch {
	case s.possible&asInt != 0:
		c.Type = Int
	case s.possible&asFloat != 0:
		c.Type = Float
	default:
		c.Why = fmt.Sprintf("its numbers do not have %q as their decimal mark", string(c.mark))
		return nil
	}
	if v, err := c.read(cell{text: s.marked.text}); err == nil && (c.mark == ',' || !asPoint) {
		c.Why = fmt.Sprintf("%q is read as %s", s.marked.text, v)
	}
	return nil
}

func (s *survey) chooseDate(c *cellReader) error {
	c.Type = Time
	var why []string
	switch possible := s.possible & anyDate; {
	case c.order != 0:
	case possible == dayFirst:
		c.order, why = DayFirst, append(why, "day first")
	case possible == monthFirst:
		c.order, why = MonthFirst, append(why, "month first")
	case s.unclear.line != 0:
		return badRow(s.unclear.line, c.unclearDate(s.unclear.text))
	default:
		c.order = DayFirst // both orders agree
	}
	if s.zoneless {
		why = append(why, "in UTC where no offset is given")
	}
	c.Why = strings.Join(why, ", ")
	return nil
}

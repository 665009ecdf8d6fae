package tabular

import (
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/value"
)

// jsonRecord is the text of one document, or the error that ends the file.
type jsonRecord struct {
	line int
	text string
	err  error
}

// recordCutter finds the documents in JSON: one a line, the members of an array,
// objects that follow each other as jq prints them, or the members of the arrays
// at a path.
type recordCutter struct {
	jsonScanner
	head  string
	lines bool
	path  value.Path // empty unless the user gave one
	yield func(jsonRecord) bool

	found   bool // some array lay at path
	lacking int  // how many objects on the way did not have the path's next name
}

var errStopped = errors.New("no more records are wanted")

// all is an iterator over the records.
func (c *recordCutter) all(yield func(jsonRecord) bool) {
	c.yield = yield
	err := c.cutFile()
	if errors.Is(err, errLongRow) {
		err = badRow(c.line, c.explainLongRow())
	}
	if err != nil && !errors.Is(err, errStopped) {
		yield(jsonRecord{err: err})
	}
}

func (c *recordCutter) cutFile() error {
	for {
		first, err := c.peek()
		switch {
		case errors.Is(err, io.EOF):
			return c.checkFound()
		case err != nil:
		case !c.path.IsZero() && first != '{' && first != '[':
			err = c.expected("an object")
		case !c.path.IsZero():
			err = c.descend(c.path.Steps, first, 0)
		case c.lines:
			err = c.emit(c.cutLine)
		case first == '[':
			err = c.cutArray()
		default:
			err = c.emit(c.cutValue)
		}
		if err != nil {
			return err
		}
	}
}

func (c *recordCutter) emit(cut func() (string, error)) error {
	line := c.line
	text, err := cut()
	if err != nil {
		return err
	}
	if !c.yield(jsonRecord{line: line, text: text}) {
		return errStopped
	}
	return nil
}

func (c *recordCutter) cutArray() error {
	return c.eachMember(func(byte) error { return c.emit(c.cutValue) })
}

// descend consumes a value, and cuts the records that lie at the rest of the path
// in it. As in a query, a path goes through arrays.
func (c *recordCutter) descend(rest []value.Step, first byte, depth int) error {
	switch {
	case depth > value.MaxDepth:
		return badRow(c.line, fmt.Errorf("arrays and objects nest more than %d deep", value.MaxDepth))
	case len(rest) == 0 && first == '[':
		c.found = true
		return c.cutArray()
	case len(rest) == 0 && first != 'n': // null stands for no records
		return badRow(c.line, fmt.Errorf("--records needs an array, but %s holds %q%s", c.path, shorten(c.text, 20), c.suggestion()))
	case first == '[':
		return c.eachMember(func(first byte) error { return c.descend(rest, first, depth+1) })
	case first == '{':
		return c.descendObject(rest, depth)
	}
	return c.skipValue()
}

func (c *recordCutter) descendObject(rest []value.Step, depth int) error {
	present := false
	err := c.eachField(func(name string, first byte) error {
		if name != rest[0].Name {
			return c.skipValue()
		}
		present = true
		return c.descendMember(rest[0].Positions, rest[1:], first, depth+1)
	})
	if !present {
		c.lacking++
	}
	return err
}

// descendMember is descend for the member of a value that some subscripts pick.
func (c *recordCutter) descendMember(positions []int, rest []value.Step, first byte, depth int) error {
	if len(positions) == 0 || depth > value.MaxDepth {
		return c.descend(rest, first, depth)
	}
	if first != '[' {
		return c.skipValue()
	}
	place := -1
	return c.eachMember(func(first byte) error {
		place++
		if place != positions[0] {
			return c.skipValue()
		}
		return c.descendMember(positions[1:], rest, first, depth+1)
	})
}

func (c *recordCutter) checkFound() error {
	if c.path.IsZero() || c.found {
		return nil
	}
	return fault.Invalid.Errorf("the file has no array at %s%s", c.path, c.suggestion())
}

// suggestion tells of the records in the head of the file, as the end of a message.
func (c *recordCutter) suggestion() string {
	if strings.HasPrefix(strings.TrimSpace(c.head), "[") {
		return "; the file is an array, whose members are imported if --records is left out"
	}
	if lists := findLists(c.ctx, c.head); len(lists) > 0 {
		return "; " + lists.advice(value.Path{})
	}
	return ""
}

func (c *recordCutter) explainLongRow() error {
	tooLong := fmt.Errorf("%w, and a document's limit is 16 MiB", errLongRow)
	if wrapped := c.explainWrapped(tooLong, c.text); wrapped != nil {
		return wrapped
	}
	return fmt.Errorf("%w; split it, or look for a bracket or a quote that is never closed", tooLong)
}

// explainWrapped returns a better error for a row that is too large because it
// wraps the records, or nil.
func (c *recordCutter) explainWrapped(tooLarge error, text string) error {
	lists := findLists(c.ctx, text)
	if len(lists) == 0 || lists[0].size < len(text)/4 {
		return nil
	}
	return fmt.Errorf("%w: one object wraps the records; %s", tooLarge, lists.advice(c.path))
}

// isJSONLines reports whether each line stands alone, so that a bad one does
// not take those after it along.
func isJSONLines(head, format string) bool {
	head = strings.TrimLeft(head, jsonSpace)
	if strings.HasPrefix(head, "[") {
		return false
	}
	if !strings.ContainsAny(head, "\r\n") {
		return format == "jsonl"
	}
	first, rest := cutFirstLine(head)
	end := endOfValue(first)
	if end == len(first) {
		return true
	}
	second, rest := cutFirstLine(rest)
	// An object may go on with a record a line, but then commas part the records.
	standsAlone := endOfValue(second) == len(second) && (rest == "" || rest[0] == '{')
	if end < 0 && strings.ContainsAny(first[len(first)-1:], "{[,:") && !standsAlone {
		return false
	}
	return strings.HasPrefix(second, "{") || format == "jsonl" && first != "{"
}

// cutFirstLine drops the space around the first line.
func cutFirstLine(text string) (line, rest string) {
	end := endOfLine(text)
	return strings.Trim(text[:end], jsonSpace), strings.TrimLeft(text[end:], jsonSpace)
}

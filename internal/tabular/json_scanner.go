package tabular

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/zdb/zdb/internal/value"
)

const jsonSpace = " \t\r\n"

// jsonScanner walks JSON text, and cuts values from it without parsing them.
// It holds no more of the text than the value that it is asked to cut.
type jsonScanner struct {
	window
	ctx     context.Context
	afterCR bool // the last byte consumed may be half of a line end
}

func (s *jsonScanner) consume(n int) string {
	if n == 0 {
		return ""
	}
	text := s.text[:n]
	s.text = s.text[n:]
	s.line += countLines(text)
	if s.afterCR && text[0] == '\n' {
		s.line--
	}
	s.afterCR = text[n-1] == '\r'
	return text
}

// peek passes over space, and returns the next byte or io.EOF.
func (s *jsonScanner) peek() (byte, error) {
	if err := s.ctx.Err(); err != nil {
		return 0, err
	}
	for {
		if s.text != "" && s.text[0] <= ' ' {
			s.consume(len(s.text) - len(strings.TrimLeft(s.text, jsonSpace)))
		}
		switch {
		case s.text != "":
			return s.text[0], nil
		case s.final:
			return 0, io.EOF
		}
		if err := s.extend(); err != nil {
			return 0, err
		}
	}
}

// peekInside is peek where the file must not end.
func (s *jsonScanner) peekInside(what string) (byte, error) {
	c, err := s.peek()
	if errors.Is(err, io.EOF) {
		return 0, badRow(s.line, fmt.Errorf("the %s is never closed; the file may be cut short", what))
	}
	return c, err
}

func (s *jsonScanner) expected(what string) error {
	return badRow(s.line, fmt.Errorf("expected %s, found %q", what, shorten(s.text, 20)))
}

// cut consumes text up to where find, which is given each byte once, finds the
// end. After errLongRow the window holds the start of the row.
func (s *jsonScanner) cut(find func(text string) int) (string, error) {
	for scanned := 0; ; {
		if end := find(s.text[scanned:]); end >= 0 {
			return s.consume(scanned + end), nil
		}
		scanned = len(s.text)
		if s.final {
			return s.consume(scanned), nil
		}
		if err := s.extend(); err != nil {
			return "", err
		}
	}
}

func (s *jsonScanner) cutValue() (string, error) {
	var end valueEnd
	return s.cut(end.find)
}

func (s *jsonScanner) cutLine() (string, error) {
	return s.cut(func(text string) int { return strings.IndexAny(text, "\r\n") })
}

// skipValue passes over a value of any length.
func (s *jsonScanner) skipValue() error {
	var end valueEnd
	for {
		if n := end.find(s.text); n >= 0 {
			s.consume(n)
			return nil
		}
		s.consume(len(s.text))
		if s.final {
			return nil // whatever encloses the value is never closed
		}
		if err := s.extend(); err != nil {
			return err
		}
	}
}

// eachMember consumes the array or object that comes next. visit is told the
// first byte of each member, and must consume the member.
func (s *jsonScanner) eachMember(visit func(first byte) error) error {
	what, closer := "array", byte(']')
	opener := s.consume(1)
	if opener == "{" {
		what, closer = "object", '}'
	}
	for needComma := false; ; needComma = !needComma {
		c, err := s.peekInside(what)
		switch {
		case err != nil:
			return err
		case c == closer:
			s.consume(1)
			return nil
		case needComma && c != ',':
			return s.expected(fmt.Sprintf("a comma or %c", closer))
		case needComma:
			s.consume(1)
		default:
			if err := visit(c); err != nil {
				return err
			}
		}
	}
}

// eachField is eachMember for an object. visit must consume the field's value.
func (s *jsonScanner) eachField(visit func(name string, first byte) error) error {
	return s.eachMember(func(first byte) error {
		name, err := s.cutName(first)
		if err != nil {
			return err
		}
		colon, err := s.peekInside("object")
		if err != nil {
			return err
		}
		if colon != ':' {
			return s.expected("a colon")
		}
		s.consume(1)
		first, err = s.peekInside("object")
		if err != nil {
			return err
		}
		return visit(name, first)
	})
}

func (s *jsonScanner) cutName(first byte) (string, error) {
	if first != '"' {
		return "", s.expected("a field's name in double quotes")
	}
	line := s.line
	quoted, err := s.cutValue()
	if err != nil {
		return "", err
	}
	if !strings.Contains(quoted, `\`) {
		return strings.Trim(quoted, `"`), nil
	}
	name, err := value.JSONDialect{}.Parse(s.ctx, quoted)
	if err != nil {
		return "", badRow(line, err)
	}
	return name.Text(), nil
}

// valueEnd finds the end of a JSON value that it is given piece by piece. It
// only matches brackets and quotes; the parser judges the rest.
type valueEnd struct {
	depth                      int
	started, inString, escaped bool
}

// find returns where the value ends in the next piece, or -1.
func (e *valueEnd) find(piece string) int {
	for i := range len(piece) {
		switch c := piece[i]; {
		case e.escaped:
			e.escaped = false
		case e.inString && c == '\\':
			e.escaped = true
		case c == '"':
			e.inString = !e.inString
			if !e.inString && e.depth == 0 {
				return i + 1
			}
		case e.inString:
		case c == '{' || c == '[':
			e.depth++
		case e.depth == 0 && e.started && (c == ',' || c == ']' || c == '}' || c == '\n'):
			return i
		case c == '}' || c == ']':
			e.depth--
			if e.depth <= 0 {
				return i + 1
			}
		}
		e.started = true
	}
	return -1
}

// endOfValue returns the length of the JSON value that s starts with, or -1.
func endOfValue(s string) int { return new(valueEnd).find(s) }

// Package scan reads the fields of untrusted binary input. A Scanner never
// reads out of bounds, and remembers its first failure so that a decoder can
// check once, at the end.
package scan

import "encoding/binary"

// A Scanner consumes a byte string from the front. After a failure every
// method returns zero values.
type Scanner struct {
	rest   []byte
	failed bool
}

// New returns a Scanner over input.
func New(input []byte) *Scanner { return &Scanner{rest: input} }

// Fail marks the input as malformed.
func (s *Scanner) Fail() { s.rest, s.failed = nil, true }

// Failed reports whether the input was malformed so far.
func (s *Scanner) Failed() bool { return s.failed }

// Done reports whether all the input was consumed without a failure.
func (s *Scanner) Done() bool { return !s.failed && len(s.rest) == 0 }

// Len returns the number of bytes left.
func (s *Scanner) Len() int { return len(s.rest) }

// Bytes returns the next n bytes, which share the input's memory.
func (s *Scanner) Bytes(n int) []byte {
	if n < 0 || n > len(s.rest) {
		s.Fail()
		return nil
	}
	field := s.rest[:n:n]
	s.rest = s.rest[n:]
	return field
}

// Fill copies the next len(field) bytes into field.
func (s *Scanner) Fill(field []byte) { copy(field, s.Bytes(len(field))) }

// Byte returns the next byte.
func (s *Scanner) Byte() byte {
	if field := s.Bytes(1); len(field) == 1 {
		return field[0]
	}
	return 0
}

// Uint returns the next varint, which must be in its shortest form and at most limit.
func (s *Scanner) Uint(limit uint64) uint64 {
	v, n := binary.Uvarint(s.rest)
	if n <= 0 || v > limit || (n > 1 && s.rest[n-1] == 0) {
		s.Fail()
		return 0
	}
	s.rest = s.rest[n:]
	return v
}

// Int returns the next zigzag varint, as [binary.AppendVarint] writes it.
func (s *Scanner) Int() int64 {
	v := s.Uint(1<<64 - 1)
	return int64(v>>1) ^ -int64(v&1)
}

// Count returns the length of a list whose items take at least itemSize bytes
// each. It fails if they cannot all follow, so the count is safe to allocate.
func (s *Scanner) Count(itemSize int) int {
	return int(s.Uint(uint64(len(s.rest) / itemSize)))
}

// Field returns a byte string that [AppendField] wrote.
func (s *Scanner) Field() []byte { return s.Bytes(s.Count(1)) }

// AppendField appends field behind its length.
func AppendField(dst, field []byte) []byte {
	return append(binary.AppendUvarint(dst, uint64(len(field))), field...)
}

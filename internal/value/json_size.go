package value

import (
	"errors"
	"unsafe"
)

// maxJSONDepth allows for a wrapper around each level. Validate has the last word.
const maxJSONDepth = 2*MaxDepth + 1

// What values take in memory.
const (
	itemSize  = int64(unsafe.Sizeof(Value{}))
	fieldSize = int64(unsafe.Sizeof(Field{}))
	// The allocator rounds the size of the members up, and countMembers keeps a count.
	containerSize = int64(unsafe.Sizeof(nested{})) + 8 + 4
)

// ErrJSONMemory is the error of text that needs more than [JSONDialect.MaxMemory].
var ErrJSONMemory = errors.New("the values take too much memory")

// reserve accounts for the array or object that has just opened, and returns
// how many members it will have.
func (p *jsonParser) reserve(memberSize int64) (int, error) {
	if len(p.members) == 0 {
		return 0, nil
	}
	count := p.members[0]
	p.members = p.members[1:]
	p.memory += containerSize + int64(count)*memberSize
	if p.MaxMemory != 0 && p.memory > p.MaxMemory {
		return 0, ErrJSONMemory
	}
	return int(count), nil
}

// share returns an earlier value with the same text in place of v, whose text
// began at start. The shortest arrays and objects take the most memory for their
// text, and few of them differ.
func (p *jsonParser) share(v Value, start int, memoryBefore int64) Value {
	const longText, shortMember, mostShared = 1 << 20, 16, 1 << 16
	text := p.text[start:p.at]
	if len(p.text) < longText || len(text) > shortMember {
		return v
	}
	if earlier, ok := p.shared[text]; ok {
		p.memory = memoryBefore
		return earlier
	}
	if p.shared == nil {
		p.shared = map[string]Value{}
	}
	if len(p.shared) < mostShared {
		p.shared[text] = v
	}
	return v
}

// countMembers returns the number of members of each array and object in JSON
// text, in the order in which they open. A value in memory is many times the size
// of its text, and slices that grow by guessing would multiply that again.
//
// It does not check the text. The counts for invalid text mean nothing, but add
// up to no more than its length.
func countMembers(text string) []int32 {
	var counts []int32
	open := make([]int, 0, maxJSONDepth+1) // indexes into counts
	var previous byte
	for at := 0; at < len(text); at++ {
		c := text[at]
		if c <= ' ' {
			continue
		}
		closes := c == '}' || c == ']'
		if startsMember(previous) && !closes && len(open) > 0 {
			counts[open[len(open)-1]]++
		}
		switch {
		case c == '"':
			at = endOfString(text, at+1)
		case c == '{' || c == '[':
			if len(open) > maxJSONDepth {
				return counts
			}
			open = append(open, len(counts))
			counts = append(counts, 0)
		case closes && len(open) > 0:
			open = open[:len(open)-1]
		}
		previous = c
	}
	return counts
}

func startsMember(c byte) bool { return c == ',' || c == '{' || c == '[' }

// endOfString returns the place of the quote that closes the string whose
// content starts at start, or the length of text.
func endOfString(text string, start int) int {
	for at := start; at < len(text); at++ {
		switch text[at] {
		case '\\':
			at++
		case '"':
			return at
		}
	}
	return len(text)
}

// JSONMemory estimates how many bytes the value of JSON text takes once it is
// parsed, beyond the text itself, if no members are shared. It allocates nothing.
func JSONMemory(text string) int64 {
	var size int64
	for at := 0; at < len(text); at++ {
		switch text[at] {
		case '"':
			at = endOfString(text, at+1)
		case '{', '[':
			size += containerSize + itemSize
		case ',':
			size += itemSize
		case ':':
			size += fieldSize - itemSize
		}
	}
	return size
}

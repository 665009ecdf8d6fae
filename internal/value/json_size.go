package value

import "unsafe"

// maxJSONDepth allows for a wrapper around each level. Validate has the last word.
const maxJSONDepth = 2*MaxDepth + 1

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
// parsed, beyond the text itself. It allocates nothing.
func JSONMemory(text string) int64 {
	const (
		item = int64(unsafe.Sizeof(Value{}))
		name = int64(unsafe.Sizeof(Field{})) - item
		// The allocator rounds the size of the members up, and countMembers keeps a count.
		overhead  = 8 + 4
		container = int64(unsafe.Sizeof(nested{})) + overhead
	)
	var size int64
	for at := 0; at < len(text); at++ {
		switch text[at] {
		case '"':
			at = endOfString(text, at+1)
		case '{', '[':
			size += container + item
		case ',':
			size += item
		case ':':
			size += name
		}
	}
	return size
}

// Discard empties the arrays and objects in a document that nobody will read
// again. That frees their memory even if stale copies of its fields remain.
func Discard(doc Object) {
	for _, field := range doc {
		if field.Value.nested != nil {
			*field.Value.nested = nested{}
		}
	}
}

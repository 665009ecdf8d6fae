package value

import (
	"errors"

	"github.com/fxamacker/cbor/v2"
)

// In format 1 a path is a list of names. It is null beyond an array, and
// lower(email) and tags[0] are names like any other. Every writer derives index
// entries and shares' rows again, so such a path must keep that meaning for as
// long as it is stored, and in a database of format 1 no other can be stored.

// AsFormat1 returns the path that format 1 takes p's spelling for.
func (p Path) AsFormat1() Path {
	if p.column != nil {
		p = *p.column
	}
	p.format1 = len(p.Steps) > 1 || p.reread().column != nil
	return p
}

// IsFormat1 reports whether format 1 can store p.
func (p Path) IsFormat1() bool {
	return p.format1 || (len(p.Steps) == 1 && p.OnlyNames() && p.reread().column == nil)
}

// Outdated reports whether p keeps a meaning that its spelling no longer has.
func (p Path) Outdated() bool { return p.format1 }

// StopsAtArrays reports whether p is null in documents where its spelling fans out.
func (p Path) StopsAtArrays() bool { return p.format1 && len(p.Steps) > 1 }

// Renewed returns what the spelling of an outdated path means today.
func (p Path) Renewed() Path {
	if !p.format1 {
		return p
	}
	return p.reread()
}

// WrittenAs reports whether a user who wrote a field so would mean the stored path p.
func (p Path) WrittenAs(written Path) bool {
	column, _ := written.Column()
	return p.SpeltLike(written) || p.SpeltLike(column) || p.Renewed().SpeltLike(written)
}

// ThroughArrays returns a path with the same names that does not stop at arrays.
func (p Path) ThroughArrays() Path {
	p.format1 = false
	return p
}

// reread parses p's names as if they had been written without quotes.
func (p Path) reread() Path {
	plain := Path{Steps: p.Steps}
	parsed, err := ParsePath(plain.Heading())
	if err == nil && parsed.column != nil && (parsed.Lower || parsed.column.Equal(plain)) {
		return parsed
	}
	return plain
}

// MarshalCBOR writes a path of format 1 as the list of its names, and any other as its spelling.
func (p Path) MarshalCBOR() ([]byte, error) {
	if !p.IsZero() && !p.IsFormat1() {
		return cbor.Marshal(p.String())
	}
	names := make([]string, len(p.Steps))
	for i, step := range p.Steps {
		names[i] = step.Name
	}
	return cbor.Marshal(names)
}

// UnmarshalCBOR reads what [Path.MarshalCBOR] writes.
func (p *Path) UnmarshalCBOR(data []byte) error {
	var names []string
	if cbor.Unmarshal(data, &names) == nil {
		if len(names) == 0 {
			return errors.New("a stored path has no names")
		}
		*p = NewPath(names...).AsFormat1()
		return nil
	}
	var spelling string
	if err := cbor.Unmarshal(data, &spelling); err != nil {
		return err
	}
	parsed, err := ParsePath(spelling)
	*p = parsed
	return err
}

package catalog

import (
	"fmt"
	"slices"

	"github.com/zdb/zdb/internal/value"
	"github.com/zdb/zdb/internal/where"
)

// Copy makes an index the hidden one of a share. It holds the documents that
// meet a condition, by id, with only some of their fields. The index's own
// fields are those that the condition reads, so that it follows references as
// any index does.
type Copy struct {
	Where  string       `cbor:"1,keyasint,omitempty"`
	Fields []value.Path `cbor:"2,keyasint,omitempty"` // none stands for all
	// Format2 says that the condition has today's meaning, not that of format 1.
	Format2 bool `cbor:"3,keyasint,omitempty"`

	condition where.Expr
	kept      []value.Path
}

// NewCopy returns the hidden index that holds a copy.
func NewCopy(c Copy) (Index, error) {
	ix := Index{Copy: &c}
	if err := ix.Copy.prepare(); err != nil {
		return Index{}, err
	}
	for _, path := range where.Paths(ix.Copy.condition) {
		if !c.Format2 {
			path = path.AsFormat1()
		}
		ix.Fields = append(ix.Fields, value.Term{Path: path})
	}
	return ix, nil
}

// Condition parses the condition with the meaning that it was granted with.
func (c *Copy) Condition() (where.Expr, error) {
	if c.Format2 {
		return where.Parse(c.Where)
	}
	return where.ParseFormat1(c.Where)
}

func (c *Copy) prepare() (err error) {
	if c.condition != nil {
		return nil
	}
	if slices.ContainsFunc(c.Fields, value.Path.IsZero) {
		return errMalformed
	}
	if len(c.Fields) > 0 {
		c.kept = append([]value.Path{value.IDPath}, c.Fields...)
	}
	c.condition, err = c.Condition()
	return err
}

// Of returns what the copy holds of a document, or nil. The ids that its
// condition leads through must be [value.Linked].
func (c *Copy) Of(doc value.Object) value.Object {
	switch {
	case c.condition.Eval(doc) != where.True:
		return nil
	case c.kept == nil:
		return doc
	}
	return doc.Project(c.kept)
}

// String tells apart any two copies that can hold different rows.
func (c *Copy) String() string {
	fields := make([]string, len(c.Fields))
	for i, path := range c.Fields {
		fields[i] = path.String()
		if path.StopsAtArrays() {
			fields[i] += " outside arrays"
		}
	}
	format := 1
	if c.Format2 {
		format = 2
	}
	return fmt.Sprintf("hidden index of a share (condition %q, fields %q, format %d)", c.Where, fields, format)
}

// Ordered reports whether the index has an entry for each document, in the
// order of its fields.
func (ix *Index) Ordered() bool { return ix.Text == nil && ix.Copy == nil }

// Covered returns the covering index whose entries stand in for the documents
// of a share, or nil. Then no key follows from an id.
func (c *Collection) Covered() *Index {
	if c.Section == documentSection {
		return nil
	}
	return c.first(func(ix *Index) bool { return ix.Number == c.Section && ix.Ordered() })
}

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

	condition where.Expr
	kept      []value.Path
}

// NewCopy returns the hidden index for a condition and a list of fields.
func NewCopy(condition string, fields []value.Path) (Index, error) {
	ix := Index{Copy: &Copy{Where: condition, Fields: fields}}
	if err := ix.Copy.prepare(); err != nil {
		return Index{}, err
	}
	for _, path := range where.Paths(ix.Copy.condition) {
		ix.Fields = append(ix.Fields, value.Term{Path: path})
	}
	return ix, nil
}

func (c *Copy) prepare() (err error) {
	if c.condition != nil {
		return nil
	}
	if slices.ContainsFunc(c.Fields, func(p value.Path) bool { return len(p) == 0 }) {
		return errMalformed
	}
	if len(c.Fields) > 0 {
		c.kept = append([]value.Path{{value.IDField}}, c.Fields...)
	}
	c.condition, err = where.Parse(c.Where)
	return err
}

// Of returns what the copy holds of a document, or nil. row is the document
// with those that it refers to.
func (c *Copy) Of(doc value.Object, row where.Row) value.Object {
	switch {
	case c.condition.Eval(row) != where.True:
		return nil
	case c.kept == nil:
		return doc
	}
	return doc.Project(c.kept)
}

func (c *Copy) String() string {
	return fmt.Sprintf("hidden index of a share (condition %q, fields %q)", c.Where, c.Fields)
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

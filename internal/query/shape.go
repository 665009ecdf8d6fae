package query

import (
	"slices"

	"github.com/zdb/zdb/internal/collection"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/value"
)

// related returns the paths that the answer needs related documents for.
func (p *planner) related() []value.Path {
	paths := slices.Clone(p.Fields)
	for _, path := range p.Include {
		paths = append(paths, path.Join(value.IDPath))
	}
	return paths
}

// checkIncludes refuses to include a field that is not a reference.
func (p *planner) checkIncludes() error {
	for _, path := range p.Include {
		if err := p.checkInclude(path); err != nil {
			return err
		}
	}
	return nil
}

func (p *planner) checkInclude(path value.Path) (err error) {
	c, rest := p.Collection, path.Join(value.IDPath)
	for {
		refs := c.Followed([]value.Path{rest})
		if refs == nil || !path.OnlyNames() {
			field := value.Path{Steps: rest.Steps[:len(rest.Steps)-1]}
			return fault.Invalid.Errorf("cannot include %s: field %s of %q is not declared as a reference", path, field, c.Name)
		}
		if err := c.WarnOfStored(p.ctx, refs[0], refs[0].Path); err != nil {
			return err
		}
		rest, _ = rest.Beyond(refs[0].Path)
		if rest.IsID() {
			return nil
		}
		if c, err = collection.Open(p.ctx, p.Tx, refs[0].Target); err != nil {
			return err
		}
	}
}

// shape is the last stage. It decodes each document, puts the related ones in
// place, a page at a time, and keeps the wanted fields.
func (x *execution) shape(rows stage) stage {
	if x.goal == wantCount {
		return rows
	}
	var kept []value.Path
	var names []string
	if len(x.Fields) > 0 {
		kept = slices.Concat([]value.Path{value.IDPath}, x.Fields, x.Include)
		names = value.Roots(kept)
	}
	related := x.related()
	var last value.Object
	decode := func(r *row) (_ value.Object, err error) {
		switch {
		case r.stored == nil:
			return value.Object{{Name: value.IDField, Value: r.id}}, nil
		case names != nil:
			return value.PickStored(r.id, r.stored, names)
		case x.Fleeting && len(related) == 0:
			last, err = value.DecodeStoredOver(last, r.id, r.stored)
			return last, err
		}
		return value.DecodeStored(r.id, r.stored)
	}

	return func(out sink) error {
		finish := func(r *row, doc value.Object) error {
			if r.doc = doc; kept != nil {
				r.doc = doc.Project(kept)
			}
			return out(r)
		}
		if x.Followed(related) == nil {
			return rows(func(r *row) error {
				doc, err := decode(r)
				if err != nil {
					return err
				}
				return finish(r, doc)
			})
		}
		return x.inWindows(rows, maxWindow, func(window []*row) (err error) {
			docs := make([]value.Object, len(window))
			for i, r := range window {
				if docs[i], err = decode(r); err != nil {
					return err
				}
			}
			expanded, err := x.Expand(x.ctx, docs, related)
			for i := 0; i < len(window) && err == nil; i++ {
				x.fields.SeeJoined(expanded[i], related)
				err = finish(window[i], expanded[i])
			}
			return err
		})
	}
}

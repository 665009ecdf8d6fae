package collection

import (
	"context"
	"fmt"
	"slices"

	"github.com/zdb/zdb/btree"
	"github.com/zdb/zdb/internal/value"
)

// maxSamples bounds the documents whose fields a [Census] suggests from.
const maxSamples = 32

// A Census finds the named fields that no document has, among those that an
// operation looks at anyway. With no schema, a misspelt field is otherwise just null.
type Census struct {
	collection *Collection
	missing    []missingField
	samples    []value.Object
}

type missingField struct {
	path    value.Path
	related bool // it leads through a reference
	lacked  bool // by some document that was looked at
	hint    string
}

// NewCensus starts a census of some fields.
func (c *Collection) NewCensus(paths []value.Path) *Census {
	s := &Census{collection: c}
	for i, path := range paths {
		if !path.IsID() && s.place(path) < 0 {
			s.missing = append(s.missing, missingField{path: path, related: c.Followed(paths[i:i+1]) != nil})
		}
	}
	return s
}

// AddOwn adds fields that must be in the documents themselves, since an edit follows no reference.
func (s *Census) AddOwn(paths []value.Path) {
	for _, path := range paths {
		if s.place(path) < 0 {
			s.missing = append(s.missing, missingField{path: path})
		}
	}
}

func (s *Census) place(path value.Path) int {
	return slices.IndexFunc(s.missing, func(m missingField) bool { return m.path.Equal(path) })
}

// Hint sets what to advise if a field is missing.
func (s *Census) Hint(path value.Path, hint string) {
	if i := s.place(path); i >= 0 {
		s.missing[i].hint = hint
	}
}

// See looks at a stored document, for the fields that lead through no reference.
func (s *Census) See(id value.Value, stored btree.Value) error {
	var paths []value.Path
	for _, m := range s.missing {
		if !m.related {
			paths = append(paths, m.path)
		}
	}
	if paths == nil {
		return nil
	}
	doc, err := value.PickStored(id, stored, value.Roots(paths))
	if err != nil {
		return err
	}
	if !s.look(doc, func(m missingField) bool { return !m.related }) || len(s.samples) == maxSamples {
		return nil
	}
	whole, err := value.DecodeStored(id, stored)
	s.samples = append(s.samples, whole)
	return err
}

// SeeJoined looks at a document that was joined for some paths, for those that lead through a reference.
func (s *Census) SeeJoined(doc value.Object, joinedFor []value.Path) {
	s.sample(doc, func(m missingField) bool { return m.related && slices.ContainsFunc(joinedFor, m.path.Equal) })
}

// SeeWhole is See and SeeJoined for a document that was decoded with all its fields.
func (s *Census) SeeWhole(doc value.Object, joinedFor []value.Path) {
	s.sample(doc, func(m missingField) bool { return !m.related || slices.ContainsFunc(joinedFor, m.path.Equal) })
}

func (s *Census) sample(doc value.Object, chosen func(missingField) bool) {
	if s.look(doc, chosen) && len(s.samples) < maxSamples {
		s.samples = append(s.samples, doc)
	}
}

// look strikes off the chosen fields that doc has, and reports whether it lacks any.
func (s *Census) look(doc value.Object, chosen func(missingField) bool) (lacks bool) {
	s.missing = slices.DeleteFunc(s.missing, func(m missingField) bool { return chosen(m) && doc.Has(m.path) })
	for i, m := range s.missing {
		if chosen(m) {
			s.missing[i].lacked = true
			lacks = true
		}
	}
	return lacks
}

// over has the census see the documents of a walk.
func (s *Census) over(documents walk) walk {
	return func(visit func(btree.Entry) error) error {
		return documents(func(e btree.Entry) error {
			if err := s.See(value.Null, e.Value); err != nil {
				return err
			}
			return visit(e)
		})
	}
}

// Warn names each field that no document had, and the nearest that one has.
func (s *Census) Warn(ctx context.Context) error {
	for _, m := range s.missing {
		if !m.lacked {
			continue
		}
		// On a snapshot that is not the latest, the read is going to run again.
		if err := s.collection.Tx.Confirm(ctx); err != nil {
			return err
		}
		s.collection.Tx.Warnf("no document of %q that was looked at has a field %s%s", s.collection.Name, m.path, s.advice(m))
	}
	return nil
}

func (s *Census) advice(m missingField) (advice string) {
	if meant, ok := (value.Term{Path: m.path}).AsSQL(); ok {
		return fmt.Sprintf("; did you mean %s? A leading - means descending", meant)
	}
	if m.hint != "" {
		advice = "; " + m.hint
	}
	if nearest, ok := value.NearestField(m.path, s.samples); ok {
		advice += fmt.Sprintf("; did you mean %s?", nearest)
	}
	return advice
}

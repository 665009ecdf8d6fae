package collection

import (
	"context"
	"fmt"
	"slices"

	"github.com/zdb/zdb/internal/catalog"
	"github.com/zdb/zdb/internal/value"
)

// An index or a reference from format 1 keeps its meaning until an upgrade. The
// functions here say so when they meet a document for which that matters.

// sampleSize is how many documents are read to see whether an outdated path misleads.
const sampleSize = 64

// An outdatedUse is an outdated path, and the index or reference that has it.
type outdatedUse struct {
	user          fmt.Stringer // nil for a share
	path, renewed value.Path
}

func newOutdatedUse(user fmt.Stringer, path value.Path) outdatedUse {
	return outdatedUse{user: user, path: path, renewed: path.Renewed()}
}

// outdated returns each outdated path once.
func (c *Collection) outdated() (uses []outdatedUse) {
	add := func(user fmt.Stringer, path value.Path) {
		if path.Outdated() && !slices.ContainsFunc(uses, func(u outdatedUse) bool { return u.user != nil && u.path.Equal(path) }) {
			uses = append(uses, newOutdatedUse(user, path))
		}
	}
	for _, ref := range c.References {
		add(ref, ref.Path)
	}
	for _, ix := range c.Indexes {
		for _, f := range ix.Fields {
			if !ix.Hidden() {
				add(ix, f.Path)
			}
		}
		for _, path := range sharedPaths(ix) {
			if path.StopsAtArrays() {
				uses = append(uses, outdatedUse{path: path, renewed: path.ThroughArrays()})
			}
		}
	}
	return uses
}

// sharedPaths returns those that a share's condition and fields have, if the index is there for one.
func sharedPaths(ix *catalog.Index) []value.Path {
	switch {
	case ix.Copy != nil:
		return slices.Concat(ix.Fields.Paths(), ix.Copy.Fields)
	case ix.Retired && ix.Covering:
		return ix.Fields.Paths()
	}
	return nil
}

// misleads reports whether the path finds nothing in doc, where its spelling finds something today.
func (u outdatedUse) misleads(doc value.Object) bool { return !doc.Has(u.path) && doc.Has(u.renewed) }

func (c *Collection) warn(u outdatedUse) {
	if u.user == nil {
		c.Tx.Warnf("a share of %q was granted in format 1, so it does not look into the arrays on the way to %s; after `zdb upgrade`, its owner can revoke it and grant it again", c.Name, u.path)
		return
	}
	how := "does not look into the arrays on the way to " + u.path.String()
	if !u.renewed.OnlyNames() {
		how = "takes " + u.renewed.String() + " for the name of a column"
	}
	c.Tx.Warnf("the %s of %q is of format 1, so it %s; have the database's owner run `zdb upgrade`", u.user, c.Name, how)
}

// warnOfWritten warns of the uses that mislead in a document, and returns the others.
func (c *Collection) warnOfWritten(uses []outdatedUse, doc value.Object) []outdatedUse {
	return slices.DeleteFunc(uses, func(u outdatedUse) bool {
		misleads := u.misleads(doc)
		if misleads {
			c.warn(u)
		}
		return misleads
	})
}

// WarnOfStored warns if a path of an index or a reference misleads in a sample
// of the documents. It reads nothing unless one of the paths is outdated.
func (c *Collection) WarnOfStored(ctx context.Context, user fmt.Stringer, paths ...value.Path) error {
	for _, path := range paths {
		if !path.Outdated() {
			continue
		}
		use := newOutdatedUse(user, path)
		found, err := c.anyOf(ctx, c.firstStored(ctx, sampleSize), use.renewed, use.misleads)
		if err != nil {
			return err
		}
		if found {
			c.warn(use)
		}
	}
	return nil
}

package where

import (
	"reflect"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/value"
)

// ParseFormat1 reads the condition of a share of format 1, with the meaning that
// it was granted with. Its paths stop at arrays, it knows no any(), lower(),
// ilike or subscript, and it reads only ISO 8601 as a time.
func ParseFormat1(source string) (Expr, error) { return parse(parser{source: source, format1: true}) }

// SameInFormat1 reports whether a condition means in format 1 just what it means today.
func SameInFormat1(source string) bool {
	today, err := Parse(source)
	old, oldErr := ParseFormat1(source)
	return err == nil && oldErr == nil && reflect.DeepEqual(today, old)
}

// ToFormat1 is [ParseFormat1], but fails unless the condition means the same as
// today in every document where no path fans out, and holds in no more of the others.
func ToFormat1(source string) (Expr, error) {
	old, err := ParseFormat1(source)
	if err != nil {
		return nil, fault.Invalid.Errorf("any(), lower(), ilike and subscripts need format 2")
	}
	if path, found := asksForNull(old); found {
		return nil, fault.Invalid.Errorf("in format 1, %s is null wherever an array lies on its way, so this condition needs format 2", path)
	}
	EachTest(old, func(test Expr) {
		_, literals := literalsOf(test)
		for _, v := range literals {
			if NewLiteral(v).AsTime != format1Literal(v).AsTime {
				err = fault.Invalid.Errorf("reading %s as a time needs format 2", formatValue(v))
			}
		}
	})
	return old, err
}

// asksForNull returns a path that stops at arrays, if e can hold because that is null.
func asksForNull(e Expr) (value.Path, bool) {
	switch e := e.(type) {
	case IsNull:
		return e.Path, e.Path.StopsAtArrays()
	case Or:
		return asksForNull(And(e))
	case And:
		for _, part := range e {
			if path, found := asksForNull(part); found {
				return path, true
			}
		}
	}
	return value.Path{}, false
}

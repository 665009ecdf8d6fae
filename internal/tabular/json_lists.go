package tabular

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/zdb/zdb/internal/value"
)

// A recordList is a place inside a JSON object that looks like a list of records.
type recordList struct {
	path  []value.Step
	shape listShape
	count int // of the records
	size  int // of its text
}

type listShape uint8

const (
	arrayOfObjects listShape = iota
	arrayOfArrays
	keyedObjects // objects that start alike, each under its id
)

// recordLists are the lists with the most records, largest first.
type recordLists []recordList

const (
	mostLists    = 4
	maxListDepth = 16
)

// listFinder walks text that may be cut short or invalid, as far as it can.
type listFinder struct {
	jsonScanner
	found recordLists
}

// findLists looks into the object that text starts with.
func findLists(ctx context.Context, text string) recordLists {
	f := listFinder{jsonScanner: jsonScanner{ctx: ctx, window: window{text: text, final: true}}}
	if first, _ := f.peek(); first == '{' {
		_, _ = f.object(nil) // what lies before a fault is enough for advice
	}
	return f.found
}

// object consumes an object, and returns its first name.
func (f *listFinder) object(path []value.Step) (firstName string, err error) {
	start := len(f.text)
	keyed := recordList{path: path, shape: keyedObjects}
	members := 0
	var commonName string
	err = f.eachField(func(name string, first byte) error {
		if members == 0 {
			firstName = name
		}
		members++
		switch {
		case first == '[':
			return f.array(append(path, value.Step{Name: name}))
		case first != '{' || len(path) >= maxListDepth:
			return f.skipValue()
		}
		innerName, err := f.object(append(path, value.Step{Name: name}))
		commonName = cmp.Or(commonName, innerName)
		if innerName == commonName && !strings.HasPrefix(innerName, "$") { // which wraps one value
			keyed.count++
		}
		return err
	})
	if keyed.count > 1 && 2*keyed.count > members {
		keyed.size = start - len(f.text)
		f.add(keyed)
	}
	return firstName, err
}

func (f *listFinder) array(path []value.Step) error {
	start := len(f.text)
	objects := recordList{path: path, shape: arrayOfObjects}
	arrays := recordList{path: path, shape: arrayOfArrays}
	err := f.eachMember(func(first byte) error {
		switch first {
		case '{':
			objects.count++
		case '[':
			arrays.count++
		}
		return f.skipValue()
	})
	most := objects
	if arrays.count > objects.count {
		most = arrays
	}
	if most.count > 0 {
		most.size = start - len(f.text)
		f.add(most)
	}
	return err
}

func (f *listFinder) add(list recordList) {
	at := slices.IndexFunc(f.found, func(other recordList) bool { return other.count < list.count })
	if at < 0 {
		at = len(f.found)
	}
	if at == mostLists {
		return
	}
	// The names are copied, or they would keep all of the text in memory.
	list.path = slices.Clone(list.path)
	for i, step := range list.path {
		list.path[i].Name = strings.Clone(shorten(step.Name, 200))
	}
	f.found = slices.Insert(f.found, at, list)
	f.found = f.found[:min(len(f.found), mostLists)]
}

// advice says how to import the largest list, in a document that lies at base.
func (all recordLists) advice(base value.Path) string {
	largest := all[0]
	path := base.Join(value.Path{Steps: largest.path})
	var advice string
	switch largest.shape {
	case arrayOfObjects:
		advice = fmt.Sprintf("to import the objects in %s, pass --records %s", describe(path), shellWord(path.String()))
	case arrayOfArrays:
		advice = fmt.Sprintf("to import the arrays in %s as rows, pipe it through jq -r %s", describe(path), shellWord(jqPath(path)+"[] | @csv"))
	case keyedObjects:
		advice = fmt.Sprintf("to import each object in %s with its name as its id, pipe it through jq %s",
			describe(path), shellWord(jqPath(path)+" | to_entries[] | {_id: .key} + .value"))
	}
	var others []string
	for _, list := range all[1:] {
		if list.shape == arrayOfObjects {
			others = append(others, describe(base.Join(value.Path{Steps: list.path})))
		}
	}
	if len(others) > 0 {
		advice += " (there are also objects in " + strings.Join(others, ", ") + ")"
	}
	return advice
}

func describe(path value.Path) string {
	if path.IsZero() {
		return "it"
	}
	return strconv.Quote(path.Heading())
}

func jqPath(path value.Path) string {
	filter := "."
	for _, step := range path.Steps {
		filter += "[" + value.Text(step.Name).String() + "]"
		for _, position := range step.Positions {
			filter += "[" + strconv.Itoa(position) + "]"
		}
	}
	return filter
}

// shellWord quotes text from a file, so that it is safe to paste into a command.
func shellWord(text string) string {
	if !strings.ContainsFunc(text, func(r rune) bool { return r != '.' && !value.IsWordRune(r) }) {
		return text
	}
	return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'"
}

package value

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/fxamacker/cbor/v2"

	"github.com/zdb/zdb/internal/fault"
)

const order = `{"_id":1,"name":"ÉVA","items":[{"sku":"A","qty":1,"parts":[{"n":1},{"n":2}]},{"qty":5},7,[{"sku":"B"}]],"tags":["X","y"],"at":{"city":"Paris"}}`

func document(t *testing.T, text string) Object {
	t.Helper()
	doc, err := ParseJSONObject([]byte(text))
	if err != nil {
		t.Fatal(err)
	}
	return doc
}

func paths(t *testing.T, list string) []Path {
	t.Helper()
	parsed, err := ParsePaths(list)
	if err != nil {
		t.Fatal(err)
	}
	return parsed
}

func TestLookup(t *testing.T) {
	doc := document(t, order)
	for field, want := range map[string]string{
		"at.city":               `"Paris"`,
		"items.sku":             `["A","B"]`,
		"items.parts.n":         `[1,2]`,
		"items[0].parts[1].n":   `2`,
		"items[3][0].sku":       `"B"`,
		"items.parts[0].n":      `[1]`,
		"LOWER( name )":         `"éva"`,
		"lower(tags)":           `["x","y"]`,
		"lower(items.sku)":      `["a","b"]`,
		`lower("items"[0].qty)`: `1`,
		"items.card":            `null`,
		"items[9].sku":          `null`,
		"name[0]":               `null`,
		`"tags[0]"`:             `null`,
		`"lower(name)"`:         `null`,
	} {
		path := paths(t, field)[0]
		if got := doc.At(path).String(); got != want || doc.Has(path) != (want != "null") {
			t.Errorf("%s: got %s, present %v; want %s", field, got, doc.Has(path), want)
		}
		if again := paths(t, path.String())[0]; !again.Equal(path) {
			t.Errorf("%s was written as %s", field, path)
		}
	}
}

func TestARealColumnWins(t *testing.T) {
	doc := document(t, `{"email":"A","lower(email)":"own","tags":[1],"tags[0]":"own","items[0]":{"sku":"own"},"lower(a":{"b) c":"own"}}`)
	for _, path := range paths(t, "lower(email),tags[0],items[0].sku,lower(a.b) c") {
		if got := doc.At(path); got != Text("own") {
			t.Errorf("%s gives %s", path, got)
		}
	}
}

func TestLowerCoversUnicode(t *testing.T) {
	for text, want := range map[string]string{"İSTANBUL ẞ Ж": "istanbul ß ж", "ΣΊΣΥΦΟΣ, Σ": "σίσυφος, σ", "𐐀": "𐐨"} {
		if got := Lower(Text(text)).Text(); got != want {
			t.Errorf("%s: got %s, want %s", text, got, want)
		}
	}
}

func TestCombinationsKeepMembersTogether(t *testing.T) {
	doc := document(t, `{"a":[{"x":1,"y":2},{"x":3}],"b":[{"z":4},{"z":5}],"none":[]}`)
	var got []string
	for values := range doc.Combinations(paths(t, "a.x,b.z,a.y,a[0].y,none.x")) {
		got = append(got, fmt.Sprint(values))
	}
	if want := "[1 4 2 2 null][1 5 2 2 null][3 4 null 2 null][3 5 null 2 null]"; strings.Join(got, "") != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestProject(t *testing.T) {
	doc := document(t, order)
	for fields, want := range map[string]string{
		"at.city,name,absent,at.absent": `{"at":{"city":"Paris"},"name":"ÉVA"}`,
		"items.sku":                     `{"items":[{"sku":"A"},{},null,[{"sku":"B"}]]}`,
		"items.qty,items.parts.n":       `{"items":[{"qty":1,"parts":[{"n":1},{"n":2}]},{"qty":5},null,[{}]]}`,
		"items[1].qty,tags[0],tags[5]":  `{"items":[null,{"qty":5}],"tags":["X"]}`,
		"tags,tags.x,lower(name)":       `{"tags":["X","y"],"lower(name)":"éva"}`,
	} {
		if got := doc.Project(paths(t, fields)).String(); got != want {
			t.Errorf("%s:\n got %s\nwant %s", fields, got, want)
		}
	}
	if got := doc.Project([]Path{NewPath("items", "sku").AsFormat1()}); len(got) > 0 {
		t.Errorf("a path of format 1 keeps %s", got)
	}
	linked := Object{{"author", Linked(Int(1), doc)}}
	if path := NewPath("author", "name"); len(linked.Project([]Path{path})) > 0 || linked.At(path) != Text("ÉVA") {
		t.Error("a lookup must see a linked document, and a projection must not")
	}
	if doc.String() != order {
		t.Errorf("the document became %s", doc)
	}
}

func TestEditsGoThroughArrays(t *testing.T) {
	const stored = `{"a":[{"x":1,"y":2},null,[{"x":3}]],"t":[1,2],"c[0]":1}`
	set := func(o Object, p []Path) (Object, error) { return o.With(p[0], Int(9)) }
	unset := func(o Object, p []Path) (Object, error) { return o.Without(p[0]), nil }
	rename := func(o Object, p []Path) (Object, error) { return o.Rename(p[0], p[1]) }
	for _, c := range []struct {
		edit         func(Object, []Path) (Object, error)
		fields, want string
	}{
		{set, "a.y", `{"a":[{"x":1,"y":9},null,[{"x":3,"y":9}]],"t":[1,2],"c[0]":1}`},
		{set, "a[1].x", `{"a":[{"x":1,"y":2},{"x":9},[{"x":3}]],"t":[1,2],"c[0]":1}`},
		{set, "t[1]", `{"a":[{"x":1,"y":2},null,[{"x":3}]],"t":[1,9],"c[0]":1}`},
		{set, "c[1]", `{"a":[{"x":1,"y":2},null,[{"x":3}]],"t":[1,2],"c[0]":1,"c[1]":9}`},
		{set, "t[2]", "has no member [2]"},
		{set, "t.x", "holds integer, not an object"},
		{set, "absent[0].x", "not an array"},
		{unset, "a.x", `{"a":[{"y":2},null,[{}]],"t":[1,2],"c[0]":1}`},
		{unset, "t[0]", `{"a":[{"x":1,"y":2},null,[{"x":3}]],"t":[2],"c[0]":1}`},
		{unset, "t.x", stored},
		{rename, "a.x,a.z", `{"a":[{"z":1,"y":2},null,[{"z":3}]],"t":[1,2],"c[0]":1}`},
		{rename, "t,t.all", `{"a":[{"x":1,"y":2},null,[{"x":3}]],"c[0]":1,"t":{"all":[1,2]}}`},
		{rename, "a[0].y,y", `{"a":[{"x":1},null,[{"x":3}]],"t":[1,2],"c[0]":1,"y":2}`},
		{rename, "c[0],c", `{"a":[{"x":1,"y":2},null,[{"x":3}]],"t":[1,2],"c":1}`},
		{rename, "t,t", stored},
		{rename, "absent,t", stored},
		{rename, "a.x,a.y", "holds a value already"},
		{rename, "a.x,x", "lies in an array"},
		{rename, "t,a.t", "lies in an array"},
		{rename, "t[0],u", "has no name to change"},
	} {
		doc := document(t, stored)
		got, err := c.edit(doc, paths(t, c.fields))
		if err == nil && got.String() != c.want || err != nil && (!errors.Is(err, fault.Invalid) || !strings.Contains(err.Error(), c.want)) {
			t.Errorf("%s: got %s, %v; want %s", c.fields, got, err, c.want)
		}
		if doc.String() != stored {
			t.Errorf("%s: the document became %s", c.fields, doc)
		}
	}
}

func TestAStoredPathKeepsItsMeaning(t *testing.T) {
	doc := document(t, order)
	for _, written := range paths(t, `name,items.sku,tags[0],lower(name),lower(at.city),"lower(name)"`) {
		for _, path := range []Path{written, written.AsFormat1()} {
			var back Path
			stored, err := cbor.Marshal(path)
			if err := errors.Join(err, cbor.Unmarshal(stored, &back)); err != nil || !back.Equal(path) || back.Outdated() != path.Outdated() {
				t.Errorf("%s came back as %s, %v", path, back, err)
			}
			if readable := cbor.Unmarshal(stored, new([]string)) == nil; readable != path.IsFormat1() {
				t.Errorf("%s: format 1 can read it: %v", path, readable)
			}
		}
		if old := written.AsFormat1(); old.Outdated() && (doc.Has(old) || !doc.Has(old.Renewed()) || !old.WrittenAs(written)) {
			t.Errorf("%s is %s in format 1, and then %s", written, doc.At(old), doc.At(old.Renewed()))
		}
	}
}

func TestNearestField(t *testing.T) {
	docs := []Object{document(t, order), document(t, `{"items[0].sku":1,"id":2}`)}
	for field, want := range map[string]string{
		"naem": "name", "Name": "name", "item.sku": "items.sku", "sku": "items.sku", "lower(nam)": "lower(name)",
		"items[0].sku": `"items[0].sku"`, "at.town": "", "NO": "",
	} {
		if got, _ := NearestField(paths(t, field)[0], docs); got.String() != want {
			t.Errorf("%s: got %s, want %s", field, got, want)
		}
	}
}

func TestMergeKeepsWhatTheTypeLacks(t *testing.T) {
	const (
		members = `{"l":[{"a":1,"x":1},{"a":2,"x":2}]}`
		read    = `{"l":[{"a":1},{"a":2}]}`
		twins   = `{"l":[{"a":1,"x":1},{"a":1,"x":2}]}`
		refused = "that the Go type lacks"
	)
	for _, c := range []struct{ stored, before, after, want string }{
		{`{"b":1.0,"extra":2,"a":3}`, `{"a":3,"b":1,"zero":0}`, `{"a":4,"b":1,"zero":0}`, `{"b":1.0,"extra":2,"a":4}`},
		{`{"name":"x","gone":1}`, `{"Name":"x","gone":1}`, `{"Name":"y","new":2}`, `{"name":"y","new":2}`},
		{`{"o":{"a":1,"extra":2}}`, `{"o":{"a":1}}`, `{"o":{"a":5}}`, `{"o":{"a":5,"extra":2}}`},
		{`{"Name":"","o":{"extra":2}}`, `{}`, `{"name":"y","o":{"a":5}}`, `{"Name":"y","o":{"extra":2,"a":5}}`},
		{`{"o":{"a":1,"extra":2}}`, `{"o":{"a":1}}`, `{}`, refused},
		{`{"o":{"a":1,"extra":2}}`, `{"o":{"a":1}}`, `{"o":null}`, `{"o":null}`},
		{`{"l":[{"a":1},{"a":2}]}`, read, `{"l":[{"a":3},{"a":4}]}`, `{"l":[{"a":3},{"a":4}]}`},
		{members, read, `{"l":[{"a":2},{"a":1}]}`, `{"l":[{"a":2,"x":2},{"a":1,"x":1}]}`},
		{members, read, `{"l":[{"a":2}]}`, `{"l":[{"a":2,"x":2}]}`},
		{members, read, `{"l":[{"a":0},{"a":1},{"a":2}]}`, `{"l":[{"a":0},{"a":1,"x":1},{"a":2,"x":2}]}`},
		{members, read, `{"l":[{"a":1},{"a":3}]}`, refused},
		{twins, `{"l":[{"a":1},{"a":1}]}`, `{"l":[{"a":1}]}`, refused},
		{twins, `{"l":[{"a":1},{"a":1}]}`, `{"l":[{"a":1},{"a":1},{"a":1}]}`, `{"l":[{"a":1,"x":1},{"a":1,"x":2},{"a":1}]}`},
	} {
		got, err := Merge(document(t, c.stored), document(t, c.before), document(t, c.after))
		if err == nil && got.String() != c.want || err != nil && !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s to %s:\n got %s, %v\nwant %s", c.before, c.after, got, err, c.want)
		}
	}
}

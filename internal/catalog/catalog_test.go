package catalog

import (
	"reflect"
	"strings"
	"testing"

	"github.com/zdb/zdb/internal/value"
)

func sample(t testing.TB) (*Collection, []byte) {
	c := New("books")
	terms, _ := value.ParseFields("author,-year")
	for _, ix := range []Index{{Fields: terms}, {Fields: terms[:1], Text: &Text{"english", 1}}, {Fields: terms, Unique: true}} {
		if _, _, err := c.Ensure(ix); err != nil {
			t.Fatal(err)
		}
	}
	c.References, c.Referrers = []Reference{{value.NewPath("author"), "people", Cascade}}, []string{"loans"}
	stored, err := c.Encode()
	if err != nil {
		t.Fatal(err)
	}
	return c, stored
}

func TestDefinitionComesBack(t *testing.T) {
	c, stored := sample(t)
	if got, err := Decode(stored); err != nil || !reflect.DeepEqual(got, c) {
		t.Fatalf("got %+v, %v; want %+v", got, err, c)
	}
	if len(c.Indexes) != 2 || c.Indexes[1].Number != 3 || !c.Indexes[1].Unique {
		t.Errorf("the unique index did not take the plain one's place, under a new number: %+v", c.Indexes)
	}
	stored[0] = newestFormat + 1
	if _, err := Decode(stored); err == nil || !strings.Contains(err.Error(), "format 3") {
		t.Errorf("a newer format gave %v", err)
	}
}

func TestOnePrefixHoldsACollection(t *testing.T) {
	c, _ := sample(t)
	ix, id := c.Indexes[1], value.Text("x")
	entry := ix.AppendKey(nil, Members(1), []value.Value{value.Null, value.Int(1)}, id)
	if got, err := ix.ID(entry); got != id || err != nil || c.IndexOf(entry) != ix {
		t.Errorf("the entry gave id %s, %v", got, err)
	}
	if !c.Range().Contains(entry) || !c.Entries().Contains(entry) || !c.Range().Contains(c.DocumentKey(id)) || c.Entries().Contains(c.DocumentKey(id)) {
		t.Error("a key lies outside its range")
	}
	if !New("people").Range().Intersect(c.Range()).Empty() {
		t.Error("two collections share keys")
	}
}

func FuzzDecode(f *testing.F) {
	_, stored := sample(f)
	f.Add(stored)
	f.Fuzz(func(t *testing.T, data []byte) {
		c, err := Decode(data)
		if err != nil {
			return
		}
		for _, ix := range c.Indexes {
			if prefix, _ := ix.UniquePrefix(data); len(prefix) > len(data) {
				t.Fatalf("prefix %x of %x", prefix, data)
			}
		}
	})
}

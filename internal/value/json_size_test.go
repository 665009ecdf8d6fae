package value

import (
	"context"
	"errors"
	"slices"
	"strings"
	"testing"
)

func TestMembersAreCountedAhead(t *testing.T) {
	const text = `{"a": [1, "],\"{", [ ], {"b": null}], "c": {}}`
	if got, want := countMembers(text), []int32{2, 4, 0, 1, 0}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
	v, err := ParseJSON([]byte(text))
	if err != nil || cap(v.Object()) != 2 || cap(v.Object()[0].Value.Items()) != 4 {
		t.Errorf("%v has spare room, or the error %v", v, err)
	}
	if got := countMembers(strings.Repeat("[", 10*maxJSONDepth)); len(got) > maxJSONDepth+1 {
		t.Errorf("%d counts for text that is nested too deep", len(got))
	}
}

func TestParsingStopsWithTheContext(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	dialect := JSONDialect{Literal: func(string) (Value, int, error) {
		cancel()
		return Null, 0, nil
	}}
	if _, err := dialect.Parse(ctx, "[1,2]"); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}

func TestStoredSizeIsExact(t *testing.T) {
	long := strings.Repeat("x", 200)
	member := `{"_id":1,"` + long + `":[null,true,-300,0.5,1e300,"` + long + `",{"$bytes":"AAE="},{"$time":"2024-01-31T10:00:00.5+01:00"},{}]}`
	doc, err := ParseJSONObject([]byte(`{"_id":"a","all":[` + strings.Repeat(member+",", 200) + "[]]}"))
	if err != nil {
		t.Fatal(err)
	}
	if got, want := StoredSize(doc), len(AppendStored(nil, doc)); got != want {
		t.Errorf("got %d, want %d", got, want)
	}
}

func TestShortMembersOfALongTextShareMemory(t *testing.T) {
	const members = `{"a":1},{"a":2},{"a":1},[{"$bytes":""}],[{"$bytes":""}]`
	v, err := ParseJSON([]byte("[" + members + strings.Repeat(" ", 1<<20) + "]"))
	if err != nil || v.String() != "["+members+"]" {
		t.Fatalf("got %v, error %v", v, err)
	}
	if items := v.Items(); items[0].nested != items[2].nested {
		t.Error("equal members were made twice")
	}
}

func TestOnlyWhatIsNotSharedCountsAsMemory(t *testing.T) {
	const count = 1000
	dialect := JSONDialect{MaxMemory: 2 * count * itemSize}
	for member, want := range map[string]error{`{"a":1},`: nil, `{"a":1,"b":2,"c":3},`: ErrJSONMemory} {
		text := "[" + strings.Repeat(member, count) + "0]" + strings.Repeat(" ", 1<<20)
		if _, err := dialect.Parse(t.Context(), text); !errors.Is(err, want) {
			t.Errorf("%s: %v", member, err)
		}
	}
}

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

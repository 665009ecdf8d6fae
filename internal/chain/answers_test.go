package chain

import (
	"bytes"
	"slices"
	"testing"

	"github.com/zdb/zdb/internal/codec"
	"github.com/zdb/zdb/internal/history"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/wire"
	"github.com/zdb/zdb/internal/wire/wiretest"
)

// FuzzAnswers plays a node, or a saved transcript, that says anything about a log.
func FuzzAnswers(f *testing.F) {
	genuine := []record.Encoded{wiretest.Enrolment("ada", nil, 0).Genesis}
	first, _ := record.Decode(genuine[0])
	authority, _ := record.Genesis(first)
	frontier := history.Frontier{}.Append(first.Hash())
	for version := record.Version(2); version <= 4; version++ {
		r := authority.Sign(record.Header{Kind: record.KindDelta, Version: version, History: frontier.Root()}, nil, wiretest.Key("ada"))
		genuine, frontier = append(genuine, r.Encoded), frontier.Append(r.Hash())
	}
	start, whole := Head{Log: authority.Log}, &wire.Missed{Head: 4, Root: frontier.Root(), Records: genuine}
	known, err := start.Advance(whole, history.Hash{})
	if err != nil {
		f.Fatal(err)
	}
	bridge := []history.Hash{first.Hash()}
	f.Add(codec.Append(nil, whole))
	f.Add(codec.Append(nil, &wire.Missed{Head: 4, Root: frontier.Root(), Policies: genuine[:1], Bridge: bridge, Records: genuine[1:]}))
	f.Add(codec.Append(nil, &wire.PastReply{Before: bridge, Records: genuine[1:]}))
	f.Fuzz(func(t *testing.T, answer []byte) {
		var taken []*record.Record
		if missed := new(wire.Missed); codec.Decode(answer, missed) == nil {
			for _, from := range []Head{start, known.Head} {
				if step, err := from.Advance(missed, history.Hash{}); err == nil {
					taken = append(taken, step.Records...)
				}
			}
		}
		if past := new(wire.PastReply); codec.Decode(answer, past) == nil {
			if records, err := known.Head.Past(past); err == nil {
				taken = append(taken, records...)
			}
		}
		for _, r := range taken {
			if !slices.ContainsFunc(genuine, func(g record.Encoded) bool { return bytes.Equal(g, r.Encoded) }) {
				t.Errorf("a forged record %d was taken", r.Version)
			}
		}
	})
}

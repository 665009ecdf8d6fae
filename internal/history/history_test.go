package history_test

import (
	"testing"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/zdb/zdb/internal/history"
	"github.com/zdb/zdb/internal/scan"
)

type stored []tlog.Hash

func (s stored) ReadHashes(indexes []int64) (hashes []tlog.Hash, _ error) {
	for _, i := range indexes {
		hashes = append(hashes, s[i])
	}
	return hashes, nil
}

// RFC 6962, section 2.1, as tlog implements it.
func TestBridgesLeadToTheTreeHash(t *testing.T) {
	const size = 70
	var hashes stored
	var leaves []history.Hash
	frontiers := []history.Frontier{{}}
	for n := range int64(size) {
		leaf := tlog.RecordHash([]byte{byte(n)})
		more, _ := tlog.StoredHashesForRecordHash(n, leaf, hashes)
		hashes, leaves, frontiers = append(hashes, more...), append(leaves, leaf), append(frontiers, frontiers[n].Append(leaf))
	}
	for to := uint64(1); to <= size; to++ {
		want, _ := tlog.TreeHash(int64(to), hashes)
		if decoded := history.ScanFrontier(scan.New(frontiers[to].Encode(nil))); decoded.Root() != want {
			t.Fatalf("the frontier at %d has another root", to)
		}
		for from := range to {
			bridge, _ := history.Bridge(from, to, hashes)
			if got, err := frontiers[from].Extend(to, bridge); err != nil || got.Root() != want {
				t.Fatalf("from %d to %d: %v", from, to, err)
			}
			if len(bridge) > 13 || (from > 0 && bridge[0] != leaves[from]) {
				t.Fatalf("from %d to %d: %d hashes, or the first is not the next leaf", from, to, len(bridge))
			}
			if _, err := frontiers[from].Extend(to, bridge[1:]); err == nil {
				t.Fatalf("from %d to %d: a short bridge passed", from, to)
			}
			if _, err := frontiers[to].Extend(from, nil); err == nil {
				t.Fatalf("a frontier went back from %d to %d", to, from)
			}
		}
	}
}

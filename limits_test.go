package zdb_test

import (
	"bytes"
	"crypto/rand"
	"fmt"
	"iter"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/catalog"
	"github.com/zdb/zdb/internal/codec"
	"github.com/zdb/zdb/internal/collection"
	"github.com/zdb/zdb/internal/fulltext"
	"github.com/zdb/zdb/internal/query"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/rpc"
	"github.com/zdb/zdb/internal/state"
	"github.com/zdb/zdb/internal/txn"
	"github.com/zdb/zdb/internal/value"
	"github.com/zdb/zdb/internal/where"
	"github.com/zdb/zdb/internal/wire"
	"github.com/zdb/zdb/simnet"
)

func TestTheManualHasTheLimits(t *testing.T) {
	count := humanize.Comma
	size := func(n uint64) string { return strings.Replace(humanize.IBytes(n), ".0", "", 1) }
	seconds := func(d time.Duration) string { return fmt.Sprint(d.Seconds(), " s") }
	page, err := os.ReadFile("docs/limits.md")
	if err != nil {
		t.Fatal(err)
	}
	for what, most := range map[string]string{
		"A document, as stored":                  size(collection.MaxDocumentBytes),
		"Nesting of arrays and objects":          count(value.MaxDepth),
		"A text id":                              size(value.MaxIDBytes),
		"A collection's name":                    size(catalog.MaxNameBytes),
		"Indexes on a collection":                count(catalog.MaxIndexes),
		"Fields in an index":                     count(catalog.MaxIndexFields),
		"All definitions of a database":          size(txn.MaxResident),
		"A condition's text":                     size(where.MaxBytes),
		"Tests in a condition":                   count(where.MaxTests),
		"Nesting of a condition":                 count(where.MaxDepth),
		"Padding of a query":                     count(query.MaxPad),
		"Words in a search":                      count(fulltext.MaxQueryWords),
		"Index entries under a search's prefix":  count(fulltext.MaxPrefixPostings),
		"Ways into an account":                   count(wire.MaxWays),
		"Databases of an account":                count(wire.MaxDatabases),
		"Writers of a database":                  count(record.MaxWriters),
		"Tags of a database":                     count(wire.MaxTags),
		"A tag's name":                           size(txn.MaxTagName),
		"Locks held or awaited in a database":    count(wire.MaxLocks),
		"Unfinished uploads of a database":       count(state.MaxUploads),
		"Shares of a database":                   count(wire.MaxShares),
		"Of those, shares that follow changes":   count(wire.MaxLiveShares),
		"Readers of all its shares":              count(wire.MaxGrants),
		"Gate values in one request":             count(wire.MaxPasses),
		"A request":                              size(rpc.MaxRequest),
		"An answer":                              size(rpc.MaxReply),
		"Entries in all lists of a request":      count(codec.MaxItems),
		"A block":                                size(blocks.MaxSize),
		"Blocks in one get, reads in one mix":    count(wire.MaxGet),
		"Blocks and lists in one upload request": size(wire.MaxUpload),
		"A record":                               size(record.MaxSize),
		"A log's tail":                           size(wire.MaxTail),
		"Connections of one peer":                count(rpc.MaxPeerConnections),
		"Connections from one address":           count(rpc.MaxAddressConnections),
		"Connections in all":                     count(rpc.MaxConnections),
		"Requests in flight on a connection":     count(rpc.MaxInFlight),
		"Requests a second from one peer":        count(rpc.MaxRate),
		"Memory that each connection may hold":   size(rpc.OwnMemory),
		"Further memory that they share":         size(rpc.SharedMemory),
		"A request half sent, an answer unread":  seconds(rpc.MaxStall),
		"Repeating a request that is put off":    seconds(rpc.MaxPutOff),
	} {
		if line := fmt.Sprintf("| %s | %s |", what, most); !bytes.Contains(page, []byte(line)) {
			t.Errorf("the page lacks %s", line)
		}
	}
}

func TestTheLargestDocument(t *testing.T) {
	type file struct {
		ID   int    `json:"_id"`
		Data []byte `json:"data"`
	}
	simulate(t, simnet.Config{}, func(w *world) {
		data := make([]byte, collection.MaxDocumentBytes)
		rand.Read(data)
		fits := data[:len(data)-100]
		ada := w.enrol("ada")
		files, before := zdb.Collection[file](ada, "files"), ada.client.Traffic()
		w.fails(errorOf(files.Put(w.ctx, file{1, data})), zdb.ErrInvalid, "the limit is 16 MiB")
		if sent := ada.client.Traffic().Since(before).BytesOut; sent > 2000 {
			t.Errorf("a document that is refused cost %d bytes", sent)
		}
		w.must(errorOf(files.Put(w.ctx, file{1, fits})))
		if got, err := zdb.Collection[file](w.login("ada"), "files").Get(w.ctx, 1); err != nil || !bytes.Equal(got.Data, fits) {
			t.Errorf("another device read %d bytes, %v", len(got.Data), err)
		}
	})
}

func TestLimitsOfDocumentsAndQueries(t *testing.T) {
	w := newWorkbench(t)
	c := w.with("notes", `[{"n": 1, "text": "word"}]`)
	w.must(c.AddIndex(w.ctx, zdb.Index{Fields: "text", Text: true}))
	counting := func(condition string) error { return errorOf(c.Count(w.ctx, zdb.Where(condition))) }
	for _, limit := range []struct {
		most int
		try  func(n int) error
	}{
		{value.MaxDepth, func(n int) error {
			doc := zdb.Document{}
			for range n - 1 {
				doc = zdb.Document{{Name: "in", Value: doc}}
			}
			id, err := c.Put(w.ctx, doc)
			if err == nil {
				_, err = c.Get(w.ctx, id)
			}
			return err
		}},
		{value.MaxIDBytes, func(n int) error {
			return errorOf(c.Put(w.ctx, zdb.Document{{Name: "_id", Value: strings.Repeat("i", n)}}))
		}},
		{where.MaxBytes, func(n int) error { return counting("n = 1" + strings.Repeat(" ", n-5)) }},
		{where.MaxTests, func(n int) error { return counting("n = 1" + strings.Repeat(" or n < 0", n-1)) }},
		{where.MaxDepth, func(n int) error { return counting(strings.Repeat("(", n-1) + "n = 1" + strings.Repeat(")", n-1)) }},
		{fulltext.MaxQueryWords, func(n int) error { return errorOf(c.Search(w.ctx, strings.Repeat("word ", n), zdb.All())) }},
	} {
		if err := limit.try(limit.most); err != nil {
			t.Errorf("at the limit of %d: %.200v", limit.most, err)
		}
		w.fails(limit.try(limit.most+1), zdb.ErrInvalid, fmt.Sprint(limit.most))
	}
}

// On a perfect link no simulated time passes, unless a request is put off.
func TestHonestClientsAreNeverPutOff(t *testing.T) {
	simulate(t, simnet.Config{}, func(w *world) {
		ada, laptop := w.enrol("ada"), w.login("ada")
		ada.client.SetLink(simnet.Link{})
		laptop.client.SetLink(simnet.Link{})
		time.Sleep(time.Second)
		start, ids := time.Now(), make([]int, 1000)
		w.must(errorOf(rows(ada).Load(w.ctx, func(yield func(row, error) bool) {
			for id := range 3 * len(ids) {
				ids[id/3] = id
				yield(noise(id), nil)
			}
		}, zdb.LoadOptions{})))
		w.must(errorOf(rows(laptop).GetMany(w.ctx, ids)))
		var writers sync.WaitGroup
		for writer := range 64 {
			writers.Go(func() {
				for i := range 5 {
					if _, err := rows(ada).Put(w.ctx, rowOf(10_000+5*writer+i)); err != nil {
						t.Error(err)
					}
				}
			})
		}
		if writers.Wait(); time.Since(start) > 0 {
			t.Errorf("the work waited for %v", time.Since(start))
		}
	})
}

func TestAnOldSnapshotOutlastsFoldsAndCollection(t *testing.T) {
	const n = 1500
	simulate(t, simnet.Config{}, func(w *world) {
		ada := w.enrol("ada", smallBlocks)
		w.must(loadRows(w.ctx, ada, 0, n))
		w.must(ada.Retain(w.ctx, 0))
		first, reader := w.stored(), w.login("ada", zdb.CacheSize(0))
		surviving := func() (count int) {
			for block := range w.stored() {
				if first[block] {
					count++
				}
			}
			return count
		}
		w.must(reader.View(w.ctx, func(tx *zdb.Tx) error {
			next, stop := iter.Pull2(rows(tx).Find(w.ctx, zdb.All().Sort("_id")))
			defer stop()
			for id := range n {
				if got, err, _ := next(); err != nil || got != rowOf(id) {
					return fmt.Errorf("row %d is %v, %w", id, got, err)
				}
				if id%500 != 0 {
					continue
				}
				for i := range 60 {
					w.put(ada, i*25, fmt.Sprint("changed at ", id))
				}
				w.must(errorOf(rows(ada).UpdateWhere(w.ctx, zdb.All(), zdb.Increment("rank", 1))))
				w.must(ada.Retain(w.ctx, 0))
				w.settle() // longer than a lease
			}
			found, err := rows(tx).Count(w.ctx, zdb.Where("rank = ?", rowOf(7).Rank))
			if found == 0 {
				t.Error("the old snapshot's index has changed")
			}
			return err
		}))
		held := surviving()
		w.must(reader.Close())
		w.settle()
		if left := surviving(); held != len(first) || left > held/10 {
			t.Errorf("of %d blocks, %d were kept for the reader and %d after it", len(first), held, left)
		}
	})
}

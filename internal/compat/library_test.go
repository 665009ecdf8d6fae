package compat

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/internal/settings"
)

// A library is the content of every fixture. The frozen files hold what this
// file describes, so a later version may add to it only behind a new field.
type library struct {
	Books int // at first
	Large int // the size of the large value
}

type author struct {
	ID      string `json:"_id"`
	Country string `json:"country"`
	Life    string `json:"life"`
}

var authors = []author{
	{"anouk", "FR", "Elle élève des chevaux"},
	{"bento", "PT", "Il répare un bateau"},
	{"chiyo", "JP", "Née à 東京都"},
}

type book struct {
	ID     int      `json:"_id"`
	Title  string   `json:"title"`
	Author string   `json:"author"`
	Editor string   `json:"editor,omitempty"`
	Code   string   `json:"code"`
	Genre  string   `json:"genre"`
	Year   int      `json:"year"`
	Tags   []string `json:"tags"`
	Print  struct {
		Pages int `json:"pages"`
	} `json:"print"`
}

func bookOf(id, edition int) book {
	dice := sha256.Sum256(fmt.Append(nil, id, edition))
	pick := func(die int, words string) string {
		all := strings.Fields(words)
		return all[int(dice[die])%len(all)]
	}
	b := book{
		ID: id, Title: pick(0, "Running Sleeping Singing") + " " + pick(1, "rivers mountains cafés engines"),
		Author: authors[id%len(authors)].ID, Code: fmt.Sprintf("%x", dice[8:14]), Genre: pick(2, "essay novel poem"),
		Year: 1990 + int(dice[3]%12), Tags: []string{pick(4, "red green blue"), pick(5, "new used")},
	}
	if b.Print.Pages = 100 + int(dice[6]); id%4 == 0 {
		b.Editor = "chiyo"
	}
	return b
}

// The books change in numbered edits. The first ones are folded into the recent
// tree, and the others stay in the tail. Both insert, replace and delete.
const (
	foldedEdits = 9
	allEdits    = 15
)

// edit returns the id that an edit changes, and its new book or nil.
func (l library) edit(n int) (int, *book) {
	switch n % 3 {
	case 0:
		return l.Books + n, new(bookOf(l.Books+n, 0))
	case 1:
		return n % foldedEdits, new(bookOf(n%foldedEdits, n)) // The tail replaces what the recent tree replaced.
	}
	return n, nil
}

// shelf returns the books after some edits, by id.
func (l library) shelf(edits int) []book {
	books := map[int]book{}
	for id := range l.Books {
		books[id] = bookOf(id, 0)
	}
	for n := range edits {
		if id, b := l.edit(n); b != nil {
			books[id] = *b
		} else {
			delete(books, id)
		}
	}
	return slices.SortedFunc(maps.Values(books), func(a, b book) int { return cmp.Compare(a.ID, b.ID) })
}

var long = strings.Repeat("longer than an index keeps ", 8)

// values has each kind of value in each of its encodings, in ascending order.
var values = []any{
	nil, false, true,
	math.Inf(-1), -1e300, int64(math.MinInt64), int64(-300), -0.25, int64(0), 1e-8, 1.0 / 3, int64(1), 2.0, 12.34, int64(1 << 40), int64(math.MaxInt64), 1e19, math.Inf(1),
	"", "\x00\x01", "Zebra", long + "a", long + "b", "é東😀",
	time.Date(1, 1, 1, 0, 0, 0, 0, time.UTC), time.Date(1969, 12, 31, 23, 59, 59, 5, time.FixedZone("", -3*3600-1800)),
	time.Date(2024, 1, 31, 0, 0, 0, 0, time.UTC), time.Date(9999, 12, 31, 12, 0, 0, 0, time.UTC),
	[]byte{}, []byte{0, 1, 255},
	[]any{}, []any{nil, int64(1), []any{"nested"}},
	zdb.Document{}, zdb.Document{{Name: "b", Value: 1.5}, {Name: "a.b", Value: zdb.Document{{Name: "$time", Value: "text"}}}},
}

func valueDocuments() (docs []zdb.Document) {
	for i, v := range values {
		docs = append(docs, zdb.Document{{Name: "_id", Value: int64(-i)}, {Name: "v", Value: v}})
	}
	return docs
}

type file struct {
	ID      string `json:"_id"`
	Content []byte `json:"content"`
}

// largeValue does not compress.
func (l library) largeValue() (content []byte) {
	for sum := sha256.Sum256(nil); len(content) < l.Large; sum = sha256.Sum256(sum[:]) {
		content = append(content, sum[:]...)
	}
	return content
}

var (
	bookIndexes = []zdb.Index{
		{Fields: "year,-print.pages"}, {Fields: "code", Unique: true}, {Fields: "genre", Covering: true}, {Fields: "tags"},
		{Fields: "title", Text: true, Language: "english"}, {Fields: "author"}, {Fields: "editor"}, {Fields: "author.country"},
	}
	bookReferences = []zdb.Reference{
		{Field: "author", Collection: "authors", OnDelete: zdb.Cascade},
		{Field: "editor", Collection: "authors", OnDelete: zdb.UnsetField},
	}
)

func books(scope zdb.Scope) *zdb.CollectionOf[book] { return zdb.Collection[book](scope, "books") }

var (
	smallBlocks = zdb.BlockSize(512) // so that a little data makes trees of some height
	shortTail   = settings.Func(func(s *settings.Client) { s.TailLimit = 1 })
)

func load[T any](r *rig, db *zdb.DB, name string, docs []T, indexes ...zdb.Index) {
	r.Helper()
	try(zdb.Collection[T](db, name).Load(r.ctx, func(yield func(T, error) bool) {
		for _, doc := range docs {
			if !yield(doc, nil) {
				return
			}
		}
	}, zdb.LoadOptions{Indexes: indexes})).in(r)
}

// stock fills the main tree, and tags that version "stocked".
func (l library) stock(r *rig, db *zdb.DB) {
	load(r, db, "values", valueDocuments(), zdb.Index{Fields: "v"})
	load(r, db, "files", []file{{Content: l.largeValue()}})
	load(r, db, "authors", authors, zdb.Index{Fields: "life", Text: true, Language: "french"})
	load(r, db, "books", l.shelf(0), bookIndexes[:len(bookIndexes)-1]...)
	for _, reference := range bookReferences {
		r.must(books(db).AddReference(r.ctx, reference))
	}
	r.must(books(db).AddIndex(r.ctx, bookIndexes[len(bookIndexes)-1]))
	try(db.AddTag(r.ctx, "stocked", 0)).in(r)
}

func (l library) apply(r *rig, db *zdb.DB, from, to int) {
	for n := from; n < to; n++ {
		if id, b := l.edit(n); b != nil {
			try(books(db).Put(r.ctx, *b)).in(r)
		} else {
			try(books(db).Delete(r.ctx, id)).in(r)
		}
	}
}

// change fills the recent tree and the tail, and returns the head.
func (l library) change(r *rig, open opener) (head zdb.Head) {
	r.session(open, func(db *zdb.DB) { l.apply(r, db, 0, foldedEdits) }, settings.Func(func(s *settings.Client) { s.TailLimit = 1500 }))
	r.session(open, func(db *zdb.DB) {
		l.apply(r, db, foldedEdits, allEdits)
		head = try(db.Head(r.ctx)).in(r)
	})
	return head
}

func find[T any](r *rig, c *zdb.CollectionOf[T], q zdb.Query) (docs []T) {
	r.Helper()
	for doc, err := range c.Find(r.ctx, q) {
		r.must(err)
		docs = append(docs, doc)
	}
	return docs
}

func keep(all []book, wanted func(book) bool) []book {
	return slices.DeleteFunc(slices.Clone(all), func(b book) bool { return !wanted(b) })
}

// verify checks all documents, definitions and kinds of query.
func (l library) verify(r *rig, scope zdb.Scope, edits int) {
	r.Helper()
	r.equal("collections", try(zdb.Collections(r.ctx, scope)).in(r), []string{"authors", "books", "files", "values"})
	verifyValues(r, zdb.Collection[zdb.Document](scope, "values"))
	files := find(r, zdb.Collection[file](scope, "files"), zdb.All())
	if len(files) != 1 || len(files[0].ID) != 16 || !slices.Equal(files[0].Content, l.largeValue()) {
		r.Errorf("the large value or its generated id is wrong, among %d files", len(files))
	}
	people := zdb.Collection[author](scope, "authors")
	r.equal("authors", find(r, people, zdb.All().Sort("_id")), authors)
	for words, id := range map[string]string{"cheval": "anouk", "réparer": "bento", "東京": "chiyo"} {
		if hits := try(people.Search(r.ctx, words, zdb.All())).in(r); len(hits) != 1 || hits[0].Document.ID != id {
			r.Errorf("a search for %s finds %v", words, hits)
		}
	}
	r.equal("indexes", try(books(scope).Indexes(r.ctx)).in(r), bookIndexes)
	r.equal("references", try(books(scope).References(r.ctx)).in(r), bookReferences)
	verifyBooks(r, books(scope), l.shelf(edits))
}

func verifyValues(r *rig, c *zdb.CollectionOf[zdb.Document]) {
	r.Helper()
	want := valueDocuments()
	got := find(r, c, zdb.All().Sort("v"))
	r.equal("number of values", len(got), len(want))
	for i := range min(len(got), len(want)) {
		r.equal("value", got[i], want[i])
		if values[i] != nil {
			r.equal("lookup by value", find(r, c, zdb.Where("v = ?", values[i])), want[i:i+1])
		}
	}
}

func verifyBooks(r *rig, c *zdb.CollectionOf[book], want []book) {
	r.Helper()
	for condition, wanted := range map[string]func(book) bool{
		"_id >= 0":                          func(book) bool { return true },
		"year = 1995 and print.pages > 150": func(b book) bool { return b.Year == 1995 && b.Print.Pages > 150 },
		"year between 1992 and 1997":        func(b book) bool { return b.Year >= 1992 && b.Year <= 1997 },
		"code = '" + want[1].Code + "'":     func(b book) bool { return b.ID == want[1].ID },
		"genre = 'poem'":                    func(b book) bool { return b.Genre == "poem" },
		"tags contains 'green'":             func(b book) bool { return b.Tags[0] == "green" },
		"author.country = 'PT'":             func(b book) bool { return b.Author == "bento" },
		"editor is null":                    func(b book) bool { return b.Editor == "" },
	} {
		matches := keep(want, wanted)
		r.equal(condition, find(r, c, zdb.Where(condition).Sort("_id")), matches)
		r.equal("count of "+condition, try(c.Count(r.ctx, zdb.Where(condition))).in(r), len(matches))
	}
	for words, part := range map[string]string{"runs": "Running", "CAFE": "cafés", `"singing river"`: "Singing rivers", "mount*": "mountains"} {
		var found []book // Their scores are equal, so they come by id.
		for _, hit := range try(c.Search(r.ctx, words, zdb.All().Limit(len(want)))).in(r) {
			found = append(found, hit.Document)
		}
		r.equal("search for "+words, found, keep(want, func(b book) bool { return strings.Contains(b.Title, part) }))
	}
}

// verifyHistory checks the head, the tag, and each commit since.
func (l library) verifyHistory(r *rig, db *zdb.DB, head zdb.Head) {
	r.Helper()
	r.equal("head", try(db.Head(r.ctx)).in(r), head)
	stocked := try(db.Tagged(r.ctx, "stocked")).in(r)
	l.verify(r, db.At(stocked), 0)
	n := 0
	for event, err := range books(db).Watch(r.ctx, stocked) {
		r.must(err)
		id, b := l.edit(n)
		op := []zdb.Op{zdb.OpInsert, zdb.OpReplace, zdb.OpDelete}[n%3]
		r.equal("event", []any{event.Op, event.ID, event.Document}, []any{op, id, *cmp.Or(b, &book{})})
		if n++; n == allEdits {
			break
		}
	}
}

// carryOn has today's code work on the old data: it checks all blocks and index
// entries, writes, folds, and checks again.
func (l library) carryOn(r *rig, open opener) {
	r.Helper()
	r.session(open, func(db *zdb.DB) {
		checked := try(db.Check(r.ctx, nil)).in(r)
		r.equal("documents checked", checked.Documents, len(values)+1+len(authors)+len(l.shelf(allEdits)))
		twin := l.shelf(allEdits)[0]
		twin.ID = -1
		r.fails("a code that is taken", try(books(db).Put(r.ctx, twin)).err, zdb.ErrDuplicate)
		l.apply(r, db, allEdits, laterEdits)
	}, shortTail)
	r.session(open, func(db *zdb.DB) {
		try(db.Check(r.ctx, nil)).in(r)
		l.verify(r, db, laterEdits)
	})
}

const laterEdits = allEdits + 3

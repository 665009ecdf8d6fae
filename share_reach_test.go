package zdb_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/disk"
	"github.com/zdb/zdb/internal/embedded"
	"github.com/zdb/zdb/internal/keyring"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/seal"
	"github.com/zdb/zdb/internal/state"
	"github.com/zdb/zdb/internal/txn"
	"github.com/zdb/zdb/internal/wire"
	"github.com/zdb/zdb/sharing"
	"github.com/zdb/zdb/sharing/proxy"
	"github.com/zdb/zdb/simnet"
)

// nodeState is what a node has held, at one time or at several.
type nodeState struct {
	files   [][]byte
	blocks  map[blocks.ID]blocks.Block
	records map[record.LogID]map[record.Version]*record.Record
	access  map[proxy.Key]heldAccess // of every reader
	gates   []proxy.GateKey
}

type heldAccess struct {
	share record.LogID
	state.Access
}

// copyOfNode returns a copy of the node's disk, and the folder of its state.
func (w *world) copyOfNode() (fs vfs.FS, dir string, contents [][]byte) {
	files, err := w.node.CopyDisk().Files()
	w.must(err)
	fs = vfs.NewMem()
	for name, content := range files {
		w.must(fs.MkdirAll(path.Dir(name), 0o700))
		file, err := fs.Create(name, vfs.WriteCategoryUnspecified)
		w.must(err)
		w.must(errors.Join(errorOf(file.Write(bytes.Clone(content))), file.Close()))
		if strings.HasPrefix(path.Base(name), "MANIFEST") {
			dir = path.Dir(path.Dir(name))
		}
	}
	return fs, dir, slices.Collect(maps.Values(files))
}

// gather adds all that the node has now.
func (w *world) gather(s *nodeState) *nodeState {
	if s == nil {
		s = &nodeState{blocks: map[blocks.ID]blocks.Block{}, records: map[record.LogID]map[record.Version]*record.Record{}, access: map[proxy.Key]heldAccess{}}
	}
	// The node syncs its latest rows only with its next blocks.
	w.must(loadRows(w.ctx, w.enrol(fmt.Sprint("bystander", len(s.files)), smallBlocks), 0, 100))
	for block := range w.stored() {
		s.blocks[blocks.Block(block).ID()] = blocks.Block(block)
	}
	fs, dir, files := w.copyOfNode()
	s.files = append(s.files, files...)
	folder, err := disk.Open(w.ctx, fs, dir, slog.New(slog.DiscardHandler))
	w.must(err)
	machine, err := state.Open(folder)
	w.must(err)
	w.must(machine.Read(func(r *state.Reader) error {
		for _, id := range r.Logs() {
			log, _ := r.Log(id)
			s.gates = append(s.gates, r.Gates(id)...)
			s.records[id] = map[record.Version]*record.Record{}
			for v := log.First; v <= log.Head; v++ {
				past, err := r.Past(log, &wire.Past{At: v - 1, Until: v})
				w.must(err)
				s.records[id][v], err = record.Decode(past.Records[0])
				w.must(err)
				for _, g := range r.Grants(id) {
					if a, found := r.Access(&g.Terms, v); found {
						s.access[a.Key] = heldAccess{id, a}
					}
				}
			}
		}
		return nil
	}))
	w.must(errors.Join(machine.Close(), folder.Close()))
	return s
}

// keysOf logs in to a copy of the node, as the user's own client would.
func (w *world) keysOf(user string) keyring.Identity {
	fs, dir, _ := w.copyOfNode()
	conn, err := embedded.Open(w.ctx, dir, embedded.Options{FS: fs})
	w.must(err)
	passphrase := &keyring.Passphrase{Ask: func(context.Context, bool) (string, error) { return "simnet", nil }}
	session, err := keyring.Account{Scope: keyring.Scope{User: user, Cost: 1}, Conn: conn, Credentials: []keyring.Credential{passphrase}}.Login(w.ctx)
	w.must(errors.Join(err, conn.Close()))
	return session.Keyring().Identity
}

// A search opens all that it can by trial, with no regard for what the client
// would ask for or the node would answer.
type search struct {
	*nodeState
	gateValues func(proxy.Ticket) []proxy.GateValue
	plaintexts [][]byte
	opened     map[blocks.ID]bool
	linked     map[blocks.ID]bool
}

func (s *nodeState) search() *search {
	return &search{nodeState: s, opened: map[blocks.ID]bool{}, linked: map[blocks.ID]bool{}, gateValues: func(t proxy.Ticket) (values []proxy.GateValue) {
		for _, gate := range s.gates {
			values = append(values, gate.Value(t))
		}
		return values
	}}
}

// as tries each re-encryption key on each capsule of its share, with each
// secret that the user's keys open, and each key that comes of it on every record.
func (s *search) as(user keyring.Identity) *search {
	secrets := []sharing.Secret{{}}
	for _, a := range s.access {
		if secret, _, err := txn.OpenLetter(user, a.share, a.Since, a.Letter); err == nil {
			secrets = append(secrets, secret)
		}
	}
	var keys []sharing.Key
	for _, a := range s.access {
		for _, r := range s.records[a.share] {
			capsule, _, _ := wire.CapsuleOf(r)
			if transformed, err := (&proxy.Grant{Key: a.Key}).Transform(capsule, time.Time{}); err == nil {
				for _, secret := range secrets {
					key, _ := user.ReaderKey().Open(capsule, transformed, secret)
					keys = append(keys, key)
				}
			}
		}
	}
	done := map[*record.Record]bool{}
	for ; len(keys) > 0; keys = keys[1:] {
		for log, records := range s.records {
			for _, r := range records {
				_, envelope, _ := wire.CapsuleOf(r)
				purpose := seal.Purpose{Label: "shared record's payload", Context: append(log[:], byte(r.Kind))}
				if plaintext, err := (*seal.Key)(&keys[0]).OpenEnvelope(purpose, envelope, 4<<20); err == nil && !done[r] {
					done[r], keys = true, append(keys, sharing.Key(plaintext))
					s.explore(plaintext)
				}
			}
		}
	}
	return s
}

// explore takes the bytes behind each block's id for that block's secret.
func (s *search) explore(data []byte) {
	s.plaintexts = append(s.plaintexts, data)
	for ; len(data) >= 64; data = data[1:] {
		link := seal.Link{ID: blocks.ID(data), Secret: seal.Key(data[32:])}
		block := s.blocks[link.ID]
		if block == nil || s.opened[link.ID] {
			continue
		}
		s.linked[link.ID] = true
		for _, value := range s.gateValues(proxy.NewTicket(link.Secret)) {
			if plaintext, err := link.OpenGated(value, block); err == nil && !s.opened[link.ID] {
				s.opened[link.ID] = true
				s.explore(plaintext)
			}
		}
	}
}

var markPattern = regexp.MustCompile(`<[a-z]+ ?[0-9]*>`)

func marksIn(texts ...[]byte) string {
	found := map[string]bool{}
	for _, text := range texts {
		for _, mark := range markPattern.FindAll(text, -1) {
			if len(mark) > 7 { // Shorter ones turn up in ciphertext.
				found[string(mark)] = true
			}
		}
	}
	return strings.Join(slices.Sorted(maps.Keys(found)), "")
}

func marksBeyond(marks, others string) string {
	return markPattern.ReplaceAllStringFunc(marks, func(mark string) string {
		if strings.Contains(others, mark) {
			return ""
		}
		return mark
	})
}

// Each value, each id and each name that must stay hidden carries a mark.
type marked struct {
	ID     string `json:"_id"`
	Day    string `json:"day"`
	Note   string `json:"note"`
	Hidden string `json:"<unshared>"`
}

func markedRow(n int, edition string) marked {
	mark := func(what string) string { return fmt.Sprintf("<%s %04d>", what, n) }
	return marked{ID: markedID(n), Day: fmt.Sprintf("%04d", n*7%400) + mark("day"), Note: mark(edition), Hidden: mark("hidden")}
}

func markedID(n int) string { return fmt.Sprintf("%04d<id %04d>", n, n) }

func (w *world) putMarked(d device, edition string, from, to int) {
	var docs []marked
	for n := from; n < to; n++ {
		docs = append(docs, markedRow(n, edition))
	}
	w.must(errorOf(zdb.Collection[marked](d, "rows").PutMany(w.ctx, docs)))
}

func (w *world) markedDatabase() device {
	ada := w.enrol("ada", smallBlocks)
	w.enrol("bob")
	w.enrol("eve")
	w.must(rows(ada).AddIndex(w.ctx, zdb.Index{Fields: "day", Covering: true}))
	w.must(rows(ada).AddIndex(w.ctx, zdb.Index{Fields: "<unshared>"}))
	w.must(errorOf(zdb.Collection[marked](ada, "<another>").Put(w.ctx, markedRow(9999, "other"))))
	w.putMarked(ada, "first", 0, 400)
	return ada
}

func TestAReaderWithTheNodesStateFindsOnlyItsShare(t *testing.T) {
	for _, options := range []zdb.ShareOptions{
		part(""),
		part("_id between '0100' and '0300'"),
		part("day between '0100' and '0300'"),
		part("note like '%1>' or note like '%5>'", "note"),
	} {
		simulate(t, simnet.Config{}, func(w *world) {
			ada := w.markedDatabase()
			w.share(ada, "eve", zdb.ShareOptions{})
			earlier := w.share(ada, "eve", options)
			// Some of these changes are in the recent tree when bob comes, and some in the tail.
			for n := 101; n < 300; n += 40 {
				w.putMarked(ada, "second", n+4, n+9)
				w.must(errorOf(rows(ada).Delete(w.ctx, markedID(n), markedID(n+14))))
			}
			id := w.share(ada, "bob", options)
			seen := w.answer(ada, "rows", options.Query)
			w.putMarked(ada, "third", 295, 306)
			w.putMarked(ada, "third", 400, 402)
			seen += w.answer(ada, "rows", options.Query)
			w.settle()
			seen = strings.NewReplacer(`\u003c`, "<", `\u003e`, ">").Replace(seen)

			everything := w.gather(nil)
			found := everything.search().as(w.keysOf("bob"))
			got, want := marksIn(found.plaintexts...), marksIn([]byte(seen))
			w.equal("what bob finds outside the share", marksBeyond(got, want), "")
			w.equal("what he misses inside it", marksBeyond(want, got), "")
			// The check holds each count in a branch against the entries below it.
			w.check(w.read("bob", id))
			w.check(w.read("eve", earlier))
		})
	}
}

func TestTheNodeAloneOpensNothing(t *testing.T) {
	simulate(t, simnet.Config{}, func(w *world) {
		ada := w.markedDatabase()
		w.holds(w.read("bob", w.share(ada, "bob", part(""))), 400)
		w.putMarked(ada, "second", 0, 3)
		everything := w.gather(nil)
		w.equal("the node has its keys", len(everything.gates) > 0 && len(everything.access) > 0, true)
		found := everything.search().as(w.keysOf("eve")) // It can always make an account.
		w.equal("records opened", len(found.plaintexts), 0)
		for _, file := range everything.files {
			found.explore(file)
		}
		w.equal("the disk names blocks", len(found.linked) > 0, true)
		w.equal("blocks opened", len(found.opened), 0)
		w.equal("marks on the disk", marksIn(found.plaintexts...), "")
	})
}

func TestAFormerReaderOpensNothingNew(t *testing.T) {
	for _, expires := range []bool{false, true} {
		simulate(t, simnet.Config{}, func(w *world) {
			ada, options := w.markedDatabase(), part("_id < '0300'")
			stays := w.share(ada, "eve", options)
			if expires {
				options.Expires = time.Now().Add(time.Minute)
			}
			id := w.share(ada, "bob", options)
			var asked []byte
			levels := 0 // A get reads one block at each.
			w.node.Watch(func(r simnet.Request) {
				if r.Name == "gate" {
					asked, levels = append(asked, r.Message...), levels+1
				}
			})
			bob := w.read("bob", id)
			w.must(errorOf(zdb.Collection[marked](bob, "rows").Get(w.ctx, markedID(150))))
			w.node.Watch(nil)
			everything := w.gather(nil) // The node keeps a copy of bob's re-encryption key.
			if expires {
				time.Sleep(time.Minute)
			} else {
				w.must(ada.RevokeShare(w.ctx, id))
			}
			w.putMarked(ada, "later", 150, 152)
			w.putMarked(ada, "later", 160, 162)
			w.putMarked(ada, "later", 0, 100)
			w.settle()
			w.gather(everything)
			keys := w.keysOf("bob")

			alone := everything.search()
			fromNode := alone.gateValues
			alone.gateValues = func(t proxy.Ticket) []proxy.GateValue {
				if bytes.Contains(asked, t[:]) {
					return fromNode(t)
				}
				return []proxy.GateValue{{}, proxy.GateValue(t)}
			}
			marks := marksIn(alone.as(keys).plaintexts...)
			w.equal("bob keeps what he read", strings.Contains(marks, "<first 0150>"), true)
			w.equal("blocks opened", len(alone.opened), levels)
			w.equal("he has links to more", len(alone.linked) > 2*len(alone.opened), true)
			w.equal("he opens an unread row", strings.Contains(marks, "<first 0050>"), false)

			marks = marksIn(everything.search().as(keys).plaintexts...)
			w.equal("with the node he opens an unread row", strings.Contains(marks, "<first 0050>"), true)
			w.equal("with the node he opens a later one", strings.Contains(marks, "<later"), false)
			if !expires {
				marks = marksIn(everything.search().as(w.keysOf("eve")).plaintexts...)
				w.equal("the same search by eve does", strings.Contains(marks, "<later 0000>"), true)
			}
			w.equal("eve reads on", strings.Count(w.answer(w.read("eve", stays), "rows", zdb.All()), "later"), 104)
		})
	}
}

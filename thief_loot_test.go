package zdb_test

import (
	"context"
	"slices"
	"sync"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/keyring"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/rpc"
	"github.com/zdb/zdb/internal/scan"
	"github.com/zdb/zdb/internal/seal"
	"github.com/zdb/zdb/internal/state"
	"github.com/zdb/zdb/internal/txn"
	"github.com/zdb/zdb/internal/wire"
	"github.com/zdb/zdb/sharing/proxy"
)

// everStored is all that users have asked a node to store.
type everStored struct {
	mu sync.Mutex
	nodeState
	keyrings []*wire.Amend
}

// watchNode calls each for every request.
func (r *rig) watchNode(each func()) *everStored {
	s := &everStored{nodeState: nodeState{
		blocks: map[blocks.ID]blocks.Block{}, records: map[record.LogID]map[record.Version]*record.Record{}, access: map[proxy.Key]heldAccess{},
	}}
	r.node.SetHook(func(ctx context.Context, req wire.Request, next rpc.Handler) (wire.Reply, error) {
		each()
		s.note(req)
		return next(ctx, req)
	})
	return s
}

func (s *everStored) note(req wire.Request) {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch req := req.(type) {
	case *wire.Enrol:
		s.noteRecord(nil, req.Genesis)
	case *wire.Amend:
		s.keyrings = append(s.keyrings, req)
		s.noteRecord(nil, req.Create)
	case *wire.Upload:
		for _, block := range req.Blocks {
			s.blocks[block.ID()] = block
		}
	case *wire.Append:
		s.gates = append(s.gates, req.Gates...)
		s.noteRecord(&req.Log, req.Record)
		for _, change := range req.Shares {
			r := s.noteRecord(&change.Log, change.Record)
			for _, g := range change.Grants {
				s.access[g.Key] = heldAccess{change.Log, state.Access{Since: r.Version, Key: g.Key, Letter: g.Letter}}
			}
		}
	}
}

// noteRecord keeps records that lost their place too. With no log, the record is a first one.
func (s *everStored) noteRecord(log *record.LogID, encoded record.Encoded) *record.Record {
	r, err := record.Decode(encoded)
	if err != nil {
		return nil
	}
	if log == nil {
		authority, _ := record.Genesis(r)
		log = &authority.Log
	}
	if s.records[*log] == nil {
		s.records[*log] = map[record.Version]*record.Record{}
	}
	s.records[*log][record.Version(len(s.records[*log]))] = r
	return r
}

// loot is what a thief has kept.
type loot struct {
	codes    []string // of ways in
	ways     []*keyring.Way
	keyrings []*keyring.Keyring
}

// open tries every key on everything, and returns the marks that it finds.
func (l *loot) open(stored *everStored) string {
	stored.mu.Lock()
	defer stored.mu.Unlock()
	for known := 0; known < len(l.keyrings); {
		known = len(l.keyrings)
		l.openKeyrings(stored.keyrings)
	}
	var identities []keyring.Identity
	var wraps []seal.Key
	for _, k := range l.keyrings {
		identities = appendNew(identities, append(slices.Clone(k.Former), k.Identity)...)
		wraps = appendNew(wraps, k.Wraps...)
	}
	search := stored.search()
	stored.gates = appendNew(nil, stored.gates...)
	var plaintexts [][]byte
	for log, records := range stored.records {
		for _, key := range stored.recordKeys(log, wraps, identities) {
			for _, r := range records {
				if plaintext, err := key.OpenEnvelope(seal.Purpose{Label: "record payload", Context: append(log[:], byte(r.Kind))}, r.Payload, 4<<20); err == nil {
					plaintexts = append(plaintexts, plaintext)
				}
			}
		}
	}
	for _, plaintext := range plaintexts {
		search.explore(plaintext)
	}
	// A reader's keys are of use only with a letter for them, and pairings are slow.
	everyones := stored.access
	for key, a := range everyones {
		for _, identity := range identities {
			if _, _, err := txn.OpenLetter(identity, a.share, a.Since, a.Letter); err == nil {
				stored.access = map[proxy.Key]heldAccess{key: a}
				search.as(identity)
			}
		}
	}
	stored.access = everyones
	return marksIn(search.plaintexts...)
}

func appendNew[T comparable](list []T, more ...T) []T {
	for _, item := range more {
		if !slices.Contains(list, item) {
			list = append(list, item)
		}
	}
	return list
}

// openKeyrings tries each outer key that the thief has seen with each of the thief's own ways.
func (l *loot) openKeyrings(stored []*wire.Amend) {
	var outers []seal.Key
	var params []wire.WayParams
	for _, k := range l.keyrings {
		for _, way := range k.Ways {
			if !slices.Contains(outers, way.Outer) {
				outers, params = append(outers, way.Outer), append(params, way.Params)
			}
		}
	}
	ways := slices.Clone(l.ways)
	for _, code := range l.codes {
		for _, p := range params {
			keep := func(way *keyring.Way) error {
				if slices.Contains(outers, way.WayIn().Outer) {
					ways = append(ways, way)
				}
				return nil
			}
			_, _, _ = keyring.Unlock(context.Background(), keyring.Scope{}, []keyring.Credential{keyring.RecoveryCode(code)}, []wire.WayParams{p}, keep)
		}
	}
	master := seal.Purpose{Label: "master key"}
	for _, amend := range stored {
		for _, wrapped := range amend.Ways {
			for _, outer := range outers {
				inner, err := outer.OpenEnvelope(master, wrapped.Wrapped, 4096)
				if err != nil {
					continue
				}
				for _, way := range ways {
					own := way.WayIn().Outer
					k, err := way.Open(own.Envelope(master, inner), amend.Keyring)
					if err == nil && !slices.ContainsFunc(l.keyrings, func(known *keyring.Keyring) bool {
						return known.Revision == k.Revision && slices.Equal(known.Wraps, k.Wraps)
					}) {
						l.keyrings = append(l.keyrings, k)
					}
				}
			}
		}
	}
}

// recordKeys returns those that the loot opens in any policy of a log, and adds its gate keys to the node's.
func (s *everStored) recordKeys(log record.LogID, wraps []seal.Key, identities []keyring.Identity) (keys []seal.Key) {
	take := func(list []byte) {
		if epochs, err := seal.DecodeEpochs(list); err == nil {
			keys, s.gates = appendNew(keys, epochs.Records...), appendNew(s.gates, epochs.Gates...)
		}
	}
	for _, r := range s.records[log] {
		policy, err := record.DecodePolicy(r.Payload)
		if r.Kind != record.KindPolicy || err != nil {
			continue
		}
		for _, writer := range policy.Writers {
			for _, wrap := range wraps {
				list, _ := wrap.OpenEnvelope(seal.Purpose{Label: "database's key list"}, writer.Keys, 1<<20)
				take(list)
			}
			for _, identity := range identities {
				seat, _ := identity.OpenMail(seal.Purpose{Label: "writer's key list", Context: log[:]}, writer.Keys)
				fields := scan.New(seat)
				fields.Field() // the database's name
				take(fields.Bytes(fields.Len()))
			}
		}
	}
	return keys
}

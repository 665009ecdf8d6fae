package sim_test

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/history"
	"github.com/zdb/zdb/internal/placement"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/sim"
	"github.com/zdb/zdb/internal/swarm"
	"github.com/zdb/zdb/internal/wire"
	"github.com/zdb/zdb/internal/wire/wiretest"
	"github.com/zdb/zdb/sharing"
	"github.com/zdb/zdb/sharing/proxy"
)

// A hostile user follows their own logs, so that what they sign gets past the signatures.
type hostile struct {
	*world
	random   *rand.Rand
	served   map[string]int
	link     *rawLink
	accounts int64

	name     string
	way, key wiretest.Key
	revision uint64
	logs     []*ownLog
}

type ownLog struct {
	authority *record.Authority
	frontier  history.Frontier
	trees     record.Version
	tags      []wire.Tag
	shares    []*ownLog
	upload    wire.UploadID
	uploaded  []blocks.ID
	live      []blocks.ID
}

func (l *ownLog) head() record.Version { return record.Version(l.frontier.Size()) }

// after returns the log with a record that the node has taken.
func (l ownLog) after(r *record.Record) *ownLog {
	var err error
	if r.Version == 1 {
		l.authority, err = record.Genesis(r)
	} else {
		l.authority, err = l.authority.Admit(r)
	}
	if err != nil {
		return nil
	}
	l.frontier = l.frontier.Append(r.Hash())
	if r.Kind.HasTrees() {
		l.trees = r.Version
	}
	return &l
}

func (h *hostile) oneIn(n int) bool { return h.random.IntN(n) == 0 }

// junk is mostly short.
func (h *hostile) junk(most int) []byte {
	return wiretest.Junk(h.random, wiretest.Pick(h.random, 0, 1, 48, 48, 200, 200, 200, most/100, most/10, most))
}

func (h *hostile) version(l *ownLog) record.Version {
	return wiretest.Pick(h.random, 0, 1, l.head()/2, l.head()-1, l.head(), l.head(), l.head(), l.head()+1, math.MaxInt64, math.MaxUint64)
}

func (h *hostile) duration() time.Duration {
	return wiretest.Pick(h.random, 0, 0, 1, time.Second, time.Hour, math.MaxInt64)
}

func (h *hostile) time() time.Time {
	return wiretest.Pick(h.random, time.Time{}, time.Time{}, time.Now().Add(time.Hour), time.Unix(0, 1), time.Date(9999, 12, 31, 23, 59, 59, 0, time.UTC))
}

func (h *hostile) position(l *ownLog) wire.Position {
	if h.oneIn(2) {
		return wire.Position{Log: l.authority.Log}
	}
	return wire.Position{Log: l.authority.Log, Have: h.version(l), Seen: h.version(l), Policy: h.version(l), Oldest: h.version(l)}
}

func (h *hostile) policy(owner wiretest.Key) record.Policy {
	p := record.Policy{Writers: []record.Writer{{User: h.name, Signer: owner.PublicKey(), Keys: h.junk(900 << 10)}}, Retention: h.duration()}
	for i := range wiretest.Pick(h.random, 0, 0, 1, 2, record.MaxWriters-1) {
		other := wiretest.Pick(h.random, "ada", wiretest.Key(fmt.Sprint(i%3)))
		p.Writers = append(p.Writers, record.Writer{User: string(other), Signer: other.PublicKey()})
	}
	return p
}

func (h *hostile) genesis() *record.Record {
	p := h.policy(h.key)
	p.Oblivious = h.oneIn(4)
	p.WriteOnce = !p.Oblivious && h.oneIn(8)
	p.Epoch = wiretest.Pick[record.Epoch](h.random, 0, 0, 200_000, math.MaxUint32)
	return record.NewLog(record.Header{Format: wiretest.Pick(h.random, record.Format1, record.Format2), Time: time.UnixMilli(h.random.Int64())}, p, h.key)
}

func (h *hostile) ways() []wire.Way {
	ways := []wire.Way{{Verifier: h.way.PublicKey()}}
	for range wiretest.Pick(h.random, 0, 0, 1, wire.MaxWays) {
		ways = append(ways, wire.Way{Params: h.junk(20_000), Wrapped: h.junk(20_000), Voucher: &wire.Voucher{Chain: [][]byte{h.junk(1000)}}})
	}
	return ways
}

func (h *hostile) invitation() []byte {
	reply, err := sim.Operate(h.Context(), h.Swarm, &wire.Invite{Role: wire.RoleUser, For: time.Hour, Quota: hostileQuota})
	h.ok(err)
	token, err := swarm.ParseToken(reply.Token)
	h.ok(err)
	return token.Invitation
}

// enrol starts afresh, as a user with a database of each format.
func (h *hostile) enrol() {
	h.accounts++
	h.name = fmt.Sprint("mallory", h.accounts)
	h.way, h.key = wiretest.Key(h.name), wiretest.Key(h.name)
	h.link = h.rawLink()
	req := wiretest.Enrolment(h.key, h.invitation(), 0)
	second := record.NewLog(record.Header{Format: record.Format2}, record.Policy{Writers: []record.Writer{{Signer: h.key.PublicKey()}}}, h.key)
	for _, req := range []wire.Request{req, h.link.binding.Login(h.name, h.way), &wire.Amend{Ways: req.Ways, Create: second.Encoded}} {
		if reply, err := h.link.ask(req); reply == nil {
			h.Fatal(err, h.link.refusal)
		}
	}
	first, err := record.Decode(req.Genesis)
	h.ok(err)
	h.revision = 1
	h.logs = []*ownLog{ownLog{}.after(first), ownLog{}.after(second)}
}

// stayIn gets a new account if the user has locked themselves out.
func (h *hostile) stayIn() {
	reply, err := h.link.ask(h.link.binding.Login(h.name, h.way))
	h.ok(err)
	if reply == nil {
		h.enrol()
	}
}

// craft returns a request of a kind, and what to do if it is served.
func (h *hostile) craft(op wire.Op) (wire.Request, func(wire.Reply)) {
	own := wiretest.Pick(h.random, h.logs...)
	read := own
	if len(own.shares) > 0 && h.oneIn(2) {
		read = wiretest.Pick(h.random, own.shares...)
	}
	log := own.authority.Log
	user := wiretest.Pick(h.random, h.name, h.name, "ada", "nobody")
	lease := wiretest.Pick(h.random, wire.WriteLease, wire.FoldLease, wire.StoreLease)
	switch req := op.NewRequest().(type) {
	case *wire.Enrol:
		extra := wiretest.Key(fmt.Sprint("extra", h.random.Uint64()))
		req = wiretest.Enrolment(extra, h.invitation(), h.duration())
		req.Keyring, req.Keys.Mail = h.junk(300<<10), h.junk(100<<10)
		return req, nil
	case *wire.Ways:
		return &wire.Ways{User: user}, nil
	case *wire.Login:
		req = h.link.binding.Login(h.name, h.way)
		req.Pass = wire.NewDevicePass(h.key)
		return req, nil
	case *wire.Hello:
		return &wire.Hello{Epoch: h.random.Uint64()}, nil
	case *wire.Get:
		ids := append(slices.Clone(own.live), blocks.ID{})
		return &wire.Get{IDs: slices.Repeat(ids[:1], wiretest.Pick(h.random, 1, wire.MaxGet)), Anywhere: h.oneIn(4)}, nil
	case *wire.Join:
		return &wire.Join{Invitation: h.invitation(), Addrs: []string{string(h.junk(5000))}}, nil
	case *wire.Mix:
		slot := wire.Slot{Bucket: append(slices.Clone(own.live), blocks.ID{})[0], Index: uint8(h.random.IntN(3) * 127)}
		reads := slices.Repeat([]wire.SlotRead{slices.Repeat([]wire.Slot{slot}, wire.MaxReadSlots)}, wire.MaxGet)
		return &wire.Mix{SlotSize: wiretest.Pick(h.random, 1, 100, wire.MaxSlotSize), Reads: reads}, nil
	case *wire.Amend:
		return h.amend(own)
	case *wire.Lookup:
		return &wire.Lookup{User: user, Pinned: string(h.junk(1 << 20))}, nil
	case *wire.Sync:
		return &wire.Sync{Position: h.position(read), Wait: h.oneIn(8)}, nil
	case *wire.Past:
		at := wiretest.Pick(h.random, read.head(), h.version(read))
		return &wire.Past{Log: read.authority.Log, At: at, Snapshot: !h.oneIn(3), Until: max(at, read.head()), Limit: h.random.Uint32()}, nil
	case *wire.Append:
		return h.append(own)
	case *wire.Upload:
		return h.upload(own)
	case *wire.Lease:
		return &wire.Lease{Position: h.position(own), Name: lease, For: h.duration(), Wait: h.oneIn(2)}, nil
	case *wire.Release:
		return &wire.Release{Log: log, Name: lease}, nil
	case *wire.Audit:
		return &wire.Audit{Log: read.authority.Log, At: h.version(read)}, nil
	case *wire.Collect:
		return &wire.Collect{Position: wiretest.Pick(h.random, wire.Position{Log: log}, h.position(own))}, nil
	case *wire.Kept:
		return &wire.Kept{Log: read.authority.Log}, nil
	case *wire.Lock:
		return &wire.Lock{Log: log, Claim: wire.Claim{Name: [32]byte{byte(h.random.Uint32())}, Holder: [16]byte{1}}, Step: wire.LockStep(h.random.IntN(4)), For: h.duration()}, nil
	case *wire.SetTag:
		change := h.tag(h.logs[0])
		return &wire.SetTag{Log: h.logs[0].authority.Log, Tag: change.Tag, Remove: change.Remove}, func(wire.Reply) { h.logs[0].tags = change.After(h.logs[0].tags) }
	case *wire.Ledger:
		return &wire.Ledger{Log: log, From: wiretest.Pick[placement.Shard](h.random, 0, 0, placement.Shards-1, math.MaxUint16)}, nil
	case *wire.Grants:
		return &wire.Grants{Log: log}, nil
	case *wire.Received:
		return &wire.Received{Seats: h.oneIn(2)}, nil
	case *wire.Gate:
		return &wire.Gate{Log: h.aShare(read), Passes: make([]wire.Pass, wiretest.Pick(h.random, 0, 0, 1, wire.MaxPasses))}, nil
	case *wire.Usage, *wire.Formats: // They have no fields.
		return req, nil
	default:
		if op.Who != wire.Pinning && op.Who != wire.Operator {
			h.Fatalf("teach the hostile user the request %q", op.Name)
		}
		return h.aimed(op), nil
	}
}

func (h *hostile) aShare(otherwise *ownLog) record.LogID {
	for _, log := range h.logs {
		if len(log.shares) > 0 {
			return wiretest.Pick(h.random, log.shares...).authority.Log
		}
	}
	return otherwise.authority.Log
}

func (h *hostile) amend(own *ownLog) (wire.Request, func(wire.Reply)) {
	req := &wire.Amend{Revision: h.revision, Ways: h.ways(), Keyring: h.junk(wiretest.Pick(h.random, 250<<10, 4<<20-400_000))}
	key, logs := h.key, h.logs
	switch h.random.IntN(5) {
	case 0, 1:
		first := h.genesis()
		req.Create = first.Encoded
		logs = append(slices.Clone(logs), ownLog{}.after(first))
	case 2:
		if own != h.logs[0] {
			req.Drop = &own.authority.Log
			logs = slices.DeleteFunc(slices.Clone(logs), func(l *ownLog) bool { return l == own })
		}
	case 3:
		key += "'"
		req.Identity = wire.Succeed(h.name, wire.Retire(h.name, h.key, wire.PublicKeys{}), key, wire.PublicKeys{})
	}
	return req, func(reply wire.Reply) {
		if reply.(*wire.AmendReply).Accepted && !slices.Contains(logs, nil) {
			h.revision++
			h.key, h.logs = key, logs
		}
	}
}

func (h *hostile) upload(own *ownLog) (wire.Request, func(wire.Reply)) {
	if h.oneIn(4) {
		own.upload, own.uploaded = wire.UploadID(wiretest.Junk(h.random, 16)), nil
	}
	req := &wire.Upload{Log: own.authority.Log, Upload: own.upload, Upkeep: h.oneIn(2), Discard: h.oneIn(12)}
	size := wiretest.Pick(h.random, 1, wire.MinBlock, 8<<10, 8<<10, blocks.MaxSize)
	for range wiretest.Pick(h.random, 0, 1, 3, min(2000, wire.MaxUpload/2/size)) {
		req.Blocks = append(req.Blocks, wiretest.Junk(h.random, size))
	}
	if h.oneIn(4) {
		req.Lists, _ = record.Chunks(wiretest.IDs(wiretest.Blocks(wiretest.Pick(h.random, 1, record.ChunkBlocks), 8)))
	}
	return req, func(wire.Reply) { own.uploaded = append(own.uploaded, wiretest.IDs(req.Blocks)...) }
}

func (h *hostile) tag(own *ownLog) *wire.TagChange {
	if len(own.tags) > 0 && h.oneIn(3) {
		return &wire.TagChange{Tag: wiretest.Pick(h.random, own.tags...), Remove: true}
	}
	return &wire.TagChange{Tag: wire.Tag{ID: [16]byte(wiretest.Junk(h.random, 16)), Version: h.version(own), Name: h.junk(2000)}}
}

// owner returns the user's key in a log, which may be an earlier one.
func (h *hostile) owner(l *ownLog) wiretest.Key {
	key := h.key
	for len(key) > len(h.name) && key.PublicKey() != l.authority.Owner() {
		key = key[:len(key)-1]
	}
	return key
}

// record returns a signed record of a kind for a log's head. edit may change its header.
func (h *hostile) record(l *ownLog, kind record.Kind, tags []wire.Tag, edit func(*record.Header)) *record.Record {
	header := record.Header{Format: l.authority.Format, Kind: kind, Version: l.head() + 1, History: l.frontier.Root(), Time: time.UnixMilli(h.random.Int64()), Annex: h.junk(50_000)}
	payload, owner := append(h.junk(900<<10), make([]byte, len(proxy.Capsule{}))...), h.owner(l)
	if kind.HasTrees() {
		header.Base, header.Previous = l.head(), l.trees
	}
	if kind == record.KindCheckpoint && h.oneIn(2) {
		header.Base = l.trees
	}
	if kind == record.KindPolicy {
		if h.oneIn(3) {
			header.Format, owner = record.Format2, h.key
		}
		p := h.policy(owner)
		p.Epoch = max(l.authority.Policy.Epoch, wiretest.Pick(h.random, 0, 0, l.authority.Policy.Epoch+1, 200_000))
		p.Oblivious, p.WriteOnce = l.authority.Policy.Oblivious, l.authority.Policy.WriteOnce
		payload = p.Encode()
	}
	if header.Format >= record.Format2 && (kind == record.KindPolicy || kind == record.KindTag || (kind == record.KindBulk && h.oneIn(2))) {
		contents := record.Contents{Tags: wire.HashTags(tags)}
		for range wiretest.Pick(h.random, 0, 1, 1024) {
			contents.Approved = append(contents.Approved, record.Approval(wiretest.Junk(h.random, 16)))
		}
		header.Manifest = l.authority.NewManifest(header, payload, contents, owner)
	}
	edit(&header)
	return l.authority.Sign(header, payload, h.owner(l))
}

func (h *hostile) append(own *ownLog) (wire.Request, func(wire.Reply)) {
	kind := wiretest.Pick(h.random, record.KindDelta, record.KindDelta, record.KindCheckpoint, record.KindBulk, record.KindBulk, record.KindPolicy, record.KindStore, record.KindTag)
	req := &wire.Append{Position: h.position(own), Upload: own.upload, Hold: h.duration(), Upkeep: h.oneIn(2)}
	next := *own
	if kind == record.KindTag {
		req.Tag = h.tag(own)
		next.tags = req.Tag.After(own.tags)
	}
	r := h.record(own, kind, next.tags, func(header *record.Header) {
		if !kind.HasLists() {
			return
		}
		freed := own.live[:wiretest.Pick(h.random, 0, len(own.live)/2, len(own.live))]
		added := own.uploaded[:wiretest.Pick(h.random, 0, len(own.uploaded))]
		next.live, next.uploaded = slices.Concat(own.live[len(freed):], added), nil
		var addedLists, freedLists []record.Chunk
		addedLists, header.Added = record.Chunks(slices.Clone(added))
		freedLists, header.Freed = record.Chunks(slices.Clone(freed))
		req.Lists = slices.Concat(addedLists, freedLists)
	})
	req.Record = r.Encoded
	if h.oneIn(10) {
		req.Lists = append(req.Lists, wiretest.Junk(h.random, 1<<20))
	}
	next.shares = h.changeShares(own, kind, req)
	return req, func(reply wire.Reply) {
		if after := next.after(r); reply.(*wire.AppendReply).Accepted && after != nil {
			*own = *after
		}
	}
}

// changeShares adds to a request, and returns the shares as they are if the node takes it.
func (h *hostile) changeShares(own *ownLog, kind record.Kind, req *wire.Append) (shares []*ownLog) {
	add := func(share *ownLog, change wire.ShareChange) {
		r := h.record(share, kind, nil, func(*record.Header) {})
		change.Log, change.Record = share.authority.Log, r.Encoded
		if kind == record.KindBulk && (change.Genesis != nil || h.oneIn(2)) {
			change.Grants = h.grants(share, r.Version)
		}
		if after := share.after(r); after != nil {
			req.Shares, share = append(req.Shares, change), after
		}
		shares = append(shares, share)
	}
	for _, share := range own.shares {
		switch h.random.IntN(8) {
		case 0:
			req.Shares = append(req.Shares, wire.ShareChange{Log: share.authority.Log})
		case 1, 2:
			add(share, wire.ShareChange{})
		default:
			shares = append(shares, share)
		}
	}
	if kind == record.KindBulk && !h.oneIn(3) {
		owner := h.owner(own)
		first := record.NewLog(record.Header{Time: time.UnixMilli(h.random.Int64())}, h.policy(owner), owner)
		add(ownLog{}.after(first), wire.ShareChange{Genesis: first.Encoded, Snapshot: h.oneIn(4)})
	}
	req.Gates = make([]proxy.GateKey, wiretest.Pick(h.random, 0, 1, 1, 1, min(int(own.authority.Policy.Epoch)+1, 50_000)))
	return shares
}

func (h *hostile) grants(share *ownLog, from record.Version) (grants []wire.Grant) {
	for name, key := range map[string]wiretest.Key{h.name: h.key, "ada": "ada"} {
		terms := &wire.Terms{Share: share.authority.Log, Reader: name, Signer: key.PublicKey(), From: from}
		grants = append(grants, wire.Grant{Signer: terms.Signer, Terms: terms})
	}
	slices.SortFunc(grants, func(a, b wire.Grant) int { return slices.Compare(a.Signer[:], b.Signer[:]) })
	for i := range grants {
		terms := grants[i].Terms
		terms.Expires = h.time()
		terms.Signature = h.owner(share).Sign(terms.Message())
		grants[i].Letter = h.junk(7000)
		if h.oneIn(2) { // A real key, so that the node goes on to use it.
			grant, err := sharing.NewShareKey(sharing.Seed{1}).Grant(sharing.NewReaderKey(sharing.Seed{2}).PublicKey(), time.Time{})
			h.ok(err)
			grants[i].Key = grant.Key
		}
	}
	return grants
}

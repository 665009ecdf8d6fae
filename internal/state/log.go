package state

import (
	"encoding/binary"
	"errors"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/zdb/zdb/internal/disk"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/history"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/scan"
	"github.com/zdb/zdb/internal/wire"
	"github.com/zdb/zdb/sharing/proxy"
)

// A Log is the summary of one log. Readers must not change it.
type Log struct {
	ID    record.LogID `cbor:"-"`
	Owner string       // the user who pays for it

	Share  *Share `cbor:",omitempty"` // set if the log is a share
	Shared bool   `cbor:",omitempty"` // set if it has any

	Head     record.Version
	Root     history.Hash
	Frontier []byte
	Time     int64 // when the head was appended; it never runs backwards

	Policy    record.Version
	Authority *record.Authority `cbor:"-"`

	Trees record.Version // the last record with trees, or 0
	Base  record.Version // its base
	Floor record.Version // the oldest snapshot that can be read
	First record.Version // the oldest record kept: the start of Floor's tail

	Written    int64 // bytes of all records ever appended
	TailOffset int64 // of those, the bytes up to Base
	Pruned     int64 // and the bytes before First
	Tagged     int64 // the bytes that tags keep, each counted whole
	BlockBytes int64 // in the ledger, uploads and history included
}

// Stored returns the bytes that the log takes on a node that holds all of it.
func (l *Log) Stored() int64 { return l.Written - l.Pruned + l.Tagged + l.BlockBytes }

type storedRecord struct {
	_       struct{} `cbor:",toarray"`
	Time    int64    // the node's, since a writer's clock must not decide retention
	Offset  int64    // Log.Written before it
	Encoded record.Encoded
}

type checkpoint struct {
	Version record.Version
	Base    record.Version
	Live    record.Tally
}

// Log looks a log up.
func (r *Reader) Log(id record.LogID) (*Log, bool) {
	if r.cache == nil {
		return r.loadLog(id)
	}
	return r.cache.logs.get(id, func() (*Log, bool) { return r.loadLog(id) })
}

func (r *Reader) loadLog(id record.LogID) (*Log, bool) {
	log := &Log{ID: id}
	if !r.row(key(rowLog, id[:]), log) {
		return nil, false
	}
	encoded, _ := r.raw(versionKey(rowPolicy, id, log.Policy))
	policy, err := record.Decode(encoded)
	if err == nil {
		log.Authority, err = record.Resume(id, policy)
	}
	r.fail(err)
	if err != nil {
		return log, false
	}
	if manifest := r.manifestAt(log, log.Head); manifest != nil {
		log.Authority = log.Authority.With(manifest)
	}
	return log, true
}

// Logs lists every log.
func (r *Reader) Logs() (ids []record.LogID) {
	r.under(key(rowLog), func(id, _ []byte) bool {
		ids = append(ids, record.LogID(id))
		return true
	})
	return ids
}

func (r *Reader) record(log *Log, v record.Version) (stored storedRecord) {
	r.need(versionKey(rowRecord, log.ID, v), &stored)
	return stored
}

// treesAt returns the last checkpoint up to a retained version, or the zero one.
func (r *Reader) treesAt(log *Log, v record.Version) (trees checkpoint) {
	start, end := versionKey(rowCheckpoint, log.ID, 0), versionKey(rowCheckpoint, log.ID, v+1)
	r.fail(disk.Last(r.rows, start, end, func(_, value []byte) { r.decode(value, &trees) }))
	return trees
}

// ErrHeadMoved refuses a record that does not follow its log's head.
var ErrHeadMoved = errors.New("the record does not follow the log's head")

var errNoLog = fault.NotFound.Errorf("the database does not exist on this node")

// Follows reports whether a record is made for the place after the head.
func (l *Log) Follows(r *record.Record) bool { return r.Version == l.Head+1 && r.History == l.Root }

// Append adds a record to a log, as [wire.Append] describes.
type Append struct {
	Log    record.LogID
	Record record.Encoded
	Upload wire.UploadID
	Lists  []record.Chunk
	Upkeep bool
	Shares []wire.ShareChange
	Gates  []proxy.GateKey
	Tag    *wire.TagChange `cbor:",omitempty"` // counts only with a record of format 2
}

func (cmd *Append) apply(c *change) error {
	log, found := c.Log(cmd.Log)
	if !found {
		return errNoLog
	}
	r, err := c.decodeRecord(cmd.Record)
	if err != nil {
		return err
	}
	if !log.Follows(r) {
		return ErrHeadMoved
	}
	next, err := log.Authority.Admit(r)
	if err != nil {
		return fault.Denied.Errorf("%w", err)
	}
	// These are the ways out of a full account, so they need no room.
	if !endsRetention(log.Authority, next) && !next.RemovedSince(log.Head) {
		if err := c.CheckQuota(log, int64(len(r.Encoded)), cmd.isUpkeep(r)); err != nil {
			return err
		}
	}
	// A policy has room beyond the limit, so that a writer who fills the tail can be removed.
	tail := log.Written - log.TailOffset + int64(len(r.Encoded))
	switch {
	case r.Kind.HasTrees():
		if err := c.replaceTrees(log, r, cmd); err != nil {
			return err
		}
	case r.Kind == record.KindDelta && tail > wire.MaxTail, tail > 2*wire.MaxTail:
		return fault.Failed.Errorf("the log's tail is over its limit of %d bytes: it must be folded first", wire.MaxTail)
	case r.Kind == record.KindStore:
		if err := c.replaceBuckets(log, r, cmd); err != nil {
			return err
		}
	}
	if err := c.changeShares(log, r, cmd); err != nil {
		return err
	}
	if err := c.followManifest(log, r, cmd.Tag); err != nil {
		return err
	}
	c.extend(log, r)
	return c.tryAppend(log, r, next, cmd)
}

func (cmd *Append) isUpkeep(r *record.Record) bool {
	return cmd.Upkeep || r.Kind == record.KindPolicy || r.Kind == record.KindTag
}

func endsRetention(before, after *record.Authority) bool {
	return before.Policy.Retention > 0 && after.Policy.Retention == 0
}

func (c *change) replaceTrees(log *Log, r *record.Record, cmd *Append) error {
	if r.Previous != log.Trees {
		return fault.Invalid.Errorf("checkpoint %d follows checkpoint %d, but the latest is %d", r.Version, r.Previous, log.Trees)
	}
	trees := checkpoint{Version: r.Version, Base: r.Base, Live: c.treesAt(log, log.Head).Live}
	if err := c.settle(log, r, cmd, &trees.Live); err != nil {
		return err
	}
	c.set(versionKey(rowCheckpoint, log.ID, r.Version), trees)
	log.Trees, log.Base, log.TailOffset = r.Version, r.Base, log.Written
	if r.Base < log.Head {
		log.TailOffset = c.record(log, r.Base+1).Offset
	}
	return nil
}

// extend makes an admitted record the head, and saves the log.
func (c *change) extend(log *Log, r *record.Record) {
	log.Time = max(log.Time, c.now)
	c.set(versionKey(rowRecord, log.ID, r.Version), storedRecord{Time: log.Time, Offset: log.Written, Encoded: r.Encoded})
	c.date(log, r.Version)
	if r.Kind == record.KindPolicy {
		log.Policy = r.Version
		disk.Set(c.writes, versionKey(rowPolicy, log.ID, r.Version), r.Encoded)
		c.trial.add(int64(len(r.Encoded)))
	}
	if r.Manifest != nil {
		disk.Set(c.writes, versionKey(rowManifest, log.ID, r.Version), r.Manifest.Encoded())
	}
	leaf, n := r.Hash(), int64(log.Head)
	hashes, err := tlog.StoredHashesForRecordHash(n, leaf, c.hashes(log))
	c.fail(err)
	for level, hash := range hashes {
		if levelStored(level) {
			disk.Set(c.writes, hashKey(log, level, n>>level), hash[:])
		}
	}
	var frontier history.Frontier
	if log.Head > 0 {
		frontier = history.ScanFrontier(scan.New(log.Frontier))
	}
	frontier = frontier.Append(leaf)
	log.Head, log.Root, log.Frontier = r.Version, frontier.Root(), frontier.Encode(nil)
	log.Written += int64(len(r.Encoded))
	c.save(log)
}

func (c *change) save(log *Log) {
	c.set(key(rowLog, log.ID[:]), log)
	if c.trial != nil {
		c.trial.saved[log.ID] = log
	}
}

// levelStored leaves out the lowest inner nodes of a history tree. The tree is
// kept for good, and they are near half of it but quick to compute.
func levelStored(level int) bool { return level == 0 || level >= 4 }

func hashKey(log *Log, level int, n int64) []byte {
	return binary.BigEndian.AppendUint64(key(rowHash, log.ID[:], []byte{byte(level)}), uint64(n))
}

func (r *Reader) hash(log *Log, level int, n int64) history.Hash {
	if log.Head == 1 {
		return log.Root // A command that has just made the log cannot read its rows.
	}
	if !levelStored(level) {
		return tlog.NodeHash(r.hash(log, level-1, 2*n), r.hash(log, level-1, 2*n+1))
	}
	stored, _ := r.raw(hashKey(log, level, n))
	if len(stored) != tlog.HashSize {
		r.fail(fault.Corrupt.Errorf("a hash of a log's history is missing"))
		return history.Hash{}
	}
	return history.Hash(stored)
}

func (r *Reader) hashes(log *Log) tlog.HashReader {
	return tlog.HashReaderFunc(func(indexes []int64) ([]history.Hash, error) {
		hashes := make([]history.Hash, len(indexes))
		for i, index := range indexes {
			level, n := tlog.SplitStoredHashIndex(index)
			hashes[i] = r.hash(log, level, n)
		}
		return hashes, nil
	})
}

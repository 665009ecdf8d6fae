package state

import (
	"bytes"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/history"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/wire"
)

const (
	catchUpBytes = 256 << 10 // sent beyond the tail to spare a client a gap
	pastBytes    = 1 << 20
)

// Missed brings a client from its position to the log's head.
func (r *Reader) Missed(log *Log, at wire.Position) *wire.Missed {
	missed := &wire.Missed{Head: log.Head, Root: log.Root}
	if max(at.Have, at.Seen) > log.Head {
		return missed
	}
	before := max(log.Base, at.Have)
	if at.Have != 0 && at.Have < before && at.Have+1 >= log.First &&
		log.TailOffset-r.record(log, at.Have+1).Offset < catchUpBytes {
		before = at.Have
	}
	room := wire.MaxAnswer // An answer that would be larger is refused, so the rest is not read.
	if at.Policy < min(log.Policy, before) {
		r.scan(versionKey(rowPolicy, log.ID, at.Policy+1), versionKey(rowPolicy, log.ID, before+1), func(_, policy []byte) bool {
			missed.Policies = append(missed.Policies, bytes.Clone(policy))
			room -= len(policy)
			return room > 0
		})
	}
	if at.Policy < min(log.Authority.Latest(), before) {
		if manifest := r.manifestAt(log, before); manifest != nil && manifest.Version > at.Policy {
			missed.Manifest = manifest.Encoded()
		}
	}
	if at.Seen > before {
		at.Seen = 0
	}
	missed.Bridge = r.bridge(log, at.Seen, before)
	missed.Records = r.records(log, before, log.Head, room)
	return missed
}

// Past returns retained records with their proofs.
func (r *Reader) Past(log *Log, req *wire.Past) (*wire.PastReply, error) {
	if req.Until > log.Head {
		return nil, fault.Corrupt.Errorf("the node's log ends at version %d, before version %d that this device has seen", log.Head, req.Until)
	}
	if req.At > req.Until || (req.At == req.Until && !req.Snapshot) {
		return nil, fault.NotFound.Errorf("there is no such version: the latest is %d", req.Until)
	}
	before, last, limit := req.At, req.Until, pastBytes
	if req.Limit > 0 {
		last = min(last, before+record.Version(req.Limit))
	}
	if req.Snapshot {
		if err := r.Retains(log, req.At); err != nil {
			return nil, err
		}
		before, last, limit = r.treesAt(log, req.At).Base, req.At, wire.MaxAnswer
	} else if req.At+1 < log.First {
		return nil, Pruned(req.At+1, log.First)
	}
	records := r.records(log, before, last, limit)
	return &wire.PastReply{
		Before:  r.bridge(log, 0, before),
		Records: records,
		After:   r.bridge(log, before+record.Version(len(records)), req.Until),
	}, nil
}

// Live sums up the blocks of a snapshot.
func (r *Reader) Live(log *Log, at record.Version) (record.Tally, error) {
	if err := r.Retains(log, at); err != nil {
		return record.Tally{}, err
	}
	return r.treesAt(log, at).Live, nil
}

// Retains fails unless the snapshot at a version can be read.
func (r *Reader) Retains(l *Log, v record.Version) error {
	switch {
	case v > l.Head:
		return fault.NotFound.Errorf("there is no version %d: the latest is %d", v, l.Head)
	case v < l.Floor && !r.Held(l, v):
		return Pruned(v, l.Floor)
	}
	return nil
}

// Pruned is the error for a version before the oldest one kept.
func Pruned(v, oldest record.Version) error {
	return fault.NotFound.Errorf("version %d is no longer kept: the oldest is %d", v, oldest)
}

// records returns those after before and up to last, until they pass limit bytes.
func (r *Reader) records(log *Log, before, last record.Version, limit int) (run []record.Encoded) {
	if before >= last {
		return nil
	}
	r.scan(versionKey(rowRecord, log.ID, before+1), versionKey(rowRecord, log.ID, last+1), func(_, value []byte) bool {
		var stored storedRecord
		ok := r.decode(value, &stored)
		run = append(run, stored.Encoded)
		limit -= len(stored.Encoded)
		return ok && limit > 0
	})
	return run
}

func (r *Reader) bridge(log *Log, from, to record.Version) []history.Hash {
	if from >= to {
		return nil
	}
	bridge, err := history.Bridge(uint64(from), uint64(to), r.hashes(log))
	r.fail(err)
	return bridge
}

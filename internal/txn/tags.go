package txn

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"slices"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/seal"
	"github.com/zdb/zdb/internal/wire"
)

// MaxTagName is the length in bytes of a tag's longest name.
const MaxTagName = 255

// A Tag names a version, which is kept whatever the retention.
type Tag struct {
	Name    string
	Version Version

	id [16]byte
}

// tagPurpose binds a tag's name to its version, so that a node cannot move it.
func (s *snapshot) tagPurpose(version Version) seal.Purpose {
	return seal.Purpose{Label: "tag", Context: binary.BigEndian.AppendUint64(slices.Clone(s.head.Log[:]), uint64(version))}
}

// kept also brings the current state up to date, after the answer, so that it has
// every version and epoch that the answer names. In format 2 its tags are verified.
func (db *DB) kept(ctx context.Context) (*wire.KeptReply, *snapshot, error) {
	for {
		before := db.latest().snapshot
		kept, err := wire.Call(ctx, db.config.Conn, &wire.Kept{Log: db.config.Log})
		if err == nil {
			err = db.sync(ctx)
		}
		s := db.latest().snapshot
		if err != nil || s.hasTags(kept.Tags) {
			return kept, s, err
		}
		if before.version > 0 && before.head.Authority.Latest() == s.head.Authority.Latest() {
			return nil, s, fault.Corrupt.Errorf("the node's list of tags is not the one that the owner signed: it has moved, hidden or brought back a tag")
		}
	}
}

// hasTags reports whether these can be the log's tags. Format 1 does not tell.
func (s *snapshot) hasTags(tags []wire.Tag) bool {
	authority := s.head.Authority
	return authority.Format < record.Format2 || wire.HashTags(tags) == authority.Manifest.Contents().Tags
}

// Tags lists the tags in the order of their versions.
func (db *DB) Tags(ctx context.Context) ([]Tag, error) {
	kept, s, err := db.kept(ctx)
	if err != nil {
		return nil, err
	}
	return s.openTags(kept.Tags)
}

func (s *snapshot) openTags(sealed []wire.Tag) ([]Tag, error) {
	tags := make([]Tag, len(sealed))
	for i, t := range sealed {
		if int(t.Epoch) >= len(s.keys.Records) {
			return nil, fault.Corrupt.Errorf("a tag is sealed under an unknown key epoch")
		}
		name, err := s.keys.Records[t.Epoch].OpenEnvelope(s.tagPurpose(t.Version), t.Name, MaxTagName)
		if err != nil {
			return nil, err
		}
		tags[i] = Tag{Name: string(name), Version: t.Version, id: t.ID}
	}
	slices.SortFunc(tags, func(a, b Tag) int { return cmp.Or(cmp.Compare(a.Version, b.Version), bytes.Compare(a.id[:], b.id[:])) })
	return tags, nil
}

// AddTag tags a retained version, or with 0 the latest.
func (db *DB) AddTag(ctx context.Context, name string, version Version) (tagged Version, err error) {
	err = db.changeTag(ctx, func(s *snapshot, kept *wire.KeptReply, tags []Tag) (*wire.TagChange, error) {
		if i := slices.IndexFunc(tags, func(t Tag) bool { return t.Name == name }); i >= 0 {
			return nil, fault.Failed.Errorf("the tag %q is on version %d already; remove it first, or choose another name", name, tags[i].Version)
		}
		if len(tags) >= wire.MaxTags {
			return nil, wire.ErrTooManyTags
		}
		tagged = cmp.Or(version, s.version)
		if err := db.checkKept(ctx, s, kept, tagged); err != nil {
			return nil, err
		}
		tag := wire.Tag{Version: tagged, Epoch: s.head.Authority.Policy.Epoch}
		rand.Read(tag.ID[:])
		tag.Name = s.keys.Records[tag.Epoch].Envelope(s.tagPurpose(tagged), []byte(name))
		return &wire.TagChange{Tag: tag}, nil
	})
	return tagged, err
}

// checkKept fails unless the snapshot at a version can still be read.
func (db *DB) checkKept(ctx context.Context, s *snapshot, kept *wire.KeptReply, version Version) error {
	switch {
	case version > s.version:
		return fault.NotFound.Errorf("there is no version %d: the latest is %d", version, s.version)
	case version < kept.Floor && !isTagged(kept, version):
		return db.checkPruned(ctx, version, true, fault.NotFound.Errorf("version %d is no longer kept: the oldest is %d", version, kept.Floor))
	}
	return nil
}

func isTagged(kept *wire.KeptReply, version Version) bool {
	return slices.ContainsFunc(kept.Tags, func(t wire.Tag) bool { return t.Version == version })
}

// RemoveTag removes a tag, and frees what only it kept.
func (db *DB) RemoveTag(ctx context.Context, name string) error {
	// Two devices that raced in format 1 may have made two of one name.
	for range wire.MaxTags {
		var count int
		err := db.changeTag(ctx, func(_ *snapshot, _ *wire.KeptReply, tags []Tag) (*wire.TagChange, error) {
			tags = slices.DeleteFunc(tags, func(t Tag) bool { return t.Name != name })
			count = len(tags)
			if count == 0 {
				return nil, NoTag(name)
			}
			return &wire.TagChange{Tag: wire.Tag{ID: tags[0].id}, Remove: true}, nil
		})
		if err != nil {
			return err
		}
		if count == 1 {
			break
		}
	}
	return db.Collect(ctx)
}

// changeTag makes the change that choose returns for the latest tags. In format 2
// that is a record, and choose runs again if the tags change meanwhile.
func (db *DB) changeTag(ctx context.Context, choose func(*snapshot, *wire.KeptReply, []Tag) (*wire.TagChange, error)) error {
	if db.grantee != nil {
		return errShareReadOnly
	}
	for {
		kept, s, err := db.kept(ctx)
		if err != nil {
			return err
		}
		tags, err := s.openTags(kept.Tags)
		if err != nil {
			return err
		}
		change, err := choose(s, kept, tags)
		switch {
		case err != nil:
			return err
		case s.head.Authority.Format < record.Format2:
			return db.setTag(ctx, change)
		}
		if err := db.appendTag(ctx, kept.Tags, change); !errors.Is(err, errRerun) {
			return err
		}
	}
}

func (db *DB) setTag(ctx context.Context, change *wire.TagChange) error {
	_, err := wire.Write(ctx, db.config.Conn, &wire.SetTag{Log: db.config.Log, Tag: change.Tag, Remove: change.Remove})
	return err
}

func (db *DB) appendTag(ctx context.Context, before []wire.Tag, change *wire.TagChange) error {
	endTurn, err := db.takeTurn(ctx)
	if err != nil {
		return err
	}
	defer db.foldIfDue()
	defer endTurn()
	return db.append(ctx, func(s state) (*draft, error) {
		if !db.isOwner(s.snapshot) {
			return nil, errNotOwner
		}
		if !s.hasTags(before) {
			return nil, errRerun
		}
		contents := s.head.Authority.Manifest.Contents()
		contents.Tags = wire.HashTags(change.After(before))
		return &draft{header: record.Header{Kind: record.KindTag}, manifest: &contents, tag: change}, nil
	})
}

// NoTag is the error for a tag that does not exist.
func NoTag(name string) error {
	return fault.NotFound.Errorf("there is no tag %q; list them with `zdb tag ls`", name)
}

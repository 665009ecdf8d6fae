package txn

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"slices"

	"github.com/zdb/zdb/internal/fault"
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

// kept also brings the current state up to date, after the answer, so that it
// has every version and epoch that the answer names.
func (db *DB) kept(ctx context.Context) (*wire.KeptReply, *snapshot, error) {
	kept, err := wire.Call(ctx, db.config.Conn, &wire.Kept{Log: db.config.Log})
	if err == nil {
		err = db.sync(ctx)
	}
	return kept, db.latest().snapshot, err
}

// Tags lists the tags in the order of their versions.
func (db *DB) Tags(ctx context.Context) ([]Tag, error) {
	kept, s, err := db.kept(ctx)
	if err != nil {
		return nil, err
	}
	tags := make([]Tag, len(kept.Tags))
	for i, t := range kept.Tags {
		if int(t.Epoch) >= len(s.keys.Records) {
			return nil, fault.Corrupt.Errorf("a tag is sealed under an unknown key epoch")
		}
		name, err := s.keys.Records[t.Epoch].OpenEnvelope(s.tagPurpose(t.Version), t.Name, MaxTagName)
		if err != nil {
			return nil, err
		}
		tags[i] = Tag{Name: string(name), Version: t.Version, id: t.ID}
	}
	return tags, nil
}

// AddTag tags a retained version, or with 0 the latest.
func (db *DB) AddTag(ctx context.Context, name string, version Version) (Version, error) {
	if db.grantee != nil {
		return 0, errShareReadOnly
	}
	tags, err := db.Tags(ctx)
	if err != nil {
		return 0, err
	}
	if i := slices.IndexFunc(tags, func(t Tag) bool { return t.Name == name }); i >= 0 {
		return 0, fault.Failed.Errorf("the tag %q is on version %d already; remove it first, or choose another name", name, tags[i].Version)
	}
	s := db.latest()
	if version == 0 {
		version = s.version
	}
	tag := wire.Tag{Version: version, Epoch: s.head.Authority.Policy.Epoch}
	rand.Read(tag.ID[:])
	tag.Name = s.keys.Records[tag.Epoch].Envelope(s.tagPurpose(version), []byte(name))
	_, err = wire.Call(ctx, db.config.Conn, &wire.SetTag{Log: db.config.Log, Tag: tag})
	if errors.Is(err, fault.NotFound) && version <= s.version {
		err = db.checkPruned(ctx, version, true, err)
	}
	return version, err
}

// RemoveTag removes a tag, and frees what only it kept.
func (db *DB) RemoveTag(ctx context.Context, name string) error {
	tags, err := db.Tags(ctx)
	if err != nil {
		return err
	}
	// Two devices that raced may have made two of one name.
	if tags = slices.DeleteFunc(tags, func(t Tag) bool { return t.Name != name }); len(tags) == 0 {
		return NoTag(name)
	}
	for _, t := range tags {
		if _, err := wire.Call(ctx, db.config.Conn, &wire.SetTag{Log: db.config.Log, Tag: wire.Tag{ID: t.id}, Remove: true}); err != nil {
			return err
		}
	}
	return db.Collect(ctx)
}

// NoTag is the error for a tag that does not exist.
func NoTag(name string) error {
	return fault.NotFound.Errorf("there is no tag %q; list them with `zdb tag ls`", name)
}

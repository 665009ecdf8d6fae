package state

import (
	"bytes"

	"github.com/zdb/zdb/internal/disk"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/wire"
)

// manifestAt returns a log's last manifest up to a retained version, or nil.
func (r *Reader) manifestAt(log *Log, v record.Version) *record.Manifest {
	if log.Authority.Format < record.Format2 {
		return nil
	}
	var encoded []byte
	start, end := versionKey(rowManifest, log.ID, 0), versionKey(rowManifest, log.ID, v+1)
	r.fail(disk.Last(r.rows, start, end, func(_, value []byte) { encoded = bytes.Clone(value) }))
	manifest, err := record.DecodeManifest(encoded)
	r.fail(err)
	return manifest
}

// forgetManifests deletes those that no retained record was signed under.
func (c *change) forgetManifests(log *Log) {
	if last := c.manifestAt(log, log.First-1); last != nil {
		disk.DeleteRange(c.writes, versionKey(rowManifest, log.ID, 0), versionKey(rowManifest, log.ID, last.Version))
	}
}

// followManifest changes a log's tags as its record says. The node's tags must be
// those of the manifest, or every client would take them for a lie.
func (c *change) followManifest(log *Log, r *record.Record, tag *wire.TagChange) error {
	if r.Manifest == nil {
		return nil
	}
	tags := c.Tags(log)
	if tag != nil {
		if !tag.Remove && len(tag.After(tags)) == len(tags) {
			return fault.Invalid.Errorf("record %d adds a tag that exists", r.Version)
		}
		if err := c.changeTag(log, *tag); err != nil {
			return fault.Failed.Errorf("%s", err.Error()) // Its client has checked, so the history has just expired.
		}
		tags = tag.After(tags)
	}
	if wire.HashTags(tags) != r.Manifest.Contents().Tags {
		return fault.Failed.Errorf("the tags have changed meanwhile: try again")
	}
	return nil
}
